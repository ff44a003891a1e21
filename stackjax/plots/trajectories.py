"""A study's outcomes over time: the paper's figures, for many games."""

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from stackjax.numerics.inputs import one_of
from stackjax.plots.studies import failures, joined, pooling, split_by
from stackjax.plots.style import (
    MARKERS,
    OF_OPINION,
    PALETTE,
    aim_lines,
    axes,
    legend,
    level_colour,
    line,
    policy_line,
    quantity,
    target_line,
    zero_line,
)

if TYPE_CHECKING:
    from stackjax.studies.results import StudyResults

_ORDINALS = ("1st", "2nd", "3rd", "4th", "5th", "6th")  # a bare number would read as an id
_BANDS = {"middle 90%": (0.05, 0.13), "middle 50%": (0.25, 0.28)}  # each one's lower quantile and its shade


def trajectory(
    results: "StudyResults",
    outcome: str = "mean_opinion",
    ax: Axes | None = None,
    *,
    x: str | None = None,
    pair: str | None = None,
    by: str | None = None,
) -> Axes:
    """An array outcome at each step: the median over the games, in quantile bands.

    Passive leaders, if they were compared, are a broad pale line behind. Leaders have a marker each.

    Args:
        results: a study's results.
        outcome: the name of a column with a value for each step.
        x: a grid, each of whose values gets a line.
        pair: two policies, like "equilibrium - passive", whose paired difference is drawn instead.
        by: a swept parameter that splits each line, so that the figure does not pool over it.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> sweeps = {"R": sj.Grid([0.5, 2]), "epsilon": sj.Grid([0.1, 1])}
        >>> study = sj.Study(game, 4, parameters=sweeps, compare=["passive"], trajectories=True)
        >>> results = study.run("sweep", width=4)
        >>> ax = sj.plots.trajectory(results, "mean_opinion", x="R")
    """
    one_of("outcome", outcome, [name for name, column in results.arrays.items() if column.ndim in (2, 3)])
    values = results[outcome]
    passive = results.arrays.get(f"passive_{outcome}")
    label = quantity(outcome)
    if pair is not None:
        differences = results.differences(outcome)
        one_of("pair", pair, differences)
        values = differences[pair]
        passive = None
        label = f"difference in\n{label}"
    used = results["converged"] & _is_finite(values) & (passive is None or _is_finite(passive))
    groups = {"median": used}
    if x is not None:
        one_of("x", x, results.grids)
        groups = {_named({x: level}): used & (results[x] == level) for level in np.unique(results[x])}
    if by is not None:
        groups = {
            joined(name if x else "", group): own & games
            for name, own in groups.items()
            for group, games in split_by(results, by, x).items()
        }
    is_split = x is not None or by is not None
    count = _count(used) + ("; medians" if is_split else "") + pooling(results, x, by)
    if pair is not None and not used.all():  # the games that are left would flatter the policy that failed
        count = f"{len(results):,} games{pooling(results, x, by)}{failures(results, outcome)}"
        levels = results[x] if x else np.zeros(len(results))
        used = ~np.isin(levels, levels[~_is_finite(values)])
        groups = {name: games & used for name, games in groups.items()}
    ax = axes(ax, count if pair is None else f"{pair}; {count}", "step k", label)
    # A colour stands for a value of x, or else for the policy.
    own_style = None if is_split else policy_line(pair or "equilibrium", results.policies, marked=False)
    _medians(ax, {name: _series(values[games]) for name, games in groups.items()}, own_style)
    if passive is not None and used.any():
        medians = [np.nanmedian(_series(passive[games]), 1) for games in groups.values() if games.any()]
        _reference(ax, medians, "black" if is_split else policy_line("passive", results.policies)["color"])
    if pair is not None:
        zero_line(ax)
    elif outcome in OF_OPINION:
        aim_lines(ax, results.rivals.aims())
        for number, target in enumerate(dict.fromkeys(results.target(games) for games in groups.values())):
            target_line(ax, target)
            if number and target is not None:
                ax.lines[-1].set_label("_target")
    ax.margins(x=0)
    if used.any():
        legend(ax, 2 if len(groups) <= len(PALETTE) else 3)
    return ax


