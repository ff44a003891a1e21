"""Making followers into leaders: for good, or on trial without changing any shape or edge.

On trial a recruit stays in its place as a stand-in, who sits at the target and has no ties, and so costs
nothing. Its listeners hear a spare leader instead.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import Game
from stackjax.model.network import Network
from stackjax.model.problem import prepare
from stackjax.model.results import Solution, summarise
from stackjax.runtime.programs import Program

NOBODY = -1  # a team's empty place


def with_spare_leaders(game: Game, count: int) -> Game:
    """Everyone has a tie of weight 0 to each of `count` more leaders."""
    network, size, m = jax.device_get(game.network), game.n_regular, game.n_leaders
    used, (listeners, spares) = network.listeners < size, np.indices((size, count)).reshape(2, -1)
    weights = network.weights[..., used]
    network = Network.from_edges(
        np.r_[network.listeners[used], listeners],
        np.r_[network.speakers[used], size + m + spares],
        np.concatenate([weights, np.zeros((*weights.shape[:-1], len(spares)), weights.dtype)], -1),
        size,
        m + count,
        signed=network.signed,
    )
    return game.replace(
        network=network, v0=np.r_[np.asarray(game.v0), np.repeat(np.asarray(game.target), count)]
    )


def enlisted(roomy: Game, team: Array) -> Game:
    network, size, first = roomy.network, roomy.n_regular, roomy.n_leaders - len(team)
    stand_in = (jnp.arange(size + roomy.n_leaders, dtype=team.dtype)[:, None] == team[None]).any(1)
    spare, to_recruit = network.speakers - size - first, network.speakers[:, None] == team[None]

    def moved(weights: Array) -> Array:
        heard = jax.ops.segment_sum(jnp.where(to_recruit, weights[:, None], 0), network.listeners, size + 1)
        weights = jnp.where(spare >= 0, heard[network.listeners, jnp.maximum(spare, 0)], weights)
        return jnp.where(stand_in[network.listeners] | stand_in[network.speakers], 0, weights)

    v0 = roomy.v0.at[first:].set(jnp.where(team == NOBODY, roomy.target, roomy.x0[team]))
    changes: dict[str, Any] = {"x0": jnp.where(stand_in[:size], roomy.target, roomy.x0), "v0": v0}
    if roomy.leader_bounds is not None:  # which must not force a spare leader to move
        idle, (low, high) = jnp.pad(team == NOBODY, (first, 0)), roomy.leader_bounds
        changes["leader_bounds"] = (jnp.where(idle, -jnp.inf, low), jnp.where(idle, jnp.inf, high))
    if roomy.aims is not None:  # the target is no longer where a stand-in costs nothing
        counts = (~stand_in[:size]).astype(roomy.x0.dtype)
        for name, weight in (("Q", roomy.Q), ("terminal", roomy.terminal)):
            changes[name] = weight * (counts[:, None] * counts[None] if weight.ndim == 2 else counts)
    weights = (jax.vmap(moved) if network.n_steps else moved)(network.weights)
    return roomy.replace(network=network.with_weights(weights), **changes)


def uncounted(roomy: Game, team: Array, run: Solution) -> Solution:
    """A run in which nobody was recruited, with the team's own terms taken out of its costs."""
    game = enlisted(roomy, team)
    problem, size = prepare(game), game.n_regular
    counts = (jnp.arange(size, dtype=team.dtype)[:, None] != team[None]).all(1)[None]
    x, y = (
        jnp.where(counts, each, 0) for each in ((run.opinions[1:] - game.target) / problem.unit, run.openness)
    )
    path = summarise(game, problem, x, y, run.controls / problem.unit, run.status)
    return dataclasses.replace(run, **vars(path))


def remaining(size: int, team: Array) -> Array:
    return jnp.flatnonzero(jnp.ones(size, bool).at[team].set(False), size=size - len(team))


def promoted(game: Game, team: Array) -> Game:
    """Traceable, but its network is not laid out for solving."""
    network, size, m = game.network, game.n_regular, game.n_leaders
    kept = remaining(size, team)
    order = jnp.concatenate([kept.astype(team.dtype), jnp.arange(size, size + m, dtype=team.dtype), team])
    place = jnp.zeros_like(order).at[order].set(jnp.arange(size + m, dtype=team.dtype))
    listeners = jnp.minimum(jnp.append(place[:size], len(kept))[network.listeners], len(kept))
    network = dataclasses.replace(
        network,
        listeners=listeners,
        speakers=place[network.speakers],
        n_regular=len(kept),
        n_leaders=m + len(team),
    )

    def own(weight: Any) -> Any:
        return weight if not np.ndim(weight) else weight[kept] if weight.ndim == 1 else weight[kept][:, kept]

    values = jax.tree.map(
        own, {name: getattr(game, name) for name in ("x0", "Q", "epsilon", "objective", "terminal")}
    )
    return game.replace(network=network, v0=jnp.concatenate([game.v0, game.x0[team]]), **values)


_promoting = Program(promoted)


def promote(game: Game, team: np.ndarray) -> Game:
    """The game in which these followers lead, after the present leaders."""
    game = _promoting(game, team)
    network = jax.device_get(game.network)
    used = network.listeners < game.n_regular
    edges = (network.listeners[used], network.speakers[used], network.weights[..., used])
    return game.replace(
        network=Network.from_edges(*edges, game.n_regular, game.n_leaders, signed=network.signed)
    )


def without_stand_ins(solution: Solution, team: Array, n_leaders: int) -> Solution:
    """A trial's solution as that of the promoted game, which had `n_leaders` before."""
    kept = remaining(solution.opinions.shape[1], team)
    leaders = {
        name: getattr(solution, name)[:, : n_leaders + len(team)] for name in ("controls", "leader_opinions")
    }
    return dataclasses.replace(
        solution, opinions=solution.opinions[:, kept], openness=solution.openness[:, kept], **leaders
    )
