"""Observed waves, with the followers of all groups side by side."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from stackjax._caller import outside_stackjax
from stackjax.model.game import Game
from stackjax.numerics.inputs import as_real, whole_number


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    observed: np.ndarray  # (waves, followers), with NaN for gaps
    leader_opinions: np.ndarray  # (waves, leaders), with none
    given: np.ndarray  # the initial opinions of those who never answered
    sizes: np.ndarray  # followers in each group
    n_fitted: int
    noisy: bool = False  # whether the first wave is scored too

    @functools.cached_property
    def groups(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @functools.cached_property
    def scored(self) -> np.ndarray:
        scored = ~np.isnan(self.observed)
        scored[0] = scored[0] & self.noisy
        scored[self.n_fitted :] = False
        return scored

    @functools.cached_property
    def unknown(self) -> np.ndarray:
        """Whose initial opinion is estimated. Someone who never answered gives too little to go on."""
        return self.scored.any(0) & (self.noisy | np.isnan(self.observed[0]))

    @functools.cached_property
    def first(self) -> np.ndarray:
        """The initial opinions if nobody changes, which is where a search for them starts."""
        means = np.sum(self.observed, 0, where=self.scored) / np.maximum(self.scored.sum(0), 1)
        return np.where(
            self.unknown, means, np.where(np.isnan(self.observed[0]), self.given, self.observed[0])
        )

    @functools.cached_property
    def unit(self) -> float:
        """The range of the answers, by which tolerances are made dimensionless."""
        return float(np.nanmax(self.observed) - np.nanmin(self.observed)) or 1.0

    @property
    def degrees_of_freedom(self) -> int:
        """The scored answers, less the initial opinions that were estimated from them."""
        return int(self.scored.sum() - self.unknown.sum())

    def residuals(self, predicted: np.ndarray) -> np.ndarray:
        """The predictions minus the answers, with 0 where no answer is scored."""
        return np.where(self.scored, predicted - self.observed, 0)

    def rmse(self, predicted: np.ndarray) -> float:
        return float(np.sqrt(np.sum(self.residuals(predicted) ** 2) / self.degrees_of_freedom))

    def held_out_rmse(self, predicted: np.ndarray) -> float:
        return float(np.sqrt(np.nanmean((predicted - self.observed)[self.n_fitted :] ** 2)))

    def shuffled(self, rng: np.random.Generator) -> "Panel":
        """Each person moves to another node of their own group, with all their waves."""
        order = np.argsort(self.groups + rng.random(len(self.groups)) / 2)
        return dataclasses.replace(self, observed=self.observed[:, order], given=self.given[order])

    def by_group(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self.sizes)[:-1], -1)


def panel_of(games: Sequence[Game], waves: Sequence[Any], hold_out: int) -> Panel:
    tables = [
        _checked(game, each, f" of group {g}" if len(games) > 1 else "")
        for g, (game, each) in enumerate(zip(games, waves, strict=True))
    ]
    count = max(map(len, tables))
    tables = [np.pad(table, ((0, count - len(table)), (0, 0)), constant_values=np.nan) for table in tables]
    observed = np.hstack([table[:, : game.n_regular] for game, table in zip(games, tables, strict=True)])
    leader_opinions = np.hstack(
        [table[:, game.n_regular :] for game, table in zip(games, tables, strict=True)]
    )
    unheard = np.isnan(leader_opinions)
    earliest = leader_opinions[unheard.argmin(0), np.arange(leader_opinions.shape[1])]
    last = np.where(unheard.all(0), np.concatenate([np.asarray(game.v0, float) for game in games]), earliest)
    for wave in leader_opinions:
        wave[:] = last = np.where(np.isnan(wave), last, wave)
    if gaps := np.count_nonzero(unheard[:-1] & ~unheard.all(0)):
        message = f"a leader's missing answer is filled with its previous one, or else its earliest: {gaps:,}"
        warnings.warn(message, stacklevel=outside_stackjax())
    n_fitted = count - whole_number("hold_out", hold_out, 0)
    if hold_out and np.isnan(observed[max(n_fitted, 0) :]).all():
        raise ValueError(f"nothing was observed from wave {n_fitted + 1} on, so there is nothing to hold out")
    given = np.concatenate(
        [_stand_in(game, table[: max(n_fitted, 1)]) for game, table in zip(games, tables, strict=True)]
    )
    panel = Panel(
        observed=observed,
        leader_opinions=leader_opinions,
        given=given,
        sizes=np.array([game.n_regular for game in games]),
        n_fitted=max(n_fitted, 1),
    )
    if unseen := np.count_nonzero(np.isnan(observed[: panel.n_fitted]).all(0)):
        message = f"followers who are in no fitted wave start from their group's mean: {unseen:,}"
        warnings.warn(message, stacklevel=outside_stackjax())
    return panel


def _stand_in(game: Game, waves: np.ndarray) -> np.ndarray:
    """An initial opinion for followers who never answered: the mean of the others' earliest answers."""
    own = waves[:, : game.n_regular]
    earliest = own[np.isnan(own).argmin(0), np.arange(game.n_regular)]
    return np.full(game.n_regular, np.mean(game.x0) if np.isnan(own).all() else np.nanmean(earliest))


def _checked(game: Game, waves: Any, whose: str) -> np.ndarray:
    """One group's waves, checked, and padded with a column for each leader."""
    masks = np.ma.asarray(waves).mask if isinstance(waves, np.ndarray | list | tuple) else False
    waves = np.where(masks, np.nan, np.asarray(as_real("observed", waves), float))
    size = game.n_regular
    agents = game.n_regular + game.n_leaders
    if waves.ndim != 2 or waves.shape[1] not in (size, agents):
        raise ValueError(
            f"observed{whose} has shape {waves.shape}; it must be (waves, {size}), as case.observed gives"
            + (f", or with the leaders last, (waves, {agents})" if agents > size else "")
        )
    if np.isinf(waves).any():
        wave, agent = np.argwhere(np.isinf(waves))[0]
        raise ValueError(
            f"observed{whose} is infinite for agent {agent} in wave {wave + 1}; mark a missing answer "
            "with NaN"
        )
    return np.pad(waves, ((0, 0), (0, agents - waves.shape[1])), constant_values=np.nan)
