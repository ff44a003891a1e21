"""Large unsymmetric linear systems, in the memory of a few vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics.arrays import inner, max_norm, select
from stackjax.numerics.linear import Operator

_PATIENCE = 200  # steps of BiCGSTAB without a new least residual, at the least
_ROUND_OFF = 16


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


def _bicgstab(operator: Operator, rhs: Array, goal: Array, most: Array) -> tuple[Array, Array]:
    def step(state: tuple) -> tuple:
        solution, residual, direction, rho, _, least, record, count = state
        image = operator(direction)
        alpha = jnp.where(rho == 0, 0, rho / inner(rhs, image))
        half = residual - alpha * image
        bent = operator(half)
        omega = inner(bent, half) / jnp.maximum(inner(bent, bent), jnp.finfo(rhs.dtype).tiny)
        solution, residual = solution + alpha * direction + omega * half, half - omega * bent
        new_rho, size = inner(rhs, residual), max_norm(residual)
        direction = residual + (new_rho / rho) * (alpha / omega) * (direction - omega * image)
        record = jnp.where(size < least, count, record)
        return solution, residual, direction, new_rho, size, jnp.minimum(size, least), record, count + 1

    def goes_on(state: tuple) -> Array:
        size, _, record, count = state[4:]
        return (size > goal) & jnp.isfinite(size) & (count < jnp.minimum(most, 2 * record + _PATIENCE))

    size, zero = jnp.full_like(goal, jnp.finfo(goal.dtype).max), jnp.int32(0)
    end = lax.while_loop(
        goes_on, step, (jnp.zeros_like(rhs), rhs, rhs, inner(rhs, rhs), size, size, zero, zero)
    )
    return end[0], end[-1]


def _normal_equations(
    operator: Operator, transposed: Operator, rhs: Array, goal: Array, most: Array
) -> tuple[Array, Array]:
    def step(state: tuple) -> tuple:
        solution, residual, direction, energy, count = state
        gradient = transposed(residual)
        new_energy = inner(gradient, gradient)
        direction = gradient + (new_energy / energy) * direction
        image = operator(direction)
        length = new_energy / inner(image, image)
        return solution + length * direction, residual - length * image, direction, new_energy, count + 1

    def goes_on(state: tuple) -> Array:
        size = max_norm(state[1])
        return (size > goal) & jnp.isfinite(size) & (state[-1] < most)

    zero = jnp.zeros_like(rhs)
    end = lax.while_loop(goes_on, step, (zero, rhs, zero, jnp.ones_like(goal), jnp.int32(0)))
    return end[0], end[-1]
