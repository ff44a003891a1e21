"""`recruit`: which followers to make leaders. One compiled program serves all candidates and rounds."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.outcomes import name_of, scalar_outcome
from stackjax.analysis.promotion import (
    NOBODY,
    enlisted,
    promote,
    promoted,
    uncounted,
    with_spare_leaders,
    without_stand_ins,
)
from stackjax.model.game import Game, require_single
from stackjax.model.network import Network, shares
from stackjax.model.printing import fields_printout
from stackjax.model.results import Solution
from stackjax.numerics.arrays import whole_number
from stackjax.runtime.effort import repeating
from stackjax.runtime.launcher import LaunchPlan, map_items
from stackjax.runtime.meshes import unplaced
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import choose_strategy
from stackjax.runtime.progress import progress_bar
from stackjax.solvers.solve import play
from stackjax.solvers.replies.route import Route
from stackjax.solvers.options import choose_solver, launcher_for
from stackjax.solvers.workload import solving_job

_MOST_TRIED_IN_FULL, _SHORTLIST = 1000, 126
# Many candidates are first solved roughly, and then exactly as far as the errors seen could hide the best.
_MOST_UNSCREENED, _ROUGH_TOL, _MARGIN = 128, 1e-3, 10
_BATCH = 32  # teams that are solved exactly at a time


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
    loss_name: str = "loss"
    # If the recruits only stopped being counted, and the run stayed as it was. The rest is their influence.
    uncounted_losses: np.ndarray | None = None

    def __repr__(self) -> str:
        return fields_printout(
            self,
            "loss_name",
            "followers",
            "initial_loss",
            "losses",
            "uncounted_losses",
            "by_degree",
            "degree_losses",
            "left_out",
        )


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
        game: one game, with or without leaders.
        count: how many to recruit.
        loss: a scalar function of the solution, or the name of a loss or measure.
        candidates: the indices of the followers who may be chosen; by default all.
        shortlist: try only so many, those who get the most attention. By default all are tried if there are
            at most 1,000, and else 126, with a warning.
        progress: whether to show a bar; by default only on a terminal or in a notebook.
        options: passed to `solve`.

    Returns:
        The `followers` chosen, the `game` in which they lead, and the `losses` after each; `initial_loss`;
        `uncounted_losses`, which they would give by merely leaving the loss's sum over the followers;
        `by_degree` and `degree_losses`, to compare with; the `shortlist`; and how many trials were
        `left_out`.

    Example:
        >>> sj.recruit(game, 1).followers.tolist()
        [0]
    """
    require_single(game, "recruit")
    if game.aims is not None and game.aims.ndim:
        raise ValueError("recruit needs aims to be a scalar, so that it holds for a new leader")
    scalar_outcome("loss", loss)  # refuses an unknown name before any work
    game = unplaced(game)
    allowed = _allowed(game, count := whole_number("count", count), candidates)
    listeners, attention = _attention(game.network)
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
    (ours, theirs, unled), left_out = np.zeros((3, count)), 0
    with progress_bar(progress, desc="recruiting", unit=" games") as bar:
        judge = _judge(game, count, loss, options, len(tried), bar)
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
            known = values[(teams == popular).all(1) & np.isfinite(values)]
            theirs[number] = known[0] if len(known) else judge(popular[None], number + 1)[0]
            unled[number] = judge(chosen[None], number + 1, leading=False)[0]
            left_out += int(np.isnan(values).sum())
    if left_out:
        warnings.warn(
            f"recruit left out {left_out:,} trials that did not converge", ConvergenceWarning, stacklevel=2
        )
    listed = tried if len(tried) < len(allowed) else None
    return Recruits(
        chosen,
        promote(game, chosen),
        ours,
        initial,
        by_degree,
        theirs,
        listed,
        left_out,
        name_of(loss, "loss"),
        unled,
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


def _attention(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """How many listen to each agent, and the sum of the shares of attention that they give it."""
    steps = [network.at(step) for step in range(network.n_steps or 1)]
    attention = sum(np.abs(np.asarray(Program(shares)(step)[0])) for step in steps)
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
    for part in np.split(order, range(_BATCH, len(order), _BATCH)):
        if rough[part[0]] > np.fmin.reduce(exact) + _MARGIN * error:
            break
        exact[part] = judge(teams[part], size)
        error = np.fmax.reduce(np.abs(exact - rough)[part], initial=error)
    return exact


def _judge(game: Game, count: int, loss: Any, options: dict[str, Any], trials: int, bar: Any) -> Any:
    """A function from teams of so many recruits to their losses, which are NaN where a solve failed."""
    roomy = with_spare_leaders(game, count)
    route, stopping = choose_solver(roomy, **options)
    # Little padding matters more than sorting easy games from hard, where a chunk's width is free to choose.
    narrow = choose_strategy(route.strategy).fixed_chunks and trials > _BATCH
    launcher = launcher_for(roomy, route, _BATCH * jax.local_device_count() if narrow else trials)
    losses = Program(_losses).bound(loss=loss)

    def judge(teams: np.ndarray, size: int, rough: bool = False, leading: bool = True) -> np.ndarray:
        tol = np.maximum(stopping.tol, stopping.tol.dtype.type(_ROUGH_TOL if rough else 0))

        def one_round(teams: np.ndarray, plan: LaunchPlan) -> Array:
            playing = teams if leading else np.full_like(teams, NOBODY)
            with repeating(count * trials):
                solutions = _trying(playing, (roomy, stopping._replace(tol=tol)), route=route, plan=plan)
            solutions = solutions if leading else _uncounting(teams, solutions, roomy)
            return losses(teams[:, :size], solutions, game)

        values = []
        for part in launcher.in_rounds(one_round, teams):
            values.append(part)
            bar.update(len(part))
        return np.concatenate(values)

    return judge


@functools.cache
def _trial(route: Route) -> Callable[[Array, Any], Solution]:
    return lambda team, shared: play(enlisted(shared[0], team), shared[1], route)


def _try_teams(teams: Array, shared: Any, route: Route, plan: LaunchPlan) -> Solution:
    return map_items(_trial(route), teams, shared, plan)


_trying = Program(_try_teams, lambda teams, shared, **_: solving_job(shared[0]))


def _losses(teams: Array, solutions: Solution, game: Game, loss: Any) -> Array:
    def one(team: Array, solution: Solution) -> Array:
        run = without_stand_ins(solution, team, game.n_leaders)
        return jnp.where(solution.converged, scalar_outcome("loss", loss)(promoted(game, team), run), jnp.nan)

    return jax.vmap(one)(teams, solutions)


def _uncount(teams: Array, solutions: Solution, roomy: Game) -> Solution:
    return jax.vmap(uncounted, (None, 0, 0))(roomy, teams, solutions)


_uncounting = Program(_uncount)
