"""The paper's four figures."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from stackjax.model.costs import cost_still_to_pay, nearest_aims
from stackjax.model.game import Game
from stackjax.model.notes import fixed_sides
from stackjax.model.results import Path, Solution
from stackjax.plots.style import (
    BLUE,
    GREY,
    MOST_LINES,
    OPINION,
    PALETTE,
    aim_lines,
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


def _finish(ax: Axes, solution: Path, aims: Any) -> Axes:
    aim_lines(ax, aims)
    target_line(ax, float(solution.target))
    legend(ax)
    return ax


def leader_opinions(
    solution: Path, ax: Axes | None = None, *, ids: Sequence[str] | None = None, aims: Any = None
) -> Axes:
    """Each leader's opinion against its initial one; for many leaders, the change between the two.

    Args:
        solution: one run.
        ids: the leaders' names.
        aims: the game's aims, which are drawn as lines.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.leader_opinions(sj.solve(game), ids=["L", "R"])
    """
    played = np.asarray(solution.leader_opinions)
    moves = np.asarray(solution.controls)
    if played.shape[-1] > len(PALETTE):
        ax = _start(ax, solution, "Leaders' moves", "opinion − initial (opinion units)")
        crowd(ax, moves, "leaders")
        legend(ax)
        return ax
    ax = _start(ax, solution, "Leaders' opinions (thin lines: initial)", OPINION)
    for i, name in enumerate(range(played.shape[1]) if ids is None else ids):
        ax.plot(played[:, i], **line(i), label=f"leader {short(name)}")
        ax.axhline(played[0, i] - moves[0, i], color=PALETTE[i], linewidth=0.6, zorder=1)
    return _finish(ax, solution, aims)


def cost_to_go(solution: Solution, ax: Axes | None = None, *, lookahead: int | None = None) -> Axes:
    """The cost of the leaders' plan at each step. With no lookahead, it falls mostly as fewer steps remain.

    Args:
        solution: a result of `solve`.
        lookahead: the game's lookahead, if it has one, which the title then names.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.cost_to_go(sj.solve(game))
    """
    if not isinstance(solution, Solution):
        raise ValueError("only a result of solve has a cost-to-go")
    ax = _start(
        ax,
        solution,
        "Leaders' cost-to-go" + (f", over {lookahead} moves" if lookahead else ""),
        quantity("cost_to_go"),
    )
    ax.plot(np.asarray(solution.cost_to_go), color=BLUE, marker=".")
    ax.update_datalim([(0, 0)])  # so that the margin above a flat line is a share of its height
    ax.autoscale()
    ax.set_ylim(bottom=0)
    return ax


def openness(solution: Path, ax: Axes | None = None) -> Axes:
    """Each follower's openness; for many followers, its quantiles.

    Args:
        solution: one run.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.openness(sj.solve(game))
    """
    ax = _start(ax, solution, "Followers' openness", "openness y (share, 0 to 1)")
    crowd(ax, solution.openness, "followers")
    legend(ax)
    return ax


def opinions(solution: Path, ax: Axes | None = None, *, aims: Any = None) -> Axes:
    """A line for each follower; for many, their density at each step.

    Args:
        solution: one run.
        aims: the game's aims, which are drawn as lines.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.opinions(sj.solve(game))
    """
    ax = _start(ax, solution, "Followers' opinions", OPINION)
    series = np.asarray(solution.opinions)
    (density if series.shape[1] > MOST_LINES and np.isfinite(series).all() else crowd)(
        ax, series, "followers"
    )
    return _finish(ax, solution, aims)


def camps(game: Game, run: Path, ax: Axes | None = None) -> Axes:
    """Who wins whom: each follower's first and last opinion, marked by the aim that it ends nearest to.

    Args:
        game: one game, with aims.
        run: a run of it.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> rivals = game.replace(aims=[-0.8, 0.8])
        >>> ax = sj.plots.camps(rivals, sj.solve(rivals))
    """
    if game.aims is None:
        raise ValueError("camps needs a game with aims")
    reason = fixed_sides(game, run)
    title = (
        "Who ends nearest to which aim" if reason is None else textwrap.fill(reason.partition(". ")[0], 48)
    )
    ax = _start(ax, run, title[0].upper() + title[1:], f"final {OPINION}")
    first, last = np.asarray(run.opinions)[[0, -1]]
    ax.set_xlabel(f"initial {OPINION}")
    ax.xaxis.set_major_locator(AutoLocator())
    aims = np.atleast_1d(game.aims).tolist()
    sides = nearest_aims(game, last)

    def counted(followers: np.ndarray, label: str) -> str:
        return label if reason else f"{followers.sum():,} {label}"

    for aim, side in sides.items():
        style: dict[str, Any] = line(aims.index(aim)) | {"linestyle": "none", "alpha": 0.7}
        ax.plot(first[side], last[side], **style, label=counted(side, f"nearest to {aim:.3g}"))
    if (torn := ~np.any(list(sides.values()), 0)).any():
        ax.plot(first[torn], last[torn], "+", color=GREY, label=counted(torn, "undecided"))
    ax.axline((first.mean(),) * 2, slope=1, color=GREY, linewidth=0.6, zorder=1, label="no change")
    aim_lines(ax, game.aims)
    target_line(ax, float(game.target))
    legend(ax, 3)
    return ax


def remaining_cost(game: Game, run: Path, ax: Axes | None = None) -> Axes:
    """What the leaders go on to pay from each step, which any run has, though only `solve` has a plan's."""
    ax = _start(ax, run, "Leader cost still to be paid", quantity("leader_cost"))
    ax.plot(cost_still_to_pay(game, run), color=BLUE, marker=".")
    ax.set_ylim(bottom=0)
    return ax
