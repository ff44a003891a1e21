"""Figures of a study. One of a single policy leaves out the games that failed, and says how many."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from stackjax.numerics.inputs import one_of
from stackjax.plots.style import (
    BLUE,
    GREY,
    OF_OPINION,
    axes,
    legend,
    literal,
    quantity,
    short,
    target_line,
)
from stackjax.studies.cell_means import FEWEST_DRAWS, cell_means, steady_means

if TYPE_CHECKING:
    from stackjax.studies.results import StudyResults

_BINS = 8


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
    """Each game's level of a swept parameter: its grid value, or its bin among random draws."""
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
        return level, [centre.replace("_", "\n") for centre in centres]
    if values.dtype.kind == "i":
        centres = np.round(centres)
        digits = 9
    else:
        digits = next((n for n in (2, 3, 4) if len({f"{c:.{n}g}" for c in centres}) == len(centres)), 6)
        digits = max(digits, 3 * (sweep["kind"] == "Grid"))
    stride = -(-len(centres) // 6)
    return level, ["" if i % stride else f"{centre:.{digits}g}" for i, centre in enumerate(centres)]


def pooling(results: "StudyResults", *apart: str | None) -> str:
    """The end of a title, which names the swept parameters that the figure does not tell `apart`."""
    names = ", ".join(short(name) for name in results.axes if name not in apart)
    return names and f"\npooled over {names}"


def is_ordered(results: "StudyResults", x: str | None) -> bool:
    """Whether a parameter is a number, so that a line may join its values."""
    return x is not None and results[x].dtype.kind != "U"


def histogram(results: "StudyResults", outcome: str = "leader_cost", ax: Axes | None = None) -> Axes:
    """How an outcome is spread over the games.

    Args:
        results: a study's results.
        outcome: the name of a column.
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
    ax = axes(ax, count + pooling(results), quantity(outcome), "games")
    values = results[outcome][used].astype(float)
    if values.size:
        constant = np.ptp(values) <= 1e-12 * np.abs(values).max()
        bins = 1 if constant else int(np.clip(np.sqrt(values.size), 5, 50))
        ax.hist(np.full_like(values, values[0]) if constant else values, bins=bins, color=BLUE)
        ax.axvline(values.mean(), color="black", label=f"mean {values.mean():.4g}")
        target_line(ax, results.target() if outcome in OF_OPINION else None, upright=True)
        ax.locator_params(axis="x", nbins=4)
        legend(ax)
    return ax


def sweep(results: "StudyResults", x: str, outcome: str = "leader_cost", ax: Axes | None = None) -> Axes:
    """An outcome's mean and spread along one swept parameter.

    Args:
        results: a study's results.
        outcome: the name of a column.
        x: a swept parameter.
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
    groups = [results[outcome][used & (level == i)].astype(float) for i in range(len(labels))]
    mean, low, high = np.array(
        [(g.mean(), *np.quantile(g, [0.05, 0.95])) if g.size else (np.nan,) * 3 for g in groups]
    ).T
    ax = axes(ax, count + pooling(results, x), x, quantity(outcome))
    shade: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "label": "middle 90%"}
    if is_ordered(results, x):
        ax.fill_between(range(len(labels)), low, high, linewidth=0, **shade)
    else:
        ax.vlines(range(len(labels)), low, high, linewidth=12, **shade)
    ax.plot(
        mean, color="black", marker="o", label="mean", linestyle="-" if is_ordered(results, x) else "none"
    )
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
) -> Axes:
    """An outcome's mean over two swept parameters.

    A cross marks a cell that is mostly sampling noise, or for a `pair` one whose 95% interval holds 0. A cell
    with no games is grey, and so is one in which either policy of a `pair` failed.

    Args:
        results: a study's results.
        outcome: the name of a column.
        x, y: two swept parameters.
        pair: two policies, like "equilibrium - passive", whose paired difference is drawn instead.
        smooth: whether to draw the fitted values of a two-way analysis of variance, which have less noise.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> sweeps = {"R": sj.Grid([0.5, 2]), "epsilon": sj.Grid([0.1, 1])}
        >>> study = sj.Study(game, 4, parameters=sweeps, compare=["passive"], trajectories=True)
        >>> results = study.run("sweep", width=4)
        >>> ax = sj.plots.heat_map(results, "R", "epsilon", "effort")
    """
    used, count = usable(results, outcome)
    values = results[outcome].astype(float)
    if pair is not None:
        differences = results.differences(outcome)
        one_of("pair", pair, differences)
        values = differences[pair]
        count = f"{pair}; {len(results):,} games{failures(results, outcome)}"
    count += pooling(results, x, y)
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
