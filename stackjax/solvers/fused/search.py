"""Equilibria from the fused kernel: of whole games, and of one step from any opinions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from stackjax.model.game import Game, planned_moves
from stackjax.model.problem import Problem, prepare
from stackjax.model.results import Status
from stackjax.numerics.arrays import Tree
from stackjax.numerics.lanes import Batched, map_batch, process_queue, size_of_batch
from stackjax.runtime.strategy import Fused
from stackjax.solvers.fused.operands import Parameters, as_rows, call_kernel, game_operands
from stackjax.solvers.stage_game import Trial
from stackjax.solvers.step_loop import StepResult, StepSolutions, WarmStart
from stackjax.solvers.stopping import Stopping


class _Results(NamedTuple):
    """The results of `SearchCall` in call.h, in the same order."""

    x: Float[Array, "horizon followers"]
    y: Float[Array, "horizon followers"]
    u: Float[Array, "horizon leaders"]
    cost_to_go: Float[Array, " horizon"]
    plan: Float[Array, "horizon stages leaders"]
    residual: Float[Array, " horizon"]
    iterations: Int[Array, " horizon"]
    jacobian: Float[Array, "leaders leaders"]
    effort: Float[Array, ""]
    struggled: Int[Array, ""]
    settled: Int[Array, ""]
    solved: Int[Array, ""]


def find_equilibria(
    strategy: Fused, games: Batched[Game], stopping: Batched[Stopping]
) -> tuple[Batched[StepSolutions], Bool[Array, " batch"]]:
    """The equilibria, as `step_loop.py` finds them, and which games are left to JAX."""
    parameters, valid = map_batch(parameters_of, games)
    operands = game_operands(games, parameters, valid, planned_moves(games)[None], stopping.tol)
    size = size_of_batch((games, stopping))
    results = _search(strategy, games, operands, stopping, None, games.horizon, size)
    return _as_solutions(results), results.solved == 0


def parameters_of(game: Game) -> tuple[Parameters, Bool[Array, ""]]:
    """A game's parameters as the kernel takes them, and whether the game is valid."""
    problem = prepare(game)
    return Parameters.of(game.network, problem), problem.valid


def solve_step(
    strategy: Fused,
    games: Batched[Game],
    problems: Batched[Problem],
    warm: Batched[WarmStart],
    steps: Int[ArrayLike, " _"],
    stopping: Batched[Stopping],
    size: int,
) -> tuple[tuple[Batched[WarmStart], Batched[StepSolutions]], Bool[Array, " batch"]]:
    """One step with plans of so many stages, for problems with self-loops; and which are left to JAX."""
    parameters = map_batch(Parameters.of, games.network, problems)
    operands = game_operands(games, parameters, problems.valid, steps, stopping.tol, self_loops=True)
    results = _search(strategy, games, operands, stopping, warm, 1, size)
    found = _as_solutions(results)

    def as_result(found: StepSolutions) -> StepResult:
        step = jax.tree.map(lambda leaf: leaf[0], found)
        trial = Trial(
            u=step.u,
            y=step.y,
            plan=step.plan,
            cost_to_go=step.cost_to_go,
            residual=step.residual,
            found=jnp.array(True),
        )
        return StepResult.of(trial, step.x, step.iterations)

    after = WarmStart(
        last=jax.vmap(as_result)(found).as_guess(games, problems),
        jacobian=results.jacobian,
        struggled=results.struggled > 0,
        effort=results.effort,
    )
    return (after, found), results.solved == 0


def with_fallback(
    strategy: Fused,
    in_jax: Callable[..., Batched[Tree]],
    batches: tuple[Batched[PyTree], ...],
    results: Batched[Tree],
    unsolved: Bool[Array, " batch"],
) -> Batched[Tree]:
    """Have JAX solve each unsolved game, alone and from its start, so that no neighbour affects it."""
    if not strategy.falls_back:
        return results
    return process_queue(in_jax, batches, results, unsolved.astype(np.int32), width=1)


def _search(
    strategy: Fused,
    games: Batched[Game],
    operands: list[Array],
    stopping: Batched[Stopping],
    warm: Batched[WarmStart] | None,
    horizon: int,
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
    steps = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((horizon, *leaf.shape[1:]), leaf.dtype), StepSolutions.shapes(games)
    )
    flag = jax.ShapeDtypeStruct((), np.int32)
    shapes = (
        *(steps.x, steps.y, steps.u, steps.cost_to_go, steps.plan, steps.residual, steps.iterations),
        *(jax.ShapeDtypeStruct((m, m), dtype), jax.ShapeDtypeStruct((), dtype), flag, flag, flag),
    )
    return _Results(*call_kernel("search", strategy.platform, m, operands, shapes, size))


def _as_solutions(results: Batched[_Results]) -> Batched[StepSolutions]:
    """A valid game has either converged at every step, or is left to JAX."""
    status = jnp.where(jnp.isfinite(results.residual), Status.CONVERGED.value, Status.NOT_FINITE.value)
    return StepSolutions(
        x=results.x,
        y=results.y,
        u=results.u,
        plan=results.plan,
        cost_to_go=results.cost_to_go,
        residual=results.residual,
        iterations=results.iterations,
        status=jnp.where(results.solved[:, None] > 0, status, Status.MAX_ITER.value).astype(np.int32),
    )
