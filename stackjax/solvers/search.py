"""Searches for a stage equilibrium: a root of the gap, reply(u) - u, in m dimensions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.arrays import inner, max_norm, select
from stackjax.numerics.linear import solve_dense
from stackjax.solvers.options import Stopping
from stackjax.solvers.stage import Replies, Stage, Trial

_BOLD_REPLIES = 20  # undamped steps at the start of each round
_ROUND = 200
_EASY_REPLIES = 8  # a slope learnt in no more than this is worth handing to the next stage
_FIRST_DAMPING = 3.0
_AIMED_ERROR = 0.3


class Search(NamedTuple):
    trial: Trial
    attempts: Array


def _untried(u: Array, warm: Replies) -> Search:
    huge = jnp.asarray(jnp.finfo(u.dtype).max)
    return Search(Trial(u, warm, jnp.zeros_like(u), huge, jnp.array(True)), jnp.int32(0))


def _goes_on(search: Search, stopping: Stopping) -> Array:
    residual = search.trial.residual
    return (residual > stopping.tol) & jnp.isfinite(residual) & (search.attempts < stopping.max_iter)


def alternate(stage: Stage, u: Array, warm: Replies, stopping: Stopping) -> Search:
    """The paper's Algorithm 1: each side replies to the other in turn."""

    def step(search: Search) -> Search:
        last, count = search
        return Search(stage.attempt(last.u + last.gap, last.replies, stopping.tol), count + 1)

    return lax.while_loop(lambda search: _goes_on(search, stopping), step, _untried(u, warm))


def first_slope(u: Array) -> Array:
    """The gap's Jacobian if the reply ignored the move. A step taken with it is plain alternation."""
    return -jnp.eye(len(u), dtype=u.dtype)


def accelerate(
    stage: Stage, u: Array, warm: Replies, slope: Array, stopping: Stopping
) -> tuple[Search, Array]:
    """Broyden's method; where that stalls, pseudo-transient continuation; and both again in rounds.

    Continuation takes implicit Euler steps of length 1 / damping along du/dt = gap(u), as long as the
    linear model allows. Short ones follow the flow round kinks, and long ones are Broyden's. The two
    share one loop, so the safe method adds nothing to compile, nor any work for easy games under `vmap`.
    """
    fresh = first_slope(u)

    def step(state: tuple) -> tuple:
        (last, count), slope, damping = state
        change = solve_dense(-damping * fresh - slope, last.gap)
        change = jnp.where(jnp.isfinite(change), change, last.gap)
        change *= jnp.minimum(1, 2 * jnp.maximum(1, max_norm(last.gap)) / max_norm(change))
        trial = stage.attempt(last.u + change, last.replies, stopping.tol)

        surprise, size = trial.gap - last.gap - jnp.sum(slope * change, 1), inner(change, change)
        slope += jnp.where(size > 0, jnp.outer(surprise, change / size), 0)
        error, age = max_norm(surprise) / max_norm(last.gap), count % _ROUND
        accepted = (age < _BOLD_REPLIES) | (error < 1) | (trial.residual <= stopping.tol)

        damping *= jnp.clip(jnp.sqrt(error / _AIMED_ERROR), 0.25, 5)
        turns_careful, turns_bold = age == _BOLD_REPLIES - 1, age == _ROUND - 1
        damping = jnp.where(
            turns_careful, _FIRST_DAMPING, jnp.where((age < _BOLD_REPLIES) | turns_bold, 0, damping)
        )
        slope = jnp.where(turns_careful | turns_bold, fresh, slope)
        return Search(select(accepted, trial, last), count + 1), slope, damping

    start = (_untried(u, warm), slope, jnp.zeros((), u.dtype))
    search, slope, _ = lax.while_loop(lambda state: _goes_on(state[0], stopping), step, start)
    return search, jnp.where(search.attempts <= _EASY_REPLIES, slope, fresh)
