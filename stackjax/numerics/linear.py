"""Linear solves for operators that are given as functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.arrays import inner, max_norm

Operator = Callable[[Array], Array]

_LARGEST_DIRECT = 32
_KRYLOV_SIZE = 30


def conjugate_gradients(operator: Operator, rhs: Array, diagonal: Array, tolerance: Array) -> Array:
    """Solve a positive definite system until |residual|₂ <= tolerance; NaN if that is not reached."""

    def unfinished(state: tuple) -> Array:
        _, residual, *_, count = state
        return (inner(residual, residual) > tolerance**2) & (count < 10 * rhs.size + 100)

    def step(state: tuple) -> tuple:
        solution, residual, direction, energy, count = state
        image = operator(direction)
        length = energy / inner(direction, image)
        residual = residual - length * image
        new_energy = inner(residual, residual / diagonal)
        turned = residual / diagonal + new_energy / energy * direction
        return solution + length * direction, residual, turned, new_energy, count + 1

    start = (jnp.zeros_like(rhs), rhs, rhs / diagonal, inner(rhs, rhs / diagonal), 0)
    solution, residual, *_ = lax.while_loop(unfinished, step, start)
    return jnp.where(inner(residual, residual) <= tolerance**2, solution, jnp.nan)


def solve_dense(matrix: Array, rhs: Array) -> Array:
    if len(rhs) != 2:
        return jnp.linalg.solve(matrix, rhs)
    (a, b), (c, d) = matrix  # two leaders are the usual case, and too small to be worth a LAPACK call
    return jnp.stack([d * rhs[0] - b * rhs[1], a * rhs[1] - c * rhs[0]]) / (a * d - b * c)


def solve_square(operator: Operator, rhs: Array) -> Array:
    """Solve a general system: directly when it is small, else by GMRES, with NaN if that fails."""
    if len(rhs) <= _LARGEST_DIRECT:
        return solve_dense(jax.vmap(operator, out_axes=1)(jnp.eye(len(rhs), dtype=rhs.dtype)), rhs)
    return lax.custom_linear_solve(operator, rhs, _gmres, _gmres)


def _gmres(operator: Operator, rhs: Array) -> Array:
    scale = jnp.maximum(max_norm(rhs), jnp.finfo(rhs.dtype).tiny)
    unit, eps = rhs / scale, float(jnp.finfo(rhs.dtype).eps)
    solution, _ = jax.scipy.sparse.linalg.gmres(
        operator, unit, tol=eps**0.75, restart=_KRYLOV_SIZE, maxiter=20, solve_method="incremental"
    )
    return jnp.where(max_norm(operator(solution) - unit) <= 10 * eps**0.5, solution * scale, jnp.nan)
