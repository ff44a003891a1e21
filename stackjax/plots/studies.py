"""Figures of a study. One of a single policy leaves out the games that failed, and says how many."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from stackjax.numerics.inputs import one_of
from stackjax.plots.style import (
    BLUE,
    GREY,
    OF_OPINION,
    SIZE,
    axes,
    legend,
    level_colour,
    line,
    literal,
    quantity,
    short,
    target_line,
)
from stackjax.studies.cell_means import FEWEST_DRAWS, cell_means, steady_means

if TYPE_CHECKING:
    from stackjax.studies.results import StudyResults

_BINS = 8
_MOST_ACROSS = 3  # panels


def usable(results: "StudyResults", outcome: str) -> tuple[np.ndarray, str]:
    one_of("outcome", outcome, results.arrays)
    if results[outcome].ndim > 1:
        raise ValueError(f"{outcome} is an array for each game; plots.trajectory draws those")
    used = results["converged"] & np.isfinite(results[outcome])
    return used, f"{used.sum():,} games" + ("" if used.all() else f", {(~used).sum():,} left out")


def failures(results: "StudyResults", outcome: str, games: Any = slice(None)) -> str:
    """The end of a title, which counts the failed runs of each compared policy."""
    counts = {
        name: np.count_nonzero(~np.isfinite(each[games]).reshape(len(each[games]), -1).any(1))
        for name, each in results.by_policy(outcome).items()
    }
    said = ", ".join(f"{short(name)} in {count:,}" for name, count in counts.items() if count)
    return said and f"\nnot drawn where it failed: {said}"


def levels(results: "StudyResults", name: str) -> tuple[np.ndarray, list[str]]:
    """Each game's level of a swept parameter, and as many of the levels' labels as fit on an axis."""
    level, labels = _levels(results, name)
    if not is_ordered(results, name):
        return level, [label.replace("_", "\n") for label in labels]
    stride = -(-len(labels) // 6)
    return level, ["" if i % stride else label for i, label in enumerate(labels)]


def split_by(results: "StudyResults", by: str | None, *drawn: str | None) -> dict[str, np.ndarray]:
    """The games at each level of `by`, under its label. With no `by`, all are under an empty one."""
    if by is None:
        return {"": np.ones(len(results), bool)}
    one_of("by", by, [name for name in results.axes if name not in drawn])
    level, labels = _levels(results, by)
    sign = "=" if by in results.grids else "≈"
    return {f"{short(by)} {sign} {label}": level == i for i, label in enumerate(labels) if (level == i).any()}


def of_level(groups: Mapping[str, np.ndarray], group: str) -> dict[str, Any]:
    """What tells one of the groups of `split_by` from the others."""
    return {"color": level_colour(list(groups).index(group), len(groups))} if group else {}


def joined(*labels: str) -> str:
    return ", ".join(filter(None, labels))


def _levels(results: "StudyResults", name: str) -> tuple[np.ndarray, list[str]]:
    """A game's level is its grid value, or its bin among random draws."""
    one_of("the swept parameter", name, results.axes)
    values = results[name]
    if not (sweep := results.manifest["settings"]["sweeps"].get(name)):  # the sizes of a list's games
        kind = "Grid" if len(np.unique(values)) <= _BINS else "LogUniform"
        sweep = {"kind": kind, "low": values.min(), "high": values.max()}
    if sweep["kind"] == "Grid":
        centres, level = np.unique(values, return_inverse=True)
    else:
        marks = (np.geomspace if sweep["kind"] == "LogUniform" else np.linspace)(
            sweep["low"], sweep["high"], 2 * _BINS + 1
        )
        centres = marks[1::2]
        level = np.digitize(values, marks[2:-1:2])
    if values.dtype.kind == "U":
        return level, centres.tolist()
    if values.dtype.kind == "i":
        centres = np.round(centres)
        digits = 9
    else:
        digits = next((n for n in (2, 3, 4) if len({f"{c:.{n}g}" for c in centres}) == len(centres)), 6)
        digits = max(digits, 3 * (sweep["kind"] == "Grid"))
    return level, [f"{centre:.{digits}g}" for centre in centres]


def pooling(results: "StudyResults", *apart: str | None) -> str:
    """The end of a title, which names the swept parameters that the figure does not tell `apart`."""
    names = ", ".join(short(name) for name in results.axes if name not in apart)
    return names and f"\npooled over {names}"


def is_ordered(results: "StudyResults", x: str | None) -> bool:
    """Whether a parameter is a number, so that a line may join its values."""
    return x is not None and results[x].dtype.kind != "U"


