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
from jaxtyping import Float, Int

from stackjax.model.problem import Problem, TieLeaves
from stackjax.numerics.arrays import as_matrix, product, with_row
from stackjax.numerics.blocks import DenseBlock
from stackjax.numerics.factorisations import eigenvalues
from stackjax.numerics.linear import invert_definite

_LARGEST_BLOCK = 4  # past this many leaders only the diagonals are used
# Places in `CurvatureTerms.shares`. Each pair is for the last move, and then for the others.
_FOR_STEP = slice(0, 2)
_FOR_BOUND = slice(2, 4)


class CurvatureTerms(NamedTuple):
    """What does not depend on the openness."""

    weights: Float[Array, "#followers *#lanes"]  # D
    shares: Float[Array, "4 *#lanes"]  # packed, so that all four blocks are inverted at once; see `_FOR_STEP`
    # As a matrix, or its diagonal if blocks are not used.
    R: Float[Array, "leaders *#lanes"] | Float[Array, "leaders leaders *#lanes"]
    least_R: Float[Array, "*#lanes"]  # its least eigenvalue


def curvature_terms(problem: Problem) -> CurvatureTerms:
    """The parts of one game's curvature estimate that do not depend on the openness."""
    m = len(problem.v0)
    R = problem.R
    Q, S = (jnp.diag(weight) if weight.ndim == 2 else weight for weight in (problem.Q, problem.S11))
    if problem.spread is not None:
        Q += problem.spread.diagonal(problem.laplacian)
    least_Q, least_S = (w.min() if w.ndim < 2 else jnp.zeros((), w.dtype) for w in (problem.Q, problem.S11))

    def column_sums(step: TieLeaves | None) -> Float[Array, " followers"]:
        Wr = problem.during(step).Wr.entrywise(jnp.abs)
        return Wr.transposed()(jnp.ones_like(problem.x0), jnp.zeros_like(problem.x0))

    column_totals = (
        column_sums(None) if problem.ties_by_step is None else jax.vmap(column_sums)(problem.ties_by_step)
    )
    weights = Q + S
    for_step = jnp.stack([S.mean(), Q.mean()]) / weights.mean()
    for_bound = jnp.stack([jnp.minimum(least_Q, least_S), least_Q]) / (
        weights.max() * (2 + 2 * column_totals.max())
    )
    shares = jnp.where(weights.any(), jnp.maximum(jnp.concatenate([for_step, for_bound]), 0), 0)
    least_R = (eigenvalues(R) if R.ndim == 2 else R).min()
    if m <= _LARGEST_BLOCK and isinstance(problem.Ws, DenseBlock):
        return CurvatureTerms(weights=weights, shares=shares, R=as_matrix(R, m), least_R=least_R)
    return CurvatureTerms(
        weights=weights,
        shares=shares,
        R=jnp.diag(R) if R.ndim == 2 else jnp.broadcast_to(R, (m,)),
        least_R=least_R,
    )


class Preconditioner(NamedTuple):
    """An estimate of the curvature of a plan's cost, under a given openness. It works on lanes.

    Along axis 0 of each array, the first entry is for the last move, and the second for all the others.
    """

    diagonals: Float[Array, "2 leaders *#lanes"]  # of the blocks to step by
    inverses: Float[Array, "2 leaders leaders *#lanes"] | None  # (2, m, m), of the same
    inverse_norms: Float[Array, "2 *#lanes"]  # at least |L⁻¹|₂ for the blocks L of the bound

    def divide_by_diagonal(
        self, gradient: Float[Array, "stages leaders *#lanes"]
    ) -> Float[Array, "stages leaders *#lanes"]:
        return _each_move(lambda diagonal, g: g / diagonal, self.diagonals, gradient)

    def divide(
        self, gradient: Float[Array, "stages leaders *#lanes"]
    ) -> Float[Array, "stages leaders *#lanes"]:
        """An estimate of H⁻¹ gradient."""
        if self.inverses is None:
            return self.divide_by_diagonal(gradient)
        return _each_move(product, self.inverses, gradient)

    def error_bound(
        self, gradient: Float[Array, "stages leaders *#lanes"], steps: Int[Array, ""]
    ) -> Float[Array, "*#lanes"]:
        """How far the first move can be from the best plan's, in its worst entry."""
        last, others = self.inverse_norms
        scaled = gradient * others[None, None]  # before it is squared, so that it stays in range
        squares = last / others * jnp.sum(scaled[0] ** 2, 0) + jnp.sum(scaled[1:] ** 2, (0, 1))
        return jnp.sqrt(jnp.where(steps == 1, last / others, 1) * squares)


def preconditioner(
    problem: Problem, terms: CurvatureTerms, y: Float[Array, "followers *#lanes"]
) -> Preconditioner:
    m = len(problem.v0)
    weights = terms.weights * y * y
    if terms.R.ndim == y.ndim:
        own = problem.Ws.entrywise(jnp.square).transposed()(weights, jnp.zeros((m, *y.shape[1:]), y.dtype))
        return Preconditioner(
            diagonals=terms.R[None] + terms.shares[_FOR_STEP, None] * own[None],
            inverses=None,
            inverse_norms=jnp.stack([1 / terms.least_R] * 2),
        )
    columns = problem.Ws.matrix(m).swapaxes(0, 1)
    pairs = DenseBlock(jax.lax.collapse(columns[:, None] * columns[None], 0, 2).swapaxes(0, 1))
    gram = pairs.transposed()(weights, jnp.zeros((), y.dtype)).reshape(m, m, 1, *y.shape[1:])
    blocks = terms.R[:, :, None] + terms.shares[None, None] * gram
    inverses = invert_definite(blocks)
    return Preconditioner(
        diagonals=jnp.stack([blocks[i, i, _FOR_STEP] for i in range(m)], 1),
        inverses=jnp.moveaxis(inverses[:, :, _FOR_STEP], 2, 0),
        inverse_norms=jnp.abs(inverses[:, :, _FOR_BOUND]).sum(0).max(0),
    )


def _each_move(
    function: Callable[
        [Float[Array, "..."], Float[Array, "leaders *#lanes"]], Float[Array, "leaders *#lanes"]
    ],
    pair: Float[Array, "2 ..."],
    gradient: Float[Array, "stages leaders *#lanes"],
) -> Float[Array, "stages leaders *#lanes"]:
    return with_row(jax.vmap(function, (None, 0))(pair[1], gradient), 0, function(pair[0], gradient[0]))
