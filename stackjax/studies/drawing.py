"""Which game a study plays at each draw and each cell of its grids."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.families import SETTINGS, RandomGames, key_from, random_stream
from stackjax.model.game import Game, require_single
from stackjax.numerics.arrays import one_of
from stackjax.runtime.meshes import unplaced
from stackjax.studies.results import SWEEPABLE
from stackjax.studies.sweeps import Grid, Sweep, Uniform

_FAMILY_KEYS = 1000  # folded in, past the keys that are split off for the game and its parameters


class Shared(NamedTuple):
    """The numbers that all games have in common. They are arguments, so no program holds any."""

    key_data: Any
    game: Game | None
    fixed: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Drawing:
    """The static part."""

    source: Callable[..., Game] | None  # None for the game that is shared
    sweeps: tuple[tuple[str, Sweep], ...]  # by name, so that the order of `parameters` changes nothing
    choices: tuple[tuple[str, Any], ...]  # the fixed parameters that are no arrays, such as the horizon

    @property
    def cells(self) -> int:
        return math.prod(len(sweep.values) for _, sweep in self.sweeps if isinstance(sweep, Grid))

    @random_stream()
    def build(self, draw: Array, cell: Array, shared: Shared) -> tuple[Game, dict[str, Array]]:
        """The game, and the settings that its family was given."""
        key = jax.random.fold_in(jax.random.wrap_key_data(shared.key_data, impl="threefry2x32"), draw)
        game_key, *parameter_keys = jax.random.split(key, 1 + len(SWEEPABLE))
        parameter_keys += [jax.random.fold_in(key, _FAMILY_KEYS + i) for i in range(len(SETTINGS))]
        values = shared.fixed | dict(self.choices)
        for name, sweep in self.sweeps:
            if isinstance(sweep, Grid):
                cell, position = jnp.divmod(cell, len(sweep.values))
                values[name] = jnp.asarray(sweep.values)[position]
            else:
                values[name] = sweep.draw(parameter_keys[(*SWEEPABLE, *SETTINGS).index(name)])
        settings = {name: values.pop(name) for name in SETTINGS if name in values}
        game: Any = shared.game if self.source is None else self.source(game_key, **settings)
        require_single(game, "a study's source gives or")
        return game.replace(**values), {name: settings[name] for name, _ in self.sweeps if name in settings}


def drawing_of(source: Any, seed: int, parameters: Mapping[str, Any]) -> tuple[Drawing, Shared]:
    sweeps = {name: value for name, value in sorted(parameters.items()) if isinstance(value, Grid | Uniform)}
    fixed = _checked(source, seed, sweeps, {n: v for n, v in sorted(parameters.items()) if n not in sweeps})
    choices = {name: value for name, value in fixed.items() if isinstance(value, str | int | None)}
    return (
        Drawing(source if callable(source) else None, tuple(sweeps.items()), tuple(choices.items())),
        Shared(
            np.asarray(jax.random.key_data(key_from(seed))),
            None if callable(source) else source,
            unplaced({name: value for name, value in fixed.items() if name not in choices}),
        ),
    )


def _checked(source: Any, seed: int, sweeps: dict[str, Sweep], fixed: dict[str, Any]) -> dict[str, Any]:
    """The fixed values as a game holds them.

    Each sweep's extremes are tried on a concrete game, since under `jit` nothing could raise.
    """
    for name in sweeps:
        one_of("a swept parameter", name, (*SWEEPABLE, *SETTINGS))
    if not sweeps and not fixed:
        return {}
    first = source(key_from(seed)) if callable(source) else source
    require_single(first, "a study's source gives or")
    ends = {name: s.values if isinstance(s, Grid) else (s.low, s.high) for name, s in sweeps.items()}
    for end in (np.min, np.max):
        values = fixed | {name: end(values) for name, values in ends.items()}
        for name in SETTINGS.keys() & values.keys():
            if not isinstance(source, RandomGames) or source.network not in SETTINGS[name]:
                raise ValueError(f"{name} is a setting of these random networks: {', '.join(SETTINGS[name])}")
            dataclasses.replace(source, **{name: values.pop(name)})
        game = first.replace(**values)
    return {name: float(value) if name in SETTINGS else getattr(game, name) for name, value in fixed.items()}


def ignores_its_key(source: Any) -> bool:
    """Whether a function gives one game for every key, which `vmap` then need not map."""
    if not callable(source) or isinstance(source, RandomGames):
        return False
    try:
        jax.eval_shape(lambda: jax.vmap(source, out_axes=None)(jax.random.split(key_from(0))))
    except ValueError:
        return False
    return True
