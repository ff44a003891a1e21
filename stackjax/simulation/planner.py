"""The paper's leaders as a policy: the equilibrium of one step of their model, from any opinions.

The primitive gets one step at a time, so the search and its derivatives know nothing of worlds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int, PyTree

from stackjax.model.game import Game, plan_length
from stackjax.model.problem import Problem, TieLeaves, fixed_openness, prepare
from stackjax.model.results import Status
from stackjax.numerics.arrays import row
from stackjax.numerics.lanes import Batched, in_tiles, size_of_batch, spread
from stackjax.runtime.meshes import bare_shapes
from stackjax.runtime.operations import Method
from stackjax.runtime.primitive import batched_call
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.derivatives import derivative_width, differentiable_steps_from
from stackjax.solvers.fused import search as fused
from stackjax.solvers.search.preconditioner import CurvatureTerms, curvature_terms
from stackjax.solvers.search.step_loop import StepSolutions, WarmStart, cold_start, step_solver
from stackjax.solvers.search.stopping import Stopping


class _Request(NamedTuple):
    """One step of a model, as the primitive takes it."""

    step: Int[Array, ""]
    model: Game
    problem: Problem

    def plan_steps_of_each(self) -> Int[Array, " _"]:
        """The stages in the plans of a batch."""
        if self.model.lookahead is None:
            return jnp.maximum(self.model.horizon - self.step, 1)
        return jnp.full(1, self.model.lookahead, jnp.int32)

    def plan_steps(self) -> Int[Array, ""]:
        """The stages in each plan, for a batch whose games are all at one step."""
        return self.plan_steps_of_each()[0]

    def ties(self) -> TieLeaves | None:
        """The ties of the requested step."""
        return jax.tree.map(lambda leaf: row(leaf.swapaxes(0, 1), self.step[0]), self.problem.ties_by_step)


class Planner(NamedTuple):
    """The memory of the paper's leaders."""

    model: Game
    problem: Problem
    terms: CurvatureTerms
    warm: WarmStart
    status: Int[Array, ""]  # of the last step
    iterations: Int[Array, ""]  # in all

    @classmethod
    def of(cls, model: Game) -> "Planner":
        problem = prepare(model, self_loops=True)
        frozen = lax.stop_gradient(problem)
        terms = curvature_terms(frozen)
        warm = cold_start(plan_length(model), frozen, terms)
        return cls(
            model=model, problem=problem, terms=terms, warm=warm, status=jnp.int32(0), iterations=jnp.int32(0)
        )

    def with_openness_of(self, game: Game) -> "Planner":
        if self.model.follows_degree and game.follows_degree:  # see `least_degree`
            return self
        return self._replace(problem=self.problem._replace(openness=fixed_openness(game)))

    def plan(
        self,
        opinions: Float[Array, " followers"],
        step: Int[ArrayLike, ""],
        config: SolverConfig,
        stopping: Stopping,
    ) -> tuple[Float[Array, " leaders"], "Planner"]:
        """The move, on the user's scale."""
        x = (opinions - self.model.target) / self.problem.unit
        # After a failure upstream there is nothing to search for.
        problem = self.problem._replace(valid=self.problem.valid & jnp.isfinite(x).all())
        warm = self.warm._replace(last=self.warm.last._replace(x=x))
        request = _Request(step=jnp.asarray(step, jnp.int32), model=self.model, problem=problem)
        frozen, terms, warm, stopping = lax.stop_gradient((request, self.terms, warm, stopping))

        one_step = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape[1:]), leaf.dtype),
            StepSolutions.shapes(self.model, keeps_plans=True),
        )
        search = Method(compute=_search)
        warm, found = batched_call(
            search,
            config,
            (bare_shapes(warm), one_step),
            frozen,
            terms,
            warm,
            stopping,
            strategy=config.strategy,
        )
        move = Method(compute=_move, differentiable=_differentiable_move, width=_width)
        operands = (frozen._replace(problem=problem), x, found, stopping.tol)
        u = batched_call(move, config, bare_shapes(self.model.v0), *operands, strategy=config.strategy)

        status = jnp.where(self.problem.valid, found.status[0], Status.INVALID_INPUT.value)
        after = self._replace(warm=warm, status=status, iterations=self.iterations + found.iterations[0])
        return u * jnp.where(problem.valid, problem.unit, jnp.nan), after


def _search(
    config: SolverConfig, strategy: Strategy, *batches: Batched[PyTree]
) -> tuple[Batched[WarmStart], Batched[StepSolutions]]:
    request, terms, warm, stopping = batches
    size = size_of_batch(batches)
    if strategy.is_fused:
        steps = request.plan_steps_of_each()
        return fused.solve_step(
            strategy.platform, request.model, request.problem, warm, request.step, steps, stopping
        )
    if len(request.step) > 1:  # games at different steps cannot share lanes
        return in_tiles(lambda tile: _search(config, strategy, *tile), batches, 1)
    solve_step = step_solver(config, strategy, request.model, request.problem, terms, stopping, size)
    warm, result = solve_step(spread(warm, size), request.plan_steps(), request.ties())
    return warm, jax.tree.map(lambda leaf: leaf[:, None], result.as_solutions(spread(stopping.tol, size)))


def _move(
    config: SolverConfig,
    strategy: Strategy,
    request: Batched[_Request],
    x: Float[Array, "_ followers"],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Float[Array, "batch leaders"]:
    return found.u[:, 0]


def _differentiable_move(
    config: SolverConfig,
    strategy: Strategy,
    request: Batched[_Request],
    x: Float[Array, "_ followers"],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Float[Array, "batch leaders"]:
    problems = request.problem.during(request.ties())
    steps = request.plan_steps()[None]
    return differentiable_steps_from(config, strategy, problems, x, steps, False, found, tol).u[:, 0]


def _width(
    config: SolverConfig, strategy: Strategy, request: Batched[_Request], *others: Batched[PyTree]
) -> int:
    if len(request.step) > 1:
        return 1
    return derivative_width(strategy, request.model, size_of_batch((request, others)))
