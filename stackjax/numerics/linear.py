"""Linear solves for operators that are given as functions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics import factorisations as factorising
from stackjax.numerics.arrays import inner, leading, max_norm
from stackjax.numerics.krylov import Operator, solve_large

LARGEST_DIRECT = 32  # unknowns; past this, forming the matrix costs more products than iterating needs
_MOST_ITERATIONS = 600


class _Conjugate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # the residual's square, in the preconditioner's metric
    active: Array
    steps: Array


@jax.named_scope("conjugate_gradients")
def conjugate_gradients(operator: Operator, rhs: Array, precondition: Operator, tolerance: Array) -> Array:
    """Solve a positive definite system until |residual|₂ <= tolerance; NaN if that is not reached.

    Each lane stops by itself.
    """

    def too_large(residual: Array) -> Array:
        return inner(residual, residual) > tolerance**2

    def step(last: _Conjugate) -> _Conjugate:
        improved = precondition(last.residual)
        energy = inner(last.residual, improved)
        direction = jnp.where(last.active[None], improved + (energy / last.energy)[None] * last.direction, 0)
        image = operator(direction)
        length = jnp.where(last.active, energy / inner(direction, image), 0)[None]
        residual = last.residual - length * image
        return _Conjugate(
            last.solution + length * direction,
            residual,
            direction,
            energy,
            too_large(residual),
            last.steps + 1,
        )

    zero, most = jnp.zeros_like(rhs), 10 * len(rhs) + 100  # far more than exact arithmetic would need
    start = _Conjugate(zero, rhs, zero, jnp.ones_like(rhs[0]), too_large(rhs), jnp.int32(0))
    end = lax.while_loop(lambda state: state.active.any() & (state.steps < most), step, start)
    return jnp.where((inner(end.residual, end.residual) <= tolerance**2)[None], end.solution, jnp.nan)


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan elimination for small positive definite systems, (k, k, ...) and (k, columns, ...)."""
    size = len(matrix)
    both, index = jnp.concatenate([matrix, rhs], 1), leading(jnp.arange(size), matrix.ndim)
    for k in range(size):  # each pass drops the column that it clears
        pivot_row = both[k : k + 1, 1:] / both[k : k + 1, :1]
        both = jnp.where(index == k, pivot_row, both[:, 1:] - both[:, :1] * pivot_row)
    return both


def invert_definite(matrix: Array) -> Array:
    identity = leading(jnp.eye(len(matrix), dtype=matrix.dtype), matrix.ndim)
    return solve_definite(matrix, jnp.broadcast_to(identity, matrix.shape))


def solve_dense(matrix: Array, rhs: Array) -> Array:
    if len(rhs) == 1:
        return rhs / matrix[0]
    if len(rhs) == 2:  # the usual number of leaders, and too small to be worth a LAPACK call
        (a, b), (c, d) = matrix
        return jnp.stack([d * rhs[0] - b * rhs[1], a * rhs[1] - c * rhs[0]]) / (a * d - b * c)[None]
    return (factorising.solve if rhs.ndim == 1 else jax.vmap(factorising.solve, -1, -1))(matrix, rhs)


def solve_square(operator: Operator, rhs: Array) -> Array:
    """Solve a general system: directly if it is small, else by iterating (not on lanes); NaN on failure."""
    if len(rhs) > LARGEST_DIRECT:
        return lax.custom_linear_solve(operator, rhs, _iterate, _iterate)
    units = leading(jnp.eye(len(rhs), dtype=rhs.dtype), rhs.ndim + 1)
    return solve_dense(jax.vmap(operator, out_axes=1)(jnp.broadcast_to(units, (len(rhs), *rhs.shape))), rhs)


def _iterate(operator: Operator, rhs: Array) -> Array:
    """Not by JAX's GMRES, which under `vmap` makes a batched LAPACK call."""
    size, eps = jnp.maximum(max_norm(rhs), jnp.finfo(rhs.dtype).tiny), float(jnp.finfo(rhs.dtype).eps)
    end = solve_large(
        operator,
        lambda vector: jax.linear_transpose(operator, rhs)(vector)[0],
        rhs,
        lambda _, residual: max_norm(residual) / size / eps**0.75,
        jnp.int32(_MOST_ITERATIONS),
    )
    return jnp.where(max_norm(end.residual) / size <= 10 * eps**0.5, end.solution, jnp.nan)
