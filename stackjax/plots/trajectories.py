"""A study's outcomes over time: the paper's figures, for many games."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from stackjax.numerics.arrays import one_of
from stackjax.plots.style import GREY, PALETTE, axes, legend, line, quantity

if TYPE_CHECKING:
    from stackjax.studies.results import StudyResults

_BANDS = {"middle 90%": (0.05, 0.13), "middle 50%": (0.25, 0.28)}  # each one's lower quantile and its shade


def trajectory(
    results: "StudyResults",
    outcome: str = "mean_opinion",
    ax: Axes | None = None,
    *,
    x: str | None = None,
    pair: str | None = None,
) -> Axes:
    """An array outcome at each step: the median over the games, in quantile bands.

    Passive leaders, if they were compared, are drawn beside in black.

    Args:
        results: a study's.
        outcome: the name of a column with a value for each step.
        x: a grid, each of whose values gets a line.
        pair: like "equilibrium - passive", to draw that paired difference.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> sweeps = {"R": sj.Grid([0.5, 2]), "epsilon": sj.Grid([0.1, 1])}
        >>> study = sj.Study(game, 4, parameters=sweeps, compare=["passive"], trajectories=True)
        >>> results = study.run("sweep", width=4)
        >>> ax = sj.plots.trajectory(results, "mean_opinion", x="R")
    """
    one_of("outcome", outcome, [name for name, column in results.arrays.items() if column.ndim in (2, 3)])
    values, passive, label = results[outcome], results.arrays.get(f"passive_{outcome}"), quantity(outcome)
    if pair is not None:
        one_of("pair", pair, differences := results.differences(outcome))
        values, passive, label = differences[pair], None, f"difference in\n{label}"
    used = results["converged"] & _is_finite(values) & (passive is None or _is_finite(passive))
    groups = {"median": used}
    if x is not None:
        one_of("x", x, results.grids)
        groups = {f"{x} = {level:.4g}": used & (results[x] == level) for level in np.unique(results[x])}
    count = f"{used.sum():,} games" + ("" if used.all() else f", {(~used).sum():,} left out")
    count += "" if x is None else "; medians"
    ax = axes(ax, count if pair is None else f"{pair}; {count}", "step k", label)
    bands = dict(list(_BANDS.items())[len(groups) > 1 :])  # several sets of two would hide each other
    for number, (name, games) in enumerate(groups.items()):
        for leader, series in enumerate(_series(values[games])):
            style = line(number, marked=False)
            ax.plot(np.median(series, 0), **style, label=None if leader else name)
            for band, (tail, shade) in bands.items():
                low, high = np.quantile(series, [tail, 1 - tail], 0)
                shade, key = shade / (1 + (len(groups) > 1)), None if leader or number else band
                ax.fill_between(
                    range(len(low)), low, high, color=style["color"], alpha=shade, linewidth=0, label=key
                )
    if passive is not None:
        medians = [np.median(series, 0) for games in groups.values() for series in _series(passive[games])]
        for number, median in enumerate(medians):
            ax.plot(
                median,
                color="black",
                linewidth=0.9,
                marker="x",
                markersize=3.5,
                markevery=max(1, len(median) // 12),
                label=None if number else "passive, median",
            )
    if pair is not None:
        ax.axhline(0, color=GREY, linewidth=0.8)
    ax.margins(x=0)
    if used.any():
        legend(ax, 2 if len(groups) <= len(PALETTE) else 3)
    return ax


def _is_finite(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values).reshape(len(values), -1).all(1)


def _series(values: np.ndarray) -> np.ndarray:
    """As (series, games, steps), where a game may have several, as it has leaders."""
    return np.moveaxis(np.atleast_3d(values), 2, 0) if len(values) else np.zeros((0, 0, 0))
