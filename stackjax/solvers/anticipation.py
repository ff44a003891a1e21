"""`anticipate`: the Stackelberg problem, in which the leaders know how the followers will reply."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stackjax.model.game import Game, require_single
from stackjax.model.problem import prepare
from stackjax.model.results import Plan, Status, warn_if_failed
from stackjax.numerics.lbfgs import descend
from stackjax.solvers.equilibrium import play
from stackjax.solvers.options import Route, Stopping, choose_route, choose_stopping
from stackjax.solvers.simulation import follow


def anticipate(game: Game, tol: float | None = None, max_iter: int = 10_000) -> Plan:
    """Choose all the leaders' moves to minimise the leader cost that results when followers best-respond.

    The search starts from the better of the equilibrium and doing nothing, so it is never worse than
    either. The cost is not convex: the optimum is local. Works under `jit` and `vmap`, but not `grad`.

    Args:
        tol: stop once 60 evaluations in a row gain less than this share of the cost; by default 1e-7
            in float64 and 1e-5 in float32.
        max_iter: the most evaluations of the cost.
    """
    require_single(game, "anticipate")
    dtype = game.x0.dtype
    tol = 1e-7 if tol is None and dtype == jnp.float64 else tol
    stopping = choose_stopping(dtype, "auto", tol, max_iter)
    plan = _anticipate(game, stopping, choose_stopping(dtype, "auto"), choose_route(game))
    warn_if_failed(plan, "anticipate")
    return plan


@partial(jax.jit, static_argnames="route")
def _anticipate(game: Game, stopping: Stopping, stage_stopping: Stopping, route: Route) -> Plan:
    game = _refuse_derivatives(game)
    problem, equilibrium = prepare(game), play(game, stage_stopping, route)
    shape = equilibrium.controls.shape

    def cost(moves: Array) -> Array:
        return follow(game, problem, moves.reshape(shape)).leader_cost

    still = jax.vmap(problem.clip)(jnp.zeros_like(equilibrium.controls))
    starts = jnp.stack([equilibrium.controls.ravel() / problem.unit, still.ravel()])
    equilibrium_cost, passive_cost = jax.lax.map(cost, starts)
    low, high = (
        jnp.full(shape, bound, starts.dtype).ravel() for bound in problem.bounds or (-jnp.inf, jnp.inf)
    )
    best = descend(cost, starts[jnp.where(equilibrium_cost <= passive_cost, 0, 1)], (low, high), *stopping)

    path = follow(game, problem, best.point.reshape(shape))
    status = jnp.maximum(
        path.status, jnp.where(best.settled, Status.CONVERGED.value, Status.MAX_ITER.value).astype(jnp.int32)
    )
    return Plan(
        **vars(path) | {"status": status, "converged": path.converged & best.settled},
        equilibrium_cost=jnp.where(equilibrium.converged, equilibrium_cost, jnp.nan),
        passive_cost=passive_cost,
        iterations=best.evaluations,
    )


@jax.custom_jvp
def _refuse_derivatives(game: Game) -> Game:
    return game


@_refuse_derivatives.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "anticipate has no derivatives, as its optimum often lies on a kink; "
        "differentiate simulate(game, plan.controls) to hold the moves fixed"
    )
