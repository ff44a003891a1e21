"""`solve`: one stage equilibrium after another."""

from functools import partial

import jax
from jax import lax

from stackjax.model.game import Game, plan_length, require_single
from stackjax.model.padding import cut, pad, shared_shape
from stackjax.model.results import Solution, warn_if_failed
from stackjax.model.target import require_target
from stackjax.numerics.lanes import Batched, map_batch
from stackjax.numerics.pytrees import is_array
from stackjax.runtime.compiling import is_concrete, run_program
from stackjax.runtime.operations import Method
from stackjax.runtime.primitive import batched_call, shapes_of
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.fused import search as fused
from stackjax.solvers.options import choose_solver
from stackjax.solvers.search.one_qp import is_one_qp
from stackjax.solvers.search.step_loop import StepSolutions, find_equilibria
from stackjax.solvers.search.stopping import Stopping
from stackjax.solvers.solution import assemble_solution, solution_from

_MOST_PADDED_PRODUCTS = 5e6  # some 2,000 followers, whose padding costs a twentieth of a compilation


def solve(
    game: Game,
    method: str = "auto",
    leader: str = "auto",
    follower: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    *,
    strategy: str = "auto",
) -> Solution:
    """Play the game, with the leaders and the followers in Nash equilibrium at every step.

    If the game's openness is fixed, the result is the leaders' optimum, or the open-loop Nash equilibrium of
    rival leaders. This works under `jit`, `vmap` and `grad`.

    Args:
        game: one game, with leaders.
        method: how the equilibrium is found. "auto" is the fastest and the most reliable. "alternating" is
            the paper's Algorithm 1, which can cycle.
        leader: how the leaders' best response is found: "auto", "condensed" (a dense QP), "matrix_free"
            (conjugate gradients) or "riccati" (the paper's backward recursion).
        follower: how the followers' best response is found: "auto", "exact" or "projected_gradient" (the
            paper's box QP).
        tol: the largest change that one more round of best responses may make to a move. It is relative to
            the move, or to half the range of the initial opinions and the target if that is larger. The
            default is 1e-10 in float64, and 1e-5 in float32.
        max_iter: the most iterations of a search at one step. The default is 2,000, or 500 for "alternating".
        strategy: the implementation: "fused" for the C++ kernel, or "jax". "auto" takes the kernel on a CPU
            if it can play the game, and otherwise JAX.

    Returns:
        A `Solution`. A step that fails is marked in `status` and `converged`. Outside `jit` and `vmap` it
        also gives a warning.

    Examples:
        >>> solution = sj.solve(game)
        >>> print(solution.converged, solution.leader_cost.round(4))
        True 0.7193
    """
    require_single(game, "solve")
    require_target(game)
    config, stopping = choose_solver(game, method, leader, follower, tol, max_iter, strategy)
    if _gains_by_padding(game, stopping, config):
        padded = jax.device_put((pad(jax.device_get(game), shared_shape(game)), stopping))
        solution = jax.device_put(cut(*jax.device_get((run_program(play, *padded, config=config), game))))
    else:
        solution = run_program(play, game, jax.device_put(stopping), config=config)
    warn_if_failed(solution, "solve")
    return solution


@partial(jax.jit, static_argnames="config")
def play(game: Game, stopping: Stopping, config: SolverConfig) -> Solution:
    """Under `vmap`, however it is nested, the games form one batch, and what they share is stored once."""
    method = Method(compute=_play_batch, when_differentiated=_play_with_derivatives)
    shapes = shapes_of(assemble_solution, game, StepSolutions.shapes(game))
    return batched_call(method, config, shapes, game, lax.stop_gradient(stopping), strategy=config.strategy)


def _play_batch(
    config: SolverConfig, strategy: Strategy, games: Batched[Game], stopping: Batched[Stopping]
) -> Batched[Solution]:
    return map_batch(assemble_solution, games, _search(config, strategy, games, stopping, keeps_plans=False))


def _search(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    stopping: Batched[Stopping],
    keeps_plans: bool = True,
) -> Batched[StepSolutions]:
    if strategy.is_fused:
        return fused.find_equilibria(
            strategy.platform, games, stopping, keeps_plans, is_one_qp(games, config)
        )
    return find_equilibria(config, strategy, games, stopping, keeps_plans)


def _play_with_derivatives(config: SolverConfig, game: Game, stopping: Stopping) -> Solution:
    """The search is never differentiated. Derivatives are attached to what it found."""
    return solution_from(game, find_steps(game, stopping, config), stopping.tol, config)


def find_steps(game: Game, stopping: Stopping, config: SolverConfig) -> StepSolutions:
    """The equilibria, with each step's whole plan, unless the game is one QP."""
    frozen = lax.stop_gradient((game, stopping))
    return batched_call(
        Method(_search),
        config,
        StepSolutions.shapes(game, not is_one_qp(game, config)),
        *frozen,
        strategy=config.strategy,
    )


def _gains_by_padding(game: Game, stopping: Stopping, config: SolverConfig) -> bool:
    """Whether this is a plain call that is all compiling, which a program shared between sizes saves."""
    leaves = jax.tree.leaves(game)
    if not (config.joint and game.aims is None and is_concrete((game, stopping))) or any(
        getattr(a, "committed", False) for a in leaves
    ):
        return False
    has_matrix = any(
        leaf.ndim == 2 for leaf in jax.tree.leaves((game.Q, game.objective, game.terminal)) if is_array(leaf)
    )
    products = (len(game.network.speakers) + game.n_regular) * game.horizon * plan_length(game)
    return products <= _MOST_PADDED_PRODUCTS and not has_matrix


def algorithm1(game: Game, tol: float | None = None, max_iter: int | None = None) -> Solution:
    """Solve a game by the paper's Algorithm 1, which alternates its Riccati recursion and its box QP.

    Args:
        game, tol, max_iter: as for `solve`.

    Returns:
        A `Solution`.

    Examples:
        >>> print(sj.algorithm1(game).leader_cost.round(4))
        0.7193
    """
    return solve(game, "alternating", "riccati", "projected_gradient", tol, max_iter)
