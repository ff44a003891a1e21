"""The derivatives of the first move of the leaders' reply, and of its cost. Works on lanes.

With H the Hessian of their cost and g its gradient, the move changes by -Pᵀ dg, where P holds the m columns
of H⁻¹ that belong to it. So once P is known, no derivative needs another solve. Pᵀg is the derivative along
P of the Lagrangian, which is stationary in the trajectory and the costates: they too are held fixed.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics.arrays import inner, leading, max_norm, row
from stackjax.numerics.implicit import envelope
from stackjax.numerics.active_set import Face, differentiable, differentiable_solution
from stackjax.solvers.leader_response import PlanCost
from stackjax.solvers.dynamics import is_move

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
    first_costate: Array  # apart, since most derivatives read no other, and then none is stored
    costates: Array
    in_openness: Array  # the Lagrangian's gradient in y: the sum over steps of costate times peer gap


class _Hints(NamedTuple):
    point: _Point
    directions: _Point  # one for each row of Pᵀ
    rows: Array
    y: Array


def _at_rest(cost: PlanCost) -> PlanCost:
    """The linear part of the system, in which a direction moves."""
    held = dataclasses.replace(cost.held, problem=cost.held.problem.at_rest())
    return dataclasses.replace(cost, held=held, x=jnp.zeros_like(cost.x))


def _swept(cost: PlanCost, z: Array, columns: Array) -> tuple[_Point, _Point]:
    """The point and its directions, in one pass forwards and one back for each. Not differentiable."""
    held, resting = cost.held, _at_rest(cost)
    states, gaps = held.peer_gaps(cost.x, cost.as_plan(z))
    first, costates, total = held.costates(gaps, lambda t, costate: costate * row(gaps, t))

    def direction(column: Array) -> _Point:
        moved, moved_gaps = resting.held.peer_gaps(resting.x, cost.as_plan(column))

        def product_rule(t: Array, costate: Array) -> Array:
            return costate * row(gaps, t) + row(costates, t) * row(moved_gaps, t)

        return _Point(column, moved, *resting.held.costates(moved_gaps, product_rule))

    return _Point(z, states, first, costates, total), lax.map(direction, columns)


def _solved(_: Any, given: tuple[PlanCost, Array, Array]) -> tuple[_Point, _Point]:
    """The same as `_swept`, side by side, and with derivatives of every order."""
    cost, z, columns = given

    def point_or_direction(share: Array, z: Array) -> _Point:
        held = dataclasses.replace(cost.held, problem=cost.held.problem.driven_by(share))
        return _point(dataclasses.replace(cost, held=held, x=share * cost.x), z)

    shares = jnp.eye(1, 1 + len(columns), dtype=z.dtype)[0]
    both = jax.vmap(point_or_direction)(shares, jnp.concatenate([z[None], columns]))
    point, directions = jax.tree.map(lambda leaf: leaf[0], both), jax.tree.map(lambda leaf: leaf[1:], both)
    total, change = jax.linearize(partial(_in_openness, cost), point)
    return point._replace(in_openness=total), directions._replace(in_openness=jax.vmap(change)(directions))


def _point(cost: PlanCost, z: Array) -> _Point:
    held, states = cost.held, cost.held.roll_out(cost.x, cost.as_plan(z))
    gradients = jax.grad(lambda states: cost.along(z, states).sum())(states)
    (costates,) = jax.linear_transpose(held.propagate, states)(gradients)
    states, costates = (jnp.where(is_move(rows, held.steps), rows, 0) for rows in (states, costates))
    return _Point(z, states, row(costates, held.steps - 1), costates, jnp.zeros_like(states[0]))


def _in_openness(cost: PlanCost, point: _Point) -> Array:
    problem = cost.held.problem

    def term(costate: Array, x: Array, u: Array) -> Array:
        return costate * problem.peer_gap(x, u)

    start = point.first_costate * problem.Wr.times(cost.x)
    rows = (point.costates[:-1], point.states[1:], cost.as_plan(point.z))
    if cost.held.counted or start.size <= _SHORT_ROW:
        return start + jax.vmap(term, 1, 1)(*(each.swapaxes(0, 1) for each in rows)).sum(1)
    return start + lax.scan(lambda total, each: (total + term(*each), None), jnp.zeros_like(start), rows)[0]


def _lagrangian(cost: PlanCost, held_y: Array, point: _Point) -> Array:
    """A function with the Lagrangian's derivatives in the parameters. Its own value is never used.

    The product of y and the sum over steps is there twice, once with each factor held. So a change in y
    costs no pass over the plan, and the sum is only differentiated if the ties or initial opinions change.
    """
    problem = cost.held.problem
    return (
        cost.along(point.z, point.states)
        + problem.running_cost(cost.x, jnp.zeros_like(problem.v0))
        - (0 if problem.aim is None else problem.distance(problem.Q, 0 * cost.x))  # a 0 stands in its row
        + inner(cost.held.y, point.in_openness)
        + inner(held_y, _in_openness(cost, point))
        + inner(problem.x0, point.costates.sum(0))
    )


def _refresh(hints: tuple[Array, Array], face: Face) -> _Hints:
    cost: Any = face.quadratic
    z, rows = hints
    # Not in a loop over the rows: JAX strips a custom rule from a scan within a scan, checkpoint or not.
    rows = jax.vmap(partial(differentiable_solution, face))(_probes(cost.held.steps, rows), rows)
    given = (
        cost,
        differentiable(face, z),
        rows if face.side is None else jnp.where(face.side[None] == 0, rows, 0),
    )
    if cost.held.counted:
        points = _solved((), given)
    else:
        points = envelope(_solved, lambda hints, _: hints, _swept(*lax.stop_gradient(given)), (), given)
    return _Hints(points[0], points[1], rows, cost.held.y)


def _surrogate(hints: _Hints, face: Face) -> tuple[Array, Array]:
    cost: Any = face.quadratic
    lagrangian = partial(_lagrangian, cost, hints.y)
    point = hints.point._replace(z=face.pinned(hints.point.z))

    def slope(along: _Point) -> Array:
        return jax.jvp(lagrangian, (point,), (along,))[1]

    gradients = jax.vmap(slope)(hints.directions) if cost.held.counted else lax.map(slope, hints.directions)
    if face.side is None:
        return -gradients, lagrangian(point)
    on_bounds = jnp.where(face.side != 0, point.z, 0)
    return jnp.sum(hints.rows * on_bounds[None], 1) - gradients, lagrangian(point)
