"""`solve`: one stage equilibrium after another."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.game import Game, require_single
from stackjax.model.problem import prepare
from stackjax.model.results import Solution, Status, summarise, warn_if_failed
from stackjax.numerics.implicit import implicit
from stackjax.numerics.linear import Operator, solve_square
from stackjax.solvers.options import Route, Stopping, choose_route, choose_stopping
from stackjax.solvers.search import accelerate, alternate, first_slope
from stackjax.solvers.stage import Replies, Stage, Trial, equilibrium_condition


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
        method: "auto" (Broyden's method, then continuation) or "alternating" (the paper's Algorithm 1).
        leader: "auto", "condensed", "matrix_free" or "riccati" (the paper's backward recursion).
        follower: "auto", "exact" or "projected_gradient" (the paper's box QP).
        tol: the bound on |reply(u) - u|∞ / max(1, |u|∞); 1e-10 in float64 and 1e-5 in float32.
        max_iter: the most leader replies at one step; 2000, or 500 when alternating.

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
    problem = prepare(game)
    stopping = lax.stop_gradient(stopping)

    def step(state: tuple, steps: Array) -> tuple[tuple, tuple]:
        x, (start, warm, slope) = state
        stage = Stage(problem, x, steps, route)
        if route.method == "alternating":
            trial, count = alternate(lax.stop_gradient(stage), start, warm, stopping)
            start = trial.u
        else:
            (trial, count), slope = accelerate(lax.stop_gradient(stage), start, warm, slope, stopping)
            start = trial.replies.plan[steps - 2]  # the move that the leaders plan to make next
        u, replies = implicit(
            equilibrium_condition, _invert, problem.clip(trial.u), trial.replies, stage, recompute=True
        )
        x = problem.x0 + problem.pull(x, u) * replies.y
        record = (x, replies.y, u, _status(trial, stopping), replies.cost_to_go, count, trial.residual)
        return (x, (start, trial.replies, slope)), record

    still = jnp.zeros_like(problem.v0)
    warm = Replies(jnp.zeros_like(problem.x0), jnp.tile(still, (game.horizon, 1)), still[0])
    remaining = jnp.arange(game.horizon, 0, -1, dtype=jnp.int32)
    _, records = lax.scan(step, (problem.x0, (still, warm, first_slope(still))), remaining)
    x, y, u, status, cost_to_go, iterations, residual = records
    path = summarise(game, problem, x, y, u, status)
    return Solution(**vars(path), cost_to_go=cost_to_go, iterations=iterations, residual=residual)


def _invert(operator: Operator, rhs: Array, _: Any) -> Array:
    return solve_square(operator, rhs)


def _status(trial: Trial, stopping: Stopping) -> Array:
    status = jnp.where(trial.residual <= stopping.tol, Status.CONVERGED, Status.MAX_ITER)
    status = jnp.where(trial.found, status, Status.REPLY_FAILED)
    return jnp.where(jnp.isfinite(trial.residual + trial.replies.cost_to_go), status, Status.NOT_FINITE)
