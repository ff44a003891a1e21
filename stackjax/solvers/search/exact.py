"""Searches for a stage equilibrium: a root of the gap, reply(u) - u, in m dimensions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics.arrays import inner, max_norm, select
from stackjax.numerics.linear import solve_dense
from stackjax.solvers.options import ENOUGH_PASSES, Stopping, move_scale
from stackjax.solvers.search.stage import Stage, Trial

_BOLD_REPLIES = 20  # undamped steps at the start of each round
_ROUND = 200
_EASY_REPLIES = 8  # a slope learnt in no more than this is worth handing to the next stage
_FIRST_DAMPING = 3.0
_AIMED_ERROR = 0.3
_MOST_MEASURED_LEADERS = 16  # measuring the slope takes a reply for each


class Search(NamedTuple):
    trial: Trial
    attempts: Array
    passes: Array

    def after(self, trial: Trial, stopping: Stopping) -> "Search":
        return Search(trial, self.attempts + 1, stopping.judge(trial.u, trial.residual, self.passes))

    def goes_on(self, stopping: Stopping) -> Array:
        finite = jnp.isfinite(self.trial.residual)
        return (self.passes < ENOUGH_PASSES) & finite & (self.attempts < stopping.max_iter)


def _untried(stage: Stage, start: Trial) -> Search:
    """A search whose first step, of length 0, is to `start.u`."""
    plan, huge = start.plan.at[stage.steps - 1].set(start.u), jnp.asarray(jnp.finfo(start.u.dtype).max)
    return Search(start._replace(plan=plan, residual=huge), jnp.int32(0), jnp.int32(0))


def alternate(stage: Stage, start: Trial, stopping: Stopping) -> tuple[Trial, Array]:
    """The paper's Algorithm 1: each side replies to the other in turn."""

    def step(search: Search) -> Search:
        last = search.trial
        return search.after(stage.attempt(last.plan[stage.steps - 1], last, stopping), stopping)

    return lax.while_loop(lambda search: search.goes_on(stopping), step, _untried(stage, start))[:2]


def first_slope(u: Array) -> Array:
    """The gap's Jacobian if the reply ignored the move. A step taken with it is plain alternation."""
    return -jnp.eye(len(u), dtype=u.dtype)


class _Model(NamedTuple):
    """What `accelerate` knows of the gap near its last accepted move."""

    slope: Array
    damping: Array
    measured: Array  # columns of the slope taken by differences at that move
    centre: Array  # a running mean of the accepted moves


def accelerate(stage: Stage, start: Trial, slope: Array, stopping: Stopping) -> tuple[Trial, Array, Array]:
    """Broyden's method; where that stalls, pseudo-transient continuation; and both again in rounds.

    Continuation takes implicit Euler steps of length 1 / damping along du/dt = gap(u), as long as the
    linear model allows. Short ones follow the flow round kinks, and long ones are Broyden's. Two things
    defeat it, and later rounds answer each. Where a follower's openness switches, the gap has a cliff
    that secants misjudge: odd rounds measure the slope by differences. And the flow can circle an unstable
    equilibrium: each round starts from the centre of the last one's path. All share one call of the reply.
    """
    fresh, m = first_slope(start.u), len(start.u)
    nudge = jnp.maximum(float(jnp.finfo(start.u.dtype).eps) ** 0.45, 10 * stopping.tol)

    def step(state: tuple[Search, _Model]) -> tuple[Search, _Model]:
        search, (slope, damping, measured, centre) = state
        last, gap = search.trial, stage.gap(search.trial)
        rounds, age = jnp.divmod(search.attempts, _ROUND)
        bold, restarts = age < _BOLD_REPLIES, (age == 0) & (rounds > 0)
        exact = ~bold & (rounds % 2 == 1) & (m <= _MOST_MEASURED_LEADERS)
        measures = exact & (measured < m)

        system = -damping * fresh - slope
        change = solve_dense(system, gap)
        change = jnp.where(jnp.isfinite(change), change, gap)
        change *= jnp.minimum(1, 2 * jnp.maximum(1, max_norm(gap)) / max_norm(change))
        change = jnp.where(measures, -fresh[measured % m] * nudge * move_scale(last.u), change)
        trial = stage.attempt(jnp.where(restarts, centre, last.u + change), last, stopping)

        surprise, size = stage.gap(trial) - gap - jnp.sum(slope * change[None], 1), inner(change, change)
        error = max_norm(surprise) / max_norm(gap)
        if m <= _MOST_MEASURED_LEADERS:
            # Beside a cliff the gap is large where the move is nearly right, so the error is the move's.
            misstep = max_norm(solve_dense(system, surprise)) / max_norm(change) / 2
            with_the_flow = jnp.linalg.det(system) > 0
            error = jnp.where(exact, jnp.where(with_the_flow, misstep, jnp.inf), error)
        accepted = bold | ((error < 1) & ~measures) | (trial.residual <= stopping.tol)

        learns = (size > 0) & (measures | ~exact)
        slope += jnp.where(learns, jnp.outer(surprise, change / size), 0)
        floor = jnp.where(exact & ~accepted, 1e-3, 0)
        adapted = jnp.maximum(damping * jnp.clip(jnp.sqrt(error / _AIMED_ERROR), 0.25, 5), floor)
        turns_careful, ends = age == _BOLD_REPLIES - 1, age == _ROUND - 1
        damping = jnp.where(bold | ends, 0, jnp.where(measures, damping, adapted))
        model = _Model(
            slope=jnp.where(turns_careful | restarts, fresh, slope),
            damping=jnp.where(turns_careful, _FIRST_DAMPING, damping),
            measured=jnp.where(accepted, 0, measured + measures.astype(jnp.int32)),
            centre=jnp.where(bold, trial.u, jnp.where(accepted, centre + (trial.u - centre) / 16, centre)),
        )
        return search.after(select(accepted, trial, last), stopping), model

    state = (_untried(stage, start), _Model(slope, jnp.zeros((), slope.dtype), jnp.int32(0), start.u))
    search, model = lax.while_loop(lambda state: state[0].goes_on(stopping), step, state)
    return search.trial, search.attempts, jnp.where(search.attempts <= _EASY_REPLIES, model.slope, fresh)
