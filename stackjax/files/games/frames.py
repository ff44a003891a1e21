"""Results as tidy tables, under the user's ids. They are known by their fields, as they are made above."""

from typing import Any

import numpy as np
import pandas as pd

from stackjax.model.game import Game
from stackjax.model.results import Path, Solution


def tidy(result: Any, followers: list[str], leaders: list[str]) -> pd.DataFrame:
    agents = pd.DataFrame(
        {"id": followers + leaders, "role": ["follower"] * len(followers) + ["leader"] * len(leaders)}
    )
    following = agents[: len(followers)]
    leading = agents[len(followers) :]
    if isinstance(result, Path):
        parts = [
            _over_steps(following, opinion=result.opinions, openness=result.openness),
            _over_steps(leading, opinion=result.leader_opinions, move=result.controls),
        ]
        return pd.concat(parts[: 1 + bool(leaders)], ignore_index=True).reindex(
            columns=["id", "role", "step", "opinion", "openness", "move"]
        )
    if hasattr(result, "after") and result.what == "weights":
        return _ties(result, np.array(followers + leaders, object), len(followers))
    if hasattr(result, "after"):
        who = leading if result.what == "v0" else following
        return _beside(who, before=result.before, after=result.after, change=result.after - result.before)
    for field, name, who in (
        ("opinions", "opinion", following),
        ("power", "power", agents),
        ("agents", "derivative", agents),
    ):
        if hasattr(result, field):
            return _beside(who, **{name: getattr(result, field)})
    raise ValueError(
        "to_frame takes a run, a steady state, social power, a sensitivity or an intervention; "
        f"got {type(result).__name__}"
    )


def mismatch(result: Any, game: Game) -> str | None:
    """What shows that a result of the right size came from another game."""
    if isinstance(result, Path):
        ours = np.r_[game.x0, game.v0]
        theirs = np.r_[result.opinions[0], result.leader_opinions[0] - result.controls[0]]
        size = np.nanmax(np.abs(np.r_[ours, result.leader_opinions[0]]))
        if (np.abs(theirs - ours) > 1e-6 * size).any():
            return "initial opinions"
        if not isinstance(result, Solution):  # a world can move opinions in any way
            return None
        moved = result.openness[0] * (_heard(game, game.x0, result.leader_opinions[0]) - game.x0)
        return "ties" if (np.abs(game.x0 + moved - result.opinions[1]) > 1e-4 * size).any() else None
    if hasattr(result, "opinions"):  # at rest, each lies between its first opinion and what it hears
        ends = np.sort([game.x0, _heard(game, result.opinions, game.v0)], 0)
        beyond = np.abs(np.clip(result.opinions, *ends) - result.opinions)
        return "ties or initial opinions" if (beyond > 1e-3 * np.abs(ends).max()).any() else None
    if hasattr(result, "after"):
        held = [name for name in ("x0", "v0") if name != result.what]
        if any(not np.array_equal(getattr(result.game, name), getattr(game, name)) for name in held):
            return "initial opinions"
        result = result.game.network
    if not hasattr(result, "listeners"):
        return None
    ours, theirs = (
        np.asarray(each.listeners) * np.int64(2**32) + np.asarray(each.speakers)
        for each in (game.network, result)
    )
    return None if np.isin(theirs, ours).all() else "ties"


def _heard(game: Game, followers: Any, leaders: Any) -> np.ndarray:
    """Each follower's mean of those it listens to at the first step; or with none, its own opinion."""
    network = game.network
    size = game.n_regular
    weights = np.asarray(network.weights, float).reshape(-1, len(network.listeners))[0]
    said = np.r_[followers, leaders].take(network.speakers, mode="clip")
    sums, totals = (
        np.bincount(network.listeners, each, size)[:size] for each in (weights * said, abs(weights))
    )
    return np.divide(sums, totals, out=np.array(followers, float), where=totals > 0)


def _check(shape: tuple[int, ...], expected: int, rank: int) -> None:
    if len(shape) > rank:
        raise ValueError("this is a batch; pick one result with jax.tree.map(lambda leaf: leaf[i], results)")
    if shape[-1] != expected:
        raise ValueError(
            f"this result has {shape[-1]:,} values where the case has {expected:,} agents; "
            "it is another game's"
        )


def _beside(agents: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    _check(np.shape(next(iter(columns.values()))), len(agents), 1)
    return agents.assign(**{name: np.asarray(values) for name, values in columns.items()}).reset_index(
        drop=True
    )


def _over_steps(agents: pd.DataFrame, **series: Any) -> pd.DataFrame:
    """A row for each agent and step. The first series is the longest, and the others end in NaN."""
    shape = np.shape(next(iter(series.values())))
    _check(shape, len(agents), 2)
    padded = {
        name: np.pad(np.asarray(values), ((0, shape[0] - len(values)), (0, 0)), constant_values=np.nan)
        for name, values in series.items()
    }
    rows = agents.loc[agents.index.repeat(shape[0])]
    return rows.assign(
        step=np.tile(np.arange(shape[0]), len(agents)),
        **{name: each.T.ravel() for name, each in padded.items()},
    )


def _ties(change: Any, ids: np.ndarray, size: int) -> pd.DataFrame:
    network = change.game.network
    _check((network.n_regular + network.n_leaders,), len(ids), 1)
    listeners = np.asarray(network.listeners)
    speakers = np.asarray(network.speakers)
    before, after = np.atleast_2d(change.before, change.after)
    step, tie = np.nonzero(np.broadcast_to(listeners < size, before.shape))
    columns = {"listener": ids[listeners[tie]], "speaker": ids[speakers[tie]]} | (
        {"step": step} if network.n_steps else {}
    )
    return pd.DataFrame(
        columns
        | {"before": before[step, tie], "after": after[step, tie], "change": (after - before)[step, tie]}
    )
