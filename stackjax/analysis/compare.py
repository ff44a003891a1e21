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
    failed: dict[str, int]  # runs with no finite loss
    incomplete: int  # runs in which any failed


def compare(losses: Mapping[str, np.ndarray], subject: str, draws: np.ndarray | None = None) -> Comparison:
    """The losses called `subject` against each of the others. Runs of one draw count as one.

    One failed run makes a mean NaN, since leaving it out would reward failing where the cost is high.
    """
    has_failed = {name: ~np.isfinite(values) for name, values in losses.items()}
    whole = {name: values for name, values in losses.items() if not has_failed[name].any()}

    def change_from(name: str) -> Change:
        if not {subject, name} <= whole.keys():
            return Change(np.nan, np.nan, np.nan)
        return paired_change(whole[subject] - whole[name], (whole[subject], whole[name]), draws)

    return Comparison(
        means={name: float(whole[name].mean(dtype=float)) if name in whole else np.nan for name in losses},
        changes={f"{subject} - {name}": change_from(name) for name in losses if name != subject},
        failed={name: int(each.sum()) for name, each in has_failed.items()},
        incomplete=int(np.any(list(has_failed.values()), 0).sum()),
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
