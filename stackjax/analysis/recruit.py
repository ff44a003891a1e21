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
from stackjax.analysis.outcomes import name_of, scalar_outcome, warn_of_shared_cost
from stackjax.analysis.promotion import (
    NOBODY,
    promote,
    promoted,
    with_recruits,
    with_recruits_uncounted,
    with_spare_leaders,
    without_stand_ins,
)
from stackjax.model.costs import camp_cost
from stackjax.model.game import FIELDS_BY_LEADER, Game, require_single
from stackjax.model.network import Network, shares
from stackjax.model.printing import fields_printout
from stackjax.model.results import Solution
from stackjax.numerics.arrays import whole_number
from stackjax.runtime.chunks import map_items
from stackjax.runtime.compiling import jit_with
from stackjax.runtime.launcher import LaunchPlan
from stackjax.runtime.meshes import unplaced
from stackjax.runtime.progress import progress_bar
from stackjax.runtime.strategy import choose_strategy
from stackjax.solvers.options import SolverConfig, choose_solver, refuse_unknown_options
from stackjax.solvers.solve import play
from stackjax.solvers.widths import launcher_for

_MOST_TRIED_IN_FULL = 1000
_SHORTLIST = 126
# Many candidates are first solved roughly, and then exactly as far as the errors seen could hide the best.
_MOST_UNSCREENED = 128
_ROUGH_TOL = 1e-3
_MARGIN = 10
_BATCH = 32  # teams that are solved exactly at a time


