"""Named tasks, on which any two policies can be compared.

A name fixes a task's games, world and seed for good, and a test pins them. To change one, add a "-v2".
"""

import difflib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from stackjax.model.game import Game
from stackjax.model.network import Network
from stackjax.model.random_games import RandomGames, random_stream
from stackjax.model.world import World
from stackjax.simulation.policies import equilibrium, scattered
from stackjax.simulation.random_keys import normal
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


def _large(key: PRNGKeyArray) -> Game:
    return RandomGames(agents=10_000)(key).replace(**_PLAIN | {"horizon": 8, "R": 100.0})


_TASKS = {
    "distant-target-v1": Task(
        "the paper's game, in which followers choose their openness, with a target far from their opinions",
        _distant_target,
        seed=101,
    ),
    "karate-v1": Task("the plain model on Zachary's karate club, led by its two heads", _karate, seed=102),
    "noise-v1": Task(
        "a few very open followers, under noise that leaders must react to",
        _few_open_followers,
        seed=103,
        world=World(noise=0.3),
    ),
    "wrong-model-v1": Task(
        "the leaders know the ties, but each weight only to within a factor of about 20",
        _small_world,
        seed=104,
        world=World(model=scattered(3.0)),
    ),
    "polls-v1": Task(
        "the leaders do not know the initial opinions, and get small, noisy polls a step late",
        _unknown_mood,
        seed=105,
        world=World(polled=5, poll_noise=0.3, delay=1, model=_without_opinions),
    ),
    "confidence-v1": Task(
        "bounded confidence: followers do not hear a leader who strays far from their own opinion",
        _polarised,
        seed=106,
        world=World(confidence=0.6, softness=0.05),
    ),
    "rival-v1": Task(
        "one camp, against a rival with the opposite aim who plays the paper's equilibrium",
        _two_camps,
        seed=107,
        loss="camp_cost[0]",
        leaders=(0,),
        against=equilibrium(),
    ),
    "large-v1": Task("the plain model with 10,000 followers", _large, seed=108),
}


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
