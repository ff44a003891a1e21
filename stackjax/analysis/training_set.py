"""The games that `train` learns on, and those that it holds out."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stackjax.model.batching import count_games, form_of, one_game, stack
from stackjax.model.game import Game
from stackjax.model.random_games import RandomGames, blank_game, key_from, traced_draw
from stackjax.model.sources import Seeded, Source, Traced, games_of

if TYPE_CHECKING:
    pass

_HELD_OUT = 0.2  # of a batch or a list
_MOST_MADE = 1024  # games to train on, from `from_seeds`


class Picks(NamedTuple):
    """The runs of one step: each one's place in a batch of games, and its seed."""

    places: Any
    seeds: Any

    @classmethod
    def of(cls, rng: np.random.Generator, places: np.ndarray) -> "Picks":
        return cls(places.astype(np.int32), rng.integers(2**32, size=(len(places), 2), dtype=np.uint32))


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingSet:
    """A policy must see each game at its own size, so the games are kept as a batch of each shape.

    A game is named by a row of (its batch, its place there). One game, or a family, is the only row.
    """

    family: Callable[[Array], Game] | None
    batches: list[Game | None]  # on the device
    examples: list[Game]  # the shapes of one game of each
    seen: np.ndarray
    unseen: np.ndarray

    @classmethod
    def of(
        cls, source: Source, runs: int, test_runs: int, seed: int, rng: np.random.Generator
    ) -> "TrainingSet":
        if isinstance(source, Traced):
            only = np.zeros((1, 2), int)
            if isinstance(origin := source.origin, Game):
                return cls(
                    family=None, batches=[jax.device_put(origin)], examples=[origin], seen=only, unseen=only
                )
            example = jax.eval_shape(lambda: traced_draw(origin, key_from(0)))
            return cls(family=origin, batches=[None], examples=[example], seen=only, unseen=only)
        batches = _batches_by_shape(games_of(source, min(runs, _MOST_MADE) + test_runs, seed))
        rows = np.array(
            [(number, place) for number, batch in enumerate(batches) for place in range(count_games(batch))]
        )
        if len(rows) < 2:
            raise ValueError(
                "a batch needs two games or more, since some are kept for the test; pass the game itself"
            )
        held_out = test_runs if isinstance(source, Seeded) else max(1, round(_HELD_OUT * len(rows)))
        unseen, seen = np.split(rows[rng.permutation(len(rows))], [held_out])
        examples = [one_game(batch, "train") for batch in batches]
        return cls(family=None, batches=jax.device_put(batches), examples=examples, seen=seen, unseen=unseen)

    @functools.cached_property
    def known_games(self) -> list[Game]:
        """The games whose values can be checked. A family is judged by its first game."""
        if self.family is None:
            return [batch for batch in self.batches if batch is not None]
        if type(self.family) is RandomGames:
            return [blank_game(self.family)]
        return [jax.jit(partial(traced_draw, self.family))(key_from(0))]

    def minibatch(self, rng: np.random.Generator, count: int) -> tuple[Game | None, Picks]:
        """Runs of one shape, which is chosen in proportion to its games, so that the gradient is unbiased."""
        number = rng.choice(self.seen[:, 0]) if len(self.batches) > 1 else 0
        places = self.seen[self.seen[:, 0] == number, 1]
        return self.batches[number], Picks.of(rng, rng.choice(places, count, replace=count > len(places)))

    def tests(
        self, rng: np.random.Generator, count: int
    ) -> tuple[list[tuple[Game | None, Picks]], np.ndarray]:
        """The runs of each shape; and each run's draw, which runs of one game of a batch share."""
        chosen = np.resize(np.arange(len(self.unseen)), count)
        chosen = chosen[np.argsort(self.unseen[chosen, 0], kind="stable")]
        numbers, places = self.unseen[chosen].T
        tests = [
            (self.batches[number], Picks.of(rng, places[numbers == number])) for number in np.unique(numbers)
        ]
        is_one_source = self.seen is self.unseen
        return tests, np.arange(count) if is_one_source else chosen


def _batches_by_shape(games: Game | list[Game]) -> list[Game]:
    if isinstance(games, Game):
        return [games]
    by_form = collections.defaultdict(list)
    for game in games:
        by_form[repr(form_of(game))].append(game)
    return [stack(each) for each in by_form.values()]
