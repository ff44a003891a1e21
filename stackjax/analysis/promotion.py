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
from jax.scipy.linalg import block_diag

from stackjax.model.game import FIELDS_BY_FOLLOWER, FIELDS_BY_LEADER, Game, aims_of, has_rivals, planned_moves
from stackjax.model.network import Network
from stackjax.model.padding import BY_FOLLOWER
from stackjax.model.problem import prepare
from stackjax.model.results import Solution, assemble_path
from stackjax.numerics.arrays import half_square
from stackjax.numerics.pytrees import fields_of, replace_unchecked

NOBODY = -1  # a team's empty place


def _for_more_leaders(game: Game, count: int, camp: int | None) -> dict[str, Any]:
    """The fields that hold a value for each leader, with `count` more who are like the leader `camp`."""

    def extended(values: Array) -> Array:
        if not values.ndim:
            return values
        if values.ndim == 1:
            return jnp.concatenate([values, jnp.full(count, values[camp])])
        return block_diag(values, values[camp, camp] * jnp.eye(count, dtype=values.dtype))

    return jax.tree.map(extended, {name: getattr(game, name) for name in FIELDS_BY_LEADER})


def with_spare_leaders(game: Game, count: int, camp: int | None) -> Game:
    """Everyone has a tie of weight 0 to each of `count` more leaders."""
    network = jax.device_get(game.network)
    size = game.n_regular
    m = game.n_leaders
    used = network.listeners < size
    listeners, spares = np.indices((size, count)).reshape(2, -1)
    weights = network.weights[..., used]
    network = Network.from_edges(
        np.r_[network.listeners[used], listeners],
        np.r_[network.speakers[used], size + m + spares],
        np.concatenate([weights, np.zeros((*weights.shape[:-1], len(spares)), weights.dtype)], -1),
        size,
        m + count,
        signed=network.signed,
    )
    v0 = np.r_[np.asarray(game.v0), np.repeat(np.asarray(game.target), count)]
    return game.replace(network=network, v0=v0, **_for_more_leaders(game, count, camp))


def with_recruits(with_spares: Game, team: Array) -> Game:
    network = with_spares.network
    size = with_spares.n_regular
    first = with_spares.n_leaders - len(team)
    stand_in = (jnp.arange(size + with_spares.n_leaders, dtype=team.dtype)[:, None] == team[None]).any(1)
    spare = network.speakers - size - first
    to_recruit = network.speakers[:, None] == team[None]

    def moved(weights: Array) -> Array:
        heard = jax.ops.segment_sum(jnp.where(to_recruit, weights[:, None], 0), network.listeners, size + 1)
        weights = jnp.where(spare >= 0, heard[network.listeners, jnp.maximum(spare, 0)], weights)
        return jnp.where(stand_in[network.listeners] | stand_in[network.speakers], 0, weights)

    v0 = with_spares.v0.at[first:].set(jnp.where(team == NOBODY, with_spares.target, with_spares.x0[team]))
    changes: dict[str, Any] = {"x0": jnp.where(stand_in[:size], with_spares.target, with_spares.x0), "v0": v0}
    if with_spares.openness is not None:
        changes["openness"] = jnp.where(stand_in[:size], 0, with_spares.openness)
    idle = jnp.pad(team == NOBODY, (first, 0))
    if has_rivals(with_spares):  # an idle spare must not shift the mean aim; see `without_stand_ins`
        aims = aims_of(with_spares)
        changes["aims"] = jnp.where(idle, aims.mean(where=~idle), aims)
    if with_spares.leader_bounds is not None:  # which must not force a spare leader to move
        low, high = with_spares.leader_bounds
        changes["leader_bounds"] = (jnp.where(idle, -jnp.inf, low), jnp.where(idle, jnp.inf, high))
    if with_spares.aims is not None:  # the target is no longer where a stand-in costs nothing
        counts = (~stand_in[:size]).astype(with_spares.x0.dtype)
        for name, weight in (("Q", with_spares.Q), ("terminal", with_spares.terminal)):
            changes[name] = weight * (counts[:, None] * counts[None] if weight.ndim == 2 else counts)
    weights = (jax.vmap(moved) if network.n_steps else moved)(network.weights)
    on_trial = with_spares.replace(network=network.with_weights(weights), **changes)
    return replace_unchecked(on_trial, _counted=~stand_in[:size])


def with_recruits_uncounted(with_spares: Game, team: Array, run: Solution) -> Solution:
    """A run in which nobody was recruited, with the team's own terms taken out of its costs."""
    game = with_recruits(with_spares, team)
    problem = prepare(game)
    size = game.n_regular
    counts = (jnp.arange(size, dtype=team.dtype)[:, None] != team[None]).all(1)[None]
    x, y = (
        jnp.where(counts, each, 0) for each in ((run.opinions[1:] - game.target) / problem.unit, run.openness)
    )
    path = assemble_path(game, problem, x, y, run.controls / problem.unit, run.status)
    return dataclasses.replace(run, **fields_of(path))


def remaining(size: int, team: Array) -> Array:
    return jnp.flatnonzero(jnp.ones(size, bool).at[team].set(False), size=size - len(team))


def promoted(game: Game, team: Array, camp: int | None) -> Game:
    """The game in which the team leads. This can be traced, but its network is not laid out for solving."""
    network = game.network
    size = game.n_regular
    m = game.n_leaders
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

    values = jax.tree.map(own, {name: getattr(game, name) for name in FIELDS_BY_FOLLOWER})
    values |= _for_more_leaders(game, len(team), camp) | (
        {"openness": "degree"} if game.follows_degree else {}
    )
    return game.replace(network=network, v0=jnp.concatenate([game.v0, game.x0[team]]), **values)


_promoting = jax.jit(promoted, static_argnames="camp")


def promote(game: Game, team: np.ndarray, camp: int | None) -> Game:
    """The game in which these followers lead, after the present leaders."""
    game = _promoting(game, team, camp=camp)
    network = jax.device_get(game.network)
    used = network.listeners < game.n_regular
    edges = (network.listeners[used], network.speakers[used], network.weights[..., used])
    return game.replace(
        network=Network.from_edges(*edges, game.n_regular, game.n_leaders, signed=network.signed)
    )


def without_stand_ins(solution: Solution, team: Array, game: Game) -> Solution:
    """A trial's solution as that of the promoted `game`."""
    kept = remaining(solution.opinions.shape[1], team)
    m = game.n_leaders
    changes = {name: getattr(solution, name)[:, kept] for name in BY_FOLLOWER}
    changes |= {name: getattr(solution, name)[:, :m] for name in ("controls", "leader_opinions")}
    if has_rivals(game):
        # The rivals' mean cost has a constant, the variance of their aims, which idle spares have diluted.
        lost = aims_of(game).var() * (1 - m / solution.controls.shape[1])
        running, final = (half_square(weight, jnp.ones_like(game.x0)) for weight in (game.Q, game.terminal))
        steps = planned_moves(game).astype(lost.dtype)
        changes["leader_cost"] = solution.leader_cost + lost * (game.horizon * running + final)
        changes["cost_to_go"] = solution.cost_to_go + lost * (steps * running + final)
    return dataclasses.replace(solution, **changes)
