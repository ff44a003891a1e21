"""The leaders' problem as one small dense QP, built in time linear in the edges.

Index the moves by how many steps follow them. Move a reaches the state s steps before the end
through A^(a-s) B, so the Hessian's (a, b) block sums a Gram matrix of those responses along its block
diagonal. The free response rides along as one more column and gives the linear term.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stackjax.model.problem import Problem
from stackjax.numerics.active_set import DenseQuadratic
from stackjax.numerics.arrays import as_matrix, matmul, weigh
from stackjax.numerics.lanes import one_lane
from stackjax.solvers.search.dynamics import LinearDynamics, is_used_stage


def condense(dynamics: LinearDynamics, responses: Float[Array, "stages followers columns"]) -> DenseQuadratic:
    """The cost of a plan, up to a constant. Stages past `steps` are padding and cost ½ |u|²."""
    problem = dynamics.problem
    steps = dynamics.steps
    m = len(problem.v0)
    length = len(responses)
    if problem.aim is not None:
        responses = responses.at[..., m].add(-problem.aim[None])
    rows, columns = dynamics.gram_factors(responses)
    leader, time, other_leader, other_time = np.indices((m, length, m, length), np.int32, sparse=True)
    ordered = time >= other_time
    same_time = time == other_time
    sums = _diagonal_sums(rows, columns, ordered, problem)

    hessian = jnp.where(ordered, sums[:m], sums[:m].transpose(2, 3, 0, 1))
    hessian += jnp.where(same_time, as_matrix(problem.R, m)[:, None, :, None], 0)
    identity = (same_time & (leader == other_leader)).astype(hessian.dtype)
    hessian = jnp.where((time < steps) & (other_time < steps), hessian, identity)
    linear = sums[m, steps - 1]
    if problem.S12_S22 is not None:
        S12, _ = problem.S12_S22
        linear += matmul(weigh(S12, problem.drift(dynamics.y)), columns).reshape(m, length)
    linear = jnp.where(other_time[0, 0] < steps, linear, 0)
    return DenseQuadratic(hessian.transpose(1, 0, 3, 2).reshape(length * m, -1), linear.T.ravel())


def passive_cost(
    dynamics: LinearDynamics,
    x: Float[Array, " followers"],
    responses: Float[Array, "stages followers columns"],
) -> Float[Array, ""]:
    """The cost if no leader moves, which is the constant that `condense` leaves out."""
    problem = dynamics.problem
    free_response = responses[..., -1]
    costs = jax.vmap(problem.cost_of_opinions)(free_response)
    running = (
        problem.cost_of_opinions(x) + jnp.where(is_used_stage(costs, dynamics.steps - 1), costs, 0).sum()
    )
    return running + problem.terminal_cost(free_response[dynamics.steps - 1], dynamics.y)


def _diagonal_sums(
    rows: Float[Array, "all_moves followers"],
    columns: Float[Array, "followers moves"],
    ordered: Bool[np.ndarray, "1 stages 1 stages"],
    problem: Problem,
) -> Float[Array, "columns stages leaders stages"]:
    """At [i, a, j, b] for a >= b: the Gram entry under S11, plus those up its diagonal under Q.

    Reading a matrix in rows one longer than its own turns its diagonals into columns. A product with
    a triangular matrix then sums them all at once, which is much faster than a gather or a scan.
    """
    length = ordered.shape[1]
    shape = (len(rows) // length, length, -1, length)

    def sheared_gram(weighted: Float[Array, "followers moves"]) -> Float[Array, "columns stages _"]:
        gram = jnp.where(ordered, matmul(rows, weighted).reshape(shape), 0).reshape(shape[0], -1)
        return jnp.pad(gram, ((0, 0), (0, length))).reshape(shape[:3])

    def combine(
        weights: Float[Array, "stages stages"], sheared: Float[Array, "columns stages _"]
    ) -> Float[Array, "columns stages _"]:
        return matmul(jnp.broadcast_to(weights, (*shape[:2], length)), sheared)  # batched needs no transpose

    earlier = np.tri(length, k=-1, dtype=rows.dtype)
    Q, S11 = problem.Q, problem.S11
    if Q.size == S11.size == 1 and problem.spread is None:
        sums = combine(Q.reshape(()) * earlier + as_matrix(S11.reshape(()), length), sheared_gram(columns))
    else:
        running = sheared_gram(one_lane(problem).weigh_opinions(columns))
        final = sheared_gram(weigh(one_lane(S11), columns))
        sums = combine(jnp.asarray(earlier), running) + final
    return sums.reshape(shape[0], -1)[:, :-length].reshape(shape)
