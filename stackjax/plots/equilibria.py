"""The fixed-point residual of one step, whose zeros are its equilibria."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from stackjax.model.game import Game
from stackjax.model.results import Path
from stackjax.numerics.inputs import whole_number
from stackjax.plots.style import BLUE, ORANGE, axes, legend, short, zero_line
from stackjax.solvers.equilibria import Equilibria, fixed_point_residuals

_POINTS = {1: 400, 2: 60}  # along each leader's axis


def gap(
    game: Game,
    solution: Path,
    found: Equilibria,
    step: int = 0,
    ax: Axes | None = None,
    *,
    ids: Sequence[str] | None = None,
) -> Axes:
    """The fixed-point residual response(u) - u at one step, and its roots, for one or two leaders.

    Args:
        game, solution: as they were given to `equilibria`.
        found: the result of `equilibria`.
        step: which to draw, counting from 0.
        ax: the matplotlib axes to draw on. By default a new figure is made.
        ids: the leaders' names.

    Returns:
        The axes.

    Examples:
        >>> solution = sj.solve(game)
        >>> ax = sj.plots.gap(game, solution, sj.equilibria(game, solution))
    """
    if game.n_leaders not in _POINTS:
        raise ValueError(
            "the fixed-point residual can be drawn for one or two leaders, and this game has "
            f"{game.n_leaders}"
        )
    if whole_number("step", step, 0) >= game.horizon:
        raise ValueError(f"step is {step}, but the game has steps 0 to {game.horizon - 1}")
    roots = np.asarray(found.controls)[step]
    played = np.asarray(solution.controls)[step]
    roots = roots[~np.isnan(roots).any(1)]
    count = int(np.asarray(found.count)[step])
    shown = np.vstack([roots, played])
    margin = 0.3 * (
        np.ptp(shown, axis=0).max() or np.abs(shown).max() or np.ptp(np.r_[game.x0, game.v0]) or 1
    )
    along = np.linspace(shown.min(0) - margin, shown.max(0) + margin, _POINTS[game.n_leaders]).T
    moves = np.stack(np.meshgrid(*along), -1).reshape(-1, game.n_leaders)
    values = np.asarray(fixed_point_residuals(game, solution, step, moves))
    title = f"Step {step}: {count} {'equilibrium' if count == 1 else 'equilibria'} found"
    if game.n_leaders == 1:
        ax = axes(ax, title, "move u (opinion units)", "response(u) − u (opinion units)")
        ax.plot(moves, values, color=BLUE)
        zero_line(ax)
        roots = np.c_[roots, 0 * roots]
        played = np.r_[played, 0]
    else:
        first, second = (
            f"move of leader {short(name)} (opinion units)" for name in ((0, 1) if ids is None else ids)
        )
        ax = axes(ax, title, first, second)
        sizes = np.abs(values).max(1).reshape(len(along[0]), -1)
        scale = LogNorm(max(np.nanmin(sizes), 1e-3 * np.nanmax(sizes)), np.nanmax(sizes), clip=True)
        mesh = ax.pcolormesh(*along, sizes, norm=scale, cmap="cividis", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="largest |response(u) − u| (opinion units)")
    ax.plot(*roots.T, "o", color="white", markeredgecolor="black", label="equilibrium")
    ax.plot(*played, "s", color=ORANGE, fillstyle="none", markersize=11, markeredgewidth=1.5, label="played")
    legend(ax)
    return ax
