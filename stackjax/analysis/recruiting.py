"""`recruit`: which followers to make leaders.

Every trial has the same shapes and the same edges, so one program serves all candidates and rounds. A
recruit stays in its place as a stand-in, who sits at the target and has no ties, and so costs nothing;
its listeners hear a spare leader instead. The loss sees the solution without the stand-ins.
"""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.outcomes import Outcome, scalar_outcome
from stackjax.model.arrays import whole_number
from stackjax.model.game import Game, require_single
from stackjax.model.network import Network, shares
from stackjax.model.results import Solution
from stackjax.solvers.chunks import Schedule, first_schedule, fit, map_games, unplaced
from stackjax.solvers.equilibrium import solve
from stackjax.solvers.options import choose_route
from stackjax.solvers.tiling import LANES

_MOST_TRIED_IN_FULL, _SHORTLIST = 1000, 126
_NOBODY = -1


@dataclasses.dataclass(frozen=True, eq=False)
class Recruits:
    followers: np.ndarray  # their indices in the game as given, in the order of choice
    game: Game  # with them as its last leaders
    losses: np.ndarray  # after each recruit
    initial_loss: float
    by_degree: np.ndarray  # the followers with the most listeners, and the losses from recruiting those
    degree_losses: np.ndarray
    shortlist: np.ndarray | None  # the only followers tried, if not all were
    left_out: int  # trials that did not converge


