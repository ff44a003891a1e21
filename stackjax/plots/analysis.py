"""Figures of sensitivity, tuning, interventions and recruiting."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from stackjax.plots.style import BLUE, GREY, ORANGE, PALETTE, axes, legend, literal, short

if TYPE_CHECKING:
    from stackjax.analysis.intervention import Intervention
    from stackjax.analysis.recruiting import Recruits
    from stackjax.analysis.sensitivity import Sensitivity
    from stackjax.analysis.tuning import Tuned


def _bars(ax: Axes, bars: list[tuple[str, float]]) -> Axes:
    ax.barh(
        range(len(bars)), [size for _, size in bars], color=[BLUE if size < 0 else ORANGE for _, size in bars]
    )
    ax.set_yticks(range(len(bars)), [name for name, _ in bars], fontsize="small")
    literal(ax.get_yticklabels())
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.locator_params(axis="x", nbins=5)
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    ax.yaxis.set_inverted(True)
    return ax


def elasticities(result: "Sensitivity", ax: Axes | None = None) -> Axes:
    return _bars(
        axes(ax, "Parameters", "% change in the outcome for 1% more"), list(result.elasticities.items())
    )


def top_agents(
    result: "Sensitivity", ax: Axes | None = None, *, ids: Sequence[str] | None = None, count: int = 10
) -> Axes:
    """The agents whose initial opinions matter most. `ids` lists the followers, then the leaders."""
    bars = [(short(i if ids is None else ids[i]), slope) for i, slope in result.top_agents(count)]
    return _bars(axes(ax, "Agents that matter most", "derivative in the initial opinion"), bars)


def top_edges(
    result: "Sensitivity", ax: Axes | None = None, *, ids: Sequence[str] | None = None, count: int = 10
) -> Axes:
    """The edges whose weights matter most, as listener → speaker."""
    bars = [
        (" → ".join(short(i if ids is None else ids[i]) for i in (a, b)), slope)
        for a, b, slope in result.top_edges(count)
    ]
    return _bars(axes(ax, "Edges that matter most", "weight × derivative"), bars)


def tuning_loss(tuned: "Tuned", ax: Axes | None = None) -> Axes:
    ax = axes(ax, "Loss", "step", "loss")
    ax.plot(tuned.losses, color=BLUE, marker=".", linestyle="none", label="each evaluation")
    ax.plot(np.fmin.accumulate(tuned.losses), color=ORANGE, label="best so far")
    finite = tuned.losses[np.isfinite(tuned.losses)]
    if finite.size and 0 < 10 * finite.min() < finite.max():
        ax.set_yscale("log")
    legend(ax)
    return ax


def tuning_parameters(tuned: "Tuned", ax: Axes | None = None) -> Axes:
    """Each parameter's history; for a diagonal or a matrix, the mean of the diagonal."""
    ax = axes(ax, "Parameters", "step", "value")
    for colour, (name, values) in zip(PALETTE, tuned.history.items(), strict=False):
        diagonals = (
            np.diagonal(values, axis1=1, axis2=2) if values.ndim == 3 else values.reshape(len(values), -1)
        )
        ax.semilogy(
            diagonals.mean(1), color=colour, marker=".", label=name if values.ndim == 1 else f"{name} (mean)"
        )
    legend(ax)
    return ax


def intervention(found: "Intervention", ax: Axes | None = None) -> Axes:
    ax = axes(ax, f"Changing {found.what}, by {found.spent:.4g} in all", "step", "best objective so far")
    ax.plot(found.values, color=BLUE, marker=".")
    return ax


def recruits(found: "Recruits", ax: Axes | None = None) -> Axes:
    """The loss after each recruit, beside that of choosing by degree."""
    ax = axes(ax, "Recruiting", "recruits", "loss")
    ax.plot(
        [found.initial_loss, *found.degree_losses],
        color=ORANGE,
        marker="s",
        linestyle="--",
        label="by degree",
    )
    ax.plot([found.initial_loss, *found.losses], color=BLUE, marker="o", label="chosen greedily")
    ax.locator_params(axis="x", integer=True)
    legend(ax)
    return ax
