"""From equilibria that are found to a `Solution` in the user's units, with its derivatives in the game."""

import jax
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int

from stackjax.model.game import Game
from stackjax.model.problem import prepare
from stackjax.model.results import Solution, assemble_path
from stackjax.numerics.lanes import Batched, map_batch, size_of_batch
from stackjax.numerics.pytrees import fields_of
from stackjax.runtime.operations import Method
from stackjax.runtime.primitive import batched_call, has_converged, shapes_of
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.derivatives import derivative_width, differentiable_steps
from stackjax.solvers.fused.pull_back import reversible_steps
from stackjax.solvers.search.step_loop import StepSolutions
from stackjax.solvers.search.stopping import move_scale


@jax.jit
def assemble_solution(game: Game, found: StepSolutions) -> Solution:
    problem = prepare(game)
    error = 4 * lax.stop_gradient(found.residual * move_scale(found.u.T))
    return Solution(
        **fields_of(assemble_path(game, problem, found.x, found.y, found.u, found.status, error)),
        cost_to_go=found.cost_to_go * problem.unit * problem.unit,
        iterations=found.iterations,
        residual=found.residual,
    )


def solution_from(
    game: Game, found: StepSolutions, tol: Float[ArrayLike, ""], config: SolverConfig
) -> Solution:
    """The solution at equilibria that are already found, with their derivatives in the game."""
    method = Method(
        compute=_solutions,
        differentiable=_differentiable_solutions,
        width=_width,
        effort=_effort,
        converged=has_converged,
        reversible=_reversible_solutions if game.network.n_steps is None else None,
    )
    shapes = shapes_of(assemble_solution, game, found)
    return batched_call(method, config, shapes, game, found, lax.stop_gradient(tol), strategy=config.strategy)


def _solutions(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Batched[Solution]:
    return map_batch(assemble_solution, games, found)


def _differentiable_solutions(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Batched[Solution]:
    return map_batch(assemble_solution, games, differentiable_steps(config, strategy, games, found, tol))


def _reversible_solutions(
    config: SolverConfig,
    strategy: Strategy,
    given: tuple[Batched[Game], Batched[StepSolutions], Float[Array, " _"]],
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Batched[Solution]:
    return map_batch(
        assemble_solution, games, reversible_steps(strategy.platform, given[0], games, found, tol)
    )


def _width(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> int:
    return derivative_width(strategy, games, size_of_batch((games, found)))


def _effort(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Int[Array, " batch"]:
    """A game that took many sweeps to solve takes many to differentiate."""
    return found.iterations.sum(1)
