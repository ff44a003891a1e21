"""The ties of one step of a world, by edge, so that time and memory are linear in the edges."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax.model.network import Network, degrees, strengths
from stackjax.model.world import World
from stackjax.numerics.blocks import read_at
from stackjax.runtime.meshes import scan
from stackjax.simulation.random_keys import KeyUse, Seed, exponential, key_for


class Ties(NamedTuple):
    network: Network
    # The weight with which each follower listens to itself, for want of others.
    self_weight: Float[Array, " followers"]
    valid: Bool[Array, ""]

    def heard(
        self,
        opinions_voiced: Float[Array, " agents"],
        own: Float[Array, " followers"],
        target: Float[Array, ""],
    ) -> Float[Array, " followers"]:
        """The weighted mean of what each follower hears, measured from the target.

        A foe's opinion is reversed about the user's 0, and not about the target.
        """
        network = self.network
        terms = network.weights * read_at(opinions_voiced, network.speakers)
        if network.signed:
            terms += 2 * target * jnp.where(network.weights < 0, network.weights, 0)
        total = degrees(network)[:-1] + self.self_weight
        weighted = jax.ops.segment_sum(terms, network.listeners, len(own)) + self.self_weight * own
        return jnp.where(total > 0, weighted / jnp.where(total > 0, total, 1), own)


def ties_at(
    network: Network, world: World, opinions: Float[Array, " agents"], step: Int[Array, ""], seed: Seed | None
) -> Ties:
    """The ties of one step. `opinions` are those of all agents, in the user's units."""
    size = network.n_regular
    real = network.listeners < network.n_regular
    weights = network.weights if network.n_steps is None else network.weights[step]
    network = dataclasses.replace(network, weights=jnp.where(real, weights, 0), n_steps=None)
    listeners = jnp.where(real, network.listeners, 0)
    ends = read_at(opinions, listeners), read_at(opinions, network.speakers)
    self_weight = jnp.zeros(size, weights.dtype)
    valid = jnp.array(True)
    if world.contacts is not None:
        network = dataclasses.replace(
            network, weights=_contacts(network, world, key_for(seed, KeyUse.CONTACTS, step))
        )
    if world.confidence is not None:
        radius = read_at(world.confidence, listeners) if world.confidence.ndim else world.confidence
        weights, self_weight = _bounded_confidence(network, world, radius, *ends)
        network = dataclasses.replace(network, weights=weights)
    if world.ties is not None:
        weights = jnp.asarray(world.ties(network.weights, *ends, step, key_for(seed, KeyUse.TIES, step)))
        if weights.shape != real.shape:
            raise ValueError(
                f"ties must return weights of shape {real.shape}, as it got; not {weights.shape}"
            )
        weights = jnp.where(real, weights.astype(self_weight.dtype), 0)
        valid = (jnp.isfinite(weights) & ((weights >= 0) | network.signed)).all()
        ruled = _with_largest_1(dataclasses.replace(network, weights=weights))
        # A rule shares out the attention that goes to others, and its scale must not change how much does.
        before = degrees(network)[:-1]
        self_weight *= degrees(ruled)[:-1] / jnp.where(before > 0, before, 1)
        network = ruled
    return Ties(network, self_weight, valid)


def _with_largest_1(network: Network) -> Network:
    """Each row over its largest weight, so that sums and products neither overflow nor underflow."""
    rows = network.n_regular + 1
    largest = jax.ops.segment_max(lax.stop_gradient(strengths(network)), network.listeners, rows)
    # By two roots, since XLA may divide by way of a reciprocal, and flushes a tiny one to 0.
    factor = read_at(lax.rsqrt(jnp.where(largest > 0, largest, 1)), network.listeners)
    halfway = lax.optimization_barrier(network.weights * factor)
    return dataclasses.replace(network, weights=halfway * factor)


def _contacts(network: Network, world: World, key: Any) -> Float[Array, " slots"]:
    """Each draw is a race, which an edge wins in proportion to its strength. It has no derivative."""
    strength = lax.stop_gradient(strengths(network))
    listeners = network.listeners

    def draw(wins: Float[Array, " slots"], number: Int[Array, ""]) -> tuple[Float[Array, " slots"], None]:
        times = jnp.maximum(exponential(jax.random.fold_in(key, number), strength), 1e-9)
        speeds = strength / times
        fastest = read_at(jax.ops.segment_max(speeds, listeners, network.n_regular + 1), listeners)
        won = (speeds >= fastest * (1 - 2 * jnp.finfo(speeds.dtype).eps)) & (strength > 0)
        return wins + (won & (number < world.contacts.astype(number.dtype))).astype(wins.dtype), None

    wins, _ = scan(draw, jnp.zeros_like(strength), np.arange(world.most_contacts, dtype=np.int32))
    return jnp.where(network.weights < 0, -wins, wins) / jnp.asarray(world.contacts, wins.dtype)


def _bounded_confidence(
    network: Network,
    world: World,
    radius: Float[Array, ""] | Float[Array, " slots"],
    own: Float[Array, " slots"],
    other: Float[Array, " slots"],
) -> tuple[Float[Array, " slots"], Float[Array, " followers"]]:
    """The weights within the radius, and each follower's weight on itself."""
    size = network.n_regular
    distance = jnp.abs(own - other)
    # On a scale of tenths, 0.4 - 0.3 must be within 0.1, as 4 - 3 is within 1.
    within = distance <= radius + 2 * jnp.finfo(own.dtype).eps * (jnp.abs(own) + jnp.abs(other))
    if world.has_hard_edge:
        return jnp.where(within, network.weights, 0), jnp.zeros(size, own.dtype)
    is_soft = world.softness > 0
    radius = jnp.minimum(radius, 1e3 * (distance + world.softness))
    depth = (radius - distance) / jnp.where(is_soft, world.softness, 1)
    # Scaling a row again would restore gates that are all but shut. So a follower listens to itself as far
    # as they all are.
    shut = jnp.where(network.weights != 0, jax.nn.log_sigmoid(-depth), 0)
    self_weight = jnp.exp(jax.ops.segment_sum(shut, network.listeners, size)) * degrees(network)[:-1]
    gates = jnp.where(is_soft, jax.nn.sigmoid(depth), within.astype(own.dtype))
    return gates * network.weights, jnp.where(is_soft, self_weight, 0)
