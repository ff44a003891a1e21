"""What `stackjax solve` says of leaders who disagree. A camp is the leaders who share an aim."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stackjax.cli.playing import Playing
from stackjax.files.games.cases import Case
from stackjax.model.costs import nearest_aims, paid
from stackjax.model.game import Game
from stackjax.model.problem import opinion_bounds
from stackjax.model.results import Path

SHARED_COST = "the rivals' mean distance term plus all their effort, which none of them minimises"
_MOST_REPLAYS = 12  # camps for which the game is solved again


def _cost(game: Game, run: Path, members: np.ndarray) -> float:
    """The distance term that they share, and all their effort."""
    distance, effort, final = paid(game, run)
    first = members.argmax()
    return (
        float(distance[:, first].sum() + final[first] + effort[:, members].sum()) if run.converged else np.nan
    )


def _standing_still(game: Game, members: np.ndarray) -> Game:
    v0 = np.asarray(game.v0)
    low, high = map(np.asarray, opinion_bounds(game) or (v0 - np.inf, v0 + np.inf))
    still = np.clip(v0, low, high)
    return game.replace(
        leader_bounds=(np.where(members, still, low), np.where(members, still, high)), bracket=False
    )


def camps_of(playing: Playing, case: Case, run: Path) -> list[dict[str, Any]]:
    game, camps = case.game, []
    first, last = (nearest_aims(game, run.opinions[step]) for step in (0, -1))
    replaying = Playing(playing.args, playing.options | {"leader": "auto"})  # the recursion has no bounds
    for aim in last:
        members = np.asarray(game.aims) == aim
        still = (
            replaying.equilibrium(_standing_still(game, members))[0] if len(last) <= _MOST_REPLAYS else None
        )
        camps.append(
            {
                "aim": aim,
                "leaders": [name for name, member in zip(case.leader_ids, members, strict=True) if member],
                "cost": _cost(game, run, members),
                "cost_standing_still": np.nan if still is None else _cost(game, still, members),
                "nearest_at_first": int(first[aim].sum()),
                "nearest_at_the_end": int(last[aim].sum()),
            }
        )
    return camps


def camp_lines(camps: list[dict[str, Any]], followers: int) -> Iterator[str]:
    for camp in camps:
        names = ", ".join(camp["leaders"][:3]) + f" and {len(camp['leaders']) - 3} more" * (
            len(camp["leaders"]) > 3
        )
        yield f"camp           aims at {camp['aim']:g}: {names}"
        gain = camp["cost_standing_still"] - camp["cost"]
        verb = "gain" if gain >= 0 else "lose"
        against = f"; it {verb}s {abs(gain):.4g} by moving, against standing still while the others play"
        yield f"               pays {camp['cost']:.6g}" + against * bool(np.isfinite(gain))
        first, last = camp["nearest_at_first"], camp["nearest_at_the_end"]
        yield f"               followers nearest to its aim: {first:,} at first, and {last:,} at the end"
    first, last = (
        followers - sum(camp[f"nearest_at_{when}"] for camp in camps) for when in ("first", "the_end")
    )
    if camps and (first or last):
        yield f"midway         {first:,} followers at first, and {last:,} at the end"
