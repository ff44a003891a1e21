"""Which game a study plays at each draw and each cell of its grids, and in which world."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.random_games import SETTINGS, RandomGames, random_stream, traced_draw
from stackjax.model.game import Game
from stackjax.model.world import NUMBERS, World, suited_to, with_numbers
from stackjax.numerics.pytrees import Frame
from stackjax.runtime.meshes import unplaced
from stackjax.simulation.policies import scattered
from stackjax.studies.results import SWEEPABLE
from stackjax.studies.sweeps import Grid, Sweep

OF_THE_WORLD = (*NUMBERS, "model_error")
# In the order of their random keys, so only add at the end.
SWEPT_NUMBERS = ("Q", "R", "epsilon", "target", *SETTINGS, *OF_THE_WORLD, "aims")
_SPLIT_KEYS = 4  # for the first parameters, beside the game's
_FOLDED_KEYS, _RUN_KEY = 1000, 2000  # folded in, past those that are split off


class Shared(NamedTuple):
    """The numbers that all games have in common. They are arguments, so no program holds any."""

    key_data: Any
    game: Game | None
    fixed: dict[str, Any]
    numbers: list[Any]  # the arrays of the `Cast`


class Cast(NamedTuple):
    """Where a game is played, and by whom besides the paper's leaders."""

    world: World | None
    model: Any  # what the paper's leaders believe; None for the truth
    policies: dict[str, Any]


class Drawn(NamedTuple):
    game: Game
    cast: Cast
    seed: Array | None  # of the shocks, which all cells and all policies of a draw share
    swept: dict[str, Array]  # the values that the game itself does not show


@dataclasses.dataclass(frozen=True)
class Drawing:
    """The static part."""

    source: Callable[..., Game] | None  # None for the game that is passed in
    sweeps: tuple[tuple[str, Sweep], ...]  # by name, so that the order of `parameters` changes nothing
    choices: tuple[tuple[str, Any], ...]  # the fixed parameters that are no arrays, such as the horizon
    cast: Frame

    @property
    def cells(self) -> int:
        return math.prod(len(sweep.values) for _, sweep in self.sweeps if isinstance(sweep, Grid))

    @random_stream()
    def build(self, draw: Array, cell: Array, shared: Shared) -> Drawn:
        key = jax.random.fold_in(jax.random.wrap_key_data(shared.key_data, impl="threefry2x32"), draw)
        game_key, *parameter_keys = jax.random.split(key, 1 + _SPLIT_KEYS)
        values = shared.fixed | dict(self.choices)
        for name, sweep in self.sweeps:
            if isinstance(sweep, Grid):
                cell, position = jnp.divmod(cell, len(sweep.values))
                values[name] = jnp.asarray(sweep.values, int if name == "contacts" else float)[position]
            elif (place := SWEPT_NUMBERS.index(name)) < _SPLIT_KEYS:
                values[name] = sweep.draw(parameter_keys[place])
            else:
                values[name] = sweep.draw(jax.random.fold_in(key, _FOLDED_KEYS + place - _SPLIT_KEYS))
        swept = {name: values[name] for name, _ in self.sweeps if name not in SWEEPABLE}
        settings, numbers = (
            {n: values.pop(n) for n in names if n in values} for names in (SETTINGS, NUMBERS)
        )
        cast = self.cast.filled(shared.numbers)
        if numbers:
            cast = cast._replace(world=with_numbers(cast.world, **numbers))
        if "model_error" in values:
            cast = cast._replace(model=scattered(values.pop("model_error")))
        game: Any = shared.game if self.source is None else traced_draw(self.source, game_key, **settings)
        is_plain = cast.world is None and cast.model is None and not cast.policies
        seed = None if is_plain else jax.random.key_data(jax.random.fold_in(key, _RUN_KEY))
        return Drawn(game.replace(**values), cast, seed, swept)


def _ends(sweep: Sweep) -> Any:
    return sweep.values if isinstance(sweep, Grid) else (sweep.low, sweep.high)


def cast_of(world: World | None, policies: Mapping[str, Any], parameters: Mapping[str, Any]) -> Cast:
    """With room for each sweep's greatest value. The least is tried too, since nothing traced can raise."""
    if world is not None and not isinstance(world, World):
        raise ValueError(f"world must be a World, such as World(noise=0.1); got {type(world).__name__}")
    model, given = None, {name: parameters[name] for name in OF_THE_WORLD if name in parameters}
    if isinstance(contacts := given.get("contacts"), Sweep) and not isinstance(contacts, Grid):
        raise ValueError("contacts is a whole number, so sweep it with a Grid")
    for end in (np.min, np.max):
        values = {
            name: end(_ends(value)) if isinstance(value, Sweep) else value for name, value in given.items()
        }
        if "model_error" in values:
            model = scattered(values.pop("model_error"))
        if isinstance(contacts, Grid):
            values["contacts"] = (
                int(values["contacts"]) if not np.any(np.mod(contacts.values, 1)) else contacts.values
            )
        if values:
            base = world or World()
            own: dict[str, Any] = {"contacts": base.most_contacts or None, "ties": base.ties}
            world = World(**{name: getattr(base, name) for name in NUMBERS} | own | values)
    return Cast(world, model, dict(policies))


def fixed_values(
    origin: Any, first: Game, world: World | None, parameters: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of the game and its family, as a game holds them. Each sweep's extremes are tried on `first`."""
    own = {name: value for name, value in sorted(parameters.items()) if name not in OF_THE_WORLD}
    for end in (np.min, np.max):
        values = {
            name: end(_ends(value)) if isinstance(value, Sweep) else value for name, value in own.items()
        }
        for name in SETTINGS.keys() & values.keys():
            if not isinstance(origin, RandomGames) or origin.network not in SETTINGS[name]:
                raise ValueError(f"{name} is a setting of these random networks: {', '.join(SETTINGS[name])}")
            dataclasses.replace(origin, **{name: values.pop(name)})
        game = first.replace(**values)
    suited_to(game, world, has_key=True)
    fixed = {name: value for name, value in own.items() if not isinstance(value, Sweep)}
    return unplaced(
        {name: float(value) if name in SETTINGS else getattr(game, name) for name, value in fixed.items()}
    )
