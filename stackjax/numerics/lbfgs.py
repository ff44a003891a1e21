"""L-BFGS over a box, for functions with kinks. It takes one value and gradient a step.

optax's L-BFGS has no bounds, and its strong Wolfe search stalls at a kink. A weak Wolfe search steps
across one, and the curvature that it learns there leads along the crease (Lewis and Overton).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Int

from stackjax.numerics.active_set import Box
from stackjax.numerics.arrays import inner, max_norm, select

_MEMORY = 30  # pairs; a crease needs more than a smooth valley does
_MOST_TRIALS = 25  # in one line search, before the memory is dropped
_IDLE_EVALUATIONS = 2 * _MOST_TRIALS + 10  # two whole line searches, the second from a fresh start
# The usual constants of the two Wolfe conditions.
_SUFFICIENT = 1e-4
_FLATTER = 0.9


class LbfgsState(NamedTuple):
    """The last accepted point, the line search from it, and the recent steps, newest first."""

    point: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    direction: Float[Array, " size"]
    length: Float[Array, ""]
    too_short: Float[Array, ""]
    too_long: Float[Array, ""]
    trials: Int[Array, ""]
    steps: Float[Array, "memory size"]
    gradient_changes: Float[Array, "memory size"]

    def proposal(self, box: Box) -> Float[Array, " size"]:
        return jnp.clip(self.point + self.length * self.direction, *box)


def begin(point: Float[Array, " size"]) -> LbfgsState:
    zero = jnp.zeros((), point.dtype)
    still = jnp.zeros_like(point)
    memory = jnp.zeros((_MEMORY, len(point)), point.dtype)
    return LbfgsState(
        point=point,
        value=zero + jnp.inf,
        gradient=still,
        direction=still,
        length=zero,
        too_short=zero,
        too_long=zero,
        trials=jnp.int32(0),
        steps=memory,
        gradient_changes=memory,
    )


def advance(
    state: LbfgsState,
    point: Float[Array, " size"],
    value: Float[Array, ""],
    gradient: Float[Array, " size"],
    box: Box,
    reach: float,
) -> LbfgsState:
    """Take in the value and gradient at the last proposal. No step is longer than `reach` in any entry."""
    step = point - state.point
    slope = inner(state.gradient, step)
    longest = reach / max_norm(state.direction)
    lower = (value <= state.value + _SUFFICIENT * jnp.minimum(slope, 0)) & jnp.isfinite(
        value + max_norm(gradient)
    )
    blocked = (state.length >= longest) | ((step != 0) & ((point <= box[0]) | (point >= box[1]))).any()
    exhausted = state.trials >= _MOST_TRIALS
    accepted = lower & ((inner(gradient, step) >= _FLATTER * slope) | blocked | exhausted)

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
        gradient_changes=jnp.vstack([gradient - state.gradient, state.gradient_changes[:-1]]),
    )
    without_memory = state._replace(steps=jnp.zeros_like(state.steps))
    state = select(accepted, moved, without_memory)
    return select(accepted | exhausted, _start_line_search(state, box, reach), searching)


def _start_line_search(state: LbfgsState, box: Box, reach: float) -> LbfgsState:
    """Start a line search: the two-loop recursion, over the variables that no bound holds."""
    free = ~(
        ((state.point <= box[0]) & (state.gradient > 0)) | ((state.point >= box[1]) & (state.gradient < 0))
    )
    steps, gradient_changes = (
        jnp.where(free[None], rows, 0) for rows in (state.steps, state.gradient_changes)
    )
    gradient = jnp.where(free, state.gradient, 0)
    curvatures = jnp.sum(steps * gradient_changes, 1)
    sizes = jnp.sum(gradient_changes**2, 1)
    usable = curvatures > 1e-10 * jnp.sqrt(sizes * jnp.sum(steps**2, 1)) + jnp.finfo(steps.dtype).tiny
    pairs = (steps, gradient_changes, jnp.where(usable, 1 / curvatures, 0))

    def first_loop(
        vector: Float[Array, " size"], pair: tuple
    ) -> tuple[Float[Array, " size"], Float[Array, ""]]:
        step, change, weight = pair
        share = weight * inner(step, vector)
        return vector - share * change, share

    def second_loop(vector: Float[Array, " size"], pair: tuple) -> tuple[Float[Array, " size"], None]:
        step, change, weight, share = pair
        return vector + (share - weight * inner(change, vector)) * step, None

    rest, shares = lax.scan(first_loop, -gradient, pairs)
    first_scale = 0.1 * reach / jnp.where(gradient.any(), max_norm(gradient), 1)
    scale = jnp.where(usable.any(), (curvatures / sizes)[jnp.argmax(usable)], first_scale)
    direction, _ = lax.scan(second_loop, scale * rest, (*pairs, shares), reverse=True)
    zero = jnp.zeros_like(state.length)
    length = jnp.minimum(1, reach / max_norm(direction))
    return state._replace(
        direction=direction, length=length, too_short=zero, too_long=zero + jnp.inf, trials=jnp.int32(0)
    )


class Minimum(NamedTuple):
    point: Float[Array, " size"]
    value: Float[Array, ""]
    evaluations: Int[Array, ""]
    settled: Bool[Array, ""]


class _Loop(NamedTuple):
    descent: LbfgsState
    best: Minimum
    record: Float[Array, ""]  # the last value that counted as a gain
    idle: Int[Array, ""]  # evaluations since then


def minimise_lbfgs(
    function: Callable[[Float[Array, " size"]], Float[Array, ""]],
    start: Float[Array, " size"],
    box: Box,
    tol: Float[ArrayLike, ""] | float,
    max_iter: Int[Array, ""] | int,
) -> Minimum:
    """The best point seen, never worse than `start`. It has settled once a long run of evaluations
    gains less than `tol` of the value: a gradient test would never pass at a kink."""

    def step(loop: _Loop) -> _Loop:
        point = loop.descent.proposal(box)
        best = loop.best
        value, gradient = jax.value_and_grad(function)(point)
        gained = value + tol * jnp.abs(value) < loop.record
        idle = jnp.where(gained, 0, loop.idle + 1)
        best_point, best_value = select(value < best.value, (point, value), (best.point, best.value))
        best = Minimum(
            point=best_point,
            value=best_value,
            evaluations=best.evaluations + 1,
            settled=idle >= _IDLE_EVALUATIONS,
        )
        return _Loop(
            descent=advance(loop.descent, point, value, gradient, box, reach=2.0),
            best=best,
            record=jnp.where(gained, value, loop.record),
            idle=idle,
        )

    descent = begin(start)
    none = jnp.int32(0)
    loop = _Loop(
        descent=descent,
        best=Minimum(point=start, value=descent.value, evaluations=none, settled=jnp.array(False)),
        record=descent.value,
        idle=none,
    )
    return lax.while_loop(
        lambda loop: ~loop.best.settled & (loop.best.evaluations < max_iter), step, loop
    ).best
