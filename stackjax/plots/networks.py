"""A picture of the network, before and after."""

from collections.abc import Sequence
from string import ascii_uppercase
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.sparse
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from stackjax.model.game import Game, require_single
from stackjax.plots.style import DASHES, GREY, OPINION, PALETTE, axes, literal, short

if TYPE_CHECKING:
    from stackjax.analysis.intervene import Intervention

_MOST_AGENTS = 1500
_MOST_TIES = 20_000
_MOST_CHANGES = 60
_MOST_NAMES = 8
_MOST_NAMED_FOLLOWERS = 20
# Points: a mark for no change, and for the largest.
_THINNEST = 0.4
_THICKEST = 2.8
_APART = 2.3  # the two pictures' centres; each has radius 1
_MORE = PALETTE[1]
_LESS = "#7B3294"


def network(
    game: Game,
    after: Any = None,
    ax: Axes | None = None,
    *,
    ids: Sequence[str] | None = None,
    recruits: Sequence[int] = (),
    changed: "Intervention | None" = None,
    positions: Any = None,
    before: Any = None,
) -> Axes:
    """The agents coloured by opinion, before and after. Of over 1,500, only the best connected are drawn.

    Args:
        game: one game.
        ax: the matplotlib axes to draw on. By default a new figure is made.
        after: a run, a steady state, or the followers' opinions.
        ids: the followers' names, then the leaders'.
        recruits: the indices of agents to highlight.
        changed: a result of `intervene`. Its largest changes are marked, with thicker marks for larger ones.
        positions: (N + m, 2), in place of a spring layout.
        before: what to show in place of the initial opinions, in any of the forms of `after`.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.network(game, sj.solve(game))
    """
    require_single(game, "plots.network")
    size = game.n_regular
    game = jax.device_get(game)
    first = np.r_[game.x0, game.v0]
    if changed is not None and changed.what in ("x0", "v0"):
        first = np.r_[changed.before, game.v0] if changed.what == "x0" else np.r_[game.x0, changed.before]
    titles = (
        ("initial opinions", "outcome")
        if before is None
        else ("outcome before the change", "outcome after it")
    )
    first = first if before is None else _final(game, before, first[size:])
    pictures = {titles[0]: first} | ({} if after is None else {titles[1]: _final(game, after, game.v0)})
    changes = changed.top_changes(_MOST_CHANGES) if changed else []
    picked = [row[end] for row in changes for end in ("id", "listener", "speaker") if end in row]
    shown, place = _arrange(game, [*range(size, len(first)), *recruits, *picked], positions)

    count = (
        f"{len(first):,} agents" if len(shown) == len(first) else f"{len(shown):,} of {len(first):,} agents"
    )
    count += f"; the {_MOST_CHANGES} largest changes are marked" if len(changes) == _MOST_CHANGES else ""
    count += "\nthicker marks are larger changes" if len(changes) > 1 else ""
    ax = axes(
        ax,
        count
        + (
            " (NOT CONVERGED)"
            if not all(getattr(each, "converged", True) for each in (before, after))
            else ""
        ),
        "",
    )
    # A leader who goes far out would wash out everyone else's colour.
    spanned = np.r_[game.v0, first[:size], list(pictures.values())[-1][:size]]
    spanned = np.append(spanned, [] if game.aims is None else game.aims)
    low = np.nanmin(spanned)
    high = np.nanmax(spanned)
    norm = Normalize(low, high)
    area = float(np.clip(5000 / len(shown), 5, 120))
    groups = {
        "": (shown[shown < size], "o", area),
        "leader": (np.setdiff1d(np.arange(size, len(first)), recruits), "s", 40 + area),
        "recruit": (np.array(recruits, int), "*", 170 + 2 * area),
    }
    for number, (title, opinions) in enumerate(pictures.items()):
        xy = place + np.array([number * _APART, 0])
        is_earlier = changed is not None and changed.what == "weights" and number < len(pictures) - 1
        ties = _ties(game, changed.before if changed and is_earlier else game.network.weights)
        ties = ties[np.isin(ties, shown).all(1)]
        ties = ties[:: 1 + len(ties) // _MOST_TIES]
        faint = float(np.clip(8 / np.sqrt(len(ties) + 1), 0.04, 0.5))
        ax.add_collection(LineCollection(list(xy[ties]), colors=GREY, linewidths=0.5, alpha=faint, zorder=1))
        for name, (agents, marker, size_of) in groups.items():
            if len(agents):
                style: dict[str, Any] = {
                    "cmap": "cividis",
                    "norm": norm,
                    "edgecolors": "black",
                    "marker": marker,
                }
                style |= {"linewidths": 0.9 if name else 0.15, "zorder": 4 if name else 2}
                dots = ax.scatter(xy[agents, 0], xy[agents, 1], size_of, opinions[agents], **style)
        ax.text(number * _APART, -1.1, title, ha="center", va="top")
    marks = _pick_out(ax, xy, changes, area)
    ax.set(aspect="equal", ylim=(-1.3, 1.1))
    ax.set_axis_off()
    scale = ax.figure.colorbar(dots, ax=ax, label=OPINION, shrink=0.6)
    if steered := hasattr(after, "target") and low <= game.target <= high:
        scale.ax.plot(0, float(game.target), ">", color="black", clip_on=False)
    aims = np.unique([] if game.aims is None else game.aims).tolist()
    for aim in aims:
        scale.ax.plot(1, aim, "<", color=_LESS, clip_on=False)
    keys: list[Any] = [
        Line2D([], [], color="black", marker=marker, fillstyle="none", linestyle="none", label=name)
        for name, (agents, marker, _) in groups.items()
        if name and len(agents)
    ]
    keys += (
        [Line2D([], [], color="black", marker=">", linestyle="none", label="target, on the scale")]
        if steered
        else []
    )
    keys += (
        [Line2D([], [], color=_LESS, marker="<", linestyle="none", label="aim, on the scale")] if aims else []
    )
    if ids is not None and size <= _MOST_NAMED_FOLLOWERS:
        aside: dict[str, Any] = {
            "xytext": (6, 6),
            "textcoords": "offset points",
            "size": "x-small",
            "zorder": 5,
        }
        literal([ax.annotate(short(ids[i]), place[i], **aside) for i in range(size)])
    if ids is not None and game.n_leaders <= _MOST_NAMES:
        keys += _tag(ax, xy[size:], ids[size:])
    if keys := keys + marks:
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
        literal(ax.legend(handles=keys, ncols=3, frameon=False, fontsize="small", **below).get_texts())
    return ax


def _tag(ax: Axes, places: np.ndarray, names: Sequence[Any]) -> list[Line2D]:
    """Mark these places, and return their keys. The marks are letters, as ids are often numbers."""
    box = {"boxstyle": "circle,pad=0.1", "facecolor": "white", "linewidth": 0.3}
    style: dict[str, Any] = {"size": "x-small", "ha": "center", "va": "center", "zorder": 5, "bbox": box}
    keys = []
    for number, (letter, place, name) in enumerate(zip(ascii_uppercase, places, names, strict=False), 1):
        offset = (9 * np.cos(2.4 * number), 9 * np.sin(2.4 * number))  # neighbours' tags go different ways
        ax.annotate(letter, place, offset, textcoords="offset points", **style)
        marker = rf"$\mathrm{{{letter}}}$"
        keys.append(Line2D([], [], color="black", marker=marker, mew=0, ls="none", label=f" {short(name)}"))
    return keys


def _final(game: Game, after: Any, v0: Any) -> np.ndarray:
    opinions = np.asarray(getattr(after, "opinions", after))
    opinions = opinions[-1] if opinions.ndim == 2 else opinions
    if opinions.shape != game.x0.shape:
        raise ValueError(
            f"after has opinions of shape {opinions.shape}; this game has {game.n_regular} followers"
        )
    return np.r_[opinions, after.leader_opinions[-1] if hasattr(after, "leader_opinions") else v0]


def _pick_out(ax: Axes, xy: np.ndarray, changes: list[dict[str, Any]], area: float) -> list[Line2D]:
    """Mark the changed agents or ties, and return their keys."""
    largest = max((abs(row["after"] - row["before"]) for row in changes), default=1)
    keys = []
    for grew, colour, dash in ((True, _MORE, DASHES[0]), (False, _LESS, DASHES[5])):
        if not (rows := [row for row in changes if (row["after"] > row["before"]) == grew]):
            continue
        sizes = [abs(row["after"] - row["before"]) for row in rows]
        label = "raised" if grew else "lowered"
        widths = np.interp(sizes, (0, largest), (_THINNEST, _THICKEST))
        style: dict[str, Any] = {"edgecolors": colour, "linestyles": [dash], "linewidths": widths}
        if "id" in rows[0]:
            x, y = xy[[row["id"] for row in rows]].T
            ax.scatter(x, y, s=60 + 2 * area, facecolors="none", zorder=5, **style)
        else:
            lines = [xy[[row["listener"], row["speaker"]]] for row in rows]
            label = f"tie {label}" if any(row["before"] for row in rows) else "tie added"
            ax.add_collection(LineCollection(lines, zorder=3, **style))
        marker = "o" if "id" in rows[0] else ""
        keys.append(Line2D([], [], color=colour, ls=dash, marker=marker, mfc="white", label=label))
    return keys


def _ties(game: Game, weights: Any) -> np.ndarray:
    """The pairs of agents who are tied under these weights, either way."""
    net = game.network
    used = (net.listeners < game.n_regular) & np.atleast_2d(weights).any(0) & (net.listeners != net.speakers)
    return np.unique(np.sort(np.c_[net.listeners, net.speakers][used], 1), axis=0)


def _arrange(game: Game, wanted: list[int], positions: Any) -> tuple[np.ndarray, np.ndarray]:
    """The agents to draw, and every agent's place."""
    total = game.n_regular + game.n_leaders
    ties = _ties(game, game.network.weights)
    rank = np.bincount(ties.ravel(), minlength=total).astype(float)
    rank[wanted] = np.inf
    shown = np.sort(np.argsort(-rank, kind="stable")[: max(_MOST_AGENTS, len(set(wanted)))])
    ties = ties[np.isin(ties, shown).all(1)]
    place = np.zeros((total, 2))
    if positions is None:
        place[shown] = _springs(len(shown), np.searchsorted(shown, ties))
    elif np.shape(positions) != place.shape:
        raise ValueError(f"positions has shape {np.shape(positions)}; it must be {place.shape}")
    else:
        place = np.asarray(positions) - np.mean(positions, 0)
        place /= np.abs(place).max() or 1
    return shown, place


def _springs(count: int, ties: np.ndarray) -> np.ndarray:
    """The largest component fills a disc, and everyone else stands round it."""
    import networkx as nx  # slow to import

    matrix = scipy.sparse.coo_array((np.ones(len(ties)), tuple(ties.T)), shape=(count, count))
    graph = nx.from_scipy_sparse_array(matrix)
    core, *others = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    layout = nx.spring_layout(graph.subgraph(core), seed=0, iterations=50 if len(core) < 500 else 25)
    inner = np.array([layout[agent] for agent in core])
    inner -= np.median(inner, 0)
    inner = inner @ np.linalg.eigh(inner.T @ inner)[1]  # the long way up, as the pictures stand side by side
    # Springs throw the fringe far out, which would shrink everyone else to a dot.
    radii = np.hypot(*inner.T) + 1e-12
    even = np.sqrt((np.argsort(np.argsort(radii)) + 0.5) / len(core))
    place = np.zeros((count, 2))
    outer = [agent for group in others for agent in group]
    place[core] = inner * ((0.9 if outer else 1) * even / radii)[:, None]
    angles = np.linspace(0, 2 * np.pi, len(outer), endpoint=False)
    place[outer] = np.c_[np.cos(angles), np.sin(angles)]
    return place
