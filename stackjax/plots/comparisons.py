"""Figures that set a study's policies beside each other."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from stackjax.plots.studies import failures, is_ordered, joined, levels, of_level, pooling, split_by, usable
from stackjax.plots.style import (
    OF_OPINION,
    axes,
    legend,
    line,
    literal,
    policy_line,
    quantity,
    short,
    target_line,
    zero_line,
)
from stackjax.studies.columns import CAMP_COST, LEADER_COST, leader_in

if TYPE_CHECKING:
    from stackjax.studies.results import StudyResults

_MOST_PAIRS = 3  # past this, only those with the paper's leaders are drawn


def comparison(
    results: "StudyResults",
    outcome: str = "leader_cost",
    ax: Axes | None = None,
    *,
    x: str | None = None,
    by: str | None = None,
) -> Axes:
    """The mean paired differences between the compared policies, with 95% intervals.

    Args:
        results: a study's results.
        outcome: the name of a column.
        x: a swept parameter for the horizontal axis.
        by: a swept parameter, each of whose values is drawn apart. The figure pools over any others.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> sweeps = {"R": sj.Grid([0.5, 2]), "epsilon": sj.Grid([0.1, 1])}
        >>> study = sj.Study(game, 4, parameters=sweeps, compare=["passive"], trajectories=True)
        >>> results = study.run("sweep", width=4)
        >>> ax = sj.plots.comparison(results, "leader_cost", x="R")
    """
    differences = results.differences(outcome)
    if len(differences) > _MOST_PAIRS:
        differences = {pair: each for pair, each in differences.items() if "equilibrium" in pair.split(" - ")}
    ax = _means(results, outcome, differences, ax, x, by, is_difference=True)
    zero_line(ax)
    return ax


def ranking(
    results: "StudyResults",
    outcome: str | None = None,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    by: str | None = None,
) -> Axes:
    """Each policy's mean, with its 95% interval. To tell two apart, use the paired ones of `comparison`.

    Args:
        results: a study's results.
        outcome: the name of a column. The default is "leader_cost", which rivals do not share.
        x: a swept parameter for the horizontal axis.
        by: a swept parameter, each of whose values is drawn apart. The figure pools over any others.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])}, compare=["passive"])
        >>> ax = sj.plots.ranking(study.run("sweep", width=4), x="R")
    """
    outcome = results.cost_to_rank_by(outcome)
    ax = _means(results, outcome, results.by_policy(outcome), ax, x, by)
    target_line(ax, results.target() if outcome in OF_OPINION else None)
    return ax


def shares(
    results: "StudyResults",
    x: str,
    ax: Axes | None = None,
    *,
    ids: Sequence[str] | None = None,
    by: str | None = None,
) -> Axes:
    """The mean share of followers who end nearest to each camp's aim, along a swept parameter.

    Args:
        results: those of a study with rivals.
        x: a swept parameter.
        ids: the leaders' names.
        by: a swept parameter, each of whose values is drawn apart. The figure pools over any others.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> sweeps = {"aims": [-0.8, 0.8], "openness": 0.9, "R[0]": sj.Grid([0.01, 1, 100])}
        >>> results = sj.Study(game, 3, parameters=sweeps).run("prices", width=4)
        >>> ax = sj.plots.shares(results, "R[0]")
    """
    if not results.rivals.shares:
        raise ValueError("this study has no camp's shares; it needs rivals, and the usual outcomes")
    count = usable(results, results.rivals.shares[0])[1]
    level, labels = levels(results, x)
    title = count + (", with 95% intervals" if results.is_random else "") + pooling(results, x, by)
    title += (
        "\nnobody can change sides: no follower crosses the target" if results.rivals.sides_are_fixed else ""
    )
    ax = axes(ax, title, x, "followers won (share, 0 to 1)")
    aims = results.rivals.aims()
    groups = split_by(results, by, x)
    camps = enumerate(zip(results.rivals.camps, results.rivals.shares, strict=True))
    for (number, (members, column)), (group, games) in itertools.product(camps, groups.items()):
        won = np.where(results["converged"], results[column], np.nan)
        rows = [results.statistics(won, games & (level == i)) for i in range(len(labels))]
        mean, low, high = (np.array([row[key] for row in rows]) for key in ("mean", "ci_low", "ci_high"))
        names = ", ".join(f"leader {j}" if ids is None else short(ids[j]) for j in members)
        style = line(number) | of_level(groups, group)
        style |= {} if is_ordered(results, x) else {"linestyle": "none"}
        label = textwrap.fill(textwrap.shorten(names, 72, placeholder=" …"), 40) + (
            f", aim {aims[members[0]]:.3g}" if np.ndim(aims) else ""
        )
        ax.errorbar(
            range(len(labels)),
            mean,
            [mean - low, high - mean],
            **style,
            capsize=3,
            label=joined(label, group),
        )
    ax.set_xticks(range(len(labels)), labels, fontsize="small")
    ax.set_ylim(-0.03, 1.03)
    legend(ax, 2 if ids is None and by is None else 1)
    return ax


def _means(
    results: "StudyResults",
    outcome: str,
    columns: Mapping[str, np.ndarray],
    ax: Axes | None,
    x: str | None,
    by: str | None,
    *,
    is_difference: bool = False,
) -> Axes:
    usable(results, outcome)  # refuses an array
    count = f"{len(results):,} games"
    level, labels = (np.zeros(len(results)), [""]) if x is None else levels(results, x)
    title = count + (", with 95% intervals" if results.is_random else "") + pooling(results, x, by)
    title += failures(results, outcome)
    title += "\nno rival minimises this cost" if outcome == "leader_cost" and results.rivals.exist else ""
    title += (
        "\neach policy moves the rivals too" if leader_in(outcome, CAMP_COST, LEADER_COST) is not None else ""
    )
    ax = axes(ax, title, x or "", ("paired difference in\n" if is_difference else "") + quantity(outcome))
    statistics = partial(results.paired_statistics, outcome) if is_difference else results.statistics
    order = list(columns)
    if not (is_difference or x):
        order.sort(key=lambda name: np.nan_to_num(statistics(columns[name], level == 0)["mean"], nan=np.inf))
    groups = split_by(results, by, x)
    series = list(itertools.product(columns, groups))
    for number, (name, group) in enumerate(series):
        rows = [statistics(columns[name], groups[group] & (level == i)) for i in range(len(labels))]
        mean, low, high = (np.array([row[key] for row in rows]) for key in ("mean", "ci_low", "ci_high"))
        style = policy_line(name, results.policies) | of_level(groups, group)
        style |= {} if is_ordered(results, x) else {"linestyle": "none"}
        label = joined(name.replace(" - ", " − "), group)
        if x is None:
            aside = order.index(name) + 0.5 / len(groups) * (number % len(groups) - (len(groups) - 1) / 2)
            label = label if by is None else group if number < len(groups) else "_" + group
        else:
            aside = 0.03 * len(labels) * (number - (len(series) - 1) / 2) / len(groups)
        ax.errorbar(
            np.arange(len(labels)) + aside, mean, [mean - low, high - mean], **style, capsize=3, label=label
        )
    if x is None:
        ax.set_xticks(
            range(len(order)), ["\n− ".join(map(short, name.split(" - "))) for name in order], size="small"
        )
        literal(ax.get_xticklabels())
        ax.margins(x=0.2)
    else:
        ax.set_xticks(range(len(labels)), labels, fontsize="small")
    if x is not None or by is not None:
        legend(ax, columns=3 if x is None else 1 if is_difference else 3 if by is None else 2)
    return ax
