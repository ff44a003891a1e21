"""The solver's configuration, which is all that is static about a solve but the game's shapes."""

from typing import NamedTuple

from stackjax.runtime.strategy import Strategy


class SolverConfig(NamedTuple):
    """Every "auto" is resolved, but the method's and the strategy's."""

    method: str
    leader: str
    follower: str
    matrix_free: bool  # how a lone game's derivatives invert the leaders' Hessian
    joint: bool  # the joint search may go first, and exact responses only where it fails
    strategy: str | Strategy = "jax"  # "auto" only where the kernel takes the game
