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
from stackjax.model.results import Path, Solution
from stackjax.solvers.anticipation import ANTICIPATING_COST, improve_on, plan_stopping
from stackjax.solvers.equilibrium import solve
from stackjax.solvers.multiplicity import EQUILIBRIA_COST, equilibria
from stackjax.solvers.worlds.simulation import idle_moves, simulate
from stackjax.studies.results import BOOKKEEPING, SWEEPABLE

Row = dict[str, Array]
Outcomes = Callable[[Solution], Any] | Sequence[str] | None

_RESERVED = (*BOOKKEEPING, *SWEEPABLE, "file", "allow_pickle")  # the last two are np.savez's own
_GRADIENT_COST = 4  # roughly, in solves


@dataclasses.dataclass(frozen=True)
class Recorder:
    """The fields are those of `Study`."""

    outcomes: Outcomes
    gradients: Sequence[str]
    compare: Sequence[str]
    trajectories: bool
    equilibria: bool
    method: str
    tol: float
    max_iter: int
    strategy: str

    def row(self, game: Game) -> Row:
        """The game's scalar parameters, its outcomes and their derivatives, and how its solve ended."""
        scalars = {name: getattr(game, name) for name in SWEEPABLE if getattr(game, name).ndim == 0}
        if arrays := sorted(set(self.gradients) - set(scalars)):
            raise ValueError(f"gradients needs scalar parameters, and {', '.join(arrays)} is an array here")

        def evaluate(values: Row) -> tuple[Row, tuple[Row, Solution]]:
            solution = solve(
                game.replace(**values),
                self.method,
                tol=self.tol,
                max_iter=self.max_iter,
                strategy=self.strategy,
            )
            measured = measure(self.outcomes, game, solution)
            return {name: value for name, value in measured.items() if value.dtype.kind == "f"}, (
                measured,
                solution,
            )

        if self.gradients:
            found, (row, solution) = jax.jacfwd(evaluate, has_aux=True)(
                {name: scalars[name] for name in self.gradients}
            )
            row |= {
                f"d_{outcome}_d_{name}": found[outcome][name] for outcome in found for name in self.gradients
            }
        else:
            _, (row, solution) = evaluate({})
        row |= scalars | {
            "converged": solution.converged,
            "status": solution.status.max(),
            "iterations": solution.iterations.sum(),
        }
        extras = [self._under(leaders, game, solution) for leaders in self.compare]
        if self.trajectories:
            extras.append(_trajectories(solution))
        if self.equilibria:
            found = equilibria(game, solution, 1, tol=self.tol, strategy=self.strategy)
            extras.append({"equilibria": found.count.max()})
        for extra in extras:
            if taken := extra.keys() & row.keys():
                raise ValueError(
                    f"the outcome {min(taken)} has the name of a column that the study adds; rename it"
                )
            row |= extra
        return row

    def _under(self, leaders: str, game: Game, equilibrium: Solution) -> Row:
        """The float outcomes under other leaders; NaN where their search failed."""
        if leaders == "passive":
            problem = prepare(game)
            path = simulate(game, idle_moves(game, problem) * problem.unit)
        else:
            path = improve_on(game, equilibrium, plan_stopping(game.x0.dtype), self.strategy)
        try:
            measured = measure(self.outcomes, game, path) | (_trajectories(path) if self.trajectories else {})
        except AttributeError as error:
            raise ValueError(
                f"to compare, outcomes may use only what every kind of run has: {error}"
            ) from None
        return {
            f"{leaders}_{name}": jnp.where(path.converged, value, jnp.nan)
            for name, value in measured.items()
            if value.dtype.kind == "f" and (callable(self.outcomes) or name != "mean_initial")
        }

    def cost(self) -> float:
        """Of a row, roughly, in solves."""
        extras = ANTICIPATING_COST * ("anticipating" in self.compare) + EQUILIBRIA_COST * self.equilibria
        return 1 + _GRADIENT_COST * bool(self.gradients) + extras


def measure(outcomes: Outcomes, game: Game, solution: Any) -> Row:
    """The user's outcomes, or else the usual ones and any that are named."""
    if not callable(outcomes):
        flags = {"brackets_target": solution.brackets_target, "left_range": solution.left_range}
        usual = {
            name: scalar_outcome("each of outcomes", name)(game, solution)
            for name in (*LOSSES, *(outcomes or ()))
        }
        return {"mean_initial": solution.opinions[0].mean()} | usual | flags
    values = outcomes(solution)
    values = values if isinstance(values, Mapping) else {"outcome": values}
    for name in values:
        if not (isinstance(name, str) and name.isidentifier()) or name[0] == "_" or name in _RESERVED:
            raise ValueError(
                f"an outcome cannot be called {name!r}; use letters, digits and _, and no column's name"
            )
    return {name: jnp.asarray(value) for name, value in values.items()}


def _trajectories(run: Path) -> Row:
    kept = {
        "mean_opinion": run.opinions.mean(1),
        "spread": run.opinions.std(1),
        "leader_opinions": run.leader_opinions,
        "mean_openness": run.openness.mean(1),
    }
    return kept | ({"cost_to_go": run.cost_to_go} if isinstance(run, Solution) else {})


def about_the_search(outcomes: Outcomes, game: Game) -> set[str]:
    """The columns that follow how a game was solved, which differs between releases and machines."""
    if not callable(outcomes):
        return {"iterations", "status", "equilibria"}
    blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(solve, game))
    other = dataclasses.replace(blank, iterations=77 * blank.iterations, residual=0 * blank.residual)
    first, second = measure(outcomes, game, blank), measure(outcomes, game, other)
    moved = {name for name in first if not np.array_equal(first[name], second[name], equal_nan=True)}
    return {"iterations", "status", "equilibria", *moved}


def column_order(names: Collection[str]) -> list[str]:
    """Bookkeeping, parameters, outcomes, then derivatives."""
    leading = [name for name in (*BOOKKEEPING, *SWEEPABLE) if name in names]
    return leading + sorted(set(names) - set(leading), key=lambda name: (name.startswith("d_"), name))
