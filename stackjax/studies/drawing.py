"""Which game a study plays at each draw and each cell of its grids."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.families import SETTINGS, RandomGames, key_from, random_stream
from stackjax.model.game import Game, require_single
from stackjax.numerics.arrays import one_of
from stackjax.studies.results import SWEEPABLE
from stackjax.studies.sweeps import Grid, Sweep, Uniform

_FAMILY_KEYS = 1000  # folded in, past the keys that are split off for the game and its parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Drawing:
    source: Game | Callable[..., Game]
    seed: int
    parameters: Mapping[str, Any]

    @functools.cached_property
    def sweeps(self) -> dict[str, Sweep]:
        """In a fixed order, so that the order of `parameters` changes nothing."""
        return {
            name: value
            for name, value in sorted(self.parameters.items())
            if isinstance(value, Grid | Uniform)
        }

    @property
    def fixed(self) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if name not in self.sweeps}

    @property
    def cells(self) -> int:
        return math.prod(len(sweep.values) for sweep in self.sweeps.values() if isinstance(sweep, Grid))

    @functools.cached_property
    def shared(self) -> tuple[np.ndarray, Game | None]:
        """What all games have in common, passed as an argument so that it is stored once."""
        game = self.source if isinstance(self.source, Game) else None
        return np.asarray(jax.random.key_data(key_from(self.seed))), game

    @random_stream()
    def build(self, draw: Array, cell: Array, shared: Any) -> tuple[Game, dict[str, Array]]:
        """The game, and the settings that its family was given."""
        key_data, game = shared
        key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl="threefry2x32"), draw)
        game_key, *parameter_keys = jax.random.split(key, 1 + len(SWEEPABLE))
        parameter_keys += [jax.random.fold_in(key, _FAMILY_KEYS + i) for i in range(len(SETTINGS))]
        values = self.fixed
        for name, sweep in self.sweeps.items():
            if isinstance(sweep, Grid):
                cell, position = jnp.divmod(cell, len(sweep.values))
                values[name] = jnp.asarray(sweep.values)[position]
            else:
                values[name] = sweep.draw(parameter_keys[(*SWEEPABLE, *SETTINGS).index(name)])
        settings = {name: values.pop(name) for name in SETTINGS if name in values}
        game = self.source(game_key, **settings) if callable(self.source) else game
        require_single(game, "a study's source gives or")
        return game.replace(**values), {name: settings[name] for name in settings if name in self.sweeps}

    def check(self) -> None:
        """Try each sweep's extremes on a concrete game, since under `jit` nothing could raise."""
        for name in self.sweeps:
            one_of("a swept parameter", name, (*SWEEPABLE, *SETTINGS))
        if not self.parameters:
            return
        first = self.source(key_from(self.seed)) if callable(self.source) else self.source
        require_single(first, "a study's source gives or")
        ends = {n: s.values if isinstance(s, Grid) else (s.low, s.high) for n, s in self.sweeps.items()}
        for end in (np.min, np.max):
            values = self.fixed | {name: end(values) for name, values in ends.items()}
            for name in SETTINGS.keys() & values.keys():
                if not isinstance(self.source, RandomGames) or self.source.network not in SETTINGS[name]:
                    raise ValueError(
                        f"{name} is a setting of these random networks: {', '.join(SETTINGS[name])}"
                    )
                dataclasses.replace(self.source, **{name: values.pop(name)})
            first.replace(**values)
