"""The derivatives of equilibria that are already found, by the implicit rule at each step, on lanes."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.game import Game, planned_moves
from stackjax.model.problem import Problem, prepare
from stackjax.numerics.arrays import row
from stackjax.numerics.implicit import implicit
from stackjax.numerics.lanes import each_item, from_lanes, pool_size, spread, to_lanes
from stackjax.numerics.linear import LARGEST_DIRECT, Operator, solve_square
from stackjax.numerics.active_set import Face, active_sides, differentiable
from stackjax.numerics.transposed_table import TransposedTable
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.first_move_derivative import first_move, first_rows
from stackjax.solvers.preconditioner import CurvatureTerms, curvature_terms
from stackjax.solvers.follower_response import best_openness
from stackjax.solvers.replies.route import Route
from stackjax.solvers.workload import item_size, shared_transpose
from stackjax.solvers.stage_game import Stage
from stackjax.solvers.step_loop import Steps


class _Known(NamedTuple):
    """The leaders' reply at the equilibrium."""

    plan: Array
    side: Array | None
    answers: Array | None  # the rows of the inverse Hessian that belong to the first move


def tile_width(strategy: Strategy, games: Game, size: int) -> int:
    """How many games of a pool are differentiated side by side."""
    tiles = strategy.tiles(item_size(games), size)
    return tiles.derivatives if games.n_leaders <= LARGEST_DIRECT or strategy.factorises_first else 1


def replay_tile(route: Route, strategy: Strategy, games: Game, found: Steps, tol: Array) -> Steps:
    """`found` again, as a differentiable function of a pool of games."""
    problems, moves = each_item(prepare, games), planned_moves(games)
    return replay_from(route, strategy, problems, problems.x0, moves, games.lookahead is None, found, tol)


def replay_from(
    route: Route,
    strategy: Strategy,
    problems: Problem,
    x: Array,
    moves: Any,
    shrinking: bool,
    found: Steps,
    tol: Array,
) -> Steps:
    """The same from any opinions `x`, with plans of so many `moves` at each step."""
    size, m = pool_size((problems, x, found)), found.u.shape[-1]
    terms = each_item(curvature_terms, lax.stop_gradient(problems))
    pools = problems, terms, x, spread(found, size), tol
    replay = partial(_replay, route, strategy, moves, -m * shrinking)
    if m > LARGEST_DIRECT or (strategy.factorises_first and not route.matrix_free):
        return each_item(partial(replay, None), *pools)
    return from_lanes(replay(shared_transpose(problems.Wr, size, strategy), *to_lanes(pools)), size)


def _replay(
    route: Route,
    strategy: Strategy,
    moves: Any,
    shift: int,  # of the first move's place, from one plan to the next
    transposed: TransposedTable | None,
    whole: Problem,
    terms: CurvatureTerms,
    first: Array,
    found: Steps,
    tol: Array,
) -> Steps:
    length, m = found.plan.shape[1:3]

    def step(state: tuple[Array, Array | None], given: tuple[Array, Steps, Any]) -> tuple[Any, Steps]:
        (x, answers), (steps, known), problem = state, given[:2], whole.during(given[2])
        stage, plan = (
            Stage(problem, terms, x, steps, route, strategy, transposed),
            lax.collapse(known.plan, 0, 2),
        )
        cost = lax.stop_gradient(stage).plan_cost(known.y, length)
        side = active_sides(cost, cost.box(), plan)
        if answers is not None:
            answers = first_rows(cost, side, jnp.roll(answers, shift, 1), tol)
        parameters = (stage, _Known(plan, side, answers))
        u, (y, value) = implicit(
            _condition, _invert, known.u, (known.y, known.cost_to_go), parameters, recompute=True
        )
        x = problem.x0 + problem.peer_gap(x, u) * y
        return (x, answers), known._replace(x=x, y=y, u=u, cost_to_go=value)

    # Rivals' mean cost is not stationary in their plan, so its derivative needs that of every move.
    by_first_move = m <= LARGEST_DIRECT and whole.rivalry is None
    answers = jnp.zeros((m, length * m, *found.u.shape[2:]), tol.dtype) if by_first_move else None
    start = (jnp.broadcast_to(first, found.x.shape[1:]), answers)
    inputs: Any = moves, found, whole.ties_by_step
    return lax.scan(step, start, inputs)[1]


def _condition(u: Array, outputs: tuple[Array, Array], parameters: tuple[Stage, _Known]) -> tuple[Array, Any]:
    """reply(u) - u, with the openness and the cost-to-go."""
    (known_y, known_value), (stage, known) = outputs, parameters
    y, _ = best_openness(
        stage.problem, stage.problem.peer_gap(stage.x, u), known_y, sorts=stage.strategy.sorts
    )
    cost = stage.plan_cost(y, len(known.plan) // len(u))
    face = Face(cost, cost.box(), known.side)
    if known.answers is None:
        plan = differentiable(face, known.plan)
        return row(cost.as_plan(plan), stage.steps - 1) - u, (y, cost.value(plan))
    reply, value = first_move(face, known.plan, known_value, known.answers)
    return reply - u, (y, value)


def _invert(operator: Operator, rhs: Array, _: Any) -> Array:
    return solve_square(operator, rhs)
