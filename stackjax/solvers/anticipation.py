"""`anticipate`: the Stackelberg problem, in which the leaders know how the followers will reply."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stackjax.model.game import Game, require_single
from stackjax.model.problem import prepare
from stackjax.model.results import Path, Plan, Status, warn_if_failed
from stackjax.model.varying import count_games, join, one_game, split
from stackjax.numerics.lanes import each_item, in_tiles, pool_size
from stackjax.numerics.lbfgs import descend
from stackjax.runtime.launcher import Schedule, first_schedule, map_games, outside_mesh, unplaced
from stackjax.runtime.pooling import Method, pooled
from stackjax.solvers.equilibrium import play
from stackjax.solvers.options import Route, Stopping, choose_route, choose_stopping
from stackjax.solvers.simulation import follow, idle_moves


def anticipate(game: Game, tol: float | None = None, max_iter: int = 10_000) -> Plan:
    """Choose all the leaders' moves to minimise the leader cost that results when followers best-respond.

    The search starts from the better of the equilibrium and doing nothing, so it is never worse than
    either. The cost is not convex: the optimum is local. Works under `jit` and `vmap`, but not `grad`.
    For a batch from `stack` or `vary`, every field of the result gains a leading batch axis.

    Args:
        tol: stop once 60 evaluations in a row gain less than this share of the cost; by default 1e-7
            in float64 and 1e-5 in float32.
        max_iter: the most evaluations of the cost.
    """
    batch = isinstance(game, Game) and game.is_batch
    if not batch:
        require_single(game, "anticipate")
    example = one_game(game, "anticipate") if batch else game
    dtype, route = example.x0.dtype, choose_route(example)
    stoppings = (plan_stopping(dtype, tol, max_iter), choose_stopping(dtype, "auto"))
    if batch:
        schedule = first_schedule(example, route, count_games(game))
        with outside_mesh():
            plan = _anticipate_all(unplaced(game), stoppings, route, schedule)
    else:
        plan = _anticipate(game, stoppings, route)
    warn_if_failed(plan, "anticipate")
    return plan


def plan_stopping(dtype: Any, tol: float | None = None, max_iter: int = 10_000) -> Stopping:
    return choose_stopping(dtype, "auto", 1e-7 if tol is None and dtype == jnp.float64 else tol, max_iter)


@partial(jax.jit, static_argnames="route")
def _anticipate(game: Game, stoppings: tuple[Stopping, Stopping], route: Route) -> Plan:
    game = _refuse_derivatives(game)
    return improve_on(game, play(game, stoppings[1], route), stoppings[0])


@partial(jax.jit, static_argnames=("route", "schedule"))
def _anticipate_all(
    games: Game, stoppings: tuple[Stopping, Stopping], route: Route, schedule: Schedule
) -> Plan:
    own, common = split(games)
    return map_games(
        lambda own, rest: _anticipate(join(own, rest[0]), rest[1], route), own, (common, stoppings), schedule
    )


def improve_on(game: Game, equilibrium: Path, stopping: Stopping) -> Plan:
    """The anticipating plan, from an equilibrium that is already known."""
    arguments = (game, equilibrium.controls, equilibrium.converged, stopping)
    return pooled(Method(_plans), None, jax.eval_shape(_plan, *arguments), *arguments)


def _plans(_: None, on_cpu: bool, *pools: Any) -> Plan:
    """Searches differ a hundredfold in length, so a CPU takes one at a time."""
    return in_tiles(lambda tile: each_item(_plan, *tile), pools, 1 if on_cpu else pool_size(pools))


@jax.jit
def _plan(game: Game, controls: Array, converged: Array, stopping: Stopping) -> Plan:
    problem, shape = prepare(game), controls.shape

    def cost(moves: Array) -> Array:
        return follow(game, problem, moves.reshape(shape)).leader_cost

    starts = jnp.stack([controls.ravel() / problem.unit, idle_moves(game, problem).ravel()])
    equilibrium_cost, passive_cost = jax.lax.map(cost, starts)
    low, high = (
        jnp.full(shape, bound, starts.dtype).ravel() for bound in problem.bounds or (-jnp.inf, jnp.inf)
    )
    size = jnp.where(passive_cost > 0, passive_cost, 1)  # keeps the search's squares in range, in any units
    start = starts[jnp.where(equilibrium_cost <= passive_cost, 0, 1)]
    best = descend(lambda moves: cost(moves) / size, start, (low, high), *stopping)

    path = follow(game, problem, best.point.reshape(shape))
    status = jnp.maximum(
        path.status, jnp.where(best.settled, Status.CONVERGED.value, Status.MAX_ITER.value).astype(jnp.int32)
    )
    return Plan(
        **vars(path) | {"status": status, "converged": path.converged & best.settled},
        equilibrium_cost=jnp.where(converged, equilibrium_cost, jnp.nan),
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
