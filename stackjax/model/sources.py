"""Where a study's games come from: one game, a key's function, a list, or a seed's function."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax
import numpy as np

from stackjax.model.random_games import RandomGames, key_from, traced_draw
from stackjax.model.game import Game, require_single
from stackjax.model.padding import by_kind
from stackjax.runtime.meshes import unplaced
from stackjax.studies.fingerprints import digest
from stackjax.studies.store import OWN


class Source(Protocol):
    def described(self) -> dict[str, Any]:
        """For the manifest."""

    def examples(self, seed: int) -> list[Game]:
        """A game of each kind that is known to come."""


@dataclasses.dataclass(frozen=True)
class Traced:
    """Games that the study's own program draws from a key; or one game for all."""

    origin: Game | Callable[..., Game]

    def described(self) -> dict[str, Any]:
        if isinstance(self.origin, Game):
            return {"game": digest(*jax.tree.leaves(self.origin))}
        return dataclasses.asdict(self.origin) if isinstance(self.origin, RandomGames) else {"function": OWN}

    def examples(self, seed: int) -> list[Game]:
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


class Hosted(Source, Protocol):
    """Games that are made on the host, and may differ in size."""

    def game(self, seed: int, draw: int) -> Game: ...

    def label(self, seed: int, draw: int) -> dict[str, Any]:
        """What tells this draw from the others, as columns."""


@dataclasses.dataclass(frozen=True, eq=False)
class Listed:
    games: list[Game]
    names: list[str] | None

    def described(self) -> dict[str, Any]:
        return {"list": OWN}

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
        return {} if self.names is None else {"name": self.names[draw]}


@dataclasses.dataclass(frozen=True, eq=False)
class Seeded:
    make: Callable[[int], Game]

    def described(self) -> dict[str, Any]:
        return {"seeds": OWN}

    def examples(self, seed: int) -> list[Game]:
        return [self.game(seed, 0)]

    def game(self, seed: int, draw: int) -> Game:
        own = self.label(seed, draw)["seed"]
        try:
            game = self.make(own)
        except Exception as error:
            raise ValueError(
                f"make({own}), for draw {draw}, raised {type(error).__name__}: {error}"
            ) from error
        return _single(game, f"make({own}) must return a Game")

    def label(self, seed: int, draw: int) -> dict[str, Any]:
        """Below 2³², as every library wants; an odd stride gives each draw of a study another."""
        start, stride = map(int, np.random.SeedSequence(seed).generate_state(2))
        return {"seed": (start + draw * (stride | 1)) % 2**32}


def from_seeds(make: Callable[[int], Game]) -> Seeded:
    """A source for `Study` from plain Python, such as a networkx generator. Its games may have any sizes.

    Args:
        make: from an integer seed to a `Game`. It runs on the host, in another thread, while earlier games
            are solved. It must give the same game for the same seed, so draw everything from that.

    Returns:
        The source. Each row of the study gets the `seed` of its game.

    Example:
        >>> source = sj.from_seeds(lambda seed: sj.paper_game(seed).replace(horizon=2))
        >>> sj.Study(source, 5).game(3).n_regular
        96
    """
    if not callable(make):
        raise ValueError(f"from_seeds takes a function from an integer to a Game, got {type(make).__name__}")
    return Seeded(make)


def _single(game: Any, rule: str) -> Game:
    if not isinstance(game, Game) or game.is_batch:
        kind = "batch" if isinstance(game, Game) else type(game).__name__
        raise ValueError(f"{rule}, and this is a {kind}" + "; take its .game" * hasattr(game, "game"))
    return game


def source_of(given: Any) -> Traced | Hosted:
    if isinstance(given, Seeded):
        return given
    if isinstance(given, list | tuple | Mapping):
        named = given if isinstance(given, Mapping) else dict(enumerate(given))
        games = [
            _single(game, f"entry {name!r} of a study's source must be a Game")
            for name, game in named.items()
        ]
        return Listed(games, list(map(str, named)) if isinstance(given, Mapping) else None)
    if not callable(given):
        require_single(given, "a study's source gives or")
    return Traced(unplaced(given))
