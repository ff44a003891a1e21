"""The paper's four figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from stackjax.model.results import Path, Solution
from stackjax.plots.style import BLUE, GREY, MOST_LINES, PALETTE, axes, crowd, density, legend, short


def _start(ax: Axes | None, solution: Path, title: str, ylabel: str) -> Axes:
    if np.ndim(solution.converged):
        raise ValueError("this is a batch; pick one run with jax.tree.map(lambda leaf: leaf[i], solutions)")
    return axes(ax, title if solution.converged else f"{title} (NOT CONVERGED)", "step k", ylabel)


def _finish(ax: Axes, solution: Path) -> Axes:
    ax.axhline(float(solution.target), color=GREY, linestyle=":", linewidth=1.2, label="target")
    legend(ax)
    return ax


def leader_opinions(solution: Path, ax: Axes | None = None, *, ids: Sequence[str] | None = None) -> Axes:
    """Each leader's opinion against its initial one; for many leaders, the change between the two."""
    played, moves = np.asarray(solution.leader_opinions), np.asarray(solution.controls)
    if played.shape[-1] > len(PALETTE):
        ax = _start(ax, solution, "Leaders' opinions against their initial ones", "opinion − initial opinion")
        crowd(ax, moves, "leaders")
        legend(ax)
        return ax
    ax = _start(ax, solution, "Leaders' opinions (dashed: initial)", "opinion")
    for i, name in enumerate(range(1, played.shape[1] + 1) if ids is None else ids):
        ax.plot(played[:, i], color=PALETTE[i], marker=".", label=f"leader {short(name)}")
        ax.axhline(played[0, i] - moves[0, i], color=PALETTE[i], linestyle="--", linewidth=1)
    return _finish(ax, solution)


def cost_to_go(solution: Solution, ax: Axes | None = None) -> Axes:
    if not isinstance(solution, Solution):
        raise ValueError("only a result of solve has a cost-to-go")
    ax = _start(ax, solution, "Leaders' cost-to-go", "V(k)")
    ax.plot(np.asarray(solution.cost_to_go), color=BLUE, marker=".")
    ax.set_ylim(bottom=0)
    ax.set_xlabel("step k\nV(k) falls mostly because fewer steps remain.")
    return ax


def openness(solution: Path, ax: Axes | None = None) -> Axes:
    ax = _start(ax, solution, "Followers' openness", "openness y")
    crowd(ax, solution.openness, "followers")
    legend(ax)
    return ax


def opinions(solution: Path, ax: Axes | None = None) -> Axes:
    """A line for each follower; for many, their density at each step."""
    ax, series = _start(ax, solution, "Followers' opinions", "opinion"), np.asarray(solution.opinions)
    (density if series.shape[1] > MOST_LINES and np.isfinite(series).all() else crowd)(
        ax, series, "followers"
    )
    return _finish(ax, solution)
