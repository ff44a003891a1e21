"""The paper's four figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from stackjax.model.game import Game
from stackjax.model.results import Path, Solution, cost_still_to_pay
from stackjax.plots.style import (
    BLUE,
    MOST_LINES,
    OPINION,
    PALETTE,
    axes,
    crowd,
    density,
    legend,
    line,
    quantity,
    short,
    target_line,
)


def _start(ax: Axes | None, solution: Path, title: str, ylabel: str) -> Axes:
    if np.ndim(solution.converged):
        raise ValueError("this is a batch; pick one run with jax.tree.map(lambda leaf: leaf[i], solutions)")
    return axes(ax, title if solution.converged else f"{title} (NOT CONVERGED)", "step k", ylabel)


def _finish(ax: Axes, solution: Path) -> Axes:
    target_line(ax, float(solution.target))
    legend(ax)
    return ax


def leader_opinions(solution: Path, ax: Axes | None = None, *, ids: Sequence[str] | None = None) -> Axes:
    """Each leader's opinion against its initial one; for many leaders, the change between the two.

    Args:
        solution: one run.
        ids: the leaders' names.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sj.plots.leader_opinions(sj.solve(game), ids=["L", "R"])
    """
    played, moves = np.asarray(solution.leader_opinions), np.asarray(solution.controls)
    if played.shape[-1] > len(PALETTE):
        ax = _start(ax, solution, "Leaders' moves", "opinion − initial (opinion units)")
        crowd(ax, moves, "leaders")
        legend(ax)
        return ax
    ax = _start(ax, solution, "Leaders' opinions (thin lines: initial)", OPINION)
    for i, name in enumerate(range(1, played.shape[1] + 1) if ids is None else ids):
        ax.plot(played[:, i], **line(i), label=f"leader {short(name)}")
        ax.axhline(played[0, i] - moves[0, i], color=PALETTE[i], linewidth=0.6, zorder=1)
    return _finish(ax, solution)


def cost_to_go(solution: Solution, ax: Axes | None = None, *, lookahead: int | None = None) -> Axes:
    """The cost of the leaders' plan at each step. With no lookahead, it falls mostly as fewer steps remain.

    Args:
        solution: a result of `solve`.
        lookahead: the game's, if it has one, for the title.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sj.plots.cost_to_go(sj.solve(game))
    """
    if not isinstance(solution, Solution):
        raise ValueError("only a result of solve has a cost-to-go")
    ax = _start(
        ax,
        solution,
        "Leaders' cost-to-go" + f", over {lookahead} moves" * bool(lookahead),
        quantity("cost_to_go"),
    )
    ax.plot(np.asarray(solution.cost_to_go), color=BLUE, marker=".")
    ax.set_ylim(bottom=0)
    return ax


def openness(solution: Path, ax: Axes | None = None) -> Axes:
    """Each follower's openness; for many followers, its quantiles.

    Args:
        solution: one run.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sj.plots.openness(sj.solve(game))
    """
    ax = _start(ax, solution, "Followers' openness", "openness y (share, 0 to 1)")
    crowd(ax, solution.openness, "followers")
    legend(ax)
    return ax


def opinions(solution: Path, ax: Axes | None = None) -> Axes:
    """A line for each follower; for many, their density at each step.

    Args:
        solution: one run.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sj.plots.opinions(sj.solve(game))
    """
    ax, series = _start(ax, solution, "Followers' opinions", OPINION), np.asarray(solution.opinions)
    (density if series.shape[1] > MOST_LINES and np.isfinite(series).all() else crowd)(
        ax, series, "followers"
    )
    return _finish(ax, solution)


def remaining_cost(game: Game, run: Path, ax: Axes | None = None) -> Axes:
    """What the leaders go on to pay from each step, which any run has, though only `solve` has a plan's."""
    ax = _start(ax, run, "Leader cost still to be paid", quantity("leader_cost"))
    ax.plot(cost_still_to_pay(game, run), color=BLUE, marker=".")
    ax.set_ylim(bottom=0)
    return ax
