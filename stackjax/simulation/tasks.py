"""Named tasks, on which any two policies can be compared.

A name fixes a task's games, world and seed for good, and a test pins them. To change one, add a "-v2".
"""

import dataclasses
import difflib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from stackjax.model.game import Game, aims_of
from stackjax.model.network import Network
from stackjax.model.random_games import RandomGames, random_stream
from stackjax.model.world import World
from stackjax.numerics.pytrees import set_fields
from stackjax.simulation.policies import equilibrium, scattered
from stackjax.simulation.random_keys import normal, uniform
from stackjax.simulation.run_state import Seen
from stackjax.simulation.task import Task

# What the tasks on the plain model share. With a terminal cost, every move counts.
_PLAIN: dict[str, Any] = {"horizon": 10, "target": 0.5, "Q": 1.0, "R": 1.0, "terminal": 1.0, "openness": 0.8}


def _distant_target(key: PRNGKeyArray) -> Game:
    costs = {"Q": 1.0, "R": 0.3, "epsilon": 0.1}
    return RandomGames()(key).replace(horizon=10, lookahead=5, target=0.8, objective="individual", **costs)


@random_stream()
def _karate(key: PRNGKeyArray) -> Game:
    """W. W. Zachary, "An information flow model for conflict and fission in small groups" (1977)."""
    import networkx as nx  # slow to import

    club = nx.karate_club_graph()
    members = [*range(1, 33), 0, 33]  # the two heads lead
    W = nx.to_numpy_array(club, members)[:32]
    sides = np.array([-0.5 if club.nodes[member]["club"] == "Mr. Hi" else 0.5 for member in members[:32]])
    x0 = sides + 0.25 * normal(key, jnp.asarray(sides))
    return Game(Network.from_matrix(W), x0, [-1, 1], **_PLAIN)


def _few_open_followers(key: PRNGKeyArray) -> Game:
    family = RandomGames("small_world", agents=8, leaders=4, degree=2, reach=0.25)
    return family(key).replace(**_PLAIN | {"horizon": 20, "R": 0.02, "openness": 0.95})


def _small_world(key: PRNGKeyArray) -> Game:
    return RandomGames("small_world", agents=20, reach=0.5)(key).replace(**_PLAIN | {"R": 0.1})


@random_stream()
def _unknown_mood(key: PRNGKeyArray) -> Game:
    """Everyone's initial opinion is shifted by one amount, which differs from game to game."""
    game_key, mood_key = jax.random.split(key)
    game = RandomGames("small_world", agents=40, reach=0.7)(game_key)
    return game.replace(x0=game.x0 / 2 + 0.6 * normal(mood_key, game.target), **_PLAIN | {"openness": 0.6})


def _without_opinions(game: Game, key: PRNGKeyArray | None) -> Game:
    return game.replace(x0=jnp.zeros_like(game.x0))


def _polarised(key: PRNGKeyArray) -> Game:
    family = RandomGames("erdos_renyi", agents=40, degree=8, reach=0.5)
    return family(key).replace(**_PLAIN | {"horizon": 15, "target": 0.8, "R": 0.1, "openness": 0.95})


def _two_camps(key: PRNGKeyArray) -> Game:
    family = RandomGames("blocks", agents=40, opinions="polarised")
    return family(key).replace(**_PLAIN | {"target": 0.0}, aims=[-0.8, 0.8])


@random_stream()
def _uneven_ties(key: PRNGKeyArray) -> Game:
    """It matters which leader each follower heeds. All begin at the target, so no fixed move can help."""
    game_key, weight_key = jax.random.split(key)
    game = RandomGames("small_world", agents=8, leaders=4, degree=2, reach=0.5)(game_key)
    costs = {"horizon": 20, "target": 0.0, "R": 0.03, "openness": 0.6}
    return scattered(2.0)(game, weight_key).replace(v0=np.zeros(4), **_PLAIN | costs)


def _misjudged_ties(game: Game, key: PRNGKeyArray | None) -> Game:
    return scattered(1.5)(game, _hidden(key))


def _hidden(key: Any) -> PRNGKeyArray:
    """A policy is handed the same key, and its own draws from that must not repeat the task's."""
    return jax.random.fold_in(key, 2**31 - 1)


