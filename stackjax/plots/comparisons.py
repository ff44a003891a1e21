"""Figures that set a study's policies beside each other."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from stackjax.plots.studies import is_ordered, levels, pooling, usable
from stackjax.plots.style import (
    OF_OPINION,
    axes,
    legend,
    line,
    literal,
    quantity,
    short,
    target_line,
    zero_line,
)

if TYPE_CHECKING:
    from stackjax.studies.results import StudyResults

_MOST_PAIRS = 3  # past this, only those with the paper's leaders are drawn


def comparison(
    results: "StudyResults", outcome: str = "leader_cost", ax: Axes | None = None, *, x: str | None = None
) -> Axes:
    """The mean paired differences between kinds of leader, with 95% intervals.

    Args:
        results: a study's.
        outcome: the name of a column.
        x: a swept parameter to draw them along.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> sweeps = {"R": sj.Grid([0.5, 2]), "epsilon": sj.Grid([0.1, 1])}
        >>> study = sj.Study(game, 4, parameters=sweeps, compare=["passive"], trajectories=True)
        >>> results = study.run("sweep", width=4)
        >>> ax = sj.plots.comparison(results, "leader_cost", x="R")
    """
    differences = results.differences(outcome)
    if len(differences) > _MOST_PAIRS:
        differences = {pair: each for pair, each in differences.items() if "equilibrium" in pair.split(" - ")}
    ax = _means(results, outcome, differences, ax, x, is_difference=True)
    zero_line(ax)
    return ax


def ranking(
    results: "StudyResults", outcome: str = "leader_cost", ax: Axes | None = None, *, x: str | None = None
) -> Axes:
    """Each policy's mean, with its 95% interval. To tell two apart, use the paired ones of `comparison`.

    Args:
        results: a study's.
        outcome: the name of a column.
        x: a swept parameter to draw them along.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])}, compare=["passive"])
        >>> ax = sj.plots.ranking(study.run("sweep", width=4), x="R")
    """
    columns = results.by_policy(outcome)
    failed = np.where(np.isfinite(list(columns.values())).all(0), 0, np.nan)
    ax = _means(results, outcome, {name: each + failed for name, each in columns.items()}, ax, x)
    target_line(ax, results.target() if outcome in OF_OPINION else None)
    return ax


def _means(
    results: "StudyResults",
    outcome: str,
    columns: Mapping[str, np.ndarray],
    ax: Axes | None,
    x: str | None,
    *,
    is_difference: bool = False,
) -> Axes:
    # A policy has one style in every figure, so pairs begin after those.
    first_style = len(results.policies) if is_difference else 0
    used = usable(results, outcome)[0] & np.isfinite(list(columns.values())).all(0)
    count = f"{used.sum():,} games" + ("" if used.all() else f", up to {(~used).sum():,} left out")
    level, labels = (np.zeros(len(results)), [""]) if x is None else levels(results, x)
    title = count + ", with 95% intervals" * results.is_random + pooling(results, x)
    title += "\nno rival minimises this cost" * (
        outcome == "leader_cost" and "cost_of_leader_1" in results.arrays
    )
    ax = axes(ax, title, x or "", "paired difference in\n" * is_difference + quantity(outcome))
    rows = {
        name: [results.statistics(each, level == i, is_difference=is_difference) for i in range(len(labels))]
        for name, each in columns.items()
    }
    order = list(rows) if is_difference or x else sorted(rows, key=lambda name: rows[name][0]["mean"])
    for number, (name, own) in enumerate(rows.items()):
        mean, low, high = (np.array([row[key] for row in own]) for key in ("mean", "ci_low", "ci_high"))
        aside = 0.03 * len(labels) * (number - (len(rows) - 1) / 2)
        style: dict[str, Any] = line(first_style + number) | (
            {} if is_ordered(results, x) else {"linestyle": "none"}
        )
        places = np.arange(len(labels)) + (order.index(name) if x is None else aside)
        ax.errorbar(
            places, mean, [mean - low, high - mean], **style, capsize=3, label=name.replace(" - ", " − ")
        )
    if x is None:
        ax.set_xticks(
            range(len(order)), ["\n− ".join(map(short, name.split(" - "))) for name in order], size="small"
        )
        literal(ax.get_xticklabels())
        ax.margins(x=0.2)
    else:
        ax.set_xticks(range(len(labels)), labels, fontsize="small")
        legend(ax, columns=1 if is_difference else 3)
    return ax
