"""`anticipate`: the Stackelberg problem, in which the leaders know how the followers will reply."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stackjax.model.game import Game, require_one_aim, require_single
from stackjax.model.results import Path, Plan, Status, warn_if_failed
from stackjax.model.batching import count_games, one_game
from stackjax.model.world import suited_to
from stackjax.numerics.implicit import refusing_derivatives
from stackjax.numerics.lanes import each_item, in_tiles, pool_size
from stackjax.numerics.lbfgs import descend
from stackjax.runtime.effort import Job
from stackjax.runtime.operations import Method
from stackjax.runtime.launcher import LaunchPlan
from stackjax.runtime.meshes import unplaced
from stackjax.runtime.primitive import pooled, shapes_of
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.solve_batch import each_game
from stackjax.solvers.solve import play
from stackjax.solvers.replies.route import Route
from stackjax.solvers.options import choose_route, choose_stopping, launcher_for
from stackjax.solvers.workload import solving_job
from stackjax.solvers.stopping import Stopping
from stackjax.simulation.simulate import follow, idle_moves
from stackjax.simulation.environment import Arena

ANTICIPATING_COST = 100  # roughly, in solves
_NO_DERIVATIVES = (
    "anticipate has no derivatives, as its optimum often lies on a kink; "
    "differentiate simulate(game, plan.controls) to hold the moves fixed"
)


def anticipate(
    game: Game, tol: float | None = None, max_iter: int = 10_000, *, strategy: str = "auto"
) -> Plan:
    """Choose all the leaders' moves to minimise the leader cost that results when followers best-respond.

    The search starts from the better of the equilibrium and doing nothing, so it is never worse than
    either. The cost is not convex: the optimum is local. Works under `jit` and `vmap`, but not `grad`.
    For a batch from `stack` or `vary`, every field of the result gains a leading batch axis.

    Args:
        game: one game, or a batch.
        tol: stop once 60 evaluations in a row gain less than this share of the cost; by default 1e-7
            in float64 and 1e-5 in float32.
        max_iter: the most evaluations of the cost.
        strategy: as for `solve`.

    Returns:
        A `Plan`.

    Example:
        >>> plan = sj.anticipate(game)
        >>> print(plan.leader_cost <= plan.passive_cost)
        True
    """
    batch = isinstance(game, Game) and game.is_batch
    if not batch:
        require_single(game, "anticipate")
    example = one_game(game, "anticipate") if batch else game
    require_one_aim(example)
    dtype, route = example.x0.dtype, choose_route(example, strategy=strategy)
    stoppings = (plan_stopping(dtype, tol, max_iter), choose_stopping(dtype, "auto"))
    if batch:
        launcher, games = launcher_for(example, route, count_games(game)), unplaced(game)
        plan = launcher.run(lambda plan: _anticipating_all(games, stoppings, route=route, plan=plan))
    else:
        plan = _anticipating(game, stoppings, route=route)
    warn_if_failed(plan, "anticipate")
    return plan


def plan_stopping(dtype: Any, tol: float | None = None, max_iter: int = 10_000) -> Stopping:
    return choose_stopping(dtype, "auto", 1e-7 if tol is None and dtype == jnp.float64 else tol, max_iter)


def _anticipate(game: Game, stoppings: tuple[Stopping, Stopping], route: Route) -> Plan:
    game = refusing_derivatives(_NO_DERIVATIVES, game)
    return improve_on(game, play(game, stoppings[1], route), stoppings[0], route.strategy)


def _anticipate_all(
    games: Game, stoppings: tuple[Stopping, Stopping], route: Route, plan: LaunchPlan
) -> Plan:
    return each_game(_anticipate, games, stoppings, route, plan)


def _job(games: Game, *_: Any, **__: Any) -> Job:
    return Job(ANTICIPATING_COST * solving_job(games, count_games(games) if games.is_batch else 1).seconds)


_anticipating, _anticipating_all = Program(_anticipate, _job), Program(_anticipate_all, _job)


def improve_on(game: Game, equilibrium: Path, stopping: Stopping, strategy: str) -> Plan:
    """The anticipating plan, from an equilibrium that is already known."""
    require_one_aim(game)
    arguments = (game, equilibrium.controls, equilibrium.converged, stopping)
    method = Method(_plans, job=_pool_job)
    return pooled(method, None, shapes_of(_plan, *arguments), *arguments, strategy=strategy)


def _plans(_: None, strategy: Strategy, *pools: Any) -> Plan:
    return in_tiles(lambda tile: each_item(_plan, *tile), pools, strategy.uneven_width(pool_size(pools)))


def _pool_job(_: None, *pools: Any) -> Job:
    return Job(ANTICIPATING_COST * solving_job(pools[0], pool_size(pools)).seconds)


@jax.jit
def _plan(game: Game, controls: Array, converged: Array, stopping: Stopping) -> Plan:
    arena = Arena.of(game, suited_to(game, None, False), None)
    problem, shape = arena.problem, controls.shape

    def cost(moves: Array) -> Array:
        return follow(arena, moves.reshape(shape)).leader_cost

    starts = jnp.stack([controls.ravel() / problem.unit, idle_moves(game, problem).ravel()])
    equilibrium_cost, passive_cost = jax.lax.map(cost, starts)
    low, high = (
        jnp.full(shape, bound, starts.dtype).ravel() for bound in problem.bounds or (-jnp.inf, jnp.inf)
    )
    size = jnp.where(passive_cost > 0, passive_cost, 1)  # keeps the search's squares in range, in any units
    start = starts[jnp.where(equilibrium_cost <= passive_cost, 0, 1)]
    best = descend(lambda moves: cost(moves) / size, start, (low, high), *stopping)

    path = follow(arena, best.point.reshape(shape))
    status = jnp.maximum(
        path.status, jnp.where(best.settled, Status.CONVERGED.value, Status.MAX_ITER.value).astype(jnp.int32)
    )
    return Plan(
        **vars(path) | {"status": status, "converged": path.converged & best.settled},
        equilibrium_cost=jnp.where(converged, equilibrium_cost, jnp.nan),
        passive_cost=passive_cost,
        iterations=best.evaluations,
    )
