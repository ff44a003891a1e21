"""L-BFGS over a box, for functions with kinks. It takes one value and gradient a step.

optax's L-BFGS has no bounds, and its strong Wolfe search stalls at a kink. A weak Wolfe search steps
across one, and the curvature that it learns there leads along the crease (Lewis and Overton).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics.arrays import inner, max_norm, select
from stackjax.numerics.active_set import Box

_MEMORY = 30  # pairs; a crease needs more than a smooth valley does
_MOST_TRIALS = 25  # in one line search, before the memory is dropped
_IDLE_EVALUATIONS = 2 * _MOST_TRIALS + 10  # two whole line searches, the second from a fresh start
_SUFFICIENT, _FLATTER = 1e-4, 0.9  # the usual constants of the two Wolfe conditions


class Descent(NamedTuple):
    """The last accepted point, the line search from it, and the recent steps, newest first."""

    point: Array
    value: Array
    gradient: Array
    direction: Array
    length: Array
    too_short: Array
    too_long: Array
    trials: Array
    steps: Array
    changes: Array

    def proposal(self, box: Box) -> Array:
        return jnp.clip(self.point + self.length * self.direction, *box)


def begin(point: Array) -> Descent:
    zero, still = jnp.zeros((), point.dtype), jnp.zeros_like(point)
    memory = jnp.zeros((_MEMORY, len(point)), point.dtype)
    return Descent(point, zero + jnp.inf, still, still, zero, zero, zero, jnp.int32(0), memory, memory)


def advance(state: Descent, point: Array, value: Array, gradient: Array, box: Box, reach: float) -> Descent:
    """Take in the value and gradient at the last proposal. No step is longer than `reach` in any entry."""
    step = point - state.point
    slope, longest = inner(state.gradient, step), reach / max_norm(state.direction)
    lower = (value <= state.value + _SUFFICIENT * jnp.minimum(slope, 0)) & jnp.isfinite(
        value + max_norm(gradient)
    )
    blocked = (state.length >= longest) | ((step != 0) & ((point <= box[0]) | (point >= box[1]))).any()
    tired = state.trials >= _MOST_TRIALS
    accepted = lower & ((inner(gradient, step) >= _FLATTER * slope) | blocked | tired)

    too_short = jnp.where(lower, state.length, state.too_short)
    too_long = jnp.where(lower, state.too_long, state.length)
    length = jnp.where(
        jnp.isfinite(too_long), (too_short + too_long) / 2, jnp.minimum(3 * state.length, longest)
    )
    searching = state._replace(length=length, too_short=too_short, too_long=too_long, trials=state.trials + 1)

    moved = state._replace(
        point=point,
        value=value,
        gradient=gradient,
        steps=jnp.vstack([step, state.steps[:-1]]),
        changes=jnp.vstack([gradient - state.gradient, state.changes[:-1]]),
    )
    forgetful = state._replace(steps=jnp.zeros_like(state.steps))
    state = select(accepted, moved, forgetful)
    return select(accepted | tired, _aim(state, box, reach), searching)


def _aim(state: Descent, box: Box, reach: float) -> Descent:
    """Start a line search: the two-loop recursion, over the variables that no bound holds."""
    free = ~(
        ((state.point <= box[0]) & (state.gradient > 0)) | ((state.point >= box[1]) & (state.gradient < 0))
    )
    steps, changes = (jnp.where(free[None], rows, 0) for rows in (state.steps, state.changes))
    gradient = jnp.where(free, state.gradient, 0)
    curvatures, sizes = jnp.sum(steps * changes, 1), jnp.sum(changes**2, 1)
    usable = curvatures > 1e-10 * jnp.sqrt(sizes * jnp.sum(steps**2, 1)) + jnp.finfo(steps.dtype).tiny
    pairs = (steps, changes, jnp.where(usable, 1 / curvatures, 0))

    def strip(vector: Array, pair: tuple) -> tuple[Array, Array]:
        step, change, weight = pair
        share = weight * inner(step, vector)
        return vector - share * change, share

    def restore(vector: Array, pair: tuple) -> tuple[Array, None]:
        step, change, weight, share = pair
        return vector + (share - weight * inner(change, vector)) * step, None

    rest, shares = lax.scan(strip, -gradient, pairs)
    first_scale = 0.1 * reach / jnp.where(gradient.any(), max_norm(gradient), 1)
    scale = jnp.where(usable.any(), (curvatures / sizes)[jnp.argmax(usable)], first_scale)
    direction, _ = lax.scan(restore, scale * rest, (*pairs, shares), reverse=True)
    zero = jnp.zeros_like(state.length)
    length = jnp.minimum(1, reach / max_norm(direction))
    return state._replace(
        direction=direction, length=length, too_short=zero, too_long=zero + jnp.inf, trials=jnp.int32(0)
    )


class Minimum(NamedTuple):
    point: Array
    value: Array
    evaluations: Array
    settled: Array


class _Loop(NamedTuple):
    descent: Descent
    best: Minimum
    record: Array  # the last value that counted as a gain
    idle: Array  # evaluations since then


def descend(
    function: Callable[[Array], Array], start: Array, box: Box, tol: Any, max_iter: Array | int
) -> Minimum:
    """The best point seen, never worse than `start`. It has settled once a long run of evaluations
    gains less than `tol` of the value: a gradient test would never pass at a kink."""

    def step(loop: _Loop) -> _Loop:
        point, best = loop.descent.proposal(box), loop.best
        value, gradient = jax.value_and_grad(function)(point)
        gained = value + tol * jnp.abs(value) < loop.record
        idle = jnp.where(gained, 0, loop.idle + 1)
        best_point, best_value = select(value < best.value, (point, value), (best.point, best.value))
        best = Minimum(best_point, best_value, best.evaluations + 1, idle >= _IDLE_EVALUATIONS)
        return _Loop(
            advance(loop.descent, point, value, gradient, box, reach=2.0),
            best,
            jnp.where(gained, value, loop.record),
            idle,
        )

    descent, none = begin(start), jnp.int32(0)
    loop = _Loop(descent, Minimum(start, descent.value, none, jnp.array(False)), descent.value, none)
    return lax.while_loop(
        lambda loop: ~loop.best.settled & (loop.best.evaluations < max_iter), step, loop
    ).best
