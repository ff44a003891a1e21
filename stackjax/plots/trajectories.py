"""A study's outcomes over time: the paper's figures, for many games."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from stackjax.numerics.arrays import one_of
from stackjax.plots.style import (
    MARKERS,
    OF_OPINION,
    PALETTE,
    axes,
    legend,
    line,
    quantity,
    target_line,
    zero_line,
)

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

    Passive leaders, if they were compared, are a broad pale line behind. Leaders have a marker each.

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
        style, each = line(number, marked=False), _series(values[games])
        for leader, series in enumerate(each):
            ax.plot(np.median(series, 0), **style, **_mark(leader, each))
            for band, (tail, shade) in bands.items():
                low, high = np.quantile(series, [tail, 1 - tail], 0)
                shade, key = shade / (1 + (len(groups) > 1)), None if leader or number else band
                ax.fill_between(
                    range(len(low)), low, high, color=style["color"], alpha=shade, linewidth=0, label=key
                )
        ax.plot([], **style, label=name)
    for leader in range(len(each := _series(values[used]))):
        if mark := _mark(leader, each):
            ax.plot([], color="black", linestyle="none", label=f"leader {leader + 1}", **mark)
    if passive is not None and used.any():
        _reference(ax, [np.median(_series(passive[games]), 1) for games in groups.values() if games.any()])
    if pair is not None:
        zero_line(ax)
    elif outcome in OF_OPINION:
        for number, target in enumerate(dict.fromkeys(results.target(games) for games in groups.values())):
            target_line(ax, target)
            if number and target is not None:
                ax.lines[-1].set_label("_target")
    ax.margins(x=0)
    if used.any():
        legend(ax, 2 if len(groups) <= len(PALETTE) else 3)
    return ax


def _mark(leader: int, series: np.ndarray) -> dict[str, Any]:
    if not 1 < len(series) <= len(MARKERS):
        return {}
    stride = max(1, series.shape[2] // 5)
    return {
        "marker": MARKERS[leader],
        "markersize": 4,
        "fillstyle": "none",
        "markevery": (leader % stride, stride),
    }


def _reference(ax: Axes, medians: list[np.ndarray]) -> None:
    """Once in grey if every group has the same, and else in each group's colour."""
    same = all(
        np.allclose(each, medians[0], rtol=0, atol=1e-6 * np.abs(medians[0]).max()) for each in medians
    )
    style: dict[str, Any] = {"linewidth": 4, "alpha": 0.3, "zorder": 1.2, "solid_capstyle": "butt"}
    for number, each in enumerate(medians[:1] if same else medians):
        ax.plot(each.T, color="black" if same else line(number)["color"], **style)
    ax.plot([], color="black", label="passive, median", **style)


def _is_finite(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values).reshape(len(values), -1).all(1)


def _series(values: np.ndarray) -> np.ndarray:
    """As (series, games, steps), where a game may have several, as it has leaders."""
    return np.moveaxis(np.atleast_3d(values), 2, 0) if len(values) else np.zeros((0, 0, 0))