def recruit(
    game: Game,
    count: int,
    loss: str | Callable[[Solution], Array] = "leader_cost",
    *,
    candidates: Any = None,
    shortlist: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Recruits:
    """Choose followers one at a time, each the one whose becoming a leader gives the least loss.

    Args:
        loss: a scalar function of the solution, or the name of a loss or measure.
        candidates: the indices of the followers who may be chosen; by default all.
        shortlist: try only so many, those who get the most attention. By default all are tried if there are
            at most 1,000, and else 126, with a warning.
        options: passed to `solve`.
    """
    require_single(game, "recruit")
    game, outcome = unplaced(game), scalar_outcome("loss", loss)
    allowed = _allowed(game, count := whole_number("count", count), candidates)
    listeners, attention = _audiences(game.network)
    by_degree = allowed[np.argsort(-listeners[allowed], kind="stable")[:count]]
    most = (
        (len(allowed) if len(allowed) <= _MOST_TRIED_IN_FULL else _SHORTLIST)
        if shortlist is None
        else shortlist
    )
    tried = np.sort(
        allowed[np.argsort(-attention[allowed], kind="stable")[: max(count, whole_number("shortlist", most))]]
    )
    if shortlist is None and len(tried) < len(allowed):
        warnings.warn(
            f"recruit tries a shortlist: the {len(tried):,} of {len(allowed):,} followers who get "
            "the most attention; shortlist= (--shortlist) sets how many",
            stacklevel=2,
        )

    chosen, losses, left_out = np.full(count, _NOBODY, np.int32), [], 0
    with tqdm(
        total=count * (len(tried) + 2) - count * (count - 1) // 2,
        desc="recruiting",
        unit="game",
        disable=None if progress is None else not progress,
    ) as bar:
        judge = _judge(game, count, outcome, options, len(tried) + 2, bar.update)
        for number in range(count):
            # The last two trials are the choice by degree, and the game as given.
            rest = np.setdiff1d(tried, chosen)
            teams = np.tile(chosen, (len(rest) + 2, 1))
            teams[:-2, number], teams[-2, : number + 1], teams[-1] = rest, by_degree[: number + 1], _NOBODY
            values = judge(teams, number + 1)
            if np.isnan(values[:-2]).all():
                raise ValueError(
                    "no trial of recruit converged to a finite loss; solve the game itself to see why"
                )
            chosen[number] = rest[best := np.nanargmin(values[:-2])]
            losses.append((values[best], *values[-2:]))
            left_out += int(np.isnan(values[:-2]).sum())
    if left_out:
        warnings.warn(
            f"recruit left out {left_out:,} trials that did not converge", ConvergenceWarning, stacklevel=2
        )
    ours, theirs, initial = np.array(losses).T
    listed = tried if len(tried) < len(allowed) else None
    return Recruits(
        chosen, promote(game, chosen), ours, float(initial[0]), by_degree, theirs, listed, left_out
    )


def _allowed(game: Game, count: int, candidates: Any) -> np.ndarray:
    size = game.n_regular
    allowed = np.arange(size) if candidates is None else np.unique(candidates)
    if allowed.size and (allowed.dtype.kind not in "iu" or allowed.min() < 0 or allowed.max() >= size):
        raise ValueError(f"candidates must be indices of followers, from 0 to {size - 1}")
    if count > (most := min(len(allowed), size - 1)):
        raise ValueError(f"count is {count}, but at most {most} of the {size} followers can be recruited")
    if game.R.ndim or any(bound.ndim for bound in game.leader_bounds or ()):
        raise ValueError(
            "recruit needs a scalar R and scalar leader_bounds, so that they hold for a new leader"
        )
    return allowed


def _audiences(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """How many listen to each agent, and the sum of the shares of attention that they give it."""
    steps = [network.at(step) for step in range(network.n_steps or 1)]
    attention = sum(np.abs(np.asarray(shares(step)[0])) for step in steps)
    listeners, speakers = np.asarray(network.listeners), np.asarray(network.speakers)
    used = (listeners < network.n_regular) & (listeners != speakers) & (attention > 0)
    size = network.n_regular + network.n_leaders
    return np.bincount(speakers[used], minlength=size), np.bincount(speakers, attention * used, size)


def _judge(
    game: Game, count: int, outcome: Outcome, options: dict[str, Any], trials: int, done: Callable[[int], Any]
) -> Callable[[np.ndarray, int], np.ndarray]:
    """A function from teams, of which all but the last have so many recruits, to their losses."""
    roomy = _with_spare_leaders(game, count)
    schedule = first_schedule(roomy, choose_route(roomy), trials)
    schedule = (
        schedule._replace(chunk_size=min(schedule.chunk_size, LANES))
        if jax.default_backend() == "cpu"
        else schedule
    )

    @partial(jax.jit, static_argnames="schedule")
    def play(teams: Array, roomy: Game, schedule: Schedule) -> Solution:
        return map_games(lambda team, roomy: solve(_enlisted(roomy, team), **options), teams, roomy, schedule)

    @partial(jax.jit, static_argnames="size")
    def losses(teams: Array, solutions: Solution, game: Game, size: int) -> Array:
        def loss(team: Array, solution: Solution) -> Array:
            kept = _remaining(game.n_regular, team[:size])
            leaders = {
                name: getattr(solution, name)[:, : game.n_leaders + size]
                for name in ("controls", "leader_opinions")
            }
            followers = {name: getattr(solution, name)[:, kept] for name in ("opinions", "openness")}
            value = outcome(
                _promoted(game, team[:size]), dataclasses.replace(solution, **leaders, **followers)
            )
            return jnp.where(solution.converged, value, jnp.nan)

        return jax.vmap(loss)(teams, solutions)

    def lower(schedule: Schedule) -> jax.stages.Lowered:
        return play.lower(
            np.zeros((schedule.devices * schedule.chunk_size, count), np.int32), roomy, schedule=schedule
        )

    schedule = fit(lower, schedule.evened(trials))
    width = schedule.devices * schedule.chunk_size

    def judge(teams: np.ndarray, size: int) -> np.ndarray:
        values = []
        for first in range(0, len(teams), width):
            part = teams[np.minimum(np.arange(first, first + width), len(teams) - 1)]
            solutions = play(part, roomy, schedule=schedule)
            values.append(np.asarray(losses(part, solutions, game, size)))
            done(min(width, len(teams) - first))
        initial = losses(part, solutions, game, 0)[-1]
        return np.append(np.concatenate(values)[: len(teams) - 1], initial)

    return judge


def _with_spare_leaders(game: Game, count: int) -> Game:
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
    return game.replace(network=network, v0=np.r_[game.v0, np.repeat(game.target, count)])


def _enlisted(roomy: Game, team: Array) -> Game:
    network, size, first = roomy.network, roomy.n_regular, roomy.n_leaders - len(team)
    stand_in = (jnp.arange(size + roomy.n_leaders, dtype=team.dtype)[:, None] == team[None]).any(1)
    spare, to_recruit = network.speakers - size - first, network.speakers[:, None] == team[None]

    def moved(weights: Array) -> Array:
        heard = jax.ops.segment_sum(jnp.where(to_recruit, weights[:, None], 0), network.listeners, size + 1)
        weights = jnp.where(spare >= 0, heard[network.listeners, jnp.maximum(spare, 0)], weights)
        return jnp.where(stand_in[network.listeners] | stand_in[network.speakers], 0, weights)

    v0 = roomy.v0.at[first:].set(jnp.where(team == _NOBODY, roomy.target, roomy.x0[team]))
    changes: dict[str, Any] = {"x0": jnp.where(stand_in[:size], roomy.target, roomy.x0), "v0": v0}
    if roomy.leader_bounds is not None:  # which must not force a spare leader to move
        idle, (low, high) = jnp.pad(team == _NOBODY, (first, 0)), roomy.leader_bounds
        changes["leader_bounds"] = (jnp.where(idle, -jnp.inf, low), jnp.where(idle, jnp.inf, high))
    weights = (jax.vmap(moved) if network.n_steps else moved)(network.weights)
    return roomy.replace(network=network.with_weights(weights), **changes)


def _remaining(size: int, team: Array) -> Array:
    return jnp.flatnonzero(jnp.ones(size, bool).at[team].set(False), size=size - len(team))


def _promoted(game: Game, team: Array) -> Game:
    """Traceable, but its network is not laid out for solving."""
    network, size, m = game.network, game.n_regular, game.n_leaders
    kept = _remaining(size, team)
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


def promote(game: Game, team: np.ndarray) -> Game:
    """The game in which these followers lead, after the present leaders."""
    game = jax.jit(_promoted)(game, team)
    network = jax.device_get(game.network)
    used = network.listeners < game.n_regular
    edges = (network.listeners[used], network.speakers[used], network.weights[..., used])
    return game.replace(
        network=Network.from_edges(*edges, game.n_regular, game.n_leaders, signed=network.signed)
    )
