"""Families of random games."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from stackjax.migrations.pickles import public
from stackjax.model import random_graphs
from stackjax.model.game import Game, require_single
from stackjax.model.network import Network
from stackjax.model.validation import check_sizes
from stackjax.numerics import threefry
from stackjax.numerics.blocks import Layout
from stackjax.numerics.inputs import one_of, whole_number

NETWORKS = ("paper", "erdos_renyi", "blocks", "small_world", "preferential")
OPINIONS = ("uniform", "leaning", "polarised")
SETTINGS = {"reach": NETWORKS, "mixing": ("blocks",), "rewiring": ("small_world",)}  # and who uses each


@public
@dataclasses.dataclass(frozen=True)
class RandomGames:
    """A family of random games. Call it with a JAX key to draw one, which also works under `jit` and `vmap`.

    Attributes:
        network: the random graph among the followers. In "paper", each follower listens to `degree` others.
            The undirected ones are "erdos_renyi", "blocks" (a stochastic block model), "small_world"
            (Watts-Strogatz) and "preferential" (Barabási-Albert).
        agents: the number of followers.
        leaders: the number of leaders. Their opinions are spread evenly from -1 to 1.
        degree: the mean number of a follower's neighbours among the followers, roughly.
        opinions: the followers' initial opinions: "uniform" on [-1, 1], "leaning" with a mean of 0.2, or
            "polarised" in two groups near ±0.7.
        reach: the probability that a follower listens to a given leader.
        blocks: for "blocks", the number of blocks.
        mixing: for "blocks", the share of the edges that run between blocks.
        rewiring: for "small_world", the probability that an edge is rewired.

    Examples:
        >>> sj.RandomGames("small_world", agents=8)(jax.random.key(0)).n_regular
        8
    """

    network: str = "paper"
    agents: int = 96
    leaders: int = 2
    opinions: str = "uniform"
    degree: int = 4
    reach: float = 0.3
    blocks: int = 2
    mixing: float = 0.1
    rewiring: float = 0.1

    def __post_init__(self) -> None:
        one_of("network", self.network, NETWORKS)
        one_of("opinions", self.opinions, OPINIONS)
        for name, least in (("agents", 2), ("leaders", 1), ("degree", 1), ("blocks", 2)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        check_sizes(
            agents=self.agents + self.leaders,
            leaders=self.leaders,
            edges=self.agents * (self.degree + self.leaders),
        )
        for name in SETTINGS:
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must lie in [0, 1], got {getattr(self, name)}")
        room = random_graphs.block_span(self.agents, self.blocks if self.network == "blocks" else 1)
        if self.degree >= room:
            raise ValueError(
                f"degree is {self.degree}, but an agent has only {room - 1} possible neighbours; lower it"
            )
        if self.degree % 2 and self.network in ("small_world", "preferential"):
            raise ValueError(f"degree must be even for the {self.network} family, got {self.degree}")

    def __call__(self, key: PRNGKeyArray, **settings: Float[ArrayLike, ""]) -> Game:
        """`settings`, which may be traced, stand in for reach, mixing or rewiring."""
        for name in settings:
            one_of("a setting", name, SETTINGS)
        with random_stream():
            return _draw(self, key, settings)


def blank_game(family: RandomGames) -> Game:
    """A game of the family's shapes, with no ties and every follower at 0. It needs no compiling."""
    shapes = jax.eval_shape(lambda: family(key_from(0)).network)
    network = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    network = dataclasses.replace(network, listeners=network.listeners + family.agents)
    return Game(network, np.zeros(family.agents), np.linspace(-1, 1, family.leaders))


def traced_draw(source: Callable[..., Game], key: PRNGKeyArray, **settings: Float[ArrayLike, ""]) -> Game:
    """A source's game for this key, or an error that says what to do about plain Python."""
    try:
        game = source(key, **settings)
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"the source failed on a JAX key, which is traced ({type(error).__name__}: {cause:.300}). "
            "For plain Python, such as NumPy or networkx, give a study from_seeds(make), "
            "where make takes an integer"
        ) from error
    require_single(game, "a source gives or")
    return game


