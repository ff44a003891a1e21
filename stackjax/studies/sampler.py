"""Which game a study plays at each draw and each cell of its grids, and in which world."""

import dataclasses
import math
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import FIELDS, SPREAD_WEIGHTS, Game
from stackjax.model.random_games import SETTINGS, RandomGames, random_stream, traced_draw
from stackjax.model.target import range_without_target, require_target
from stackjax.model.world import NUMBERS, POLL_NUMBERS, WHOLE_NUMBERS, World, with_numbers, world_for
from stackjax.numerics import threefry
from stackjax.numerics.inputs import is_traced
from stackjax.numerics.pytrees import StaticPart
from stackjax.runtime.meshes import unplaced
from stackjax.simulation.policies import scattered
from stackjax.studies.columns import PARAMETER_COLUMNS, leader_of
from stackjax.studies.sweeps import Grid, Sweep, Uniform

_WORLD_NUMBERS = (*NUMBERS, *POLL_NUMBERS)
OF_THE_WORLD = (*_WORLD_NUMBERS, "model_error")
# In the order of their random keys, so only add at the end.
SWEPT_NUMBERS = (
    "Q",
    "R",
    "epsilon",
    "target",
    *SETTINGS,
    *NUMBERS,
    "model_error",
    "aims",
    "openness",
    *POLL_NUMBERS,
    *SPREAD_WEIGHTS,
)
_SPLIT_KEYS = 4  # for the first parameters, beside the game's
# Folded in, past those that are split off.
_FOLDED_KEYS = 1000
_RUN_KEY = 2000
_KEYWORD_KEY = 2001
_LEADER_KEYS = 3000


class SharedInputs(NamedTuple):
    """The numbers that all games have in common. They are arguments, so no program holds any."""

    key_data: Any
    game: Game | None
    fixed: dict[str, Any]
    numbers: list[Any]  # the arrays of the `Scenario`
    jitter: Any = np.float32(0)  # a relative change to every game, to learn what round-off can do to a row


class Scenario(NamedTuple):
    """Where a game is played, and by whom besides the paper's leaders."""

    world: World | None
    model: Any  # from `model_error`, if there is one
    policies: dict[str, Any]


