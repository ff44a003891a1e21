"""Random graphs with static shapes, so that they can be drawn under `jit` and `vmap`.

Each function returns the two ends of its edge slots. A slot whose ends are equal holds no edge.
Draws are 32-bit whatever JAX's x64 setting, so a key gives the same graph in either precision.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from stackjax.numerics.threefry import below, split, uniform

Edges = tuple[Int[Array, " slots"], Int[Array, " slots"]]


def bernoulli(
    key: PRNGKeyArray, shape: tuple[int, ...], probability: Float[Array, ""] | float
) -> Bool[Array, "..."]:
    return uniform(key, shape) < jnp.asarray(probability, jnp.float32)


def fixed_out_degree(key: PRNGKeyArray, size: int, degree: int) -> Edges:
    """Arcs from each agent to `degree` distinct others, by Floyd's sampling. In order of agent."""
    agents = jnp.arange(size, dtype=jnp.int32)
    tops = jnp.arange(size - 1 - degree, size - 1, dtype=jnp.int32)
    draws = below(key, (degree, size), tops[:, None] + 1)

    def choose(
        index: Int[Array, ""], chosen: Int[Array, "degree followers"]
    ) -> Int[Array, "degree followers"]:
        taken = (chosen == draws[index][None]).any(0)
        return chosen.at[index].set(jnp.where(taken, tops[index], draws[index]))

    others = lax.fori_loop(0, degree, choose, jnp.full_like(draws, -1))
    return jnp.repeat(agents, degree), (jnp.where(others >= agents[None], others + 1, others)).T.ravel()


def _join_random_pairs(
    key: PRNGKeyArray, size: int, span: int, probability: Float[Array, ""] | float, most: float | None = None
) -> Edges:
    """Join each pair within the same run of `span` agents with the given probability.

    A Poisson number of uniform throws hits each pair independently, in memory linear in the edges.
    A traced probability needs the `most` that it can be.
    """
    expected: Any = (
        -math.log1p(-min(float(probability) if most is None else most, 1 - 1e-12)) * size * span / 2
    )
    slots = math.ceil(expected + 8 * math.sqrt(expected) + 16)  # overflows less than once in 1e14
    if most is not None:
        expected = jnp.minimum(expected, -jnp.log1p(-jnp.minimum(probability, 1)) * size * span / 2)
    count_key, first_key, second_key = split(key, 3)
    first = below(first_key, (slots,), size)
    second = first // span * span + below(second_key, (slots,), span)
    thrown = jnp.arange(slots, dtype=jnp.int32) < jax.random.poisson(
        count_key, jnp.float32(expected), dtype=jnp.int32
    )
    return first, jnp.where(thrown & (second < size), second, first)


def erdos_renyi(key: PRNGKeyArray, size: int, degree: float) -> Edges:
    return _join_random_pairs(key, size, size, degree / (size - 1))


def block_span(size: int, blocks: int) -> int:
    return -(-size // blocks)


def stochastic_blocks(
    key: PRNGKeyArray, size: int, degree: float, blocks: int, mixing: Float[Array, ""] | float
) -> Edges:
    """Consecutive blocks, with the share `mixing` of an agent's edges expected to leave its own."""
    span = block_span(size, blocks)
    inner_key, outer_key = split(key)
    most = (degree / (span - 1), degree / (size - span)) if isinstance(mixing, Array) else (None, None)
    within = _join_random_pairs(inner_key, size, span, degree * (1 - mixing) / (span - 1), most[0])
    first, second = _join_random_pairs(outer_key, size, size, degree * mixing / (size - span), most[1])
    second = jnp.where(first // span == second // span, first, second)
    return jnp.concatenate([within[0], first]), jnp.concatenate([within[1], second])


def small_world(key: PRNGKeyArray, size: int, degree: int, rewiring: Float[Array, ""] | float) -> Edges:
    """Watts and Strogatz's ring, each edge's far end moved at random with probability `rewiring`."""
    first = jnp.repeat(jnp.arange(size, dtype=jnp.int32), degree // 2)
    near = jnp.tile(jnp.arange(1, degree // 2 + 1, dtype=jnp.int32), size)
    coin_key, far_key = split(key)
    offset = jnp.where(
        bernoulli(coin_key, first.shape, rewiring), 1 + below(far_key, first.shape, size - 1), near
    )
    return first, (first + offset) % size


def preferential_attachment(key: PRNGKeyArray, size: int, degree: int) -> Edges:
    """Each newcomer copies `degree` / 2 random ends of earlier edges, and so picks agents by degree."""
    links = degree // 2
    first = jnp.repeat(jnp.arange(1, size, dtype=jnp.int32), links)
    ends = below(key, first.shape, jnp.maximum(2 * links * (first - 1), 1))
    # An even end is an edge's newcomer. An odd one is whatever that edge chose: follow it back.
    ends = lax.while_loop(
        lambda e: (e % 2 == 1).any(),
        lambda e: jnp.where(e % 2 == 1, e[e // 2], e),
        jnp.where(first == 1, -2, ends),
    )
    return first, jnp.where(ends < 0, 0, first[ends // 2])


def both_ways(edges: Edges) -> tuple[Int[Array, " 2*slots"], Int[Array, " 2*slots"]]:
    """The arcs of an undirected graph, with a repeated edge kept once."""
    low, high = lax.sort((jnp.minimum(*edges), jnp.maximum(*edges)), num_keys=2)
    repeated = ((low == jnp.roll(low, 1)) & (high == jnp.roll(high, 1))).at[0].set(False)
    high = jnp.where(repeated, low, high)
    return jnp.concatenate([low, high]), jnp.concatenate([high, low])
