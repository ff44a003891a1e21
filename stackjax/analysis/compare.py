"""Paired comparisons: the same games and common random numbers, under two ways to play."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stackjax.analysis.outcomes import scalar_outcome
from stackjax.analysis.statistics import mean_interval, round_off_in
from stackjax.model.game import Game
from stackjax.solvers.solve_batch import solve_batch


class Change(NamedTuple):
    """A mean paired difference, with its 95% interval."""

    mean: float
    ci_low: float
    ci_high: float


def paired_change(
    differences: np.ndarray, operands: Sequence[np.ndarray], draws: np.ndarray | None = None
) -> Change:
    """The mean of paired differences, with its interval.

    `operands` are the values that were subtracted. A difference within their round-off gets no interval.
    """
    mean = differences.mean(dtype=float) if len(differences) else np.nan
    low, high = mean_interval(differences, draws, is_difference=True, round_off=round_off_in(*operands))
    return Change(mean=float(mean), ci_low=float(low), ci_high=float(high))


class Comparison(NamedTuple):
    means: dict[str, float]
    changes: dict[str, Change]  # by names like "after - before"
    runs: int  # those in which every loss is finite, which are all that count


def compare(losses: Mapping[str, np.ndarray], subject: str, draws: np.ndarray | None = None) -> Comparison:
    """The losses called `subject` against each of the others. Runs of one draw count as one."""
    used = np.isfinite(list(losses.values())).all(0)
    kept = {name: values[used] for name, values in losses.items()}
    draws = None if draws is None else draws[used]
    return Comparison(
        means={
            name: float(values.mean(dtype=float)) if used.any() else np.nan for name, values in kept.items()
        },
        changes={
            f"{subject} - {name}": paired_change(kept[subject] - values, (kept[subject], values), draws)
            for name, values in kept.items()
            if name != subject
        },
        runs=int(used.sum()),
    )


def compare_parameters(games: Game, changes: Mapping[str, Any], loss: str, **options: Any) -> Comparison:
    """A batch's loss "after" these changes to its parameters, against that "before"."""
    outcome = scalar_outcome("loss", loss)
    losses_of = jax.jit(jax.vmap(lambda game, run: jnp.where(run.converged, outcome(game, run), jnp.nan)))
    batches = {"before": games, "after": games.replace(**changes)}
    losses = {
        name: np.asarray(losses_of(batch, solve_batch(batch, **options))) for name, batch in batches.items()
    }
    return compare(losses, "after")
