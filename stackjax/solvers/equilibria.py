"""`equilibria`: the other equilibria of each step."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int, PyTree

from stackjax.migrations.pickles import public
from stackjax.model.game import Game, plan_length, planned_moves, require_single
from stackjax.model.printing import fields_printout
from stackjax.model.problem import prepare
from stackjax.model.results import Path, require_run_of
from stackjax.numerics.implicit import refusing_derivatives
from stackjax.numerics.inputs import whole_number
from stackjax.numerics.lanes import Batched, in_tiles, map_batch, size_of_batch
from stackjax.runtime.compiling import run_program
from stackjax.runtime.exporting import exportable
from stackjax.runtime.operations import Method
from stackjax.runtime.primitive import batched_call
from stackjax.runtime.strategy import Strategy, choose_strategy
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.multistart import find_distinct_equilibria, residuals_at
from stackjax.solvers.options import choose_config, choose_stopping
from stackjax.solvers.search.preconditioner import curvature_terms
from stackjax.solvers.search.stage_game import StageGame, Trial
from stackjax.solvers.search.stopping import Stopping
from stackjax.solvers.solve import solve
from stackjax.solvers.widths import uneven_width

_ROOM = 32  # for distinct equilibria at one step, unless more are asked for
_NO_DERIVATIVES = "equilibria has no derivatives, since equilibria appear and vanish; differentiate solve"


@public
@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Equilibria:
    """The result of `equilibria`: each step's `count`, and each equilibrium's `controls` and `cost_to_go`."""

    count: Int[Array, " horizon"]  # how many were found at each step: a lower bound, which may pass `most`
    controls: Float[Array, "horizon most leaders"]  # cheapest for the leaders first, and then NaN
    cost_to_go: Float[Array, "horizon most"]

    def __repr__(self) -> str:
        return fields_printout(self, "count", "controls", "cost_to_go")


def equilibria(
    game: Game,
    solution: Path | None = None,
    most: int = 8,
    *,
    tol: float | None = None,
    strategy: str = "auto",
) -> Equilibria:
    """Search each step of a run for all its equilibria, from the opinions that the run reached there.

    The search uses many starting points, and can still miss an equilibrium. So **a count is a lower bound**.
    It works under `jit` and `vmap`.

    Args:
        game: one game, with leaders.
        solution: any run of that game. The default is `solve(game)`.
        most: the most equilibria to list at each step.
        tol, strategy: as for `solve`.

    Returns:
        A named tuple. `count` (n,) is the number found at each step. `controls` (n, most, m) and `cost_to_go`
        (n, most) list them, cheapest first, and are padded with NaN.

    Examples:
        >>> sj.equilibria(game).count.tolist()
        [1, 1, 1, 1]
    """
    require_single(game, "equilibria")
    most = whole_number("most", most)
    config = choose_config(game, strategy=strategy)
    solution = solve(game, tol=tol, strategy=strategy) if solution is None else solution
    require_run_of(game, solution)
    stopping = choose_stopping(game.x0.dtype, "auto", tol)
    return run_program(_list, game, _PlayedStep.each_of(game, solution), stopping, config=config, most=most)


class _PlayedStep(NamedTuple):
    """Where a run stood at a step, and what was played there. On the user's scale."""

    opinions: Float[Array, " followers"]
    openness: Float[Array, " followers"]
    controls: Float[Array, " leaders"]
    step: Int[ArrayLike, ""]
    plan_steps: Int[ArrayLike, ""]

    @classmethod
    def each_of(cls, game: Game, run: Path) -> "Batched[_PlayedStep]":
        dtype = game.x0.dtype
        return cls(
            opinions=jnp.asarray(run.opinions[:-1], dtype),
            openness=jnp.asarray(run.openness, dtype),
            controls=jnp.asarray(run.controls, dtype),
            step=np.arange(game.horizon, dtype=np.int32),
            plan_steps=planned_moves(game),
        )

    def stage(self, game: Game, config: SolverConfig, strategy: Strategy) -> tuple[StageGame, Trial]:
        whole = prepare(game, self_loops=True)
        u = self.controls / whole.unit
        stage = StageGame(
            problem=whole.at(jnp.asarray(self.step)),
            terms=curvature_terms(whole),
            x=(self.opinions - game.target) / whole.unit,
            steps=jnp.asarray(self.plan_steps),
            config=config,
            fixed_loops=strategy.fixed_loops,
        )
        return stage, Trial.starting(u, self.openness, jnp.tile(u, (plan_length(game), 1)))


@partial(jax.jit, static_argnames=("config", "most"))
def _list(
    game: Game, played_steps: Batched[_PlayedStep], stopping: Stopping, config: SolverConfig, most: int
) -> Equilibria:
    """Each step is an item of the batch, beside those of any other games."""
    game, played_steps = refusing_derivatives(_NO_DERIVATIVES, (game, played_steps))
    kinds = (((), jnp.int32), ((most, game.n_leaders), game.x0.dtype), ((most,), game.x0.dtype))
    shapes = Equilibria(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))  # type: ignore[arg-type]
    method = Method(_search_batch)
    return jax.vmap(
        lambda played_step: batched_call(
            method, (config, most), shapes, game, played_step, stopping, strategy=config.strategy
        )
    )(played_steps)


def _search_batch(
    options: tuple[SolverConfig, int], strategy: Strategy, *batches: Batched[PyTree]
) -> Equilibria:
    search = partial(_search_step, *options, strategy)
    return in_tiles(
        lambda tile: map_batch(search, *tile), batches, uneven_width(strategy, size_of_batch(batches))
    )


def _search_step(
    config: SolverConfig,
    most: int,
    strategy: Strategy,
    game: Game,
    played_step: _PlayedStep,
    stopping: Stopping,
) -> Equilibria:
    stage, played = played_step.stage(game, config, strategy)
    found = find_distinct_equilibria(stage, played, stopping, max(most, _ROOM))
    unit = stage.problem.unit
    cheapest = jnp.argsort(found.costs)[:most]
    unit = jnp.where(stage.problem.valid, unit, jnp.nan)
    return Equilibria(
        count=jnp.where(stage.problem.valid, found.count, 0),
        controls=found.moves[cheapest] * unit,
        cost_to_go=found.costs[cheapest] * unit * unit,
    )


def fixed_point_residuals(
    game: Game, run: Path, step: int, moves: Float[ArrayLike, "probes leaders"]
) -> Float[Array, "probes leaders"]:
    """T(u) - u at one step of a run, for each row of `moves`."""
    played_step = jax.tree.map(lambda leaf: leaf[step], _PlayedStep.each_of(game, run))
    stopping = choose_stopping(game.x0.dtype, "auto")
    return run_program(
        _measure, game, played_step, np.asarray(moves, game.x0.dtype), stopping, config=choose_config(game)
    )


@partial(jax.jit, static_argnames="config")
def _measure(
    game: Game,
    played_step: _PlayedStep,
    moves: Float[Array, "probes leaders"],
    stopping: Stopping,
    config: SolverConfig,
) -> Float[Array, "probes leaders"]:
    stage, guess = played_step.stage(game, config, choose_strategy("jax"))
    return residuals_at(stage, guess, moves / stage.problem.unit, stopping) * stage.problem.unit
