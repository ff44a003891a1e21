"""The derivatives of equilibria that are already found, by the implicit function theorem at each step.

A step's move satisfies T(u, θ) - u = 0, for the game's parameters θ and the opinions before it. So

    du = (I - ∂T/∂u)⁻¹ ∂T/∂θ dθ,

which is an m x m system. The steps are gone through again with that rule attached, on lanes where they
can be. The search that found them is never differentiated. A game that is one QP has one such
rule, for its plan.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int

from stackjax.model.game import Game, planned_moves
from stackjax.model.problem import Problem, prepare
from stackjax.numerics.active_set import Face, active_sides, differentiable
from stackjax.numerics.arrays import row
from stackjax.numerics.implicit import implicit
from stackjax.numerics.lanes import Batched, from_lanes, map_batch, size_of_batch, spread, to_lanes
from stackjax.numerics.linear import LARGEST_DIRECT, solve_square
from stackjax.numerics.transposed_table import TransposedTable
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.first_move_derivative import first_move, inverse_hessian_columns
from stackjax.solvers.search.follower_response import follower_response
from stackjax.solvers.search.one_qp import is_one_qp, openness_and_costs
from stackjax.solvers.search.preconditioner import CurvatureTerms, curvature_terms
from stackjax.solvers.search.stage_game import StageGame
from stackjax.solvers.search.step_loop import StepSolutions, shared_transpose
from stackjax.solvers.widths import tiles_for


class _KnownResponse(NamedTuple):
    """The leaders' best response at the equilibrium."""

    plan: Float[Array, "moves *#lanes"]
    side: Int[Array, "moves *#lanes"] | None  # see `active_sides`
    columns: Float[Array, "leaders moves *#lanes"] | None  # of the inverse Hessian, for the first move


def derivative_width(strategy: Strategy, games: Batched[Game], count: int) -> int:
    """How many games are differentiated side by side."""
    if games.n_leaders > LARGEST_DIRECT and strategy.on_cpu:  # whose iterative solve does not work on lanes
        return 1
    return tiles_for(strategy, games, count).derivatives


def differentiable_steps(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, "#batch"],
) -> Batched[StepSolutions]:
    """`found` again, as a differentiable function of the games."""
    problems = map_batch(prepare, games)
    if is_one_qp(games, config):
        return _differentiable_one_qp(config, strategy, problems, found)
    shrinking = games.lookahead is None
    return differentiable_steps_from(
        config, strategy, problems, problems.x0, planned_moves(games), shrinking, found, tol
    )


def _differentiable_one_qp(
    config: SolverConfig, strategy: Strategy, problems: Batched[Problem], found: Batched[StepSolutions]
) -> Batched[StepSolutions]:
    size = size_of_batch((problems, found))
    terms = map_batch(curvature_terms, lax.stop_gradient(problems))
    problem, terms, u = to_lanes((problems, terms, spread(found.u, size)))
    stage = StageGame(
        problem=problem,
        terms=terms,
        x=problem.x0,
        steps=jnp.int32(len(u)),
        config=config,
        fixed_loops=strategy.fixed_loops,
        transposed=shared_transpose(strategy, problems, size),
    )
    assert problem.openness is not None
    cost = stage.plan_cost(jnp.broadcast_to(problem.openness, (len(problem.x0), *u.shape[2:])), len(u))
    known = lax.collapse(u[::-1], 0, 2)
    face = Face(quadratic=cost, box=cost.box(), side=active_sides(cost, cost.box(), known))
    plan = cost.as_plan(differentiable(face, known))
    x, u = from_lanes((cost.dynamics.roll_out(problem.x0, plan)[-2::-1], plan[::-1]), size)
    y, cost_to_go = map_batch(openness_and_costs, problems, x, u)
    return found._replace(x=x, y=y, u=u, cost_to_go=cost_to_go)


