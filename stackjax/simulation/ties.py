"""The ties of one step of a world, by edge, so that time and memory are linear in the edges."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.model.network import Network, degrees, strengths
from stackjax.model.world import World
from stackjax.numerics.blocks import read_at
from stackjax.simulation.random_keys import Use, exponential, key_for
from stackjax.solvers.worlds.loops import scan


class Ties(NamedTuple):
    network: Network
    inward: Array  # (N,) the weight with which each follower listens to itself, for want of others
    valid: Array

    def heard(self, said: Array, own: Array, target: Array) -> Array:
        """Everything is measured from the target, while a foe's opinion is reversed about the user's 0."""
        network = self.network
        terms = network.weights * read_at(said, network.speakers)
        if network.signed:
            terms += 2 * target * jnp.where(network.weights < 0, network.weights, 0)
        total = degrees(network)[:-1] + self.inward
        weighted = jax.ops.segment_sum(terms, network.listeners, len(own)) + self.inward * own
        return jnp.where(total > 0, weighted / jnp.where(total > 0, total, 1), own)


def ties_at(network: Network, world: World, opinions: Array, step: Array, seed: Array | None) -> Ties:
    """`opinions` are everyone's, on the user's scale."""
    size, real = network.n_regular, network.listeners < network.n_regular
    weights = network.weights if network.n_steps is None else network.weights[step]
    network = dataclasses.replace(network, weights=jnp.where(real, weights, 0), n_steps=None)
    listeners = jnp.where(real, network.listeners, 0)
    ends = read_at(opinions, listeners), read_at(opinions, network.speakers)
    inward, valid = jnp.zeros(size, weights.dtype), jnp.array(True)
    if world.contacts is not None:
        network = dataclasses.replace(
            network, weights=_contacts(network, world, key_for(seed, Use.CONTACTS, step))
        )
    if world.confidence is not None:
        radius = read_at(world.confidence, listeners) if world.confidence.ndim else world.confidence
        weights, inward = _confide(network, world, radius, *ends)
        network = dataclasses.replace(network, weights=weights)
    if world.ties is not None:
        weights = jnp.asarray(world.ties(network.weights, *ends, step, key_for(seed, Use.TIES, step)))
        if weights.shape != real.shape:
            raise ValueError(
                f"ties must return weights of shape {real.shape}, as it got; not {weights.shape}"
            )
        weights = jnp.where(real, weights.astype(inward.dtype), 0)
        valid = (jnp.isfinite(weights) & ((weights >= 0) | network.signed)).all()
        network = dataclasses.replace(network, weights=weights)
    return Ties(network, inward, valid)


def _contacts(network: Network, world: World, key: Any) -> Array:
    """Each draw is a race, which an edge wins in proportion to its strength. It has no derivative."""
    strength, listeners = lax.stop_gradient(strengths(network)), network.listeners

    def draw(wins: Array, number: Array) -> tuple[Array, None]:
        times = jnp.maximum(exponential(jax.random.fold_in(key, number), strength), 1e-9)
        speeds = strength / times
        fastest = read_at(jax.ops.segment_max(speeds, listeners, network.n_regular + 1), listeners)
        won = (speeds >= fastest * (1 - 2 * jnp.finfo(speeds.dtype).eps)) & (strength > 0)
        return wins + (won & (number < world.contacts.astype(number.dtype))).astype(wins.dtype), None

    wins, _ = scan(draw, jnp.zeros_like(strength), np.arange(world.most_contacts, dtype=np.int32))
    return jnp.where(network.weights < 0, -wins, wins) / jnp.asarray(world.contacts, wins.dtype)


def _confide(network: Network, world: World, radius: Array, own: Array, other: Array) -> tuple[Array, Array]:
    """The weights within the radius, and each follower's weight on itself."""
    size, distance = network.n_regular, jnp.abs(own - other)
    # On a scale of tenths, 0.4 - 0.3 must be within 0.1, as 4 - 3 is within 1.
    within = distance <= radius + 2 * jnp.finfo(own.dtype).eps * (jnp.abs(own) + jnp.abs(other))
    if world.has_hard_edge:
        return jnp.where(within, network.weights, 0), jnp.zeros(size, own.dtype)
    is_soft, radius = world.softness > 0, jnp.minimum(radius, 1e3 * (distance + world.softness))
    depth = (radius - distance) / jnp.where(is_soft, world.softness, 1)
    # Scaling a row again would restore gates that are all but shut. So a follower listens to itself as far
    # as they all are.
    shut = jnp.where(network.weights != 0, jax.nn.log_sigmoid(-depth), 0)
    inward = jnp.exp(jax.ops.segment_sum(shut, network.listeners, size)) * degrees(network)[:-1]
    gates = jnp.where(is_soft, jax.nn.sigmoid(depth), within.astype(own.dtype))
    return gates * network.weights, jnp.where(is_soft, inward, 0)
