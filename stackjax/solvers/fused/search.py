"""Equilibria from the fused kernel: of whole games, and of one step from any opinions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stackjax.model.game import Game, plan_length, planned_moves
from stackjax.model.problem import Problem, least_degree, prepare
from stackjax.numerics.arrays import row
from stackjax.numerics.lanes import Batched, map_batch, size_of_batch, spread
from stackjax.solvers.fused.operands import Parameters, as_rows, call_kernel, game_operands
from stackjax.solvers.search.stage_game import Trial
from stackjax.solvers.search.step_loop import StepResult, StepSolutions, WarmStart, step_status
from stackjax.solvers.search.stopping import Stopping


class _Results(NamedTuple):
    """The results of `SearchCall` in call.h, in the same order."""

    x: Float[Array, "horizon followers"]
    y: Float[Array, "horizon followers"]
    u: Float[Array, "horizon leaders"]
    cost_to_go: Float[Array, " horizon"]
    plan: Float[Array, "kept_steps stages leaders"]  # of every step, or of none
    recent_plans: Float[Array, "2 stages leaders"]
    residual: Float[Array, " horizon"]
    iterations: Int[Array, " horizon"]
    found: Int[Array, " horizon"]
    jacobian: Float[Array, "leaders leaders"]
    effort: Float[Array, ""]
    struggled: Int[Array, ""]
    settled: Int[Array, ""]


def find_equilibria(
    platform: str, games: Batched[Game], stopping: Batched[Stopping], keeps_plans: bool, is_one_qp: bool
) -> Batched[StepSolutions]:
    """The equilibria, as `step_loop.py` finds them."""
    parameters, valid = map_batch(parameters_of, games)
    self_loops = games.network.n_steps is not None
    operands = game_operands(
        games, parameters, valid, planned_moves(games)[None], stopping.tol, self_loops, is_one_qp
    )
    keeps_plans = keeps_plans and not is_one_qp
    size = size_of_batch((games, stopping))
    results = _search(platform, games, operands, stopping, None, games.horizon, keeps_plans, size)
    return _as_solutions(results, stopping, keeps_plans)


def parameters_of(game: Game) -> tuple[Parameters, Bool[Array, ""]]:
    """A game's parameters as the kernel takes them, and whether the game is valid."""
    problem = prepare(game)
    if game.network.n_steps is None:
        return Parameters.of(game.network, problem, least_degree(game)), problem.valid
    steps = jnp.arange(game.horizon, dtype=np.int32)
    each = jax.vmap(_parameters_at, (None, None, 0))(game, problem, steps)
    by_step = jax.tree.map(jnp.ravel, {name: getattr(each, name) for name in ("shares", "anchor", "weights")})
    return _parameters_at(game, problem, steps[0])._replace(**by_step), problem.valid


def _parameters_at(game: Game, problem: Problem, step: Int[Array, ""]) -> Parameters:
    network = game.network
    if network.n_steps is not None:
        network = dataclasses.replace(network, weights=row(network.weights, step), n_steps=None)
    return Parameters.of(network, problem.at(step), least_degree(game))


def solve_step(
    platform: str,
    games: Batched[Game],
    problems: Batched[Problem],
    warm: Batched[WarmStart],
    step: Int[Array, " _"],
    plan_steps: Int[Array, " _"],
    stopping: Batched[Stopping],
) -> tuple[Batched[WarmStart], Batched[StepSolutions]]:
    """One step, with plans of so many stages, for problems with self-loops."""
    size = size_of_batch((games, problems, warm, step, stopping))
    parameters = map_batch(_parameters_at, games, problems, step)
    operands = game_operands(games, parameters, problems.valid, plan_steps, stopping.tol, self_loops=True)
    results = _search(platform, games, operands, stopping, warm, 1, True, size)

    def as_result(own: _Results) -> StepResult:
        trial = Trial(
            u=own.u[0],
            y=own.y[0],
            plan=own.plan[0],
            cost_to_go=own.cost_to_go[0],
            residual=own.residual[0],
            found=own.found[0] > 0,
        )
        return StepResult.of(trial, own.x[0], own.iterations[0])

    after = WarmStart(
        last=jax.vmap(as_result)(results).as_guess(games, problems),
        jacobian=results.jacobian,
        struggled=results.struggled > 0,
        effort=results.effort,
    )
    return after, _as_solutions(results, stopping, keeps_plans=True)


def _search(
    platform: str,
    games: Batched[Game],
    operands: list[Array],
    stopping: Batched[Stopping],
    warm: Batched[WarmStart] | None,
    horizon: int,
    keeps_plans: bool,
    size: int,
) -> Batched[_Results]:
    dtype = games.x0.dtype
    m = games.n_leaders
    start = (
        [None] * 5 if warm is None else [warm.last.x, warm.last.y, warm.last.plan, warm.jacobian, warm.effort]
    )
    struggled = None if warm is None else warm.struggled
    operands = [
        *operands,
        *as_rows([stopping.max_iter], np.int32),
        *as_rows(start, dtype),
        *as_rows([struggled], np.int32),
    ]

    def reals(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    def integers(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, np.int32)

    shapes = {
        "x": reals(horizon, games.n_regular),
        "y": reals(horizon, games.n_regular),
        "u": reals(horizon, m),
        "cost_to_go": reals(horizon),
        "plan": reals(horizon if keeps_plans else 0, plan_length(games), m),
        "recent_plans": reals(2, plan_length(games), m),
        "residual": reals(horizon),
        "iterations": integers(horizon),
        "found": integers(horizon),
        "jacobian": reals(m, m),
        "effort": reals(),
        "struggled": integers(),
        "settled": integers(),
    }
    in_order = [shapes[name] for name in _Results._fields]
    return _Results(*call_kernel("search", platform, m, operands, in_order, size))


def _as_solutions(
    results: Batched[_Results], stopping: Batched[Stopping], keeps_plans: bool
) -> Batched[StepSolutions]:
    tol = spread(jnp.asarray(stopping.tol), len(results.x))[:, None]
    return StepSolutions(
        x=results.x,
        y=results.y,
        u=results.u,
        plan=results.plan if keeps_plans else None,
        cost_to_go=results.cost_to_go,
        residual=results.residual,
        iterations=results.iterations,
        status=step_status(results.residual, results.found > 0, tol),
    )
