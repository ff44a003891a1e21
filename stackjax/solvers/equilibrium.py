"""`solve`: one stage equilibrium after another."""

from functools import partial

import jax
from jax import Array, lax

from stackjax.model.game import Game, require_single
from stackjax.model.problem import prepare
from stackjax.model.results import Solution, summarise, warn_if_failed
from stackjax.numerics.lanes import each_item, from_lanes, pool_size, spread, to_lanes
from stackjax.numerics.linear import LARGEST_DIRECT
from stackjax.runtime.pooling import Method, pooled
from stackjax.runtime.strategy import shared_audiences, tile_widths
from stackjax.solvers.derivatives.replay import replay
from stackjax.solvers.options import Route, Stopping, choose_route, choose_stopping, move_scale
from stackjax.solvers.replies.curvature import curvature_terms
from stackjax.solvers.search.steps import Steps, find_equilibria


def solve(
    game: Game,
    method: str = "auto",
    leader: str = "auto",
    follower: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Play the game, with both sides in equilibrium at every step. Works under `jit`, `vmap` and `grad`.

    Args:
        method: "auto" (the joint search, then exact replies) or "alternating" (the paper's Algorithm 1).
        leader: "auto", "condensed", "matrix_free" or "riccati" (the paper's backward recursion).
        follower: "auto", "exact" or "projected_gradient" (the paper's box QP).
        tol: the bound on |reply(u) - u|∞ / max(s, |u|∞), where s is half the span of the initial
            opinions and the target; 1e-10 in float64 and 1e-5 in float32.
        max_iter: the most moves that a search tries at one step; 2000, or 500 when alternating.

    A step that fails is marked in `status` and `converged`, and outside `jit` and `vmap` also warns.
    """
    require_single(game, "solve")
    route = choose_route(game, method, leader, follower)
    solution = play(game, choose_stopping(game.x0.dtype, method, tol, max_iter), route)
    warn_if_failed(solution, "solve")
    return solution


def algorithm1(game: Game, tol: float | None = None, max_iter: int | None = None) -> Solution:
    """The paper's method throughout: alternation between the backward recursion and the box QP."""
    return solve(game, "alternating", "riccati", "projected_gradient", tol, max_iter)


@partial(jax.jit, static_argnames="route")
def play(game: Game, stopping: Stopping, route: Route) -> Solution:
    """Under `vmap`, however it is nested, the games form one pool, and what they share is stored once."""
    frozen, stopping = lax.stop_gradient((game, stopping))
    found = pooled(Method(find_equilibria), route, Steps.shapes(game), frozen, stopping)
    method = Method(_solutions, _differentiable_solutions, _width)
    return pooled(method, route, jax.eval_shape(_solution, game, found), game, found, stopping.tol)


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


def _solutions(route: Route, on_cpu: bool, games: Game, found: Steps, tol: Array) -> Solution:
    return each_item(_solution, games, found)


def _differentiable_solutions(route: Route, on_cpu: bool, games: Game, found: Steps, tol: Array) -> Solution:
    route, size = route._replace(counted=not on_cpu), pool_size((games, found))
    problems, found = each_item(prepare, games), spread(found, size)
    terms = each_item(curvature_terms, lax.stop_gradient(problems))
    if games.n_leaders > LARGEST_DIRECT or not (on_cpu or route.matrix_free):
        found = each_item(lambda p, s, f, t: replay(p, s, None, f, t, route), problems, terms, found, tol)
    else:
        problem, terms, found, tol = to_lanes((problems, terms, found, tol))
        transposed = shared_audiences(problems.Wr, size, on_cpu)
        found = from_lanes(replay(problem, terms, transposed, found, tol, route), size)
    return each_item(_solution, games, found)


def _width(route: Route, on_cpu: bool, games: Game, found: Steps, tol: Array) -> int:
    widths = tile_widths(games, pool_size((games, found)), on_cpu)
    on_lanes = games.n_leaders <= LARGEST_DIRECT and len(games.network.speakers) == 1
    return widths.first if on_lanes or not on_cpu else widths.exact