def differentiable_steps_from(
    config: SolverConfig,
    strategy: Strategy,
    problems: Batched[Problem],
    x: Float[Array, "_ followers"],
    steps: Int[ArrayLike, " horizon"],
    shrinking: bool,
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Batched[StepSolutions]:
    """`differentiable_steps` from any opinions `x`, with plans of these `steps`, which may be `shrinking`."""
    size = size_of_batch((problems, x, found))
    m = found.u.shape[-1]
    terms = map_batch(curvature_terms, lax.stop_gradient(problems))
    batches = (problems, terms, x, spread(found, size), tol)
    attach = partial(_attach_derivatives, config, strategy, steps, -m if shrinking else 0)
    if m > LARGEST_DIRECT:
        return map_batch(partial(attach, None), *batches)
    return from_lanes(attach(shared_transpose(strategy, problems, size), *to_lanes(batches)), size)


def _attach_derivatives(
    config: SolverConfig,
    strategy: Strategy,
    plan_steps: Int[ArrayLike, " horizon"],
    shift: int,  # of the first move's place, from one plan to the next
    transposed: TransposedTable | None,
    whole: Problem,
    terms: CurvatureTerms,
    first: Float[Array, "followers *#lanes"],
    found: StepSolutions,
    tol: Float[Array, "*#lanes"],
) -> StepSolutions:
    assert found.plan is not None
    length, m = found.plan.shape[1:3]

    def step(
        carry: tuple[Float[Array, "followers *#lanes"], Float[Array, "leaders moves *#lanes"] | None],
        now: tuple,
    ) -> tuple[tuple, Any]:
        x, columns = carry
        steps, known, ties = now
        problem = whole.during(ties)
        stage = StageGame(
            problem=problem,
            terms=terms,
            x=x,
            steps=steps,
            config=config,
            fixed_loops=strategy.fixed_loops,
            transposed=transposed,
        )
        plan = lax.collapse(known.plan, 0, 2)
        cost = lax.stop_gradient(stage).plan_cost(known.y, length)
        side = active_sides(cost, cost.box(), plan)
        if columns is not None:
            columns = inverse_hessian_columns(cost, side, jnp.roll(columns, shift, 1), tol)
        u, (y, cost_to_go) = implicit(
            _equilibrium_condition,
            lambda operator, rhs, _: solve_square(operator, rhs),
            root=known.u,
            outputs=(known.y, known.cost_to_go),
            parameters=(stage, _KnownResponse(plan=plan, side=side, columns=columns)),
            recompute=True,
        )
        x = problem.next_opinions(problem.neighbour_difference(x, u), y)
        return (x, columns), known._replace(x=x, y=y, u=u, cost_to_go=cost_to_go)

    # Rivals' mean cost is not stationary in their plan, so its derivative needs that of every move.
    by_first_move = m <= LARGEST_DIRECT and whole.rivalry is None
    columns = jnp.zeros((m, length * m, *found.u.shape[2:]), tol.dtype) if by_first_move else None
    start = (jnp.broadcast_to(first, found.x.shape[1:]), columns)
    return lax.scan(step, start, (plan_steps, found, whole.ties_by_step))[1]


def _equilibrium_condition(
    u: Float[Array, "leaders *#lanes"],
    outputs: tuple[Float[Array, "followers *#lanes"], Float[Array, "*#lanes"]],
    parameters: tuple[StageGame, _KnownResponse],
) -> tuple[
    Float[Array, "leaders *#lanes"], tuple[Float[Array, "followers *#lanes"], Float[Array, "*#lanes"]]
]:
    """T(u) - u, with the openness and the cost-to-go."""
    known_y, known_cost = outputs
    stage, known = parameters
    h = stage.problem.neighbour_difference(stage.x, u)
    y, _ = follower_response(stage.problem, h, known_y)
    cost = stage.plan_cost(y, len(known.plan) // len(u))
    face = Face(quadratic=cost, box=cost.box(), side=known.side)
    if known.columns is None:
        plan = differentiable(face, known.plan)
        return row(cost.as_plan(plan), stage.steps - 1) - u, (y, cost.value(plan))
    best_move, cost_to_go = first_move(face, known.plan, known_cost, known.columns)
    return best_move - u, (y, cost_to_go)
