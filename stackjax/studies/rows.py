"""What a study records of one game."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.analysis.outcomes import LOSSES, scalar_outcome
from stackjax.model.game import Game
from stackjax.model.problem import prepare
from stackjax.model.results import Solution
from stackjax.solvers.anticipation import improve_on, plan_stopping
from stackjax.solvers.equilibrium import solve
from stackjax.solvers.simulation import idle_moves, simulate
from stackjax.studies.results import BOOKKEEPING, SWEEPABLE

Row = dict[str, Array]
Outcomes = Callable[[Solution], Any] | Sequence[str] | None

_RESERVED = (*BOOKKEEPING, *SWEEPABLE, "file", "allow_pickle")  # the last two are np.savez's own


def measure(outcomes: Outcomes, game: Game, solution: Any) -> Row:
    """The user's outcomes, or else the usual ones and any that are named, as scalars by name."""
    if not callable(outcomes):
        flags = {"brackets_target": solution.brackets_target, "left_range": solution.left_range}
        usual = {
            name: scalar_outcome("each of outcomes", name)(game, solution)
            for name in (*LOSSES, *(outcomes or ()))
        }
        return {"mean_initial": solution.opinions[0].mean()} | usual | flags
    values = outcomes(solution)
    values = values if isinstance(values, Mapping) else {"outcome": values}
    for name, value in values.items():
        if not (isinstance(name, str) and name.isidentifier()) or name[0] == "_" or name in _RESERVED:
            raise ValueError(
                f"an outcome cannot be called {name!r}; use letters, digits and _, and no column's name"
            )
        if shape := jnp.shape(value):
            raise ValueError(f"the outcome {name} has shape {shape}; return a scalar under each name")
    return {name: jnp.asarray(value) for name, value in values.items()}


def record(
    game: Game,
    solver: Callable[[Game], Solution],
    outcomes: Outcomes,
    gradients: Sequence[str],
    compare: Sequence[str],
) -> Row:
    """The game's scalar parameters, its outcomes and their derivatives, and how its solve ended."""
    scalars = {name: getattr(game, name) for name in SWEEPABLE if getattr(game, name).ndim == 0}
    if arrays := sorted(set(gradients) - set(scalars)):
        raise ValueError(f"gradients needs scalar parameters, and {', '.join(arrays)} is an array here")

    def evaluate(values: Row) -> tuple[Row, tuple[Row, Solution]]:
        solution = solver(game.replace(**values))
        measured = measure(outcomes, game, solution)
        state = {
            "converged": solution.converged,
            "status": solution.status.max(),
            "iterations": solution.iterations.sum(),
        }
        floats = {name: value for name, value in measured.items() if value.dtype.kind == "f"}
        return floats, (scalars | measured | state, solution)

    if gradients:
        gradients, (row, solution) = jax.jacfwd(evaluate, has_aux=True)(
            {name: scalars[name] for name in gradients}
        )
        row |= {
            f"d_{outcome}_d_{name}": gradients[outcome][name] for outcome in gradients for name in gradients
        }
    else:
        _, (row, solution) = evaluate({})
    for leaders in compare:
        others = _under(leaders, game, solution, outcomes)
        if taken := others.keys() & row.keys():
            raise ValueError(f"the outcome {min(taken)} has the name of a column of compare; rename it")
        row |= others
    return row


def _under(leaders: str, game: Game, equilibrium: Solution, outcomes: Outcomes) -> Row:
    """The float outcomes under other leaders; NaN where their search failed."""
    if leaders == "passive":
        problem = prepare(game)
        path = simulate(game, idle_moves(game, problem) * problem.unit)
    else:
        path = improve_on(game, equilibrium, plan_stopping(game.x0.dtype))
    try:
        measured = measure(outcomes, game, path)
    except AttributeError as error:
        raise ValueError(f"to compare, outcomes may use only what every kind of run has: {error}") from None
    return {
        f"{leaders}_{name}": jnp.where(path.converged, value, jnp.nan)
        for name, value in measured.items()
        if value.dtype.kind == "f" and (callable(outcomes) or name != "mean_initial")
    }


def about_the_search(outcomes: Outcomes, game: Game) -> set[str]:
    """The columns that follow how a game was solved, which differs between releases and machines."""
    if not callable(outcomes):
        return {"iterations", "status"}
    blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(solve, game))
    other = dataclasses.replace(blank, iterations=77 * blank.iterations, residual=0 * blank.residual)
    first, second = measure(outcomes, game, blank), measure(outcomes, game, other)
    moved = {name for name in first if not np.array_equal(first[name], second[name], equal_nan=True)}
    return {"iterations", "status", *moved}


def column_order(names: Collection[str]) -> list[str]:
    """Bookkeeping, parameters, outcomes, then derivatives."""
    leading = [name for name in (*BOOKKEEPING, *SWEEPABLE) if name in names]
    return leading + sorted(set(names) - set(leading), key=lambda name: (name.startswith("d_"), name))
