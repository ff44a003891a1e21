"""The opinions that a plan leads to while openness is held."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.arrays import weigh
from stackjax.model.problem import Problem


def roll_out(problem: Problem, x: Array, y: Array, moves: Array, steps: Array) -> Array:
    """Row t holds the opinions with t steps to go, from `x` at row `steps`. Move t leads to row t.

    This is posed as a block-bidiagonal linear system. Its derivatives are then more sweeps, which skip
    the padding and store nothing, and one product over all steps at once.
    """
    to_go = jnp.arange(len(moves) + 1)[:, None]
    forcing = problem.drift(y) + y * problem.Ws.times(moves.T).T
    given = jnp.where(to_go < steps, jnp.pad(forcing, ((0, 1), (0, 0))), jnp.where(to_go == steps, x, 0))

    def carry(opinions: Array) -> Array:
        return weigh(y, problem.Wr.times(opinions))

    def system(states: Array) -> Array:
        return states - jnp.where(to_go < steps, jnp.pad(carry(states[1:].T).T, ((0, 1), (0, 0))), 0)

    def forwards(_: object, rows: Array) -> Array:
        return lax.fori_loop(0, steps, lambda k, z: _add(z, steps - k - 1, carry(_row(z, steps - k))), rows)

    def backwards(_: object, rows: Array) -> Array:
        carry_back = jax.linear_transpose(carry, x)
        return lax.fori_loop(0, steps, lambda t, z: _add(z, t + 1, *carry_back(_row(z, t))), rows)

    return lax.custom_linear_solve(system, given, forwards, backwards)


def _row(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def _add(rows: Array, index: Array, change: Array) -> Array:
    total = _row(rows, index) + change
    return lax.dynamic_update_index_in_dim(rows, total, index, 0, allow_negative_indices=False)
