"""What all figures share."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from stackjax.analysis.outcomes import OUTCOMES
from stackjax.files.stored.archives import atomic

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#444444"
# Okabe and Ito's colours, which are safe for colour blindness.
PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# Each colour has a dash and a marker too, so that a figure reads in greyscale.
DASHES = ("-", (0, (5, 1.5)), (0, (4, 1, 1, 1)), (0, (1, 1)), (0, (7, 1, 1, 1, 1, 1)), (0, (2.5, 2.5)))
MARKERS = ("o", "s", "^", "D", "v", "X")
SIZE = (4.4, 3.4)  # inches: shrunk to a journal's column of 3.4, the smallest text is still over 6 pt
MOST_LINES = 200
_QUANTITIES = {name: outcome.label for name, outcome in OUTCOMES.items()} | {
    "mean_initial": "initial mean opinion (opinion units)",
    "camp_cost": "the camp's cost (cost units)",
    "misfit": "misfit (opinion units²)",
    "mean_opinion": "mean opinion (opinion units)",
    "spread": "spread, as s.d. (opinion units)",
    "leader_opinions": "leaders' opinions (opinion units)",
    "mean_openness": "mean openness (share, 0 to 1)",
    "cost_to_go": "cost-to-go V (cost units)",
}
_OF_A_LEADER = {
    "leader_costs": "own cost (cost units)\nof leader {}",
    "camp_cost": "cost (cost units) to the camp\nof leader {}",
    "camp_share": "share won by the camp\nof leader {}",
}
OF_OPINION = ("mean_final", "mean_initial", "mean_opinion", "leader_opinions")
OPINION = "opinion (opinion units)"


def quantity(name: str) -> str:
    """What an outcome is, with its units. A user's own keeps its name."""
    stem, _, leader = name.removesuffix("]").rpartition("[")
    if stem in _OF_A_LEADER and leader.isdecimal():
        return _OF_A_LEADER[stem].format(leader)
    return _QUANTITIES.get(name, name)


def named(name: str) -> str:
    """What an outcome is, without its units."""
    return " ".join(re.sub(r" \(.*?\)", "", quantity(name)).split())


def line(number: int, marked: bool = True) -> dict[str, Any]:
    """The style of a series. Markers are open and differ in size, so that none hides another."""
    number %= len(PALETTE)
    marker = (
        {"marker": MARKERS[number], "markersize": 3.5 + 1.2 * (number % 3), "fillstyle": "none"}
        if marked
        else {}
    )
    return {"color": PALETTE[number], "linestyle": DASHES[number], **marker}


def level_colour(number: int, count: int) -> Any:
    """The colour of one of a parameter's levels. Past the palette's size, they run along a colour map."""
    return PALETTE[number] if count <= len(PALETTE) else matplotlib.colormaps["viridis"](0.9 * number / count)


def policy_line(name: str, policies: Sequence[str], marked: bool = True) -> dict[str, Any]:
    """The style that a policy keeps in every figure of a study.

    A difference like "mine - equilibrium" has that of the one that is not the paper's. Any other is grey.
    """
    sides = name.split(" - ")
    own = [each for each in sides if each != "equilibrium"] or sides
    style = line(policies.index(own[0]), marked)
    return style if len(own) == 1 else style | {"color": GREY}


def target_line(ax: Axes, target: float | None, upright: bool = False) -> None:
    if target is not None:
        style: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 1.2, "zorder": 1.5}
        (ax.axvline if upright else ax.axhline)(target, label="target", **style)


def aim_lines(ax: Axes, aims: Any) -> None:
    """One for each distinct aim, in the colour of its first leader."""
    aims = np.atleast_1d([] if aims is None else aims).tolist()
    for aim in list(dict.fromkeys(aims))[: len(PALETTE)]:
        colour = PALETTE[aims.index(aim) % len(PALETTE)] if len(set(aims)) > 1 else "black"
        ax.axhline(aim, color=colour, linestyle=(0, (8, 3)), linewidth=1, zorder=1.5, label=f"aim {aim:.3g}")


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0.5)


