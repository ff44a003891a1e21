"""Large unsymmetric linear systems, in the memory of a few vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.numerics.arrays import inner, max_norm, select

Operator = Callable[[Array], Array]

_PATIENCE = 200  # steps of BiCGSTAB without a new least residual, at the least
_MOST_RELAXATIONS = 2500  # enough where the error fades by 1% a step
_LEAST_GAIN = 4  # that a round is asked for in the residual, so that success is not taken for a stall


class Iterate(NamedTuple):
    solution: Array
    residual: Array
    excess: Array  # how many times too large the residual is: the system is solved if this is at most 1
    steps: Array
    stalls: Array  # rounds that did not halve the residual


def solve_large(
    operator: Operator,
    transposed: Operator,
    rhs: Array,
    excess: Callable[[Array, Array], Array],
    max_iter: Array,
    exact: Operator | None = None,
) -> Iterate:
    """Iterate until `excess(solution, residual)` is at most 1, the steps run out, or nothing helps.

    BiCGSTAB is quick but can break down, as it does on long one-way chains and at hubs. Plain relaxation
    is tried next, and then conjugate gradients on the normal equations, which cannot.
    Each round starts from the true residual, by `exact` if the operator has a more accurate form.
    """

    def unfinished(state: Iterate) -> Array:
        return (state.excess > 1) & (state.steps < max_iter) & (state.stalls < 3)

    def step(last: Iterate) -> Iterate:
        most, size = max_iter - last.steps, max_norm(last.residual)
        unit = last.residual / size  # so that its squares stay in range
        goal = jnp.maximum(1 / jnp.maximum(last.excess, _LEAST_GAIN), jnp.finfo(rhs.dtype).eps)
        quick = _bicgstab(operator, unit, goal, jnp.where(last.stalls == 0, most, 0))
        allowed = jnp.where(last.stalls == 1, jnp.minimum(most // 4, _MOST_RELAXATIONS), 0)
        plain = _relax(operator, unit, goal, allowed)
        sure = _normal_equations(operator, transposed, unit, goal, jnp.where(last.stalls == 2, most, 0))
        residual = rhs - (exact or operator)(
            solution := last.solution + size * (quick[0] + plain[0] + sure[0])
        )
        shrunk = inner(residual / size, residual / size) / inner(unit, unit)
        solution, residual = select(shrunk < 1, (solution, residual), last[:2])
        stalls = jnp.where(
            (shrunk < 1 / 4) & ((last.stalls != 1) | (plain[1] < allowed)), last.stalls, last.stalls + 1
        )
        return Iterate(
            solution, residual, excess(solution, residual), last.steps + quick[1] + plain[1] + sure[1], stalls
        )

    zero, none = jnp.zeros_like(rhs), jnp.int32(0)
    return lax.while_loop(unfinished, step, Iterate(zero, rhs, excess(zero, rhs), none, none))


class _Stabilised(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    rho: Array  # the residual's overlap with the shadow
    size: Array  # of the residual
    least: Array  # size so far, and the step that reached it
    least_at: Array
    steps: Array


def _bicgstab(operator: Operator, rhs: Array, goal: Array, most: Array) -> tuple[Array, Array]:
    # The usual shadow is `rhs` itself. But ones, as for social power, can be an eigenvector, which stalls it.
    scatter = jnp.arange(len(rhs), dtype=jnp.uint32) * np.uint32(2654435761) >> np.uint32(24)
    shadow = rhs * (0.5 + scatter.astype(rhs.dtype) / 256)

    def step(last: _Stabilised) -> _Stabilised:
        image = operator(last.direction)
        alpha = jnp.where(last.rho == 0, 0, last.rho / inner(shadow, image))
        half = last.residual - alpha * image
        bent = operator(half)
        omega = inner(bent, half) / jnp.maximum(inner(bent, bent), jnp.finfo(rhs.dtype).tiny)
        residual = half - omega * bent
        rho, size = inner(shadow, residual), max_norm(residual)
        return _Stabilised(
            solution=last.solution + alpha * last.direction + omega * half,
            residual=residual,
            direction=residual + (rho / last.rho) * (alpha / omega) * (last.direction - omega * image),
            rho=rho,
            size=size,
            least=jnp.minimum(size, last.least),
            least_at=jnp.where(size < last.least, last.steps, last.least_at),
            steps=last.steps + 1,
        )

    def goes_on(state: _Stabilised) -> Array:
        patient = state.steps < jnp.minimum(most, 2 * state.least_at + _PATIENCE)
        return (state.size > goal) & jnp.isfinite(state.size) & patient

    size, zero = jnp.full_like(goal, jnp.finfo(goal.dtype).max), jnp.int32(0)
    end = lax.while_loop(
        goes_on, step, _Stabilised(jnp.zeros_like(rhs), rhs, rhs, inner(shadow, rhs), size, size, zero, zero)
    )
    return end.solution, end.steps


def _relax(operator: Operator, rhs: Array, goal: Array, most: Array) -> tuple[Array, Array]:
    def step(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, residual, steps = last
        return solution + residual, residual - operator(residual), steps + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        size = max_norm(state[1])
        return (size > goal) & jnp.isfinite(size) & (state[2] < most)

    return lax.while_loop(goes_on, step, (jnp.zeros_like(rhs), rhs, jnp.int32(0)))[::2]


class _Normal(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # the square of the last gradient
    steps: Array


def _normal_equations(
    operator: Operator, transposed: Operator, rhs: Array, goal: Array, most: Array
) -> tuple[Array, Array]:
    def step(last: _Normal) -> _Normal:
        gradient = transposed(last.residual)
        energy = inner(gradient, gradient)
        direction = gradient + (energy / last.energy) * last.direction
        image = operator(direction)
        length = energy / inner(image, image)
        return _Normal(
            last.solution + length * direction,
            last.residual - length * image,
            direction,
            energy,
            last.steps + 1,
        )

    def goes_on(state: _Normal) -> Array:
        size = max_norm(state.residual)
        return (size > goal) & jnp.isfinite(size) & (state.steps < most)

    zero = jnp.zeros_like(rhs)
    end = lax.while_loop(goes_on, step, _Normal(zero, rhs, zero, jnp.ones_like(goal), jnp.int32(0)))
    return end.solution, end.steps
