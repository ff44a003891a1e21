"""`solve`: one stage equilibrium after another."""

import warnings

import jax
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int

from stackjax.model.game import Game, require_single
from stackjax.model.notes import far_target
from stackjax.model.padding import cut, pad, shared_shape
from stackjax.model.problem import prepare
from stackjax.model.results import Solution, assemble_path, warn_if_failed
from stackjax.numerics.arrays import is_traced
from stackjax.numerics.lanes import Batched, map_batch, size_of_batch
from stackjax.numerics.pytrees import fields_of, is_array
from stackjax.runtime.effort import effort_for
from stackjax.runtime.operations import Method
from stackjax.runtime.primitive import batched_call, shapes_of
from stackjax.runtime.programs import Program, is_concrete
from stackjax.runtime.strategy import Fused, Strategy
from stackjax.solvers.derivatives import differentiable_steps
from stackjax.solvers.fused import search as fused
from stackjax.solvers.fused.pull_back import reversible_steps
from stackjax.solvers.options import SolverConfig, choose_solver
from stackjax.solvers.search.step_loop import StepSolutions, find_equilibria
from stackjax.solvers.search.stopping import Stopping, move_scale
from stackjax.solvers.searches import search_of
from stackjax.solvers.workload import Workload, solving_job

_MOST_PADDED_SECONDS = 0.02  # some 2,000 followers, whose padding costs a twentieth of a compilation


def solve(
    game: Game,
    method: str = "auto",
    leader: str = "auto",
    follower: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    *,
    strategy: str = "auto",
) -> Solution:
    """Play the game, with the leaders and the followers in Nash equilibrium at every step.

    If the game's openness is fixed, the result is the leaders' optimum, or the open-loop Nash equilibrium of
    rival leaders. This works under `jit`, `vmap` and `grad`.

    Args:
        game: one game, with leaders.
        method: how the equilibrium is found. "auto" is the fastest and the most reliable. "alternating" is
            the paper's Algorithm 1, which can cycle.
        leader: how the leaders' best response is found: "auto", "condensed" (a dense QP), "matrix_free"
            (conjugate gradients) or "riccati" (the paper's backward recursion).
        follower: how the followers' best response is found: "auto", "exact" or "projected_gradient" (the
            paper's box QP).
        tol: the largest change that one more round of best responses may make to a move. It is relative to
            the move, or to half the range of the initial opinions and the target if that is larger. The
            default is 1e-10 in float64, and 1e-5 in float32.
        max_iter: the most iterations of a search at one step. The default is 2,000, or 500 for "alternating".
        strategy: the implementation. "auto" uses the fused C++ kernel on a CPU where it can, and otherwise
            the JAX program for the device. "cpu" or "accelerator" runs that JAX program on any device.
            "fused" insists on the kernel.

    Returns:
        A `Solution`. A step that fails is marked in `status` and `converged`. Outside `jit` and `vmap` it
        also gives a warning.

    Examples:
        >>> solution = sj.solve(game)
        >>> print(solution.converged, solution.leader_cost.round(4))
        True 0.7193
    """
    require_single(game, "solve")
    config, stopping = choose_solver(game, method, leader, follower, tol, max_iter, strategy)
    if _gains_by_padding(game, stopping, config):
        padded = jax.device_get(_play.run(pad(game, shared_shape(game)), stopping, config=config))
        solution = jax.device_put(cut(padded, game))
    else:
        solution = _play(game, stopping, config=config)
    warn_if_failed(solution, "solve")
    if not is_traced(solution) and not is_traced(game) and (note := far_target(game)):
        warnings.warn(note, stacklevel=2)
    return solution


def _gains_by_padding(game: Game, stopping: Stopping, config: SolverConfig) -> bool:
    """Whether this is a plain call that is all compiling, which a program shared between sizes saves."""
    job = solving_job(game)
    leaves = jax.tree.leaves(game)
    if not (config.joint and game.aims is None and is_concrete((game, stopping))) or any(
        getattr(a, "committed", False) for a in leaves
    ):
        return False
    has_matrix = any(
        leaf.ndim == 2 for leaf in jax.tree.leaves((game.Q, game.objective, game.terminal)) if is_array(leaf)
    )
    return job.seconds <= _MOST_PADDED_SECONDS and effort_for(job) == "quick" and not has_matrix


