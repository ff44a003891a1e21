"""Figures of sensitivity, tuning, interventions and recruiting."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from stackjax.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    axes,
    legend,
    line,
    literal,
    named,
    quantity,
    short,
)

if TYPE_CHECKING:
    from stackjax.analysis.intervene import Intervention
    from stackjax.analysis.recruit import Recruits
    from stackjax.analysis.sensitivity import Sensitivity
    from stackjax.analysis.tune import Tuned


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
    """The percentage change in the outcome for 1% more of Q, R, epsilon, and any aims and openness.

    Args:
        result: a result of `sensitivity`.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.elasticities(sj.sensitivity(game))
    """
    return _bars(
        axes(ax, f"What changes {named(result.outcome)}", "% change for 1% more of the parameter"),
        list(result.elasticities.items()),
    )


def top_agents(
    result: "Sensitivity", ax: Axes | None = None, *, ids: Sequence[str] | None = None, count: int = 10
) -> Axes:
    """The agents whose initial opinions matter most.

    Args:
        result: a result of `sensitivity`.
        ids: the followers' names, then the leaders'.
        count: how many to draw.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.top_agents(sj.sensitivity(game), count=3)
    """
    bars = [(short(i if ids is None else ids[i]), slope) for i, slope in result.top_agents(count)]
    return _bars(
        axes(
            ax,
            f"Agents that matter most\nfor {named(result.outcome)}",
            "change for a unit more initial opinion",
        ),
        bars,
    )


def top_edges(
    result: "Sensitivity", ax: Axes | None = None, *, ids: Sequence[str] | None = None, count: int = 10
) -> Axes:
    """The edges whose weights matter most, as listener → speaker.

    Args:
        result: a result of `sensitivity`.
        ids: the followers' names, then the leaders'.
        count: how many to draw.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.top_edges(sj.sensitivity(game), count=3)
    """
    bars = [
        (" → ".join(short(i if ids is None else ids[i]) for i in (a, b)), slope)
        for a, b, slope in result.top_edges(count)
    ]
    return _bars(
        axes(
            ax,
            f"Edges that matter most\nfor {named(result.outcome)}",
            "weight × derivative",
            "listener → speaker",
        ),
        bars,
    )


def tuning_loss(tuned: "Tuned", ax: Axes | None = None) -> Axes:
    """The loss at each evaluation, and the best so far.

    Args:
        tuned: a result of `tune`.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.tuning_loss(sj.tune(game, "leader_cost", ["R"], steps=3))
    """
    ax = axes(ax, f"Tuning for {named(tuned.loss_name)}", "step", quantity(tuned.loss_name))
    ax.plot(tuned.losses, color=BLUE, marker=".", linestyle="none", label="each evaluation")
    ax.plot(np.fmin.accumulate(tuned.losses), color="black", label="best so far")
    finite = tuned.losses[np.isfinite(tuned.losses)]
    if finite.size and 0 < 10 * finite.min() < finite.max():
        ax.set_yscale("log")
    legend(ax)
    return ax


def tuning_parameters(tuned: "Tuned", ax: Axes | None = None) -> Axes:
    """Each parameter's history; for a diagonal or a matrix, the mean of the diagonal.

    Args:
        tuned: a result of `tune`.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.tuning_parameters(sj.tune(game, "leader_cost", ["R"], steps=3))
    """
    ax = axes(ax, "Parameters", "step", "weight in the cost")
    for number, (name, values) in enumerate(tuned.history.items()):
        diagonals = (
            np.diagonal(values, axis1=1, axis2=2) if values.ndim == 3 else values.reshape(len(values), -1)
        )
        ax.semilogy(diagonals.mean(1), **line(number), label=name if values.ndim == 1 else f"{name} (mean)")
    legend(ax)
    return ax


def intervention(found: "Intervention", ax: Axes | None = None) -> Axes:
    """The best objective so far, at each step of the search.

    Args:
        found: a result of `intervene`.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> found = sj.intervene(game, "polarization", "opinions", budget=0.2, openness=0.5)
        >>> ax = sj.plots.intervention(found)
    """
    what = {"x0": "initial opinions", "v0": "leaders' opinions"}.get(found.what, found.what)
    measured = "in all" if found.norm == 1 else "in length"
    ax = axes(
        ax,
        f"Changing {what}, by {found.spent:.4g} {measured}\n(the best so far)",
        "step",
        quantity(found.objective),
    )
    ax.plot(found.values, color=BLUE, marker=".")
    return ax


def recruits(found: "Recruits", ax: Axes | None = None) -> Axes:
    """What the recruits gain the others, after each one, beside the gain from choosing by degree.

    Args:
        found: a result of `recruit`.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.recruits(sj.recruit(game, 1))
    """
    if found.gains is None or found.degree_gains is None:
        raise ValueError("this result was stored without its gains; run recruit again")
    ax = axes(ax, "What the recruits gain the others", "recruits", f"fall in\n{quantity(found.loss_name)}")
    for number, (label, gains) in enumerate(
        {"chosen greedily": found.gains, "by degree": found.degree_gains}.items()
    ):
        ax.plot([0, *gains], **line(number), label=label)
    ax.locator_params(axis="x", integer=True)
    legend(ax, 1)
    return ax
