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

from stackjax._caller import option
from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.outcomes import camps_in, name_of, no_shared_cost, scalar_outcome
from stackjax.analysis.promotion import (
    NOBODY,
    promote,
    promoted,
    with_recruits,
    with_recruits_uncounted,
    with_spare_leaders,
    without_stand_ins,
)
from stackjax.migrations.pickles import public
from stackjax.model.costs import camp_cost
from stackjax.model.game import FIELDS_BY_LEADER, Game, plan_length, require_single
from stackjax.model.network import Network, shares
from stackjax.model.printing import fields_printout
from stackjax.model.results import Solution
from stackjax.model.target import require_target
from stackjax.numerics.inputs import whole_number
from stackjax.runtime.chunks import map_items
from stackjax.runtime.compiling import jit_with
from stackjax.runtime.launcher import LaunchPlan
from stackjax.runtime.meshes import unplaced
from stackjax.runtime.progress import progress_bar
from stackjax.runtime.strategy import choose_strategy
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.options import choose_solver, refuse_unknown_options
from stackjax.solvers.solve import play
from stackjax.solvers.widths import launcher_for

_MOST_WORK = 2e11  # trials x (ties + followers) x steps x planned moves: some ten minutes on a CPU
# Many candidates are first solved roughly, and then exactly as far as the errors seen could hide the best.
_MOST_UNSCREENED = 128
_ROUGH_TOL = 1e-3
_MARGIN = 10
_SAME_GAIN = {"float32": 1e-5, "float64": 1e-9}  # of the loss
_BATCH = 32  # teams that are solved exactly at a time


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Recruits:
    """The result of `recruit`.

    Attributes:
        followers: the recruits' indices in the game as given, in the order of choice.
        game: the game in which they are the last leaders.
        gains: after each recruit, what their leading saves the others: `uncounted_losses` minus `losses`.
        losses: the loss after each recruit. It may rise, as the recruits pay for their moves.
        initial_loss: the loss with no recruit.
        uncounted_losses: the losses if the recruits only stopped counting as followers, and the run stayed as
            it was.
        by_degree: the followers with the most listeners, as a baseline.
        degree_gains: the gains from recruiting those.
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
    loss_name: str
    uncounted_losses: np.ndarray | None
    degree_gains: np.ndarray | None

    @property
    def gains(self) -> np.ndarray | None:
        return None if self.uncounted_losses is None else self.uncounted_losses - self.losses

    def __repr__(self) -> str:
        return fields_printout(
            self,
            "loss_name",
            "followers",
            "gains",
            "by_degree",
            "degree_gains",
            "initial_loss",
            "losses",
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
    """Choose followers to make leaders, greedily: each round takes the one who gains the others most.

    A recruit's own terms leave the loss, which helps nobody. So a team's gain is measured from the loss that
    is left without those terms. Of equal gains, the one with the lower loss wins.

    Args:
        game: one game, with or without leaders.
        count: how many to recruit.
        loss: the name of a loss or measure, or a scalar function of the solution, or of the solution and its
            game. The default is "leader_cost". With `camp` it is that camp's cost, which is its distance term
            once, plus the effort of all its members and recruits. Rivals need `camp` or a loss.
        camp: the index of a leader. The recruits take its aim, its R and its bounds.
        candidates: the indices of the followers who may be chosen. By default all may be.
        shortlist: try only this many candidates, namely those who get the most attention in W. By default all
            are tried, unless that would take some ten minutes or more, which is refused.
        progress: whether to show a progress bar. By default one is shown on a terminal or in a notebook.
        options: passed to `solve`.

    Returns:
        A `Recruits`, with the chosen `followers`, the `game` in which they lead, and the `gains` after each.

    Examples:
        >>> sj.recruit(game, 1).followers.tolist()
        [2]
    """
    refuse_unknown_options(recruit, options)
    require_single(game, "recruit")
    if loss is None and camp is None:
        loss = _default_loss(game)
    camp = _checked_camp(game, camp)
    if loss is not None:
        scalar_outcome("loss", loss)  # refuses an unknown name before any work
    require_target(game)
    game = unplaced(game)
    count = whole_number("count", count)
    allowed = _allowed(game, count, candidates)
    listeners, attention = _attention(game.network)
    by_degree = allowed[np.argsort(-listeners[allowed], kind="stable")[:count]]
    if shortlist is None:
        _refuse_too_much_work(game, count, len(allowed))
    most = len(allowed) if shortlist is None else max(count, whole_number("shortlist", shortlist))
    tried = np.sort(allowed[np.argsort(-attention[allowed], kind="stable")][:most])

    chosen = np.full(count, NOBODY, np.int32)
    popular = np.full(count, NOBODY, np.int32)
    losses, uncounted_losses, degree_losses, degree_gains = np.zeros((4, count))
    left_out = 0
    with progress_bar(progress, desc="recruiting", unit=" games") as bar:
        trials = _Trials(game, count, camp, loss, options, len(tried), bar)
        initial = float(trials.losses(chosen[None], 0)[0])
        for number in range(count):
            size = number + 1
            rest = np.setdiff1d(tried, chosen)
            teams = np.tile(chosen, (len(rest), 1))
            teams[:, number] = rest
            uncounted = trials.uncounted_losses(teams, size)
            same = _SAME_GAIN[game.x0.dtype.name] * np.abs(uncounted).max()
            values = _screened(trials, teams, size, uncounted, same)
            gains = uncounted - values
            if not np.isfinite(gains).any():
                raise ValueError(
                    "no trial of recruit converged to a finite loss; solve the game itself to see why"
                )
            best = np.argmin(np.where(gains >= np.nanmax(gains) - same, values, np.inf))
            chosen[number] = rest[best]
            losses[number] = values[best]
            uncounted_losses[number] = uncounted[best]
            left_out += int(np.isnan(values).sum())

            popular[number] = by_degree[number]
            known = values[(teams == popular).all(1) & np.isfinite(values)]
            degree_losses[number] = known[0] if len(known) else trials.losses(popular[None], size)[0]
            degree_gains[number] = trials.uncounted_losses(popular[None], size)[0] - degree_losses[number]
    if left_out:
        warnings.warn(
            f"recruit left out {left_out:,} trials that did not converge", ConvergenceWarning, stacklevel=2
        )
    listed = tried if len(tried) < len(allowed) else None
    return Recruits(
        followers=chosen,
        game=promote(game, chosen, camp),
        losses=losses,
        initial_loss=initial,
        by_degree=by_degree,
        degree_losses=degree_losses,
        shortlist=listed,
        left_out=left_out,
        loss_name="camp_cost" if loss is None else name_of(loss, "loss"),
        uncounted_losses=uncounted_losses,
        degree_gains=degree_gains,
    )


def _default_loss(game: Game) -> str:
    if camps := camps_in(game):
        raise no_shared_cost(
            (f"camp={leader} (aim {aim:g})" for leader, aim in camps.items()), 'loss="leader_cost"'
        )
    return "leader_cost"


def _refuse_too_much_work(game: Game, count: int, candidates: int) -> None:
    each = count * (len(game.network.speakers) + game.n_regular) * game.horizon * plan_length(game)
    if candidates * each > _MOST_WORK:
        raise ValueError(
            f"trying all {candidates:,} candidates would take too long. {option('shortlist')} tries only so "
            f"many of the most heard: {max(1, int(_MOST_WORK // each)):,} should take some ten minutes, "
            f"and {candidates:,} tries them all"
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
                f"or {option('camp')}, the leader whose values the recruits take"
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


class _Trials:
    """The losses of teams of recruits, which are NaN where a solve failed."""

    def __init__(
        self,
        game: Game,
        count: int,
        camp: int | None,
        loss: Any,
        options: dict[str, Any],
        trials: int,
        bar: Any,
    ) -> None:
        self.game = game
        self.bar = bar
        self.with_spares = with_spare_leaders(game, count, camp)
        self.config, self.stopping = choose_solver(self.with_spares, **options)
        # On a CPU, little padding matters more here than sorting easy games from hard.
        has_small_rounds = choose_strategy(self.config.strategy).on_cpu and trials > _BATCH
        width = _BATCH * jax.local_device_count() if has_small_rounds else trials
        self.launcher = launcher_for(self.with_spares, self.config, width)
        self.losses_of = jit_with(_losses, loss=loss, camp=camp)
        self.without_recruits: dict[int, Solution] = {}  # by the size of a round

    def _solve(self, teams: np.ndarray, plan: LaunchPlan, least_tol: float = 0) -> Solution:
        tol = np.maximum(self.stopping.tol, self.stopping.tol.dtype.type(least_tol))
        shared = (self.with_spares, self.stopping._replace(tol=tol))
        return self.launcher.call(_try_teams, teams, shared, plan, config=self.config)

    def losses(self, teams: np.ndarray, size: int, least_tol: float = 0) -> np.ndarray:
        def one_round(teams: np.ndarray, plan: LaunchPlan) -> Array:
            return self.losses_of(teams[:, :size], self._solve(teams, plan, least_tol), self.game)

        values = []
        for part in self.launcher.in_rounds(one_round, teams):
            values.append(part)
            self.bar.update(len(part))
        return np.concatenate(values)

    def uncounted_losses(self, teams: np.ndarray, size: int) -> np.ndarray:
        def one_round(teams: np.ndarray, plan: LaunchPlan) -> Array:
            if len(teams) not in self.without_recruits:
                self.without_recruits[len(teams)] = self._solve(np.full_like(teams, NOBODY), plan)
            runs = _uncount(teams, self.without_recruits[len(teams)], self.with_spares)
            return self.losses_of(teams[:, :size], runs, self.game)

        return np.concatenate(list(self.launcher.in_rounds(one_round, teams)))


def _screened(
    trials: _Trials, teams: np.ndarray, size: int, uncounted: np.ndarray, same: float
) -> np.ndarray:
    """The teams' losses: exact for those whose gain could be the greatest, and infinite for the others."""
    if len(teams) <= _MOST_UNSCREENED:
        return trials.losses(teams, size)
    rough = trials.losses(teams, size, _ROUGH_TOL)
    exact = np.full(len(teams), np.inf)
    order = np.argsort(np.nan_to_num(rough - uncounted, nan=-np.inf))
    error = 0.0
    for part in np.split(order, range(_BATCH, len(order), _BATCH)):
        if (rough - uncounted)[part[0]] > np.fmin.reduce(exact - uncounted) + _MARGIN * error + same:
            break
        exact[part] = trials.losses(teams[part], size)
        error = np.fmax.reduce(np.abs(exact - rough)[part], initial=error)
    return exact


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