@dataclasses.dataclass(frozen=True, eq=False)
class Recruits:
    """The result of `recruit`.

    Attributes:
        followers: the recruits' indices in the game as given, in the order of choice.
        game: the game in which they are the last leaders.
        losses: the loss after each recruit.
        initial_loss: the loss with no recruit.
        uncounted_losses: the losses if the recruits only stopped counting as followers, and the run stayed as
            it was. Any gain beyond these comes from their influence.
        by_degree: the followers with the most listeners, as a baseline.
        degree_losses: the losses from recruiting those.
        shortlist: the only followers who were tried, or None if all were.
        left_out: how many trials did not converge.
    """

    followers: np.ndarray
    game: Game
    losses: np.ndarray
    initial_loss: float
    by_degree: np.ndarray
    degree_losses: np.ndarray
    shortlist: np.ndarray | None
    left_out: int
    loss_name: str = "loss"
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
    loss: str | Callable[..., Array] | None = None,
    *,
    camp: int | None = None,
    candidates: Any = None,
    shortlist: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Recruits:
    """Choose followers to make leaders, greedily: each round takes the one who gives the least loss.

    Args:
        game: one game, with or without leaders.
        count: how many to recruit.
        loss: the name of a loss or measure, or a scalar function of the solution, or of the solution and its
            game. The default is "leader_cost". With `camp` it is that camp's cost, which is its distance term
            once, plus the effort of all its members and recruits.
        camp: the index of a leader. The recruits take its aim, its R and its bounds.
        candidates: the indices of the followers who may be chosen. By default all may be.
        shortlist: try only this many candidates, namely those who get the most attention in W. By default all
            are tried if there are at most 1,000. Of more, 126 are tried, with a warning.
        progress: whether to show a progress bar. By default one is shown on a terminal or in a notebook.
        options: passed to `solve`.

    Returns:
        A `Recruits`, with the chosen `followers`, the `game` in which they lead, and the `losses` after each.

    Examples:
        >>> sj.recruit(game, 1).followers.tolist()
        [0]
    """
    refuse_unknown_options(recruit, options)
    require_single(game, "recruit")
    camp = _checked_camp(game, camp)
    if loss is None and camp is None:
        loss = "leader_cost"
    if loss is not None:
        scalar_outcome("loss", loss)  # refuses an unknown name before any work
    warn_of_shared_cost("recruit", loss, [game])
    game = unplaced(game)
    count = whole_number("count", count)
    allowed = _allowed(game, count, candidates)
    listeners, attention = _attention(game.network)
    by_degree = allowed[np.argsort(-listeners[allowed], kind="stable")[:count]]
    most = shortlist
    if most is None:
        most = len(allowed) if len(allowed) <= _MOST_TRIED_IN_FULL else _SHORTLIST
    by_attention = allowed[np.argsort(-attention[allowed], kind="stable")]
    tried = np.sort(by_attention[: max(count, whole_number("shortlist", most))])
    if shortlist is None and len(tried) < len(allowed):
        warnings.warn(
            f"recruit tries a shortlist: the {len(tried):,} of {len(allowed):,} followers who get "
            "the most attention; shortlist= (--shortlist) sets how many",
            stacklevel=2,
        )

    chosen = np.full(count, NOBODY, np.int32)
    popular = np.full(count, NOBODY, np.int32)
    greedy_losses = np.zeros(count)
    degree_losses = np.zeros(count)
    uncounted_losses = np.zeros(count)
    left_out = 0
    with progress_bar(progress, desc="recruiting", unit=" games") as bar:
        team_losses = _team_losses(game, count, camp, loss, options, len(tried), bar)
        initial = float(team_losses(chosen[None], 0)[0])
        for number in range(count):
            rest = np.setdiff1d(tried, chosen)
            teams = np.tile(chosen, (len(rest), 1))
            popular[number] = by_degree[number]
            teams[:, number] = rest
            values = _screened(team_losses, teams, number + 1)
            if not np.isfinite(values).any():
                raise ValueError(
                    "no trial of recruit converged to a finite loss; solve the game itself to see why"
                )
            chosen[number] = rest[np.nanargmin(values)]
            greedy_losses[number] = np.nanmin(values)
            known = values[(teams == popular).all(1) & np.isfinite(values)]
            degree_losses[number] = known[0] if len(known) else team_losses(popular[None], number + 1)[0]
            uncounted_losses[number] = team_losses(chosen[None], number + 1, leading=False)[0]
            left_out += int(np.isnan(values).sum())
    if left_out:
        warnings.warn(
            f"recruit left out {left_out:,} trials that did not converge", ConvergenceWarning, stacklevel=2
        )
    listed = tried if len(tried) < len(allowed) else None
    return Recruits(
        followers=chosen,
        game=promote(game, chosen, camp),
        losses=greedy_losses,
        initial_loss=initial,
        by_degree=by_degree,
        degree_losses=degree_losses,
        shortlist=listed,
        left_out=left_out,
        loss_name="camp_cost" if loss is None else name_of(loss, "loss"),
        uncounted_losses=uncounted_losses,
    )


def _checked_camp(game: Game, camp: int | None) -> int | None:
    if camp is not None:
        if (camp := whole_number("camp", camp, 0)) >= game.n_leaders:
            raise ValueError(f"camp is the index of a leader, and the game has {game.n_leaders}; got {camp}")
        return camp
    for name in FIELDS_BY_LEADER:
        if any(each.ndim for each in jax.tree.leaves(getattr(game, name))):
            raise ValueError(
                f"recruit needs {name} to be a scalar, so that it holds for a new leader; "
                "or camp= (--camp), the leader whose values the recruits take"
            )
    return None


def _allowed(game: Game, count: int, candidates: Any) -> np.ndarray:
    size = game.n_regular
    allowed = np.arange(size) if candidates is None else np.unique(candidates)
    if allowed.size and (allowed.dtype.kind not in "iu" or allowed.min() < 0 or allowed.max() >= size):
        raise ValueError(f"candidates must be indices of followers, from 0 to {size - 1}")
    if count > (most := min(len(allowed), size - 1)):
        raise ValueError(f"count is {count}, but at most {most} of the {size} followers can be recruited")
    return allowed


_shares = jax.jit(shares)


