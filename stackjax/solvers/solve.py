"""`solve`: one stage equilibrium after another."""

import warnings

import jax
from jax import Array, lax

from stackjax.model.game import Game, require_single
from stackjax.model.notes import far_target
from stackjax.model.padding import cut, pad, shared_shape
from stackjax.model.problem import prepare
from stackjax.model.results import Solution, summarise, warn_if_failed
from stackjax.numerics.arrays import is_traced
from stackjax.numerics.lanes import each_item, pool_size
from stackjax.numerics.pytrees import is_array
from stackjax.runtime.effort import Job, effort_for
from stackjax.runtime.operations import Method
from stackjax.runtime.primitive import pooled, shapes_of
from stackjax.runtime.programs import Program, is_concrete
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.implicit_diff import replay_tile, tile_width
from stackjax.solvers.replies.route import Route
from stackjax.solvers.options import choose_solver
from stackjax.solvers.workload import solving_job
from stackjax.solvers.step_loop import Steps, find_equilibria
from stackjax.solvers.stopping import Stopping, move_scale

_MOST_PADDED_SECONDS = 0.02  # some 2,000 followers, whose padding costs a twentieth of a compilation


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
    """Play the game, with both sides in equilibrium at every step. Works under `jit`, `vmap` and `grad`.

    Args:
        game: one game, with leaders.
        method: "auto" (the joint search, then exact replies) or "alternating" (the paper's Algorithm 1).
        leader: "auto", "condensed", "matrix_free" or "riccati" (the paper's backward recursion).
        follower: "auto", "exact" or "projected_gradient" (the paper's box QP).
        tol: the bound on |reply(u) - u|∞ / max(s, |u|∞), where s is half the span of the initial
            opinions and the target; 1e-10 in float64 and 1e-5 in float32.
        max_iter: the most moves that a search tries at one step; 2000, or 500 when alternating.
        strategy: "cpu" or "accelerator" runs that kind of device's program on any device.

    Returns:
        A `Solution`. A step that fails is marked in `status` and `converged`, and outside `jit` and `vmap`
        also warns.

    Example:
        >>> solution = sj.solve(game)
        >>> print(solution.converged, solution.leader_cost.round(4))
        True 0.7193
    """
    require_single(game, "solve")
    route, stopping = choose_solver(game, method, leader, follower, tol, max_iter, strategy)
    if _gains_by_padding(game, stopping, route):
        padded = jax.device_get(_play.run(pad(game, shared_shape(game)), stopping, route=route))
        solution = jax.device_put(cut(padded, game))
    else:
        solution = _play(game, stopping, route=route)
    warn_if_failed(solution, "solve")
    if not is_traced(solution) and not is_traced(game) and (note := far_target(game)):
        warnings.warn(note, stacklevel=2)
    return solution


def _gains_by_padding(game: Game, stopping: Stopping, route: Route) -> bool:
    """Whether this is a plain call that is all compiling, which a program shared between sizes saves."""
    job, leaves = solving_job(game), jax.tree.leaves(game)
    if not (route.joint and game.aims is None and is_concrete((game, stopping))) or any(
        getattr(a, "committed", False) for a in leaves
    ):
        return False
    has_matrix = any(
        leaf.ndim == 2 for leaf in jax.tree.leaves((game.Q, game.objective, game.terminal)) if is_array(leaf)
    )
    return job.seconds <= _MOST_PADDED_SECONDS and effort_for(job) == "quick" and not has_matrix


def algorithm1(game: Game, tol: float | None = None, max_iter: int | None = None) -> Solution:
    """The paper's method throughout: alternation between the backward recursion and the box QP.

    Args:
        game, tol, max_iter: as for `solve`.

    Returns:
        A `Solution`.

    Example:
        >>> print(sj.algorithm1(game).leader_cost.round(4))
        0.7193
    """
    return solve(game, "alternating", "riccati", "projected_gradient", tol, max_iter)


def play(game: Game, stopping: Stopping, route: Route) -> Solution:
    """Search, then summarise: only the summary has derivatives, so the search is never differentiated.

    Under `vmap`, however it is nested, the games form one pool, and what they share is stored once.
    """
    return conclude(game, search(game, stopping, route), stopping.tol, route)


def search(game: Game, stopping: Stopping, route: Route) -> Steps:
    method, frozen = Method(find_equilibria, job=_job), lax.stop_gradient((game, stopping))
    return pooled(method, route, Steps.shapes(game), *frozen, strategy=route.strategy)


def conclude(game: Game, found: Steps, tol: Array, route: Route) -> Solution:
    """The solution at equilibria that are already found, with their derivatives in the game."""
    summary, shapes = (
        Method(_solutions, _differentiable_solutions, _width, _job, _effort),
        shapes_of(_solution, game, found),
    )
    return pooled(summary, route, shapes, game, found, lax.stop_gradient(tol), strategy=route.strategy)


_play = Program(play, lambda game, *_, route: solving_job(game))


def _job(route: Route, games: Game, *others: object) -> Job:
    return solving_job(games, pool_size((games, others)))


@jax.jit
def _solution(game: Game, found: Steps) -> Solution:
    problem = prepare(game)
    error = 4 * lax.stop_gradient(found.residual * move_scale(found.u.T))
    return Solution(
        **vars(summarise(game, problem, found.x, found.y, found.u, found.status, error)),
        cost_to_go=found.cost_to_go * problem.unit * problem.unit,
        iterations=found.iterations,
        residual=found.residual,
    )


def _solutions(route: Route, strategy: Strategy, games: Game, found: Steps, tol: Array) -> Solution:
    return each_item(_solution, games, found)


def _differentiable_solutions(
    route: Route, strategy: Strategy, games: Game, found: Steps, tol: Array
) -> Solution:
    return each_item(_solution, games, replay_tile(route, strategy, games, found, tol))


def _width(route: Route, strategy: Strategy, games: Game, found: Steps, tol: Array) -> int:
    return tile_width(strategy, games, pool_size((games, found)))


def _effort(route: Route, strategy: Strategy, games: Game, found: Steps, tol: Array) -> Array | None:
    """A game that took many sweeps to solve takes many to differentiate."""
    return None if strategy.factorises_first else found.iterations.sum(1)
