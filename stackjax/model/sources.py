"""Where games come from: one game, a batch, a list, a family, or a function of a seed.

`Study`, `tune` and `train` take all five through `source_of`.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, UInt32

from stackjax._caller import outside_stackjax
from stackjax.model.batching import count_games, join, one_game, split
from stackjax.model.game import Game
from stackjax.model.padding import by_kind
from stackjax.model.random_games import RandomGames, blank_game, key_from, random_stream, traced_draw
from stackjax.numerics import threefry
from stackjax.runtime.compiling import run_program
from stackjax.runtime.meshes import unplaced


@dataclasses.dataclass(frozen=True)
class Traced:
    """Games that a program draws from a key; or one game for all."""

    origin: Game | Callable[..., Game]

    def examples(self, seed: int) -> list[Game]:
        """A game of each kind that is known to come."""
        if type(self.origin) is RandomGames:
            return [blank_game(self.origin)]
        return [self.origin if isinstance(self.origin, Game) else traced_draw(self.origin, key_from(seed))]

    def ignores_its_key(self) -> bool:
        """Whether a function gives one game for every key, which `vmap` then need not map."""
        if isinstance(origin := self.origin, Game | RandomGames):
            return False
        try:
            jax.eval_shape(lambda: jax.vmap(origin, out_axes=None)(jax.random.split(key_from(0))))
        except ValueError:
            return False
        return True


@dataclasses.dataclass(frozen=True, eq=False)
class Listed:
    games: list[Game]
    names: list[str] | None

    @property
    def count(self) -> int:
        return len(self.games)

    def examples(self, seed: int) -> list[Game]:
        return [
            max((self.games[i] for i in group), key=lambda game: game.n_regular) for group in self._groups
        ]

    @functools.cached_property
    def _groups(self) -> list[list[int]]:
        return by_kind(self.games, "Study")

    def game(self, seed: int, draw: int) -> Game:
        return self.games[draw]

    def label(self, seed: int, draw: int) -> dict[str, Any]:
        """What tells this draw from the others, as a study's columns."""
        return {} if self.names is None else {"name": self.names[draw]}


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """A batch of games from `stack` or `vary`, as a source."""

    games: Game

    @property
    def count(self) -> int:
        return count_games(self.games)

    def examples(self, seed: int) -> list[Game]:
        return [self.game(seed, 0)]

    @functools.cached_property
    def _parts(self) -> tuple[Game, Game]:
        return jax.device_get(split(self.games))

    def game(self, seed: int, draw: int) -> Game:
        own, common = self._parts
        return join(jax.tree.map(lambda leaf: leaf[draw, ...], own), common)

    def label(self, seed: int, draw: int) -> dict[str, Any]:
        return {}


@dataclasses.dataclass(frozen=True, eq=False)
class Seeded:
    make: Callable[[int], Game]

    def examples(self, seed: int) -> list[Game]:
        return [self.game(seed, 0)]

    def game(self, seed: int, draw: int) -> Game:
        keywords = self.label(seed, draw)
        own = keywords.pop("seed")
        try:
            game = self.make(own, **keywords)
        except Exception as error:
            raise ValueError(
                f"make({own}), for draw {draw}, raised {type(error).__name__}: {error}"
            ) from error
        return _single(game, f"make({own}) must return a Game")

    def label(self, seed: int, draw: int) -> dict[str, Any]:
        """A draw's seed: below 2³², as libraries need. An odd stride keeps the seeds distinct."""
        start, stride = map(int, np.random.SeedSequence(seed).generate_state(2))
        return {"seed": (start + draw * (stride | 1)) % 2**32}


Hosted = Listed | Batch | Seeded  # games that the host hands over one by one, and that may differ in size
Source = Traced | Hosted


def from_seeds(make: Callable[[int], Game]) -> Seeded:
    """Make games for `Study`, `tune` or `train` in plain Python, such as with a networkx generator.

    Args:
        make: a function from an integer seed to a `Game` of any size. It must give the same game for the same
            seed, so take all its randomness from that. A study calls it in a background thread, and can sweep
            any keyword arguments that it has.

    Returns:
        A source of games. Each row of a study records the `seed` of its game.

    Examples:
        >>> source = sj.from_seeds(lambda seed: sj.paper_game(seed).replace(horizon=2))
        >>> sj.Study(source, 5).game(3).n_regular
        96
    """
    if not callable(make):
        raise ValueError(f"from_seeds takes a function from an integer to a Game, got {type(make).__name__}")
    return Seeded(make)


def source_of(given: object, caller: str) -> Source:
    if isinstance(given, Seeded):
        return given
    if callable(given):  # as a named tuple can be
        return Traced(unplaced(given))
    if isinstance(given, list | tuple | Mapping):
        named = given if isinstance(given, Mapping) else dict(enumerate(given))
        if not named:
            raise ValueError(f"{caller} needs at least one game, and the list is empty")
        games = [
            _single(game, f"entry {name!r} of the games for {caller} must be a Game")
            for name, game in named.items()
        ]
        return Listed(unplaced(games), list(map(str, named)) if isinstance(given, Mapping) else None)
    if not isinstance(given, Game):
        raise ValueError(
            f"{caller} takes a Game, a batch from stack or vary, a list or dict of games, "
            f"a function of a key such as RandomGames(), or from_seeds(make); "
            f"got {type(given).__name__}{_hint(given)}"
        )
    if given.is_batch:
        one_game(given, caller)  # refuses an empty batch, and one of several axes
        return Batch(unplaced(given))
    return Traced(unplaced(given))


def games_of(source: Source, count: int, seed: int) -> Game | list[Game]:
    """All of a source's games, or `count` of them if it has no end: as one game, a batch or a list."""
    if isinstance(source, Listed | Batch):
        return source.games
    if isinstance(source, Seeded):
        return [source.game(seed, draw) for draw in range(count)]
    if isinstance(source.origin, Game):
        return source.origin
    if source.ignores_its_key():
        warnings.warn(
            "the source ignores its key, so all its games are the same. A source is traced once, and what it "
            "draws from NumPy or networkx is then frozen; use from_seeds",
            stacklevel=outside_stackjax(),
        )
    return draw_batch(source.origin, seed, range(count))


def draw_batch(family: Callable[..., Game], seed: int, draws: range) -> Game:
    """Each game depends only on the seed and its own number."""

    @random_stream()
    def draw(key: PRNGKeyArray, numbers: UInt32[Array, " batch"]) -> Game:
        return jax.vmap(lambda number: traced_draw(family, threefry.fold_in(key, number)))(numbers)

    return run_program(jax.jit(draw), key_from(seed), np.asarray(draws, np.uint32))


def _single(game: object, rule: str) -> Game:
    if not isinstance(game, Game) or game.is_batch:
        kind = "batch" if isinstance(game, Game) else type(game).__name__
        raise ValueError(f"{rule}, and this is a {kind}{_hint(game)}")
    return game


def _hint(given: object) -> str:
    return "; take its .game" if hasattr(given, "game") else ""