def histogram(
    results: "StudyResults", outcome: str = "leader_cost", ax: Axes | None = None, *, by: str | None = None
) -> Axes:
    """How an outcome is spread over the games.

    Args:
        results: a study's results.
        outcome: the name of a column.
        by: a swept parameter, each of whose values is drawn apart. The figure pools over any others.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> sweeps = {"R": sj.Grid([0.5, 2]), "epsilon": sj.Grid([0.1, 1])}
        >>> study = sj.Study(game, 4, parameters=sweeps, compare=["passive"], trajectories=True)
        >>> results = study.run("sweep", width=4)
        >>> ax = sj.plots.histogram(results, "effort")
    """
    used, count = usable(results, outcome)
    groups = split_by(results, by)
    ax = axes(ax, count + pooling(results, by), quantity(outcome), "games")
    values = results[outcome][used].astype(float)
    if values.size:
        if constant := np.ptp(values) <= 1e-12 * np.abs(values).max():
            values = np.full_like(values, values[0])
        bins = 1 if constant else int(np.clip(np.sqrt(values.size / len(groups)), 5, 50))
        edges = np.histogram_bin_edges(values, bins).tolist()
        for group, games in groups.items():
            if (own := values[games[used]]).size:
                colour = of_level(groups, group).get("color")
                ax.hist(own, bins=edges, alpha=0.4 if group else 1, color=colour or BLUE)
                label = joined(group, f"mean {own.mean():.4g}")
                ax.axvline(own.mean(), label=label, color=colour or "black")
        target_line(ax, results.target() if outcome in OF_OPINION else None, upright=True)
        ax.locator_params(axis="x", nbins=4)
        legend(ax)
    return ax


def sweep(
    results: "StudyResults",
    x: str,
    outcome: str = "leader_cost",
    ax: Axes | None = None,
    *,
    by: str | None = None,
) -> Axes:
    """An outcome's mean and spread along one swept parameter.

    Args:
        results: a study's results.
        outcome: the name of a column.
        x: a swept parameter.
        by: a swept parameter, each of whose values is drawn apart. The figure pools over any others.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> sweeps = {"R": sj.Grid([0.5, 2]), "epsilon": sj.Grid([0.1, 1])}
        >>> study = sj.Study(game, 4, parameters=sweeps, compare=["passive"], trajectories=True)
        >>> results = study.run("sweep", width=4)
        >>> ax = sj.plots.sweep(results, "R", "effort")
    """
    used, count = usable(results, outcome)
    level, labels = levels(results, x)
    groups = split_by(results, by, x)
    title = count + ("" if by is None else "; means, in the middle 90%") + pooling(results, x, by)
    ax = axes(ax, title, x, quantity(outcome))
    for number, (group, games) in enumerate(groups.items()):
        cells = [results[outcome][used & games & (level == i)].astype(float) for i in range(len(labels))]
        mean, low, high = np.array(
            [(c.mean(), *np.quantile(c, [0.05, 0.95])) if c.size else (np.nan,) * 3 for c in cells]
        ).T
        shade: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "label": "middle 90%"}
        style: dict[str, Any] = {"color": "black", "marker": "o", "label": "mean"}
        if group:
            shade = {"alpha": 0.15} | of_level(groups, group)
            style = line(number) | of_level(groups, group) | {"label": group}
        places = np.arange(len(labels), dtype=float)
        if is_ordered(results, x):
            ax.fill_between(places, low, high, linewidth=0, **shade)
        else:
            places = places + 0.6 / len(groups) * (number - (len(groups) - 1) / 2)
            ax.vlines(places, low, high, linewidth=12 / len(groups) ** 0.5, **shade)
            style["linestyle"] = "none"
        ax.plot(places, mean, **style)
    if outcome in OF_OPINION and x == "target":
        targets = [
            results["target"][level == i].mean() if (level == i).any() else np.nan for i in range(len(labels))
        ]
        ax.plot(targets, color=GREY, linestyle=":", linewidth=1.2, zorder=1.5, label="target")
    target_line(ax, results.target() if outcome in OF_OPINION and x != "target" else None)
    ax.set_xticks(range(len(labels)), labels, fontsize="small")
    legend(ax, 3)
    return ax


