"""The equilibrium of one step of a model, from any opinions, on the batch engine and with its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.game import Game, plan_length
from stackjax.model.problem import Problem, prepare
from stackjax.model.results import Status
from stackjax.numerics.arrays import row
from stackjax.numerics.lanes import in_tiles, pool_size, spread
from stackjax.runtime.effort import Job
from stackjax.runtime.operations import Method
from stackjax.runtime.meshes import bare_shapes
from stackjax.runtime.primitive import pooled
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.implicit_diff import replay_from, tile_width
from stackjax.solvers.preconditioner import CurvatureTerms, curvature_terms
from stackjax.solvers.replies.route import Route
from stackjax.solvers.workload import solving_job
from stackjax.solvers.step_loop import Carry, Steps, cold_start, step_search
from stackjax.solvers.stopping import Stopping


class Planner(NamedTuple):
    """The memory of the paper's leaders."""

    model: Game
    problem: Problem
    terms: CurvatureTerms
    warm: Carry
    status: Array  # of the last step
    iterations: Array  # in all

    @classmethod
    def of(cls, model: Game) -> "Planner":
        frozen, none = lax.stop_gradient(problem := prepare(model)), jnp.int32(0)
        terms = curvature_terms(frozen)
        return cls(model, problem, terms, cold_start(plan_length(model), frozen, terms), none, none)

    def plan(self, opinions: Array, step: Array, route: Route, stopping: Stopping) -> tuple[Array, "Planner"]:
        """The move, on the user's scale."""
        model, problem, warm = self.model, self.problem, self.warm
        x, step = (opinions - model.target) / problem.unit, jnp.asarray(step, jnp.int32)
        # After a failure upstream there is nothing to search for.
        problem = problem._replace(valid=problem.valid & jnp.isfinite(x).all())
        warm = warm._replace(last=warm.last._replace(x=x))
        one_step = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape[1:]), leaf.dtype), Steps.shapes(model)
        )
        given = lax.stop_gradient((step, model, problem, self.terms, warm, stopping))
        search = Method(_search, job=_job)
        warm, found = pooled(search, route, (bare_shapes(warm), one_step), *given, strategy=route.strategy)
        attach, known = (
            Method(_as_found, _replayed, _width, _job),
            (step, given[1], problem, x, found, given[-1].tol),
        )
        u = pooled(attach, route, bare_shapes(model.v0), *known, strategy=route.strategy)
        status = jnp.where(self.problem.valid, found.status[0], Status.INVALID_INPUT.value)
        after = self._replace(warm=warm, status=status, iterations=self.iterations + found.iterations[0])
        return u * jnp.where(problem.valid, problem.unit, jnp.nan), after


def _moment(step: Array, models: Game, problems: Problem) -> tuple[Array, list[Array] | None]:
    """The moves in the plan, and the ties, at a step that the whole pool shares."""
    moves = (
        jnp.maximum(models.horizon - step[0], 1) if models.lookahead is None else jnp.int32(models.lookahead)
    )
    return moves, jax.tree.map(lambda leaf: row(leaf.swapaxes(0, 1), step[0]), problems.ties_by_step)


def _search(route: Route, strategy: Strategy, *pools: Any) -> tuple[Carry, Steps]:
    step, models, problems, terms, warm, stopping = pools
    if len(step) > 1:  # games at different steps cannot share lanes
        return in_tiles(lambda tile: _search(route, strategy, *tile), pools, 1)
    search = step_search(route, strategy, models, problems, terms, stopping, size := pool_size(pools))
    warm, outcome = search(spread(warm, size), *_moment(step, models, problems))
    return warm, jax.tree.map(lambda leaf: leaf[:, None], outcome.as_steps(spread(stopping.tol, size)))


def _as_found(route: Route, strategy: Strategy, *pools: Any) -> Array:
    return pools[4].u[:, 0]


def _replayed(route: Route, strategy: Strategy, *pools: Any) -> Array:
    step, models, problems, x, found, tol = pools
    moves, ties = _moment(step, models, problems)
    return replay_from(route, strategy, problems.during(ties), x, moves[None], False, found, tol).u[:, 0]


def _width(route: Route, strategy: Strategy, *pools: Any) -> int:
    return 1 if len(pools[0]) > 1 else tile_width(strategy, pools[1], pool_size(pools))


def _job(route: Route, *pools: Any) -> Job:
    return solving_job(pools[1], pool_size(pools)).times(1 / pools[1].horizon)
