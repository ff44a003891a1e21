"""`recruit`: which followers to make leaders. One compiled program serves all candidates and rounds."""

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
from stackjax.analysis.promotion import (
    NOBODY,
    enlisted,
    promote,
    promoted,
    with_spare_leaders,
    without_stand_ins,
)
from stackjax.model.game import Game, require_single
from stackjax.model.network import Network, shares
from stackjax.model.results import Solution
from stackjax.numerics.arrays import whole_number
from stackjax.runtime.launcher import Schedule, first_schedule, fit, map_games, unplaced
from stackjax.runtime.strategy import LANES
from stackjax.solvers.equilibrium import solve
from stackjax.solvers.options import choose_route, choose_stopping

_MOST_TRIED_IN_FULL, _SHORTLIST = 1000, 126
# Many candidates are first solved roughly, and then exactly as far as the errors seen could hide the best.
_MOST_UNSCREENED, _ROUGH_TOL, _MARGIN = 128, 1e-3, 10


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

    chosen, popular = np.full((2, count), NOBODY, np.int32)
    ours, theirs, left_out = np.zeros(count), np.zeros(count), 0
    with tqdm(desc="recruiting", unit=" games", disable=None if progress is None else not progress) as bar:
        judge = _judge(game, count, outcome, options, len(tried), bar)
        initial = float(judge(chosen[None], 0)[0])
        for number in range(count):
            rest = np.setdiff1d(tried, chosen)
            teams = np.tile(chosen, (len(rest), 1))
            teams[:, number], popular[number] = rest, by_degree[number]
            values = _screened(judge, teams, number + 1)
            if not np.isfinite(values).any():
                raise ValueError(
                    "no trial of recruit converged to a finite loss; solve the game itself to see why"
                )
            chosen[number], ours[number] = rest[np.nanargmin(values)], np.nanmin(values)
            theirs[number] = judge(popular[None], number + 1)[0]
            left_out += int(np.isnan(values).sum())
    if left_out:
        warnings.warn(
            f"recruit left out {left_out:,} trials that did not converge", ConvergenceWarning, stacklevel=2
        )
    listed = tried if len(tried) < len(allowed) else None
    return Recruits(chosen, promote(game, chosen), ours, initial, by_degree, theirs, listed, left_out)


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


def _screened(judge: Callable[..., np.ndarray], teams: np.ndarray, size: int) -> np.ndarray:
    """The teams' losses: exact for those that could be the least, and infinite for the others."""
    if len(teams) <= _MOST_UNSCREENED:
        return judge(teams, size)
    rough, exact = judge(teams, size, rough=True), np.full(len(teams), np.inf)
    order, error = np.argsort(np.nan_to_num(rough, nan=-np.inf)), 0.0
    for part in np.split(order, range(LANES, len(order), LANES)):
        if rough[part[0]] > np.fmin.reduce(exact) + _MARGIN * error:
            break
        exact[part] = judge(teams[part], size)
        error = np.fmax.reduce(np.abs(exact - rough)[part], initial=error)
    return exact


def _judge(game: Game, count: int, outcome: Outcome, options: dict[str, Any], trials: int, bar: tqdm) -> Any:
    """A function from teams of so many recruits to their losses, which are NaN where a solve failed."""
    roomy, options = with_spare_leaders(game, count), dict(options)
    tol = choose_stopping(game.x0.dtype, "auto", options.pop("tol", None)).tol
    schedule = first_schedule(roomy, choose_route(roomy), trials)
    if jax.default_backend() == "cpu":  # little padding matters more than sorting easy games from hard
        schedule = schedule._replace(chunk_size=min(schedule.chunk_size, LANES))

    @partial(jax.jit, static_argnames="schedule")
    def play(teams: Array, shared: tuple[Game, Array], schedule: Schedule) -> Solution:
        def trial(team: Array, shared: tuple[Game, Array]) -> Solution:
            return solve(enlisted(shared[0], team), tol=shared[1], **options)  # type: ignore[arg-type]

        return map_games(trial, teams, shared, schedule)

    @jax.jit
    @partial(jax.vmap, in_axes=(0, 0, None))
    def losses(team: Array, solution: Solution, game: Game) -> Array:
        value = outcome(promoted(game, team), without_stand_ins(solution, team, game.n_leaders))
        return jnp.where(solution.converged, value, jnp.nan)

    def lower(schedule: Schedule) -> jax.stages.Lowered:
        teams = np.zeros((schedule.devices * schedule.chunk_size, count), np.int32)
        return play.lower(teams, (roomy, tol), schedule=schedule)

    schedule = fit(lower, schedule.evened(trials) if trials <= _MOST_UNSCREENED else schedule)
    width = schedule.devices * schedule.chunk_size

    def judge(teams: np.ndarray, size: int, rough: bool = False) -> np.ndarray:
        values, shared = [], (roomy, jnp.maximum(tol, _ROUGH_TOL) if rough else tol)
        for first in range(0, len(teams), width):
            part = teams[np.minimum(np.arange(first, first + width), len(teams) - 1)]
            values.append(np.asarray(losses(part[:, :size], play(part, shared, schedule=schedule), game)))
            bar.update(min(width, len(teams) - first))
        return np.concatenate(values)[: len(teams)]

    return judge
