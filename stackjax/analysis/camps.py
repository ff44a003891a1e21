"""What each camp pays and wins. A camp is the leaders who share an aim."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from stackjax.model.costs import camp_cost, nearest_aims
from stackjax.model.game import Game
from stackjax.model.problem import opinion_bounds
from stackjax.model.results import Path
from stackjax.simulation.baselines import Baselines

_MOST_REPLAYS = 12  # camps for which the game is solved again


class Camp(NamedTuple):
    aim: float
    members: Bool[np.ndarray, " leaders"]
    cost: float
    cost_standing_still: float  # while the others play
    nearest_at_first: int  # followers who are nearer to its aim than to any other
    nearest_at_the_end: int


def camps_of(baselines: Baselines, game: Game, run: Path) -> list[Camp]:
    at_first = nearest_aims(game, run.opinions[0])
    at_the_end = nearest_aims(game, run.opinions[-1])
    # Standing still is a bound, which the backward recursion cannot honour.
    replaying = dataclasses.replace(baselines, options={**baselines.options, "leader": "auto"})

    def cost_standing_still(members: Bool[np.ndarray, " leaders"]) -> float:
        if len(at_the_end) > _MOST_REPLAYS:
            return np.nan
        still, _ = jax.device_get(replaying.equilibrium(_standing_still(game, members)))
        return _cost_if_converged(game, still, members)

    def camp(aim: float) -> Camp:
        members = np.asarray(game.aims) == aim
        return Camp(
            aim=aim,
            members=members,
            cost=_cost_if_converged(game, run, members),
            cost_standing_still=cost_standing_still(members),
            nearest_at_first=int(at_first[aim].sum()),
            nearest_at_the_end=int(at_the_end[aim].sum()),
        )

    return [camp(aim) for aim in at_the_end]


def _cost_if_converged(game: Game, run: Path, members: Bool[np.ndarray, " leaders"]) -> float:
    return float(camp_cost(game, run, [int(members.argmax())])) if run.converged else np.nan


def _standing_still(game: Game, members: Bool[np.ndarray, " leaders"]) -> Game:
    v0 = np.asarray(game.v0)
    low, high = map(np.asarray, opinion_bounds(game) or (v0 - np.inf, v0 + np.inf))
    still = np.clip(v0, low, high)
    return game.replace(
        leader_bounds=(np.where(members, still, low), np.where(members, still, high)), bracket=False
    )
