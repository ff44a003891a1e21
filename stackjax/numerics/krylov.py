"""Large unsymmetric linear systems, in the memory of a few vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax.numerics.arrays import inner, max_norm, select

Operator = Callable[[Float[Array, "size *#lanes"]], Float[Array, "size *#lanes"]]

_PATIENCE = 200  # steps of BiCGSTAB without a new least residual, at the least
_MOST_RELAXATIONS = 2500  # enough where the error fades by 1% a step
_LEAST_GAIN = 4  # that a round is asked for in the residual, so that success is not taken for a stall


class Iterate(NamedTuple):
    solution: Float[Array, " size"]
    residual: Float[Array, " size"]
    # How many times too large the residual is: the system is solved if this is at most 1.
    excess: Float[Array, ""]
    steps: Int[Array, ""]
    stalls: Int[Array, ""]  # rounds that did not halve the residual


def solve_unsymmetric(
    operator: Operator,
    transposed: Operator,
    rhs: Float[Array, " size"],
    excess: Callable[[Float[Array, " size"], Float[Array, " size"]], Float[Array, ""]],
    max_iter: Int[Array, ""],
    exact: Operator | None = None,
) -> Iterate:
    """Iterate until `excess(solution, residual)` is at most 1, the steps run out, or nothing helps.

    BiCGSTAB is quick but can break down, as it does on long one-way chains and at hubs. Plain relaxation
    is tried next, and then conjugate gradients on the normal equations, which cannot.
    Each round starts from the true residual, by `exact` if the operator has a more accurate form.
    """

    def unfinished(state: Iterate) -> Bool[Array, ""]:
        return (state.excess > 1) & (state.steps < max_iter) & (state.stalls < 3)

    def step(last: Iterate) -> Iterate:
        most = max_iter - last.steps
        size = max_norm(last.residual)
        unit = last.residual / size  # so that its squares stay in range
        goal = jnp.maximum(1 / jnp.maximum(last.excess, _LEAST_GAIN), jnp.finfo(rhs.dtype).eps)
        # One method runs in each round, and the others get no steps.
        by_bicgstab, bicgstab_steps = _bicgstab(operator, unit, goal, jnp.where(last.stalls == 0, most, 0))
        allowed = jnp.where(last.stalls == 1, jnp.minimum(most // 4, _MOST_RELAXATIONS), 0)
        by_relaxation, relaxations = _relax(operator, unit, goal, allowed)
        by_cg, cg_steps = _normal_equations(
            operator, transposed, unit, goal, jnp.where(last.stalls == 2, most, 0)
        )
        solution = last.solution + size * (by_bicgstab + by_relaxation + by_cg)
        residual = rhs - (exact or operator)(solution)
        shrunk = inner(residual / size, residual / size) / inner(unit, unit)
        solution, residual = select(shrunk < 1, (solution, residual), (last.solution, last.residual))
        halved = (shrunk < 1 / 4) & ((last.stalls != 1) | (relaxations < allowed))
        stalls = jnp.where(halved, last.stalls, last.stalls + 1)
        return Iterate(
            solution=solution,
            residual=residual,
            excess=excess(solution, residual),
            steps=last.steps + bicgstab_steps + relaxations + cg_steps,
            stalls=stalls,
        )

    zero = jnp.zeros_like(rhs)
    none = jnp.int32(0)
    return lax.while_loop(
        unfinished,
        step,
        Iterate(solution=zero, residual=rhs, excess=excess(zero, rhs), steps=none, stalls=none),
    )


class _BicgstabState(NamedTuple):
    solution: Float[Array, " size"]
    residual: Float[Array, " size"]
    direction: Float[Array, " size"]
    rho: Float[Array, ""]  # the residual's overlap with the shadow
    size: Float[Array, ""]  # of the residual
    least: Float[Array, ""]  # size so far, and the step that reached it
    least_at: Int[Array, ""]
    steps: Int[Array, ""]


def _bicgstab(
    operator: Operator, rhs: Float[Array, " size"], goal: Float[Array, ""], most: Int[Array, ""]
) -> tuple[Float[Array, " size"], Int[Array, ""]]:
    # The usual shadow is `rhs` itself. But ones, as for social power, can be an eigenvector, which stalls it.
    scatter = jnp.arange(len(rhs), dtype=jnp.uint32) * np.uint32(2654435761) >> np.uint32(24)
    shadow = rhs * (0.5 + scatter.astype(rhs.dtype) / 256)

    def step(last: _BicgstabState) -> _BicgstabState:
        image = operator(last.direction)
        alpha = jnp.where(last.rho == 0, 0, last.rho / inner(shadow, image))
        half = last.residual - alpha * image
        second_image = operator(half)
        omega = inner(second_image, half) / jnp.maximum(
            inner(second_image, second_image), jnp.finfo(rhs.dtype).tiny
        )
        residual = half - omega * second_image
        rho = inner(shadow, residual)
        size = max_norm(residual)
        return _BicgstabState(
            solution=last.solution + alpha * last.direction + omega * half,
            residual=residual,
            direction=residual + (rho / last.rho) * (alpha / omega) * (last.direction - omega * image),
            rho=rho,
            size=size,
            least=jnp.minimum(size, last.least),
            least_at=jnp.where(size < last.least, last.steps, last.least_at),
            steps=last.steps + 1,
        )

    def goes_on(state: _BicgstabState) -> Bool[Array, ""]:
        patient = state.steps < jnp.minimum(most, 2 * state.least_at + _PATIENCE)
        return (state.size > goal) & jnp.isfinite(state.size) & patient

    size = jnp.full_like(goal, jnp.finfo(goal.dtype).max)
    zero = jnp.int32(0)
    end = lax.while_loop(
        goes_on,
        step,
        _BicgstabState(
            solution=jnp.zeros_like(rhs),
            residual=rhs,
            direction=rhs,
            rho=inner(shadow, rhs),
            size=size,
            least=size,
            least_at=zero,
            steps=zero,
        ),
    )
    return end.solution, end.steps


def _relax(
    operator: Operator, rhs: Float[Array, " size"], goal: Float[Array, ""], most: Int[Array, ""]
) -> tuple[Float[Array, " size"], Int[Array, ""]]:
    def step(
        last: tuple[Float[Array, " size"], Float[Array, " size"], Int[Array, ""]],
    ) -> tuple[Float[Array, " size"], Float[Array, " size"], Int[Array, ""]]:
        solution, residual, steps = last
        return solution + residual, residual - operator(residual), steps + 1

    def goes_on(
        state: tuple[Float[Array, " size"], Float[Array, " size"], Int[Array, ""]],
    ) -> Bool[Array, ""]:
        size = max_norm(state[1])
        return (size > goal) & jnp.isfinite(size) & (state[2] < most)

    return lax.while_loop(goes_on, step, (jnp.zeros_like(rhs), rhs, jnp.int32(0)))[::2]


class _NormalEquationsState(NamedTuple):
    solution: Float[Array, " size"]
    residual: Float[Array, " size"]
    direction: Float[Array, " size"]
    energy: Float[Array, ""]  # the square of the last gradient
    steps: Int[Array, ""]


def _normal_equations(
    operator: Operator,
    transposed: Operator,
    rhs: Float[Array, " size"],
    goal: Float[Array, ""],
    most: Int[Array, ""],
) -> tuple[Float[Array, " size"], Int[Array, ""]]:
    def step(last: _NormalEquationsState) -> _NormalEquationsState:
        gradient = transposed(last.residual)
        energy = inner(gradient, gradient)
        direction = gradient + (energy / last.energy) * last.direction
        image = operator(direction)
        length = energy / inner(image, image)
        return _NormalEquationsState(
            solution=last.solution + length * direction,
            residual=last.residual - length * image,
            direction=direction,
            energy=energy,
            steps=last.steps + 1,
        )

    def goes_on(state: _NormalEquationsState) -> Bool[Array, ""]:
        size = max_norm(state.residual)
        return (size > goal) & jnp.isfinite(size) & (state.steps < most)

    zero = jnp.zeros_like(rhs)
    end = lax.while_loop(
        goes_on,
        step,
        _NormalEquationsState(
            solution=zero, residual=rhs, direction=zero, energy=jnp.ones_like(goal), steps=jnp.int32(0)
        ),
    )
    return end.solution, end.steps
