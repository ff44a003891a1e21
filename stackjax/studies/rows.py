"""What a study records of one game."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import Game
from stackjax.model.results import Solution
from stackjax.solvers.equilibrium import solve
from stackjax.studies.losses import OUTCOMES
from stackjax.studies.results import BOOKKEEPING, SWEEPABLE

Row = dict[str, Array]

_RESERVED = (*BOOKKEEPING, *SWEEPABLE, "file", "allow_pickle")  # the last two are np.savez's own


def measure(outcomes: Callable[[Solution], Any] | None, solution: Solution) -> Row:
    """The user's outcomes, or else the usual ones, as scalars by name."""
    if outcomes is None:
        flags = {"brackets_target": solution.brackets_target, "left_range": solution.left_range}
        usual = {name: outcome(solution) for name, outcome in OUTCOMES.items()}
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
    outcomes: Callable[[Solution], Any] | None,
    gradients: Sequence[str],
) -> Row:
    """The game's scalar parameters, its outcomes and their derivatives, and how its solve ended."""
    scalars = {name: getattr(game, name) for name in SWEEPABLE if getattr(game, name).ndim == 0}
    if arrays := sorted(set(gradients) - set(scalars)):
        raise ValueError(f"gradients needs scalar parameters, and {', '.join(arrays)} is an array here")

    def evaluate(values: Row) -> tuple[Row, Row]:
        solution = solver(game.replace(**values))
        measured = measure(outcomes, solution)
        state = {
            "converged": solution.converged,
            "status": solution.status.max(),
            "iterations": solution.iterations.sum(),
        }
        floats = {name: value for name, value in measured.items() if value.dtype.kind == "f"}
        return floats, scalars | measured | state

    if not gradients:
        return evaluate({})[1]
    slopes, row = jax.jacfwd(evaluate, has_aux=True)({name: scalars[name] for name in gradients})
    return row | {f"d_{outcome}_d_{name}": slopes[outcome][name] for outcome in slopes for name in gradients}


def about_the_search(outcomes: Callable[[Solution], Any] | None, game: Game) -> set[str]:
    """The columns that follow how a game was solved, which differs between releases and machines."""
    blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(solve, game))
    other = dataclasses.replace(blank, iterations=77 * blank.iterations, residual=0 * blank.residual)
    first, second = measure(outcomes, blank), measure(outcomes, other)
    moved = {name for name in first if not np.array_equal(first[name], second[name], equal_nan=True)}
    return {"iterations", "status", *moved}


def column_order(names: Collection[str]) -> list[str]:
    """Bookkeeping, parameters, outcomes, then derivatives."""
    leading = [name for name in (*BOOKKEEPING, *SWEEPABLE) if name in names]
    return leading + sorted(set(names) - set(leading), key=lambda name: (name.startswith("d_"), name))