def heat_map(
    results: "StudyResults",
    x: str,
    y: str,
    outcome: str = "leader_cost",
    ax: Axes | None = None,
    *,
    pair: str | None = None,
    smooth: bool = False,
    by: str | None = None,
) -> Any:
    """An outcome's mean over two swept parameters.

    A cross marks a cell that is mostly sampling noise, or for a `pair` one whose 95% interval holds 0. A cell
    with no games is grey, and so is one in which either policy of a `pair` failed.

    Args:
        results: a study's results.
        outcome: the name of a column.
        x, y: two swept parameters.
        pair: two policies, like "equilibrium - passive", whose paired difference is drawn instead.
        smooth: whether to draw the fitted values of a two-way analysis of variance, which have less noise.
        by: a third swept parameter, each of whose values gets a panel of a new figure, on one scale.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes. With `by`, a list of them.

    Examples:
        >>> sweeps = {"R": sj.Grid([0.5, 2]), "epsilon": sj.Grid([0.1, 1])}
        >>> study = sj.Study(game, 4, parameters=sweeps, compare=["passive"], trajectories=True)
        >>> results = study.run("sweep", width=4)
        >>> ax = sj.plots.heat_map(results, "R", "epsilon", "effort")
    """
    if by is None:
        return _heat_map(results, x, y, outcome, ax, pair, smooth)
    if ax is not None:
        raise ValueError("with by, a heat map draws several panels, so it makes its own figure; leave out ax")
    import matplotlib.pyplot as plt  # only here, as it starts a window system

    groups = split_by(results, by, x, y)
    rows, columns = -(-len(groups) // _MOST_ACROSS), min(len(groups), _MOST_ACROSS)
    figure = plt.figure(figsize=(SIZE[0] * columns, SIZE[1] * rows), layout="constrained")
    panels = [
        _heat_map(
            results.where(games),
            x,
            y,
            outcome,
            figure.add_subplot(rows, columns, place),
            pair,
            smooth,
            by,
            group,
        )
        for place, (group, games) in enumerate(groups.items(), 1)
    ]
    limits = [panel.images[0].get_clim() for panel in panels]
    for panel in panels:
        panel.images[0].set_clim(np.min(limits), np.max(limits))
    return panels


def _heat_map(
    results: "StudyResults",
    x: str,
    y: str,
    outcome: str,
    ax: Axes | None,
    pair: str | None,
    smooth: bool,
    by: str | None = None,
    group: str = "",
) -> Axes:
    used, count = usable(results, outcome)
    values = results[outcome].astype(float)
    if pair is not None:
        differences = results.differences(outcome)
        one_of("pair", pair, differences)
        values = differences[pair]
        count = f"{pair}; {len(results):,} games{failures(results, outcome)}"
    count = joined(group, count) + pooling(results, x, y, by)
    across, x_labels = levels(results, x)
    up, y_labels = levels(results, y)
    cell = up * len(x_labels) + across
    if pair is not None:  # the games that are left would flatter the policy that failed
        used = ~np.isin(cell, cell[~np.isfinite(values)])
    cell = cell[used]
    shape = (len(y_labels), len(x_labels))
    ax = axes(ax, count, x, y)
    draws = results["draw"][used]
    means, noisy = cell_means(values[used], cell, draws, shape)
    if pair is not None:
        rows = [
            results.paired_statistics(outcome, values, (up == j) & (across == i))
            for j, i in np.ndindex(shape)
        ]
        # With no interval, a difference of exactly 0 or a lone draw shows no effect either.
        noisy = np.reshape([not (row["ci_low"] > 0 or row["ci_high"] < 0) for row in rows], shape)
    if smooth:
        means, kept = steady_means(values[used], cell, draws, shape)
        left_out = [name for name, real in zip((y, x, "their interplay"), kept, strict=True) if not real]
        why = "too few draws to smooth" if len(np.unique(draws)) < FEWEST_DRAWS else "nothing left out"
        ax.set_title(
            f"{count}\nsmoothed: {'without ' + ', '.join(left_out) if left_out else why}", fontsize="medium"
        )
    if results.is_random and (noisy := noisy & np.isfinite(means)).any() and (pair or not smooth):
        up_places, across_places = np.nonzero(noisy)
        key = "95% interval holds 0" if pair else "mostly sampling noise"
        ax.scatter(
            across_places, up_places, 22, "white", marker="X", edgecolors="black", linewidths=0.5, label=key
        )
        legend(ax)
    signed = pair is not None or outcome.startswith("d_")
    scale = CenteredNorm(0, np.abs(np.nan_to_num(means)).max() or 1) if signed else None
    image = ax.imshow(
        means, origin="lower", aspect="auto", cmap="RdBu_r" if signed else "viridis", norm=scale
    )
    ax.set_facecolor("0.8")
    ax.set_xticks(range(len(x_labels)), x_labels, fontsize="small")
    ax.set_yticks(range(len(y_labels)), y_labels, fontsize="small")
    literal(
        [
            ax.figure.colorbar(
                image,
                ax=ax,
                label=(
                    f"{'fitted' if smooth else 'mean'} "
                    f"{'difference in' if pair else 'of'}\n{quantity(outcome)}"
                ),
            ).ax.yaxis.label
        ]
    )
    return ax