def algorithm1(game: Game, tol: float | None = None, max_iter: int | None = None) -> Solution:
    """Solve a game by the paper's Algorithm 1, which alternates its Riccati recursion and its box QP.

    Args:
        game, tol, max_iter: as for `solve`.

    Returns:
        A `Solution`.

    Examples:
        >>> print(sj.algorithm1(game).leader_cost.round(4))
        0.7193
    """
    return solve(game, "alternating", "riccati", "projected_gradient", tol, max_iter)


def play(game: Game, stopping: Stopping, config: SolverConfig) -> Solution:
    """Under `vmap`, however it is nested, the games form one batch, and what they share is stored once."""
    method = Method(compute=_play_batch, workload=Workload(), when_differentiated=_play_for_derivatives)
    shapes = shapes_of(_solution, game, StepSolutions.shapes(game)._replace(plan=None))
    return batched_call(method, config, shapes, game, lax.stop_gradient(stopping), strategy=config.strategy)


_play = Program(play, Workload())


def _play_batch(
    config: SolverConfig, strategy: Strategy, games: Batched[Game], stopping: Batched[Stopping]
) -> Batched[Solution]:
    return map_batch(_solution, games, _find_steps_of_batch(config, strategy, games, stopping, False))


def _play_for_derivatives(config: SolverConfig, game: Game, stopping: Stopping) -> Solution:
    """Search, then assemble the solution. Only that is differentiated, and never the search."""
    return solution_from(game, find_steps(game, stopping, config), stopping.tol, config)


def solution_from(
    game: Game, found: StepSolutions, tol: Float[ArrayLike, ""], config: SolverConfig
) -> Solution:
    """The solution at equilibria that are already found, with their derivatives in the game."""
    method = Method(
        compute=_solutions,
        differentiable=_differentiable_solutions,
        width=_width,
        workload=Workload(),
        effort=_effort,
        reversible=_reversible_solutions if game.network.n_steps is None else None,
    )
    shapes = shapes_of(_solution, game, found)
    return batched_call(method, config, shapes, game, found, lax.stop_gradient(tol), strategy=config.strategy)


def _find_steps_of_batch(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    stopping: Batched[Stopping],
    keeps_plans: bool = True,
) -> Batched[StepSolutions]:
    if isinstance(strategy, Fused):
        return fused.find_equilibria(strategy.platform, games, stopping, keeps_plans)
    return find_equilibria(config, search_of(strategy), games, stopping, keeps_plans)


def find_steps(game: Game, stopping: Stopping, config: SolverConfig) -> StepSolutions:
    """The equilibria, with each step's whole plan."""
    method = Method(compute=_find_steps_of_batch, workload=Workload())
    frozen = lax.stop_gradient((game, stopping))
    return batched_call(method, config, StepSolutions.shapes(game), *frozen, strategy=config.strategy)


@jax.jit
def _solution(game: Game, found: StepSolutions) -> Solution:
    problem = prepare(game)
    error = 4 * lax.stop_gradient(found.residual * move_scale(found.u.T))
    return Solution(
        **fields_of(assemble_path(game, problem, found.x, found.y, found.u, found.status, error)),
        cost_to_go=found.cost_to_go * problem.unit * problem.unit,
        iterations=found.iterations,
        residual=found.residual,
    )


def _solutions(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Batched[Solution]:
    return map_batch(_solution, games, found)


def _differentiable_solutions(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Batched[Solution]:
    return map_batch(_solution, games, differentiable_steps(config, search_of(strategy), games, found, tol))


def _reversible_solutions(
    config: SolverConfig,
    strategy: Fused,
    given: tuple[Batched[Game], Batched[StepSolutions], Float[Array, " _"]],
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Batched[Solution]:
    return map_batch(_solution, games, reversible_steps(strategy, given[0], games, found, tol))


def _width(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> int:
    return search_of(strategy).derivative_width(games, size_of_batch((games, found)))


def _effort(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, " _"],
) -> Int[Array, " batch"] | None:
    return search_of(strategy).derivative_effort(found)
