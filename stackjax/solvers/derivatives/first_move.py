"""The derivatives of the first move of the leaders' reply, and of its cost. Works on lanes.

With H the Hessian of their cost and g its gradient, the move changes by -Pᵀ dg, where P holds the m columns
of H⁻¹ that belong to it. So once P is known, no derivative needs another solve. Pᵀg is the slope along P of
the Lagrangian, which is stationary in the trajectory and the costates: they too are held fixed.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics.arrays import inner, leading, max_norm, row
from stackjax.numerics.implicit import envelope
from stackjax.numerics.quadratic import Face, differentiable, differentiable_solution
from stackjax.solvers.replies.leaders import PlanCost
from stackjax.solvers.replies.rollout import is_move

_SHORT_ROW = 512  # up to this many opinions, a CPU spends more on a loop over steps than the cache saves


def first_rows(cost: PlanCost, side: Array | None, guess: Array, tol: Array) -> Array:
    """Pᵀ, to a residual of `tol`. Not differentiable."""
    free, probes = None if side is None else side == 0, _probes(cost.held.steps, guess)
    solve = cost.inverse(free)
    if not cost.matrix_free:
        return jax.vmap(solve)(probes)

    def refine(pair: tuple[Array, Array]) -> Array:
        probe, guess = pair
        # A guess that is no help, such as one from before a bound came to hold, would only add round-off.
        rest = probe - cost.hessian(free)(guess)
        helps = (max_norm(rest) < 1)[None]
        return jnp.where(helps, guess, 0) + solve(jnp.where(helps, rest, probe), tol / cost.terms.least_R)

    return lax.map(refine, (probes, guess))


def first_move(face: Face, z: Array, value: Array, rows: Array) -> tuple[Array, Array]:
    """The first move of the best plan `z`, and its cost `value`, with their derivatives attached."""
    cost: Any = face.quadratic
    return envelope(_surrogate, _refresh, (row(cost.as_plan(z), cost.held.steps - 1), value), (z, rows), face)


def _probes(steps: Array, like: Array) -> Array:
    """The unit vectors of the first move in a flattened plan."""
    m, size = like.shape[:2]
    leader, entry = jnp.indices((m, size), steps.dtype, sparse=True)
    return jnp.broadcast_to(leading(entry == (steps - 1) * m + leader, like.ndim), like.shape).astype(
        like.dtype
    )


class _Point(NamedTuple):
    """What the Lagrangian is a function of. Rows from `steps` on are 0."""

    z: Array
    states: Array
    costates: Array


def _point(cost: PlanCost, z: Array) -> _Point:
    held, states = cost.held, cost.held.roll_out(cost.x, cost.as_plan(z))
    gradients = jax.grad(lambda states: cost.along(z, states).sum())(states)
    (costates,) = jax.linear_transpose(held.propagate, states)(gradients)
    return _Point(z, *(jnp.where(is_move(rows, held.steps), rows, 0) for rows in (states, costates)))


def _lagrangian(cost: PlanCost, point: _Point) -> Array:
    """Without its term in the states and costates alone, which no parameter touches."""
    problem, y, steps = cost.held.problem, cost.held.y, cost.held.steps

    def term(costate: Array, x: Array, u: Array) -> Array:
        return costate * problem.peer_gap(x, u)

    # The sum over steps comes before the product with y, so that a change in y costs one pass, not a sweep.
    start = row(point.costates, steps - 1) * problem.Wr.times(cost.x)
    rows = (point.costates[:-1], point.states[1:], cost.as_plan(point.z))
    if cost.held.counted or y.size <= _SHORT_ROW:
        pulled = jax.vmap(term, 1, 1)(*(each.swapaxes(0, 1) for each in rows)).sum(1)
    else:
        pulled, _ = lax.scan(lambda total, each: (total + term(*each), None), jnp.zeros_like(y), rows)
    now = problem.running_cost(cost.x, jnp.zeros_like(problem.v0))
    return (
        cost.along(point.z, point.states)
        + now
        + inner(y, start + pulled)
        + inner(problem.x0, point.costates.sum(0))
    )


def _refresh(hints: tuple[Array, Array], face: Face) -> tuple[_Point, Array, _Point]:
    cost: Any = face.quadratic
    held, (z, rows) = cost.held, hints
    at_rest = dataclasses.replace(
        cost, held=dataclasses.replace(held, problem=held.problem.at_rest()), x=jnp.zeros_like(cost.x)
    )

    def direction(column: Array) -> _Point:
        return _point(at_rest, column if face.side is None else jnp.where(face.side == 0, column, 0))

    # Not in the loop below: JAX strips a custom rule from a scan within a scan, checkpoint or not.
    rows = jax.vmap(partial(differentiable_solution, face))(_probes(held.steps, rows), rows)
    return _point(cost, differentiable(face, z)), rows, lax.map(direction, rows)


def _surrogate(hints: tuple[_Point, Array, _Point], face: Face) -> tuple[Array, Array]:
    cost: Any = face.quadratic
    point, rows, directions = hints
    point = point._replace(z=face.pinned(point.z))
    gradients = lax.map(lambda along: jax.jvp(partial(_lagrangian, cost), (point,), (along,))[1], directions)
    on_bounds = (
        0
        if face.side is None
        else jnp.sum(rows * point.z[None] * (face.side != 0).astype(rows.dtype)[None], 1)
    )
    return on_bounds - gradients, _lagrangian(cost, point)
