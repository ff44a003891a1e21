"""Large unsymmetric linear systems, in the memory of a few vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics.arrays import inner, max_norm, select
from stackjax.numerics.linear import Operator

_PATIENCE = 200  # steps of BiCGSTAB without a new least residual, at the least
_ROUND_OFF = 16  # a residual of so many roundings of the solution is as small as can be told


class _Round(NamedTuple):
    solution: Array
    residual: Array
    goal: Array
    met: Array
    steps: Array
    stalls: Array  # rounds that did not halve the residual


def solve_large(operator: Operator, transposed: Operator, rhs: Array, tol: Array, max_iter: Array) -> Array:
    """To a residual of tol · |rhs|∞, or round-off if that is larger; NaN if that is not reached.

    BiCGSTAB is quick but can break down, as it does on long one-way chains. Conjugate gradients on the
    normal equations cannot, and take over. Each round starts from the true residual.
    """
    scale = jnp.maximum(max_norm(rhs), jnp.finfo(rhs.dtype).tiny)
    rhs /= scale

    def unfinished(state: _Round) -> Array:
        return ~state.met & (state.steps < max_iter) & (state.stalls < 2)

    def step(state: _Round) -> _Round:
        most, safe = max_iter - state.steps, state.stalls > 0
        quick = _bicgstab(operator, state.residual, state.goal, jnp.where(safe, 0, most))
        sure = _normal_equations(operator, transposed, state.residual, state.goal, jnp.where(safe, most, 0))
        residual = rhs - operator(solution := state.solution + quick[0] + sure[0])
        before, after = inner(state.residual, state.residual), inner(residual, residual)
        solution, residual = select(after < before, (solution, residual), state[:2])
        goal = jnp.maximum(tol, _ROUND_OFF * jnp.finfo(rhs.dtype).eps * max_norm(solution))
        stalls = jnp.where(after < before / 4, state.stalls, state.stalls + 1)
        return _Round(
            solution, residual, goal, max_norm(residual) <= goal, state.steps + quick[1] + sure[1], stalls
        )

    first_goal, none = jnp.maximum(tol, _ROUND_OFF * jnp.finfo(rhs.dtype).eps), jnp.int32(0)
    end = lax.while_loop(
        unfinished, step, _Round(jnp.zeros_like(rhs), rhs, first_goal, jnp.array(False), none, none)
    )
    return jnp.where(end.met, end.solution * scale, jnp.nan)


class _Stabilised(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    rho: Array  # the residual's overlap with the first one
    size: Array  # of the residual
    least: Array  # size so far, and the step that reached it
    least_at: Array
    steps: Array


def _bicgstab(operator: Operator, rhs: Array, goal: Array, most: Array) -> tuple[Array, Array]:
    def step(last: _Stabilised) -> _Stabilised:
        image = operator(last.direction)
        alpha = jnp.where(last.rho == 0, 0, last.rho / inner(rhs, image))
        half = last.residual - alpha * image
        bent = operator(half)
        omega = inner(bent, half) / jnp.maximum(inner(bent, bent), jnp.finfo(rhs.dtype).tiny)
        residual = half - omega * bent
        rho, size = inner(rhs, residual), max_norm(residual)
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
        goes_on, step, _Stabilised(jnp.zeros_like(rhs), rhs, rhs, inner(rhs, rhs), size, size, zero, zero)
    )
    return end.solution, end.steps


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
