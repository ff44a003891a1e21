"""Cheap stand-ins for the Hessian H of the leaders' cost: one to step by, and one that bounds it below.

Both are block diagonal, with an m x m block R + share · BᵀDB for each move, where D = diag(Q + S11).

For the bound, let w = B z be what a plan z adds to the opinions x at each step, so w = x+ - A x. By
Cauchy-Schwarz, Σ|w|² <= 2 (1 + c) Σ|x|², where c is the largest column sum of |Wr|. So the cost of z
is at least that of R, plus the least weight on x times Σ|w|² / (2 + 2c). And if H ⪰ L, a feasible plan
with projected gradient g is within √(L⁻¹ᵢᵢ · gᵀL⁻¹g) of the best one in entry i.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stackjax.model.problem import Problem
from stackjax.numerics.arrays import as_matrix, product, with_row
from stackjax.numerics.blocks import DenseBlock
from stackjax.numerics.factorisations import eigenvalues
from stackjax.numerics.linear import invert_definite

_LARGEST_BLOCK = 4  # past this many leaders only the diagonals are used


class CurvatureTerms(NamedTuple):
    """What does not depend on the openness."""

    weights: Array  # D
    shares: Array  # to step by, for the last move and the others; then the same for the bound
    R: Array  # as a matrix, or its diagonal if blocks are not used
    least_R: Array  # its least eigenvalue


def curvature_terms(problem: Problem) -> CurvatureTerms:
    """For one game."""
    m, R = len(problem.v0), problem.R
    Q, S = (jnp.diag(weight) if weight.ndim == 2 else weight for weight in (problem.Q, problem.S11))
    least_Q, least_S = (w.min() if w.ndim < 2 else jnp.zeros((), w.dtype) for w in (problem.Q, problem.S11))

    def column_sums(step: list[Array] | None) -> Array:
        Wr = problem.during(step).Wr.entrywise(jnp.abs)
        return Wr.transposed()(jnp.ones_like(problem.x0), jnp.zeros_like(problem.x0))

    heard = column_sums(None) if problem.ties_by_step is None else jax.vmap(column_sums)(problem.ties_by_step)
    weights = Q + S
    for_step = jnp.stack([S.mean(), Q.mean()]) / weights.mean()
    for_bound = jnp.stack([jnp.minimum(least_Q, least_S), least_Q]) / (weights.max() * (2 + 2 * heard.max()))
    shares = jnp.where(weights.any(), jnp.maximum(jnp.concatenate([for_step, for_bound]), 0), 0)
    least_R = (eigenvalues(R) if R.ndim == 2 else R).min()
    if m <= _LARGEST_BLOCK and isinstance(problem.Ws, DenseBlock):
        return CurvatureTerms(weights, shares, as_matrix(R, m), least_R)
    return CurvatureTerms(weights, shares, jnp.diag(R) if R.ndim == 2 else jnp.broadcast_to(R, (m,)), least_R)


class Preconditioner(NamedTuple):
    """For a given openness. Axis 0 of each array is the last move, then all the others. Works on lanes."""

    diagonals: Array  # (2, m), of the blocks to step by
    inverses: Array | None  # (2, m, m), of the same
    softness: Array  # (2,), at least |L⁻¹|₂ for the blocks L of the bound

    def divide_by_diagonal(self, gradient: Array) -> Array:
        return _each_move(lambda diagonal, g: g / diagonal, self.diagonals, gradient)

    def divide(self, gradient: Array) -> Array:
        """An estimate of H⁻¹ gradient."""
        if self.inverses is None:
            return self.divide_by_diagonal(gradient)
        return _each_move(product, self.inverses, gradient)

    def error_bound(self, gradient: Array, steps: Array) -> Array:
        """How far the first move can be from the best plan's, in its worst entry."""
        last, others = self.softness
        scaled = gradient * others[None, None]  # before it is squared, so that it stays in range
        squares = last / others * jnp.sum(scaled[0] ** 2, 0) + jnp.sum(scaled[1:] ** 2, (0, 1))
        return jnp.sqrt(jnp.where(steps == 1, last / others, 1) * squares)


def preconditioner(problem: Problem, terms: CurvatureTerms, y: Array) -> Preconditioner:
    m, weights = len(problem.v0), terms.weights * y * y
    if terms.R.ndim == y.ndim:
        own = problem.Ws.entrywise(jnp.square).transposed()(weights, jnp.zeros((m, *y.shape[1:]), y.dtype))
        return Preconditioner(
            terms.R[None] + terms.shares[:2, None] * own[None], None, jnp.stack([1 / terms.least_R] * 2)
        )
    columns = problem.Ws.matrix(m).swapaxes(0, 1)
    pairs = DenseBlock(jax.lax.collapse(columns[:, None] * columns[None], 0, 2).swapaxes(0, 1))
    gram = pairs.transposed()(weights, jnp.zeros((), y.dtype)).reshape(m, m, 1, *y.shape[1:])
    blocks = terms.R[:, :, None] + terms.shares[None, None] * gram
    inverses = invert_definite(blocks)
    return Preconditioner(
        jnp.stack([blocks[i, i, :2] for i in range(m)], 1),
        jnp.moveaxis(inverses[:, :, :2], 2, 0),
        jnp.abs(inverses[:, :, 2:]).sum(0).max(0),
    )


def _each_move(function: Callable[[Array, Array], Array], pair: Array, gradient: Array) -> Array:
    return with_row(jax.vmap(function, (None, 0))(pair[1], gradient), 0, function(pair[0], gradient[0]))
