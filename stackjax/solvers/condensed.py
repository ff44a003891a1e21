"""The leaders' problem as one small dense QP, built in time linear in the edges.

Index the moves by how many steps follow them. Move a reaches the state s steps before the end
through A^(a-s) B, so the Hessian's (a, b) block sums a Gram matrix of those responses along its block
diagonal. The free response rides along as one more column and gives the linear term.
"""

import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.arrays import as_matrix, matmul, weigh
from stackjax.model.problem import Problem
from stackjax.solvers.quadratic import DenseQuadratic


def responses(problem: Problem, x: Array, y: Array, steps: Array, length: int) -> Array:
    """As (m + 1, length, N), for t < steps: each column of A^t B, then the state t + 1 steps on at u = 0."""
    m, d = len(problem.v0), problem.drift(y)
    first = jnp.column_stack([weigh(y, problem.Ws.matrix(m)), y * problem.Wr.times(x) + d])
    forcing = jnp.where(jnp.arange(m + 1) == m, d[:, None], 0)

    def push(time: Array, blocks: Array) -> Array:
        previous = lax.dynamic_index_in_dim(blocks, time - 1, keepdims=False, allow_negative_indices=False)
        following = weigh(y, problem.Wr.times(previous)) + forcing
        return lax.dynamic_update_index_in_dim(blocks, following, time, 0, allow_negative_indices=False)

    # An agent's m + 1 values are adjacent while they are gathered, and apart once they are multiplied.
    return lax.fori_loop(1, steps, push, jnp.broadcast_to(first, (length, *first.shape))).transpose(2, 0, 1)


def condense(problem: Problem, y: Array, response: Array, steps: Array) -> DenseQuadratic:
    """The cost of a plan, up to a constant. Moves past `steps` are padding and cost ½ |u|²."""
    m, length, Q, S11 = len(problem.v0), response.shape[1], problem.Q, problem.S11
    rows = response.reshape((m + 1) * length, -1)
    columns = rows[: m * length].T

    def gram(weighted: Array) -> Array:
        """Sheared, so that block diagonals become columns: [a, b - a] holds block (a, b)."""
        a, lag, i, j = _indices(length, length, m, m + 1)
        index = ((j * length + jnp.minimum(a + lag, length - 1)) * m + i) * length + a
        return _take(matmul(rows, weighted), index).reshape(length, -1)

    earlier = jnp.tri(length, k=-1, dtype=y.dtype)
    if Q.ndim == S11.ndim == 0:
        sums = matmul(Q * earlier + as_matrix(S11, length), gram(columns))
    else:
        sums = matmul(earlier, gram(weigh(Q, columns))) + gram(weigh(S11, columns))

    def entry(a: Array, i: Array, b: Array, j: Array | int) -> Array:
        return ((a * length + b - a) * m + i) * (m + 1) + j

    a, i, b, j = _indices(length, m, length, m)
    hessian = _take(sums, jnp.where(a <= b, entry(a, i, b, j), entry(b, j, a, i)))
    hessian += jnp.where(a == b, as_matrix(problem.R, m)[:, None], 0)
    hessian = jnp.where(jnp.maximum(a, b) < steps, hessian, (a == b) & (i == j))

    a, i = _indices(length, m)
    linear = _take(sums, entry(a, i, jnp.maximum(steps - 1, a), m))
    if problem.S12_S22 is not None:
        linear += matmul(weigh(problem.S12_S22[0], problem.drift(y)), columns).reshape(m, length).T
    return DenseQuadratic(hessian.reshape(length * m, -1), jnp.where(a < steps, linear, 0).ravel())


def _indices(*shape: int) -> tuple[Array, ...]:
    return jnp.indices(shape, jnp.int32, sparse=True)


def _take(values: Array, index: Array) -> Array:
    return values.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
