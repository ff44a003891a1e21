"""Searches for a stage equilibrium: a root of the gap, reply(u) - u, in m dimensions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.arrays import inner, max_norm, select
from stackjax.numerics.linear import solve_dense
from stackjax.solvers.options import ENOUGH_PASSES, Stopping
from stackjax.solvers.stage import Stage, Trial

_BOLD_REPLIES = 20  # undamped steps at the start of each round
_ROUND = 200
_EASY_REPLIES = 8  # a slope learnt in no more than this is worth handing to the next stage
_FIRST_DAMPING = 3.0
_AIMED_ERROR = 0.3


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


def accelerate(stage: Stage, start: Trial, slope: Array, stopping: Stopping) -> tuple[Trial, Array, Array]:
    """Broyden's method; where that stalls, pseudo-transient continuation; and both again in rounds.

    Continuation takes implicit Euler steps of length 1 / damping along du/dt = gap(u), as long as the
    linear model allows. Short ones follow the flow round kinks, and long ones are Broyden's. The two
    share one loop, so the safe method adds nothing to compile, nor any work for easy games under `vmap`.
    """
    fresh = first_slope(start.u)

    def step(state: tuple) -> tuple:
        search, slope, damping = state
        last, count, gap = search.trial, search.attempts, stage.gap(search.trial)
        change = solve_dense(-damping * fresh - slope, gap)
        change = jnp.where(jnp.isfinite(change), change, gap)
        change *= jnp.minimum(1, 2 * jnp.maximum(1, max_norm(gap)) / max_norm(change))
        trial = stage.attempt(last.u + change, last, stopping)

        surprise, size = stage.gap(trial) - gap - jnp.sum(slope * change[None], 1), inner(change, change)
        slope += jnp.where(size > 0, jnp.outer(surprise, change / size), 0)
        error, age = max_norm(surprise) / max_norm(gap), count % _ROUND
        accepted = (age < _BOLD_REPLIES) | (error < 1) | (trial.residual <= stopping.tol)

        damping *= jnp.clip(jnp.sqrt(error / _AIMED_ERROR), 0.25, 5)
        turns_careful, turns_bold = age == _BOLD_REPLIES - 1, age == _ROUND - 1
        damping = jnp.where(
            turns_careful, _FIRST_DAMPING, jnp.where((age < _BOLD_REPLIES) | turns_bold, 0, damping)
        )
        slope = jnp.where(turns_careful | turns_bold, fresh, slope)
        return search.after(select(accepted, trial, last), stopping), slope, damping

    state = (_untried(stage, start), slope, jnp.zeros((), slope.dtype))
    search, slope, _ = lax.while_loop(lambda state: state[0].goes_on(stopping), step, state)
    return search.trial, search.attempts, jnp.where(search.attempts <= _EASY_REPLIES, slope, fresh)
