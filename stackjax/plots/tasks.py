"""A policy's scores on the named tasks."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from stackjax.plots.style import axes, legend, policy_line, short

if TYPE_CHECKING:
    from stackjax.studies.score import Scores


def scores(scores: "Scores", ax: Axes | None = None, *, name: str = "your policy") -> Axes:
    """The mean costs of a policy and of the paper's leaders on each task, relative to passive leaders.

    The bar is the 95% interval of their paired difference. If it misses the paper's leaders, the two differ.

    Args:
        scores: a result of `score`.
        name: what to call the policy.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.scores(sj.score(sj.policies.proportional(1.0), "karate-v1", runs=8))
    """
    frame = scores.to_frame()
    places = np.arange(len(frame))
    title = f"{scores.runs:,} runs of each task; lower is better\nbars: 95% interval of the paired difference"
    ax = axes(ax, title, "mean cost, over that of passive leaders (ratio)")

    def style(policy: str) -> dict:
        return policy_line(policy, ["passive", "equilibrium", "own"]) | {"linestyle": "none"}

    bars = (
        np.array([frame.difference - frame.ci_low, frame.ci_high - frame.difference])
        / frame.passive_cost.values
    )
    ax.axvline(1, color=style("passive")["color"], linewidth=1, label="passive")
    ax.plot(
        frame.equilibrium_cost / frame.passive_cost,
        places,
        **style("equilibrium"),
        label="the paper's leaders",
    )
    ax.errorbar(frame.relative_cost, places, xerr=bars, **style("own"), capsize=3, label=short(name))
    labels = [
        task
        + ("" if not failed else "\n(failed)" if failed == scores.runs else f"\n({failed:,} runs failed)")
        for task, failed in frame.failed.items()
    ]
    ax.set_yticks(places, labels, fontsize="small")
    ax.set_ylim(len(frame) - 0.5, -0.5)
    if frame.relative_cost.max() > 5:  # or one bad task would squeeze all the others
        ax.set_xscale("log")
    else:
        ax.set_xlim(left=0)
    legend(ax, 3)
    return ax