def _attention(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """How many listen to each agent, and the sum of the shares of attention that they give it."""
    steps = [network.at(step) for step in range(network.n_steps or 1)]
    attention = sum(np.abs(np.asarray(_shares(step)[0])) for step in steps)
    listeners = np.asarray(network.listeners)
    speakers = np.asarray(network.speakers)
    used = (listeners < network.n_regular) & (listeners != speakers) & (attention > 0)
    size = network.n_regular + network.n_leaders
    return np.bincount(speakers[used], minlength=size), np.bincount(speakers, attention * used, size)


def _screened(team_losses: Callable[..., np.ndarray], teams: np.ndarray, size: int) -> np.ndarray:
    """The teams' losses: exact for those that could be the least, and infinite for the others."""
    if len(teams) <= _MOST_UNSCREENED:
        return team_losses(teams, size)
    rough = team_losses(teams, size, rough=True)
    exact = np.full(len(teams), np.inf)
    order = np.argsort(np.nan_to_num(rough, nan=-np.inf))
    error = 0.0
    for part in np.split(order, range(_BATCH, len(order), _BATCH)):
        if rough[part[0]] > np.fmin.reduce(exact) + _MARGIN * error:
            break
        exact[part] = team_losses(teams[part], size)
        error = np.fmax.reduce(np.abs(exact - rough)[part], initial=error)
    return exact


def _team_losses(
    game: Game, count: int, camp: int | None, loss: Any, options: dict[str, Any], trials: int, bar: Any
) -> Any:
    """A function from teams of so many recruits to their losses, which are NaN where a solve failed."""
    with_spares = with_spare_leaders(game, count, camp)
    config, stopping = choose_solver(with_spares, **options)
    # On a CPU, little padding matters more here than sorting easy games from hard.
    has_small_rounds = choose_strategy(config.strategy).on_cpu and trials > _BATCH
    launcher = launcher_for(
        with_spares, config, _BATCH * jax.local_device_count() if has_small_rounds else trials
    )
    losses = jit_with(_losses, loss=loss, camp=camp)

    def team_losses(teams: np.ndarray, size: int, rough: bool = False, leading: bool = True) -> np.ndarray:
        tol = np.maximum(stopping.tol, stopping.tol.dtype.type(_ROUGH_TOL if rough else 0))

        def one_round(teams: np.ndarray, plan: LaunchPlan) -> Array:
            playing = teams if leading else np.full_like(teams, NOBODY)
            shared = (with_spares, stopping._replace(tol=tol))
            solutions = launcher.call(_try_teams, playing, shared, plan, config=config)
            solutions = solutions if leading else _uncount(teams, solutions, with_spares)
            return losses(teams[:, :size], solutions, game)

        values = []
        for part in launcher.in_rounds(one_round, teams):
            values.append(part)
            bar.update(len(part))
        return np.concatenate(values)

    return team_losses


@functools.cache
def _trial(config: SolverConfig) -> Callable[[Array, Any], Solution]:
    return lambda team, shared: play(with_recruits(shared[0], team), shared[1], config)


@functools.partial(jax.jit, static_argnames="config")
def _try_teams(teams: Array, shared: Any, plan: LaunchPlan, config: SolverConfig) -> Solution:
    return map_items(_trial(config), teams, shared, plan)


def _losses(teams: Array, solutions: Solution, game: Game, loss: Any, camp: Any) -> Array:
    def one(team: Array, solution: Solution) -> Array:
        led = promoted(game, team, camp)
        run = without_stand_ins(solution, team, led)
        value = camp_cost(led, run, [camp]) if loss is None else scalar_outcome("loss", loss)(led, run)
        return jnp.where(solution.converged, value, jnp.nan)

    return jax.vmap(one)(teams, solutions)


@jax.jit
def _uncount(teams: Array, solutions: Solution, with_spares: Game) -> Solution:
    return jax.vmap(with_recruits_uncounted, (None, 0, 0))(with_spares, teams, solutions)
