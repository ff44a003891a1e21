"""Linear solves for operators that are given as functions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax.numerics import factorisations
from stackjax.numerics.arrays import inner, leading, max_norm
from stackjax.numerics.krylov import Operator, solve_unsymmetric

LARGEST_DIRECT = 32  # unknowns; past this, forming the matrix costs more products than iterating needs
_MOST_ITERATIONS = 600


class _CgState(NamedTuple):
    solution: Float[Array, "size *#lanes"]
    residual: Float[Array, "size *#lanes"]
    direction: Float[Array, "size *#lanes"]
    energy: Float[Array, "*#lanes"]  # the residual's square, in the preconditioner's metric
    active: Bool[Array, "*#lanes"]
    steps: Int[Array, ""]


@jax.named_scope("conjugate_gradients")
def conjugate_gradients(
    operator: Operator,
    rhs: Float[Array, "size *#lanes"],
    precondition: Operator,
    tolerance: Float[Array, "*#lanes"],
) -> Float[Array, "size *#lanes"]:
    """Solve a positive definite system until |residual|₂ <= tolerance; NaN if that is not reached.

    Each lane stops by itself.
    """

    def too_large(residual: Float[Array, "size *#lanes"]) -> Bool[Array, "*#lanes"]:
        return inner(residual, residual) > tolerance**2

    def step(last: _CgState) -> _CgState:
        improved = precondition(last.residual)
        energy = inner(last.residual, improved)
        direction = jnp.where(last.active[None], improved + (energy / last.energy)[None] * last.direction, 0)
        image = operator(direction)
        length = jnp.where(last.active, energy / inner(direction, image), 0)[None]
        residual = last.residual - length * image
        return _CgState(
            solution=last.solution + length * direction,
            residual=residual,
            direction=direction,
            energy=energy,
            active=too_large(residual),
            steps=last.steps + 1,
        )

    # Far more than exact arithmetic would need.
    zero = jnp.zeros_like(rhs)
    most = 10 * len(rhs) + 100
    start = _CgState(
        solution=zero,
        residual=rhs,
        direction=zero,
        energy=jnp.ones_like(rhs[0]),
        active=too_large(rhs),
        steps=jnp.int32(0),
    )
    end = lax.while_loop(lambda state: state.active.any() & (state.steps < most), step, start)
    return jnp.where((inner(end.residual, end.residual) <= tolerance**2)[None], end.solution, jnp.nan)


def solve_definite(
    matrix: Float[Array, "size size *#lanes"], rhs: Float[Array, "size columns *#lanes"]
) -> Float[Array, "size columns *#lanes"]:
    """Gauss-Jordan elimination for small positive definite systems, (k, k, ...) and (k, columns, ...)."""
    size = len(matrix)
    both = jnp.concatenate([matrix, rhs], 1)
    index = leading(jnp.arange(size), matrix.ndim)
    for k in range(size):  # each pass drops the column that it clears
        pivot_row = both[k : k + 1, 1:] / both[k : k + 1, :1]
        both = jnp.where(index == k, pivot_row, both[:, 1:] - both[:, :1] * pivot_row)
    return both


def invert_definite(matrix: Float[Array, "size size *#lanes"]) -> Float[Array, "size size *#lanes"]:
    identity = leading(jnp.eye(len(matrix), dtype=matrix.dtype), matrix.ndim)
    return solve_definite(matrix, jnp.broadcast_to(identity, matrix.shape))


def solve_dense(
    matrix: Float[Array, "size size *#lanes"], rhs: Float[Array, "size *#lanes"]
) -> Float[Array, "size *#lanes"]:
    if len(rhs) == 1:
        return rhs / matrix[0]
    if len(rhs) == 2:  # the usual number of leaders, and too small to be worth a LAPACK call
        (a, b), (c, d) = matrix
        return jnp.stack([d * rhs[0] - b * rhs[1], a * rhs[1] - c * rhs[0]]) / (a * d - b * c)[None]
    return (factorisations.solve if rhs.ndim == 1 else jax.vmap(factorisations.solve, -1, -1))(matrix, rhs)


def solve_square(operator: Operator, rhs: Float[Array, "size *#lanes"]) -> Float[Array, "size *#lanes"]:
    """Solve a general system: directly if it is small, else by iterating (not on lanes); NaN on failure."""
    if len(rhs) > LARGEST_DIRECT:
        return lax.custom_linear_solve(operator, rhs, _iterate, _iterate)
    units = leading(jnp.eye(len(rhs), dtype=rhs.dtype), rhs.ndim + 1)
    return solve_dense(jax.vmap(operator, out_axes=1)(jnp.broadcast_to(units, (len(rhs), *rhs.shape))), rhs)


def _iterate(operator: Operator, rhs: Float[Array, "size *#lanes"]) -> Float[Array, "size *#lanes"]:
    """Not by JAX's GMRES, which under `vmap` makes a batched LAPACK call."""
    size = jnp.maximum(max_norm(rhs), jnp.finfo(rhs.dtype).tiny)
    eps = float(jnp.finfo(rhs.dtype).eps)
    end = solve_unsymmetric(
        operator,
        lambda vector: jax.linear_transpose(operator, rhs)(vector)[0],
        rhs,
        lambda _, residual: max_norm(residual) / size / eps**0.75,
        jnp.int32(_MOST_ITERATIONS),
    )
    return jnp.where(max_norm(end.residual) / size <= 10 * eps**0.5, end.solution, jnp.nan)
