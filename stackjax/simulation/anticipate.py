"""`anticipate`: the Stackelberg problem, in which the leaders know how the followers will respond."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, PyTree

from stackjax.model.batching import count_games, one_game
from stackjax.model.game import Game, require_one_aim, require_single
from stackjax.model.results import Path, Plan, Status, warn_if_failed
from stackjax.model.target import require_target
from stackjax.model.world import world_for
from stackjax.numerics.implicit import refusing_derivatives
from stackjax.numerics.lanes import Batched, in_tiles, map_batch, size_of_batch
from stackjax.numerics.lbfgs import minimise_lbfgs
from stackjax.numerics.pytrees import fields_of
from stackjax.runtime.compiling import is_concrete, run_program
from stackjax.runtime.meshes import unplaced
from stackjax.runtime.operations import Method
from stackjax.runtime.primitive import batched_call, shapes_of
from stackjax.runtime.strategy import Strategy
from stackjax.simulation.environment import Environment
from stackjax.simulation.simulate import follow, passive_moves
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.options import choose_config, choose_stopping
from stackjax.solvers.search.stopping import Stopping
from stackjax.solvers.solve import play
from stackjax.solvers.solve_batch import each_game, in_rounds
from stackjax.solvers.widths import launcher_for, uneven_width

_NO_DERIVATIVES = (
    "anticipate has no derivatives, as its optimum often lies on a kink; "
    "differentiate simulate(game, plan.controls) to hold the moves fixed"
)


def anticipate(
    game: Game, tol: float | None = None, max_iter: int = 10_000, *, strategy: str = "auto"
) -> Plan:
    """The Stackelberg solution, in which the leaders foresee how the followers will respond to their moves.

    The leaders choose all their moves at once, to minimise the leader cost. The search starts from the better
    of the equilibrium and doing nothing, so it is never worse than either. The cost is not convex, so the
    optimum is local.

    This works under `jit` and `vmap`, but not under `grad`.

    Args:
        game: one game, or a batch from `stack` or `vary`.
        tol: the search stops when 60 evaluations in a row gain less than this share of the cost. The default
            is 1e-7 in float64, and 1e-5 in float32.
        max_iter: the most evaluations of the cost.
        strategy: as for `solve`.

    Returns:
        A `Plan`. For a batch, every field has a leading batch axis.

    Examples:
        >>> plan = sj.anticipate(game)
        >>> print(plan.leader_cost <= plan.passive_cost)
        True
    """
    batch = isinstance(game, Game) and game.is_batch
    if not batch:
        require_single(game, "anticipate")
    example = one_game(game, "anticipate") if batch else game
    require_one_aim(example)
    require_target(game)
    dtype = example.x0.dtype
    config = choose_config(example, strategy=strategy)
    stoppings = (plan_stopping(dtype, tol, max_iter), choose_stopping(dtype, "auto"))
    if not batch:
        plan = run_program(_anticipate, game, stoppings, config=config)
    else:
        launcher = launcher_for(example, config, count_games(game))
        games = unplaced(game)
        if is_concrete((games, stoppings)):
            plan = in_rounds(launcher, _anticipate, games, stoppings, config)
        else:
            plan = each_game(games, stoppings, launcher.plan, _anticipate, config)
    warn_if_failed(plan, "anticipate")
    return plan


def plan_stopping(dtype: DTypeLike, tol: float | None = None, max_iter: int = 10_000) -> Stopping:
    return choose_stopping(dtype, "auto", 1e-7 if tol is None and dtype == jnp.float64 else tol, max_iter)


@partial(jax.jit, static_argnames="config")
def _anticipate(game: Game, stoppings: tuple[Stopping, Stopping], config: SolverConfig) -> Plan:
    game = refusing_derivatives(_NO_DERIVATIVES, game)
    return improve_on(game, play(game, stoppings[1], config), stoppings[0], config.strategy)


def improve_on(game: Game, equilibrium: Path, stopping: Stopping, strategy: str | Strategy) -> Plan:
    """The anticipating plan, from an equilibrium that is already known."""
    require_one_aim(game)
    arguments = (game, equilibrium.controls, equilibrium.converged, stopping)
    method = Method(_plans)
    return batched_call(method, None, shapes_of(_plan, *arguments), *arguments, strategy=strategy)


def _plans(_: None, strategy: Strategy, *batches: Batched[PyTree]) -> Plan:
    return in_tiles(
        lambda tile: map_batch(_plan, *tile), batches, uneven_width(strategy, size_of_batch(batches))
    )


@jax.jit
def _plan(
    game: Game, controls: Float[Array, "horizon leaders"], converged: Bool[Array, ""], stopping: Stopping
) -> Plan:
    environment = Environment.of(game, world_for(game, None, False), None)
    problem = environment.problem
    shape = controls.shape

    def cost(moves: Float[Array, " moves"]) -> Float[Array, ""]:
        return follow(environment, moves.reshape(shape)).leader_cost

    starts = jnp.stack([controls.ravel() / problem.unit, passive_moves(game, problem).ravel()])
    equilibrium_cost, passive_cost = jax.lax.map(cost, starts)
    low, high = (
        jnp.full(shape, bound, starts.dtype).ravel() for bound in problem.bounds or (-jnp.inf, jnp.inf)
    )
    size = jnp.where(passive_cost > 0, passive_cost, 1)  # keeps the search's squares in range, in any units
    start = starts[jnp.where(equilibrium_cost <= passive_cost, 0, 1)]
    best = minimise_lbfgs(
        lambda moves: cost(moves) / size, start, (low, high), stopping.tol, jnp.asarray(stopping.max_iter)
    )

    path = follow(environment, best.point.reshape(shape))
    status = jnp.maximum(
        path.status, jnp.where(best.settled, Status.CONVERGED.value, Status.MAX_ITER.value).astype(jnp.int32)
    )
    return Plan(
        **fields_of(path) | {"status": status, "converged": path.converged & best.settled},
        equilibrium_cost=jnp.where(converged, equilibrium_cost, jnp.nan),
        passive_cost=passive_cost,
        iterations=best.evaluations,
    )