def axes(ax: Axes | None, title: str, xlabel: str, ylabel: str = "") -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # only here, as it starts a window system

        _, ax = plt.subplots(figsize=SIZE, layout="constrained")
    is_tall = len(ylabel) > 30 and "\n" not in ylabel  # it would reach past the axes, into their neighbours
    ax.set(xlabel=xlabel, ylabel=ylabel.replace(" (", "\n(", 1) if is_tall else ylabel)
    ax.set_title(title, fontsize="medium")
    literal([ax.title, ax.xaxis.label, ax.yaxis.label])
    ax.spines[["top", "right"]].set_visible(False)
    if xlabel.startswith("step"):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    return ax


def literal(texts: Iterable[Text]) -> None:
    """Users' text is never math or TeX."""
    for text in texts:
        text.set(parse_math=False, usetex=False)


def short(name: Any) -> str:
    text = " ".join(str(name).split())
    return text if len(text) <= 28 else f"{text[:27]}…"


def legend(ax: Axes, columns: int = 2) -> None:
    """Put the legend below the axes, where it hides no data."""
    literal(
        ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=columns, frameon=False, fontsize="small"
        ).get_texts()
    )


def crowd(ax: Axes, series: Any, who: str) -> None:
    """Draw one series a column: each as a line while they are few, and as quantile bands past that."""
    series = np.asarray(series)
    steps = np.arange(len(series))
    count = series.shape[1]
    marker = "o" if len(series) == 1 else None
    if count <= MOST_LINES:
        lines = ax.plot(steps, series, color=BLUE, alpha=max(0.25, count**-0.5), linewidth=0.8, marker=marker)
        lines[0].set_label(f"each of {count:,} {who}")
    else:
        for tail, alpha, label in (
            (0, 0.12, f"all {count:,} {who}"),
            (0.05, 0.25, "middle 90%"),
            (0.25, 0.5, "middle 50%"),
        ):
            low, high = np.quantile(series, [tail, 1 - tail], axis=1)
            ax.fill_between(
                steps, low, high, color=BLUE, alpha=alpha, linewidth=8 if marker else 0, label=label
            )
    ax.plot(steps, series.mean(1), color="black", linewidth=2, marker=marker, label="mean")


def density(ax: Axes, series: np.ndarray, who: str) -> None:
    """Shade where the series are at each step, which shows camps that quantiles would hide."""
    steps = np.arange(len(series))
    count = series.shape[1]
    edges = np.histogram_bin_edges(series, int(np.clip(np.sqrt(count), 20, 60)))
    shares = np.array([np.histogram(values, edges)[0] for values in series]).T * 100 / count
    mesh = ax.pcolormesh(
        np.append(steps, len(steps)) - 0.5, edges, shares, cmap="Blues", norm=PowerNorm(0.5, 0)
    )
    ax.figure.colorbar(mesh, ax=ax, label=f"% of {count:,} {who}")
    mesh.sticky_edges.y.clear()
    ax.plot(steps, series.mean(1), color="black", linewidth=2, label="mean")


def save(path: Path, *panels: Callable[[Axes], Any], columns: int = 1, wide: bool = False) -> None:
    """Draw each panel on its own axes of one file, with no display. The suffix gives the format."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    scale = 1 if len(panels) == 1 else 0.95
    size = (SIZE[0] * columns * scale * (1.55 if wide else 1), SIZE[1] * rows * scale * (1.2 if wide else 1))
    figure = Figure(figsize=size, layout=ConstrainedLayoutEngine(wspace=0.06))
    for index, panel in enumerate(panels):
        panel(figure.add_subplot(rows, columns, index + 1))
    with (
        atomic(path) as file,
        matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}),
    ):  # text stays text
        figure.savefig(file, format=path.suffix[1:], dpi=180, bbox_inches="tight")