def policies(
    results: "StudyResults",
    outcome: str = "mean_opinion",
    ax: Axes | None = None,
    *,
    cell: Mapping[str, Any] | None = None,
    by: str | None = None,
) -> Axes:
    """An array outcome at each step under each policy: the median over the games, in a band.

    Args:
        results: those of a study with `compare`.
        outcome: the name of a column with a value for each step.
        cell: values of the grids, like {"noise": 0.1}, that select the games. By default all games count.
        by: a swept parameter that splits each line, so that the figure does not pool over it.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> sweeps = {"R": sj.Grid([0.5, 2])}
        >>> study = sj.Study(game, 4, parameters=sweeps, compare=["passive"], trajectories=True)
        >>> ax = sj.plots.policies(study.run("sweep", width=4), cell={"R": 2})
    """
    one_of("outcome", outcome, [name for name, column in results.arrays.items() if column.ndim in (2, 3)])
    columns = results.by_policy(outcome)
    inside = np.ones(len(results), bool)
    for name, value in (cell or {}).items():
        one_of("each of cell", name, results.grids)
        inside &= results[name] == np.asarray(value, results[name].dtype)
    if not inside.any():
        raise ValueError(f"the study has no games with {_named(cell or {})}")
    title = ";\n".join(filter(None, [_named(cell or {}), f"medians of {_count(inside[inside])}"]))
    title += pooling(results, by, *cell or ()) + failures(results, outcome, inside)
    ax = axes(ax, title, "step k", quantity(outcome))
    lines = {}
    for (name, each), (group, games) in itertools.product(columns.items(), split_by(results, by).items()):
        own = each[inside & games]
        lines[joined(name, group)] = _series(own if _is_finite(own).all() else own[:0])
    _medians(ax, lines)
    aim_lines(ax, results.rivals.aims(inside) if outcome in OF_OPINION else None)
    target_line(ax, results.target(inside) if outcome in OF_OPINION else None)
    ax.margins(x=0)
    legend(ax, 3 if by is None else 2)
    return ax


def _named(cell: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} = {value if isinstance(value, str) else f'{value:.4g}'}" for name, value in cell.items()
    )


def _count(used: np.ndarray) -> str:
    return f"{used.sum():,} games" + ("" if used.all() else f", {(~used).sum():,} left out")


def _medians(ax: Axes, groups: Mapping[str, np.ndarray], own_style: dict[str, Any] | None = None) -> None:
    bands = dict(list(_BANDS.items())[len(groups) > 1 :])  # several sets of two would hide each other
    for number, (name, each) in enumerate(groups.items()):
        style = own_style or line(number, marked=False) | {"color": level_colour(number, len(groups))}
        for leader, series in enumerate(each):
            ax.plot(np.nanmedian(series, 0), **style, **_mark(leader, each))
            for tail, shade in bands.values():
                low, high = np.nanquantile(series, [tail, 1 - tail], 0)
                shade /= 1 + (len(groups) > 1)
                ax.fill_between(range(len(low)), low, high, color=style["color"], alpha=shade, linewidth=0)
        ax.plot([], **style, label=name)
    for band, (_, shade) in bands.items():
        ax.fill_between(
            [], [], color=style["color"] if len(groups) == 1 else "grey", alpha=shade, linewidth=0, label=band
        )
    for leader in range(len(most := max(groups.values(), key=len))):
        if mark := _mark(leader, most):
            ax.plot([], color="black", linestyle="none", label=f"{_ORDINALS[leader]} leader", **mark)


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


def _reference(ax: Axes, medians: list[np.ndarray], colour: str) -> None:
    """Draw the passive leaders' medians: once if all groups share them, and else in each group's colour."""
    same = len({each.shape for each in medians}) == 1 and all(
        np.allclose(each, medians[0], rtol=0, atol=1e-6 * np.abs(medians[0]).max()) for each in medians
    )
    style: dict[str, Any] = {"linewidth": 4, "alpha": 0.3, "zorder": 1.2, "solid_capstyle": "butt"}
    for number, each in enumerate(medians[:1] if same else medians):
        ax.plot(each.T, color=colour if same else level_colour(number, len(medians)), **style)
    ax.plot([], color=colour, label="passive, median", **style)


def _is_finite(values: np.ndarray) -> np.ndarray:
    """A game with fewer steps or leaders than the others ends in NaN. One that failed begins with it."""
    return np.isfinite(values.reshape(len(values), math.prod(values.shape[1:]))[:, 0])


def _series(values: np.ndarray) -> np.ndarray:
    """Rearrange an outcome as (series, games, steps). A game may have a series for each leader."""
    values = np.atleast_3d(values)
    known = np.isfinite(values)
    return np.moveaxis(values[:, known.any((0, 2))][:, :, known.any((0, 1))], 2, 0)
