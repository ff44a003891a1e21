"""The gradient of a loss in three programs: solve, differentiate the loss, and pull back.

Only the second knows of the loss. So a new loss compiles that small one again, and no solver.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from stackjax.analysis.outcomes import scalar_outcome
from stackjax.model.game import Game
from stackjax.model.results import Path, Solution
from stackjax.numerics.pytrees import fields_of
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.search.step_loop import StepSolutions
from stackjax.solvers.search.stopping import Stopping
from stackjax.solvers.solution import solution_from
from stackjax.solvers.solve import find_steps

FloatFields = dict[str, Array]


def float_fields(solution: Path) -> FloatFields:
    """The fields that have derivatives."""
    return {name: leaf for name, leaf in fields_of(solution).items() if leaf.dtype.kind == "f"}


def without_integers(gradients: Any) -> Any:
    return jax.tree.map(lambda leaf: None if leaf.dtype == jax.dtypes.float0 else leaf, gradients)


@functools.partial(jax.jit, static_argnames="config")
def solve_with_steps(game: Game, stopping: Stopping, config: SolverConfig) -> tuple[Solution, StepSolutions]:
    found = find_steps(game, stopping, config)
    return solution_from(game, found, stopping.tol, config), found


def loss_and_gradients(
    game: Game, solution: Solution, data: Any, role: str, loss: str | Callable[..., Array]
) -> tuple[Array, tuple[FloatFields, Game]]:
    """The loss, and its gradients in the solution and directly in the game."""

    @functools.partial(jax.value_and_grad, argnums=(0, 1), allow_int=True)
    def evaluate(floats: FloatFields, game: Game) -> Array:
        run = dataclasses.replace(solution, **floats)
        return scalar_outcome(role, loss)(game, run, *([data] if data is not None else []))

    return without_integers(evaluate(float_fields(solution), game))