@contextlib.contextmanager
def random_stream() -> Iterator[None]:
    """Draw from JAX's default threefry stream, whatever the user has set, so that a seed has one meaning."""
    with jax.threefry_partitionable(True):
        yield


@partial(jax.jit, static_argnums=0)
def _draw(family: RandomGames, key: PRNGKeyArray, settings: dict[str, Any]) -> Game:
    settings = {name: getattr(family, name) for name in SETTINGS} | settings
    edge_key, reach_key, opinion_key = threefry.split(key, 3)
    size = family.agents
    m = family.leaders
    first, second = _edges(family, edge_key, settings)
    reached = random_graphs.bernoulli(reach_key, (size, m), settings["reach"])
    follower, leader = jnp.indices((size, m), jnp.int32).reshape(2, -1)
    used = jnp.concatenate([first != second, reached.ravel()])
    network = Network(
        listeners=jnp.where(used, jnp.concatenate([first, follower]), size),
        speakers=jnp.concatenate([second, size + leader]),
        weights=used.astype(float),
        n_regular=size,
        n_leaders=m,
        _layouts=(
            Layout(width=family.degree) if family.network == "paper" else Layout(spill=len(first)),
            Layout(dense=True),
        ),
    )
    camps = None
    if family.network == "blocks":
        camps = jnp.arange(size) // random_graphs.block_span(size, family.blocks) % 2 == 1
    x0 = random_opinions(opinion_key, size, family.opinions, camps)
    # With one leader, all may by chance stand on one side of the family's target.
    return Game(network, x0, jnp.linspace(-1, 1, m), target=0.0 if m == 1 else None)


def _edges(family: RandomGames, key: PRNGKeyArray, settings: dict[str, Any]) -> random_graphs.Edges:
    common = (key, family.agents, family.degree)
    match family.network:
        case "paper":
            return random_graphs.fixed_out_degree(*common)
        case "erdos_renyi":
            edges = random_graphs.erdos_renyi(*common)
        case "blocks":
            edges = random_graphs.stochastic_blocks(*common, family.blocks, settings["mixing"])
        case "small_world":
            edges = random_graphs.small_world(*common, settings["rewiring"])
        case _:
            edges = random_graphs.preferential_attachment(*common)
    return random_graphs.both_ways(edges)


def random_opinions(
    key: PRNGKeyArray, size: int, kind: str, camps: Bool[Array, " followers"] | None = None
) -> Float[Array, " followers"]:
    draws = threefry.uniform(key, (1 if kind == "uniform" else 4, size)).astype(float)
    if kind == "uniform":
        return 2 * draws[0] - 1
    if kind == "leaning":
        return 2 * jnp.sort(draws, 0)[2] - 1  # the third of four uniforms is Beta(3, 2)
    return jnp.where(draws[2] < 0.5 if camps is None else camps, 1, -1) * (0.4 + 0.3 * (draws[0] + draws[1]))


def key_from(seed: int) -> PRNGKeyArray:
    if whole_number("seed", seed, 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}")
    return jax.random.key(np.uint32(seed), impl="threefry2x32")


def paper_game(seed: int = 0) -> Game:
    """The paper's experiment: 96 followers, two leaders at ±1, 20 steps, Q = 0.1, R = 1 and ε = 1.

    The paper gives neither its network nor its initial opinions, so both are random here. They have the
    distribution of `RandomGames()`, but are drawn in NumPy, which needs no compiling.

    Args:
        seed: the random seed.

    Returns:
        The game.

    Examples:
        >>> sj.paper_game(seed=1).x0.shape
        (96,)
    """
    family = RandomGames()
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    size = family.agents
    W = np.zeros((size, size + family.leaders))
    for agent in range(size):
        W[agent, (agent + 1 + rng.choice(size - 1, family.degree, replace=False)) % size] = 1
    W[:, size:] = rng.random((size, family.leaders)) < family.reach
    return Game(Network.from_matrix(W), rng.uniform(-1, 1, size), [-1, 1])
