"""The static choices of method."""

from typing import NamedTuple


class Route(NamedTuple):
    """Every "auto" is resolved, but the method's and the strategy's."""

    method: str
    leader: str
    follower: str
    matrix_free: bool  # how a lone game's derivatives invert the leaders' Hessian
    joint: bool  # the joint search may go first, and exact replies only where it fails
    strategy: str = "auto"
