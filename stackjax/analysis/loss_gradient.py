"""The gradient of a loss in three programs: solve, judge, and pull back.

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
from stackjax.solvers.solve import conclude, search
from stackjax.solvers.replies.route import Route
from stackjax.solvers.step_loop import Steps
from stackjax.solvers.stopping import Stopping

Floats = dict[str, Array]


def floats_of(solution: Path) -> Floats:
    """The fields that have derivatives."""
    return {name: leaf for name, leaf in vars(solution).items() if leaf.dtype.kind == "f"}


def without_integers(gradients: Any) -> Any:
    return jax.tree.map(lambda leaf: None if leaf.dtype == jax.dtypes.float0 else leaf, gradients)


def solve_and_keep(game: Game, stopping: Stopping, route: Route) -> tuple[Solution, Steps]:
    found = search(game, stopping, route)
    return conclude(game, found, stopping.tol, route), found


def judge(
    game: Game, solution: Solution, data: Any, role: str, loss: str | Callable[..., Array]
) -> tuple[Array, tuple[Floats, Game]]:
    """The loss, and its gradients in the solution and directly in the game."""

    @functools.partial(jax.value_and_grad, argnums=(0, 1), allow_int=True)
    def evaluate(floats: Floats, game: Game) -> Array:
        run = dataclasses.replace(solution, **floats)
        return scalar_outcome(role, loss)(game, run, *[data] * (data is not None))

    return without_integers(evaluate(floats_of(solution), game))