class Sample(NamedTuple):
    game: Game
    scenario: Scenario
    seed: Array | None  # of the shocks, which all cells and all policies of a draw share
    swept: dict[str, Array]  # the values that the game itself does not show


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Builds a game from its draw and its cell. It is static, and `SharedInputs` holds the numbers."""

    source: Callable[..., Game] | None  # None for the game that is passed in
    sweeps: tuple[tuple[str, Sweep], ...]  # by name, so that the order of `parameters` changes nothing
    choices: tuple[tuple[str, Any], ...]  # the fixed parameters that are no arrays, such as the horizon
    scenario: StaticPart
    own_ranges: tuple[tuple[str, Uniform], ...] = ()  # over keywords of the user's source

    @property
    def is_built_in(self) -> bool:
        return (self.source is None or type(self.source) is RandomGames) and self.scenario.is_built_in

    @property
    def cells(self) -> int:
        return math.prod(len(sweep.values) for _, sweep in self.sweeps if isinstance(sweep, Grid))

    @random_stream()
    def build(self, draw: Array, cell: Array, shared: SharedInputs) -> Sample:
        key = threefry.fold_in(jax.random.wrap_key_data(shared.key_data, impl="threefry2x32"), draw)
        game_key, *parameter_keys = threefry.split(key, 1 + _SPLIT_KEYS)
        values = shared.fixed | dict(self.choices)
        for name, sweep in self.sweeps:
            if isinstance(sweep, Grid):
                cell, position = jnp.divmod(cell, len(sweep.values))
                values[name] = jnp.asarray(sweep.values, int if name in WHOLE_NUMBERS else float)[position]
            elif (leader := leader_of(name)) is not None:
                values[name] = sweep.draw(threefry.fold_in(key, _LEADER_KEYS + leader))
            elif (place := SWEPT_NUMBERS.index(name)) < _SPLIT_KEYS:
                values[name] = sweep.draw(parameter_keys[place])
            else:
                values[name] = sweep.draw(threefry.fold_in(key, _FOLDED_KEYS + place - _SPLIT_KEYS))
        sets_one_R = any(leader_of(name) is not None for name in values)
        shown = [name for name in PARAMETER_COLUMNS if not (name == "R" and sets_one_R)]
        swept = {name: values[name] for name, _ in self.sweeps if name not in shown}
        settings, numbers = (
            {n: values.pop(n) for n in names if n in values} for names in (SETTINGS, _WORLD_NUMBERS)
        )
        for name, sweep in self.own_ranges:
            own_key = threefry.fold_in(
                threefry.fold_in(key, _KEYWORD_KEY), np.uint32(zlib.crc32(name.encode()))
            )
            settings[name] = sweep.draw(own_key)
            if name not in shown:
                swept[name] = settings[name]
        scenario = self.scenario.combine(shared.numbers)
        if numbers:
            scenario = scenario._replace(world=with_numbers(scenario.world, **numbers))
        if "model_error" in values:
            scenario = scenario._replace(model=scattered(values.pop("model_error")))
        game: Any = shared.game if self.source is None else traced_draw(self.source, game_key, **settings)
        is_plain = scenario.world is None and scenario.model is None and not scenario.policies
        seed = None if is_plain else jax.random.key_data(threefry.fold_in(key, _RUN_KEY))
        return Sample(
            game=_jittered(with_parameters(game, values), shared.jitter),
            scenario=scenario,
            seed=seed,
            swept=swept,
        )


def with_parameters(game: Game, values: Mapping[str, Any]) -> Game:
    """`game.replace`, after which a parameter like R[0] sets that entry of R."""
    prices = {leader: value for name, value in values.items() if (leader := leader_of(name)) is not None}
    game = game.replace(**{name: value for name, value in values.items() if leader_of(name) is None})
    if not prices:
        return game
    if (last := max(prices)) >= game.n_leaders:
        raise ValueError(f"there is no R[{last}], since this game has {game.n_leaders} leaders")
    if game.R.ndim == 2:
        raise ValueError("one leader's R cannot be set in a full matrix R; give its diagonal")
    if any(np.ndim(price) for price in prices.values()):
        raise ValueError("one leader's R is a number, or a Grid or range of numbers")
    xp: Any = jnp if is_traced((game, prices)) else np
    R = xp.broadcast_to(game.R, game.v0.shape)
    for leader, price in prices.items():
        R = xp.where(np.arange(game.n_leaders) == leader, xp.asarray(price, R.dtype), R)
    return game.replace(R=R)


def _jittered(game: Game, size: Array) -> Game:
    """Each opinion changes by another share, so that no symmetry survives. A size of 0 changes no bit."""
    size = jnp.asarray(size, game.x0.dtype)

    def opinions(values: Array, phase: int) -> Array:
        shares = size * jnp.cos(jnp.arange(len(values), dtype=values.dtype) + phase)
        return values + shares * (values - game.target)

    return game.replace(
        x0=opinions(game.x0, 1),
        v0=opinions(game.v0, 2),
    )


def require_target_under(game: Game, sweeps: Iterable[tuple[str, Sweep]]) -> None:
    """`require_target`, for a game whose swept parameters are still to be set."""
    if range_without_target(game) is not None:
        require_target(game.replace(**{name: np.max(_ends(each)) for name, each in sweeps if name in FIELDS}))


def _ends(sweep: Sweep) -> Any:
    return sweep.values if isinstance(sweep, Grid) else (sweep.low, sweep.high)


def scenario_of(world: World | None, policies: Mapping[str, Any], parameters: Mapping[str, Any]) -> Scenario:
    """The scenario, with room for each sweep's greatest value.

    The least value is checked here too, since nothing traced can raise.
    """
    if world is not None and not isinstance(world, World):
        raise ValueError(f"world must be a World, such as World(noise=0.1); got {type(world).__name__}")
    model = None
    given = {name: parameters[name] for name in OF_THE_WORLD if name in parameters}
    for name in WHOLE_NUMBERS:
        sweep = given.get(name)
        if isinstance(sweep, Sweep) and not (isinstance(sweep, Grid) and not np.any(np.mod(sweep.values, 1))):
            raise ValueError(f"{name} is a whole number, so sweep it with a Grid of those")
    if "model_error" in given and world is not None and world.model is not None:
        raise ValueError("model_error sets the leaders' model, and this world has one already; give only one")
    for end in (np.min, np.max):
        values = dict(given)
        for name, sweep in given.items():
            if isinstance(sweep, Sweep):
                values[name] = (int if name in WHOLE_NUMBERS else float)(end(_ends(sweep)))
        if "model_error" in values:
            model = scattered(values.pop("model_error"))
        if values:
            base = world or World()
            own: dict[str, Any] = {name: getattr(base, name) for name in (*_WORLD_NUMBERS, "ties", "model")}
            own |= {"contacts": base.most_contacts or None, "polled": base.most_polled or None}
            own["delay"] = base.most_delay
            world = World(**own | values)
    return Scenario(world=world, model=model, policies=dict(policies))


def fixed_values(
    origin: Any, first: Game, world: World | None, parameters: Mapping[str, Any]
) -> dict[str, Any]:
    """The unswept parameters, as a game holds them. Each sweep's extremes are checked on `first`."""
    own = {name: value for name, value in sorted(parameters.items()) if name not in OF_THE_WORLD}
    for end in (np.min, np.max):
        values = {
            name: end(_ends(value)) if isinstance(value, Sweep) else value for name, value in own.items()
        }
        for name in SETTINGS.keys() & values.keys():
            if not isinstance(origin, RandomGames) or origin.network not in SETTINGS[name]:
                raise ValueError(f"{name} is a setting of these random networks: {', '.join(SETTINGS[name])}")
            dataclasses.replace(origin, **{name: values.pop(name)})
        game = with_parameters(first, values)
        require_target(game)
    world_for(game, world, has_key=True)
    fixed = {name: value for name, value in own.items() if not isinstance(value, Sweep)}

    def as_held(name: str, value: Any) -> Any:
        if name in SETTINGS or leader_of(name) is not None:
            return float(value)
        return value if isinstance(value, str) else getattr(game, name)  # each network has its own "degree"

    return unplaced({name: as_held(name, value) for name, value in fixed.items()})
