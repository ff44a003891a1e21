"""`equilibria`: the other equilibria of each step."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import Game, plan_length, planned_moves, require_single
from stackjax.model.printing import fields_printout
from stackjax.model.problem import prepare
from stackjax.model.results import Path, require_run_of
from stackjax.numerics.arrays import whole_number
from stackjax.numerics.implicit import refusing_derivatives
from stackjax.numerics.lanes import each_item, in_tiles, pool_size
from stackjax.runtime.effort import Job
from stackjax.runtime.exporting import exportable
from stackjax.runtime.operations import Method
from stackjax.runtime.primitive import pooled
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import Strategy, choose_strategy
from stackjax.solvers.solve import solve
from stackjax.solvers.preconditioner import curvature_terms
from stackjax.solvers.replies.route import Route
from stackjax.solvers.options import choose_route, choose_stopping
from stackjax.solvers.multistart import find_several, gaps_at
from stackjax.solvers.workload import solving_job
from stackjax.solvers.stage_game import Stage, Trial
from stackjax.solvers.stopping import Stopping

EQUILIBRIA_COST = 200  # roughly, in solves of a batch
_ROOM = 32  # for distinct equilibria at one step, unless more are asked for
_NO_DERIVATIVES = "equilibria has no derivatives, as they come and go; differentiate solve"


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Equilibria:
    count: Array  # (n,) how many were found at each step: a lower bound, which may pass `most`
    controls: Array  # (n, most, m), cheapest for the leaders first, and then NaN
    cost_to_go: Array  # (n, most)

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
    """Search each step for all its equilibria, from the opinions that `solution` reached there.

    The search has many starts and no guarantee, so **a count is a lower bound**.
    It works under `jit` and `vmap`.

    Args:
        game: one game, with leaders.
        solution: any run of it; by default `solve(game)`.
        most: how many to list at each step.
        tol, strategy: as for `solve`.

    Returns:
        `count` (n,), `controls` (n, most, m) and `cost_to_go` (n, most): cheapest first, and then NaN.

    Example:
        >>> sj.equilibria(game).count.tolist()
        [1, 1, 1, 1]
    """
    require_single(game, "equilibria")
    most, route = whole_number("most", most), choose_route(game, strategy=strategy)
    solution = solve(game, tol=tol, strategy=strategy) if solution is None else solution
    require_run_of(game, solution)
    stopping = choose_stopping(game.x0.dtype, "auto", tol)
    return _listing(game, _Moment.each_of(game, solution), stopping, route=route, most=most)


class _Moment(NamedTuple):
    """Where a run stood at a step, and what was played there. On the user's scale."""

    opinions: Array
    openness: Array
    controls: Array
    step: Array
    planned: Array

    @classmethod
    def each_of(cls, game: Game, run: Path) -> "_Moment":
        played = (
            jnp.asarray(each, game.x0.dtype) for each in (run.opinions[:-1], run.openness, run.controls)
        )
        return cls(*played, np.arange(game.horizon, dtype=np.int32), planned_moves(game))  # type: ignore[arg-type,call-arg]

    def stage(self, game: Game, route: Route, strategy: Strategy) -> tuple[Stage, Trial]:
        whole = prepare(game)
        problem = whole.at(self.step)
        x, u = (self.opinions - game.target) / whole.unit, self.controls / whole.unit
        guess = Trial.starting(u, self.openness, jnp.tile(u, (plan_length(game), 1)))
        return Stage(problem, curvature_terms(whole), x, self.planned, route, strategy), guess


def _list(game: Game, moments: _Moment, stopping: Stopping, route: Route, most: int) -> Equilibria:
    """Each step is an item of the pool, beside those of any other games."""
    game, moments = refusing_derivatives(_NO_DERIVATIVES, (game, moments))
    kinds = (((), jnp.int32), ((most, game.n_leaders), game.x0.dtype), ((most,), game.x0.dtype))
    shapes = Equilibria(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))  # type: ignore[arg-type]
    method = Method(_search_pool, job=_job)
    return jax.vmap(
        lambda moment: pooled(method, (route, most), shapes, game, moment, stopping, strategy=route.strategy)
    )(moments)


def _job(_: Any, games: Game, *others: Any) -> Job:
    return Job(EQUILIBRIA_COST * solving_job(games, pool_size((games, others))).seconds / games.horizon)


_listing = Program(_list, lambda game, *_, **__: solving_job(game).times(EQUILIBRIA_COST))


def _search_pool(options: tuple[Route, int], strategy: Strategy, *pools: Any) -> Equilibria:
    search = partial(_search_step, *options, strategy)
    return in_tiles(lambda tile: each_item(search, *tile), pools, strategy.uneven_width(pool_size(pools)))


def _search_step(
    route: Route, most: int, strategy: Strategy, game: Game, moment: _Moment, stopping: Stopping
) -> Equilibria:
    stage, played = moment.stage(game, route, strategy)
    found, unit = find_several(stage, played, stopping, max(most, _ROOM)), stage.problem.unit
    cheapest, unit = jnp.argsort(found.costs)[:most], jnp.where(stage.problem.valid, unit, jnp.nan)
    return Equilibria(
        jnp.where(stage.problem.valid, found.count, 0),
        found.moves[cheapest] * unit,
        found.costs[cheapest] * unit * unit,
    )


def gaps(game: Game, run: Path, step: int, moves: Any) -> Array:
    """reply(u) - u at one step of a run, for each row of `moves`."""
    moment = jax.tree.map(lambda leaf: leaf[step], _Moment.each_of(game, run))
    stopping = choose_stopping(game.x0.dtype, "auto")
    return _measuring(game, moment, np.asarray(moves, game.x0.dtype), stopping, route=choose_route(game))


def _measure(game: Game, moment: _Moment, moves: Array, stopping: Stopping, route: Route) -> Array:
    stage, guess = moment.stage(game, route, choose_strategy())
    return gaps_at(stage, guess, moves / stage.problem.unit, stopping) * stage.problem.unit


_measuring = Program(
    _measure, lambda game, _, moves, *__, route: solving_job(game).times(len(moves) / game.horizon)
)
