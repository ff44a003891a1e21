"""The leaders' problem as one small dense QP, built in time linear in the edges.

Index the moves by how many steps follow them. Move a reaches the state s steps before the end
through A^(a-s) B, so the Hessian's (a, b) block sums a Gram matrix of those responses along its block
diagonal. The free response rides along as one more column and gives the linear term.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.model.problem import Problem
from stackjax.numerics.arrays import as_matrix, matmul, row, weigh, with_row
from stackjax.numerics.blocks import gathers
from stackjax.numerics.lanes import one_lane
from stackjax.numerics.active_set import DenseQuadratic
from stackjax.solvers.dynamics import is_move

_WIDEST_LEAP = 5  # neighbours in the table: a leap gathers their square, which is slow to compile
_LEAPS_A_PASS = 10


def responses(problem: Problem, x: Array, y: Array, steps: Array, length: int, counted: bool) -> Array:
    """As (length, N, m + 1), for t < steps: each column of A^t B, then the state t + 1 steps on at u = 0."""
    m, d = len(problem.v0), problem.drift(y)
    first = jnp.column_stack([y[:, None] * problem.Ws.matrix(m), y * problem.Wr.times(x) + d])
    forcing = jnp.where(np.arange(m + 1)[None] == m, d[:, None], 0)
    Wr = one_lane(problem.Wr)  # the columns are its lanes

    def following(block: Array) -> Array:
        return y[:, None] * Wr.times(block) + forcing

    def push(time: Array, blocks: Array) -> Array:
        return with_row(blocks, time, following(row(blocks, time - 1)))

    def row_by_row() -> Array:
        return lax.scan(lambda block, _: (following(block), block), first, length=length, unroll=2)[1]

    def leap(block: Array, _: None) -> tuple[Array, Array]:
        return following(following(block)), block

    def by_leaps() -> Array:
        """A leap over two rows is one launch, and so are all the rows between."""
        evens = lax.scan(leap, first, length=-(-length // 2), unroll=_LEAPS_A_PASS)[1]
        return lax.collapse(jnp.stack([evens, jax.vmap(following)(evens)], 1), 0, 2)[:length]

    if not counted:
        return lax.fori_loop(1, steps, push, jnp.broadcast_to(first, (length, *first.shape)))
    if gathers(problem.Wr) > _WIDEST_LEAP:
        return row_by_row()
    # A CPU's quick compiler fuses a pass of leaps into one kernel, whose size is exponential in their number.
    return lax.platform_dependent(cpu=row_by_row, default=by_leaps)


def condense(problem: Problem, y: Array, response: Array, steps: Array, counted: bool) -> DenseQuadratic:
    """The cost of a plan, up to a constant. Moves past `steps` are padding and cost ½ |u|²."""
    m, length = len(problem.v0), len(response)
    if problem.aim is not None:
        response = response.at[..., m].add(-problem.aim[None])
    rows = response.transpose(2, 0, 1).reshape((m + 1) * length, -1)
    # Without a barrier XLA folds the transpose into the product, which is then slower.
    if counted:  # an accelerator reads one copy both ways
        rows = lax.optimization_barrier(rows)
        columns = rows[: m * length].T
    else:
        columns = lax.optimization_barrier(response[..., :m].transpose(1, 2, 0).reshape(-1, m * length))
    leader, time, other_leader, other_time = np.indices((m, length, m, length), np.int32, sparse=True)
    ordered, same_time = time >= other_time, time == other_time
    sums = _diagonal_sums(rows, columns, ordered, problem.Q, problem.S11)

    hessian = jnp.where(ordered, sums[:m], sums[:m].transpose(2, 3, 0, 1))
    hessian += jnp.where(same_time, as_matrix(problem.R, m)[:, None, :, None], 0)
    identity = (same_time & (leader == other_leader)).astype(hessian.dtype)
    hessian = jnp.where((time < steps) & (other_time < steps), hessian, identity)
    linear = sums[m, steps - 1]
    if problem.S12_S22 is not None:
        linear += matmul(weigh(problem.S12_S22[0], problem.drift(y)), columns).reshape(m, length)
    linear = jnp.where(other_time[0, 0] < steps, linear, 0)
    return DenseQuadratic(hessian.transpose(1, 0, 3, 2).reshape(length * m, -1), linear.T.ravel())


def _diagonal_sums(rows: Array, columns: Array, ordered: np.ndarray, Q: Array, S11: Array) -> Array:
    """At [i, a, j, b] for a >= b: the Gram entry under S11, plus those up its diagonal under Q.

    Reading a matrix in rows one longer than its own turns its diagonals into columns. A product with
    a triangular matrix then sums them all at once, which is much faster than a gather or a scan.
    """
    length = ordered.shape[1]
    shape = (len(rows) // length, length, -1, length)

    def sheared_gram(weighted: Array) -> Array:
        gram = jnp.where(ordered, matmul(rows, weighted).reshape(shape), 0).reshape(shape[0], -1)
        return jnp.pad(gram, ((0, 0), (0, length))).reshape(shape[:3])

    def combine(weights: Array, sheared: Array) -> Array:
        return matmul(jnp.broadcast_to(weights, (*shape[:2], length)), sheared)  # batched needs no transpose

    earlier = np.tri(length, k=-1, dtype=rows.dtype)
    if Q.size == S11.size == 1:
        sums = combine(Q.reshape(()) * earlier + as_matrix(S11.reshape(()), length), sheared_gram(columns))
    else:
        running, final = (sheared_gram(weigh(one_lane(weight), columns)) for weight in (Q, S11))
        sums = combine(jnp.asarray(earlier), running) + final
    return sums.reshape(shape[0], -1)[:, :-length].reshape(shape)


def sway(problem: Problem, response: Array, steps: Array) -> Array:
    """How each move changes the later opinions' sum under Q and S11, (length, m)."""
    ones = jnp.ones_like(problem.x0)
    running, final = (
        matmul(weigh(weight, ones)[None, None], response[..., :-1])[:, 0]
        for weight in (problem.Q, problem.S11)
    )
    return jnp.where(is_move(final, steps), jnp.cumsum(running, 0) - running + final, 0)


def idle_cost(problem: Problem, x: Array, y: Array, response: Array, steps: Array) -> Array:
    """The cost if no leader moves, which is the constant that `condense` leaves out."""
    free = response[..., -1]
    costs = jax.vmap(problem.distance, (None, 0))(problem.Q, free)
    running = (
        problem.distance(problem.Q, x)
        + jnp.where(jnp.arange(len(free), dtype=steps.dtype) < steps - 1, costs, 0).sum()
    )
    return running + problem.terminal_cost(free[steps - 1], y)