def _contested(key: PRNGKeyArray) -> Game:
    game = RandomGames("small_world", agents=20, reach=0.9)(key)
    aims = [-0.25, 0.25]
    costs = {"horizon": 20, "target": 0.0, "R": 0.5}
    return game.replace(x0=game.x0 / 2, v0=aims, aims=aims, **_PLAIN | costs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Campaigner:
    """A rival who either rests or campaigns, and switches with a probability of 0.1 at each step."""

    def initial_memory(self, game: Game, key: PRNGKeyArray | None) -> Bool[Array, ""]:
        return uniform(_hidden(key), 1)[0] < 0.5

    def __call__(
        self, seen: Seen, is_on: Bool[Array, ""]
    ) -> tuple[Float[Array, " leaders"], Bool[Array, ""]]:
        is_on ^= uniform(_hidden(seen.key), 1)[0] < 0.1
        push = 5 + 2 * (aims_of(seen.game) - seen.opinions.mean())
        return jnp.where(is_on, push, 0), is_on


@random_stream()
def _partisan_audiences(key: PRNGKeyArray) -> Game:
    """Two blocks, each with a leader of its own. Where they stand differs from game to game."""
    game_key, place_key, tie_key = jax.random.split(key, 3)
    game = RandomGames("blocks", agents=40, degree=6, reach=0.7)(game_key)
    network = game.network
    leader = network.speakers - game.n_regular
    is_across = (leader >= 0) & (leader != (network.listeners >= 20).astype(leader.dtype))
    is_cut = is_across & (uniform(tie_key, len(leader)) < 0.8)
    middle, width, side = uniform(place_key, 3).astype(game.x0.dtype)
    half_gap = jnp.where(side < 0.5, -1, 1) * (0.3 + 0.7 * width)
    camps = 2 * middle - 1 + jnp.stack([-half_gap, half_gap])
    costs = {"Q": 0.0, "R": 0.3, "terminal": 0.0, "polarization_weight": 1.0}
    return game.replace(
        network=network.with_weights(jnp.where(is_cut, 0, network.weights)),
        x0=jnp.repeat(camps, 20) + 0.3 * game.x0,
        v0=camps,
        **_PLAIN | {"horizon": 15, "target": 0.0, "openness": 0.9} | costs,
    )


def _large(key: PRNGKeyArray) -> Game:
    return RandomGames(agents=10_000)(key).replace(**_PLAIN | {"horizon": 8, "R": 100.0})


_TASKS = {
    "distant-target-v1": Task(
        "the paper's game, in which followers choose their openness, with a target far from their opinions",
        _distant_target,
        seed=101,
        largest_move=7.0,
    ),
    "karate-v1": Task(
        "the plain model on Zachary's karate club, led by its two heads", _karate, seed=102, largest_move=4.0
    ),
    "noise-v1": Task(
        "a few very open followers, under noise that leaders must react to",
        _few_open_followers,
        seed=103,
        largest_move=7.0,
        world=World(noise=0.3),
    ),
    "wrong-model-v1": Task(
        "the leaders know the ties, but each weight only to within a factor of about 20",
        _small_world,
        seed=104,
        largest_move=10.0,
        world=World(model=scattered(3.0)),
    ),
    "polls-v1": Task(
        "the leaders do not know the initial opinions, and get small, noisy polls a step late",
        _unknown_mood,
        seed=105,
        largest_move=4.0,
        world=World(polled=5, poll_noise=0.3, delay=1, model=_without_opinions),
    ),
    "confidence-v1": Task(
        "bounded confidence: followers do not hear a leader who strays far from their own opinion",
        _polarised,
        seed=106,
        largest_move=11.0,
        world=World(confidence=0.6, softness=0.05),
    ),
    "rival-v1": Task(
        "one camp, against a rival with the opposite aim who plays the paper's equilibrium",
        _two_camps,
        seed=107,
        largest_move=7.0,
        loss="camp_cost[0]",
        leaders=(0,),
        against=equilibrium(),
    ),
    "large-v1": Task("the plain model with 10,000 followers", _large, seed=108, largest_move=4.0),
    "wrong-model-v2": Task(
        "the ties' weights are very uneven, and the leaders know each only to within a factor of about 4.5",
        _uneven_ties,
        seed=109,
        largest_move=7.0,
        world=World(model=_misjudged_ties),
    ),
    "rival-v2": Task(
        "one camp, against a rival whose campaigns come and go, and are heard two steps before they show",
        _contested,
        seed=110,
        largest_move=6.0,
        world=World(delay=2),
        loss="camp_cost[0]",
        leaders=(0,),
        against=_Campaigner(),
    ),
    "polarization-v1": Task(
        "two leaders must bring two camps together, without losing their own audiences",
        _partisan_audiences,
        seed=111,
        largest_move=7.0,
        world=World(confidence=1.0, softness=0.1),
    ),
}
for _name, _task in _TASKS.items():
    set_fields(_task, name=_name)


def newest_tasks() -> list[str]:
    """The newest version of each task."""
    return list({name.rpartition("-v")[0]: name for name in _TASKS}.values())


class _Tasks(Mapping[str, Task]):
    """The benchmark tasks that `score` plays, as a mapping from each name to its `Task`.

    Examples:
        >>> task = sj.tasks["polls-v1"]
        >>> print(task.source(jax.random.key(0)).n_regular, task.world.delay)
        40 1
    """

    def __getitem__(self, name: str) -> Task:
        if name not in _TASKS:
            near = [each for each in _TASKS if each.startswith(str(name))]
            near = near or difflib.get_close_matches(str(name), _TASKS, 1)
            hint = f"did you mean {near[0]}?" if near else f"there are {', '.join(_TASKS)}"
            raise KeyError(f"there is no task {name!r}; {hint}")
        return _TASKS[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_TASKS)

    def __len__(self) -> int:
        return len(_TASKS)

    def __repr__(self) -> str:
        return "\n".join(f"{name:<19}{task.description}" for name, task in _TASKS.items())


tasks = _Tasks()
