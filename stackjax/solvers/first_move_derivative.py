"""The derivatives of the first move of the leaders' best response, and of its cost. Works on lanes.

With H the Hessian of their cost and g its gradient, the move changes by -Pᵀ dg, where P holds the m columns
of H⁻¹ that belong to it. So once P is known, no derivative needs another solve. Pᵀg is the derivative along
P of the Lagrangian, which is stationary in the trajectory and the costates: they too are held fixed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from stackjax.numerics.active_set import Face, differentiable, differentiable_solution
from stackjax.numerics.arrays import inner, leading, max_norm, row
from stackjax.numerics.implicit import envelope
from stackjax.numerics.lanes import Batched
from stackjax.solvers.search.dynamics import is_used_stage
from stackjax.solvers.search.leader_response import PlanCost

_FEW_OPINIONS = (
    512  # up to this many in a stage, a CPU spends more on a loop over stages than the cache saves
)


class _Point(NamedTuple):
    """What the Lagrangian is a function of, or a direction of change in that. Unused stages are 0."""

    z: Float[Array, "moves *#lanes"]
    states: Float[Array, "length followers *#lanes"]
    # Apart, since most derivatives read no other, and then none is stored.
    first_costate: Float[Array, "followers *#lanes"]
    costates: Float[Array, "length followers *#lanes"]
    # The Lagrangian's: the sum over stages of the costate times h.
    openness_gradient: Float[Array, "followers *#lanes"]


class _Linearisation(NamedTuple):
    point: _Point
    directions: Batched[_Point]  # one for each column of P
    columns: Float[Array, "leaders moves *#lanes"]  # of P
    y: Float[Array, "followers *#lanes"]


class _Optimum(NamedTuple):
    cost: PlanCost
    z: Float[Array, "moves *#lanes"]
    columns: Float[Array, "leaders moves *#lanes"]


def inverse_hessian_columns(
    cost: PlanCost,
    side: Int[Array, "moves *#lanes"] | None,
    guess: Float[Array, "leaders moves *#lanes"],
    tol: Float[Array, "*#lanes"],
) -> Float[Array, "leaders moves *#lanes"]:
    """The columns of P, to a residual of `tol`. Not differentiable."""
    free = None if side is None else side == 0
    units = _first_move_units(cost.dynamics.steps, guess)
    solve = cost.inverse(free)
    if not cost.matrix_free:
        return jax.vmap(solve)(units)

    def refine(
        pair: tuple[Float[Array, "moves *#lanes"], Float[Array, "moves *#lanes"]],
    ) -> Float[Array, "moves *#lanes"]:
        unit, guess = pair
        # A guess that is no help, such as one from before a bound came to hold, would only add round-off.
        residual = unit - cost.hessian(free)(guess)
        helps = (max_norm(residual) < 1)[None]
        return jnp.where(helps, guess, 0) + solve(jnp.where(helps, residual, unit), tol / cost.terms.least_R)

    return lax.map(refine, (units, guess))


def first_move(
    face: Face,
    z: Float[Array, "moves *#lanes"],
    value: Float[Array, "*#lanes"],
    columns: Float[Array, "leaders moves *#lanes"],
) -> tuple[Float[Array, "leaders *#lanes"], Float[Array, "*#lanes"]]:
    """The first move of the best plan `z`, and its cost `value`, with their derivatives attached."""
    cost = _cost_of(face)
    outputs = (row(cost.as_plan(z), cost.dynamics.steps - 1), value)
    return envelope(_surrogate, _linearise, outputs, (z, columns), face)


def _cost_of(face: Face) -> PlanCost:
    assert isinstance(face.quadratic, PlanCost)
    return face.quadratic


def _first_move_units(
    steps: Int[Array, ""], like: Float[Array, "leaders moves *#lanes"]
) -> Float[Array, "leaders moves *#lanes"]:
    """The unit vectors of the first move in a flattened plan."""
    m, size = like.shape[:2]
    leader, entry = jnp.indices((m, size), steps.dtype, sparse=True)
    is_own = leading(entry == (steps - 1) * m + leader, like.ndim)
    return jnp.broadcast_to(is_own, like.shape).astype(like.dtype)


def _points(optimum: _Optimum) -> tuple[_Point, Batched[_Point]]:
    """The optimum's point and each direction's. Only higher derivatives pay for the differentiable form."""
    swept = _points_by_sweeps(lax.stop_gradient(optimum))
    return envelope(lambda _, given: _points_by_autodiff(given), lambda hints, _: hints, swept, (), optimum)


def _points_by_sweeps(optimum: _Optimum) -> tuple[_Point, Batched[_Point]]:
    """`_points`, by one forward and one adjoint pass. Not differentiable."""
    cost, z, columns = optimum
    # A direction moves in the linear part of the system.
    tangent = cost.with_problem(cost.dynamics.problem.homogeneous(), jnp.zeros_like(cost.x))
    states, differences = cost.dynamics.neighbour_differences(cost.x, cost.as_plan(z))
    first, costates, total = cost.dynamics.costates(
        differences, lambda t, costate: costate * row(differences, t)
    )

    def direction(column: Float[Array, "moves *#lanes"]) -> _Point:
        own_states, own_differences = tangent.dynamics.neighbour_differences(tangent.x, cost.as_plan(column))

        def product_rule(
            t: Int[Array, ""], costate: Float[Array, "followers *#lanes"]
        ) -> Float[Array, "followers *#lanes"]:
            return costate * row(differences, t) + row(costates, t) * row(own_differences, t)

        own_first, own_costates, own_total = tangent.dynamics.costates(own_differences, product_rule)
        return _Point(
            z=column,
            states=own_states,
            first_costate=own_first,
            costates=own_costates,
            openness_gradient=own_total,
        )

    point = _Point(z=z, states=states, first_costate=first, costates=costates, openness_gradient=total)
    return point, lax.map(direction, columns)


def _points_by_autodiff(optimum: _Optimum) -> tuple[_Point, Batched[_Point]]:
    cost, z, columns = optimum

    def point_or_direction(forcing: Float[Array, ""], z: Float[Array, "moves *#lanes"]) -> _Point:
        """The point has all of the system's forcing, and a direction has none."""
        return _point(
            cost.with_problem(cost.dynamics.problem.with_forcing_scaled(forcing), forcing * cost.x), z
        )

    forcings = jnp.eye(1, 1 + len(columns), dtype=z.dtype)[0]
    both = jax.vmap(point_or_direction)(forcings, jnp.concatenate([z[None], columns]))
    point = jax.tree.map(lambda leaf: leaf[0], both)
    directions = jax.tree.map(lambda leaf: leaf[1:], both)
    total, change = jax.linearize(partial(_openness_gradient, cost), point)
    return (
        point._replace(openness_gradient=total),
        directions._replace(openness_gradient=jax.vmap(change)(directions)),
    )


def _point(cost: PlanCost, z: Float[Array, "moves *#lanes"]) -> _Point:
    """The states and costates along the plan z. The result's `openness_gradient` is left at 0."""
    dynamics = cost.dynamics
    states = dynamics.roll_out(cost.x, cost.as_plan(z))
    gradients = jax.grad(lambda states: cost.along(z, states).sum())(states)
    (costates,) = jax.linear_transpose(dynamics.propagate, states)(gradients)
    states, costates = (
        jnp.where(is_used_stage(each, dynamics.steps), each, 0) for each in (states, costates)
    )
    return _Point(
        z=z,
        states=states,
        first_costate=row(costates, dynamics.steps - 1),
        costates=costates,
        openness_gradient=jnp.zeros_like(states[0]),
    )


def _openness_gradient(cost: PlanCost, point: _Point) -> Float[Array, "followers *#lanes"]:
    problem = cost.dynamics.problem

    def term(
        costate: Float[Array, "followers *#lanes"],
        x: Float[Array, "followers *#lanes"],
        u: Float[Array, "leaders *#lanes"],
    ) -> Float[Array, "followers *#lanes"]:
        return costate * problem.neighbour_difference(x, u)

    first = point.first_costate * problem.Wr.times(cost.x)
    stages = (point.costates[:-1], point.states[1:], cost.as_plan(point.z))
    if first.size <= _FEW_OPINIONS:
        return first + jax.vmap(term, 1, 1)(*(each.swapaxes(0, 1) for each in stages)).sum(1)
    return (
        lax.scan(lambda total, stage: (total + term(*stage), None), jnp.zeros_like(first), stages)[0] + first
    )


def _lagrangian(
    cost: PlanCost, held_y: Float[Array, "followers *#lanes"], point: _Point
) -> Float[Array, "*#lanes"]:
    """A function with the Lagrangian's derivatives in the parameters. Its own value is never used.

    The product of y and the sum over stages is there twice, once with each factor held. So a change in y
    costs no pass over the plan, and the sum is only differentiated if the ties or initial opinions change.
    """
    problem = cost.dynamics.problem
    return (
        cost.along(point.z, point.states)
        + problem.running_cost(cost.x, jnp.zeros_like(problem.v0))
        - (0 if problem.aim is None else problem.distance(problem.Q, 0 * cost.x))  # a 0 stands in x's stage
        + inner(cost.dynamics.y, point.openness_gradient)
        + inner(held_y, _openness_gradient(cost, point))
        + inner(problem.x0, point.costates.sum(0))
    )


def _linearise(
    known: tuple[Float[Array, "moves *#lanes"], Float[Array, "leaders moves *#lanes"]],
    face: Face,
) -> _Linearisation:
    cost = _cost_of(face)
    z, columns = known
    # Not in a loop over the columns: JAX strips a custom rule from a scan within a scan, checkpoint or not.
    units = _first_move_units(cost.dynamics.steps, columns)
    columns = jax.vmap(partial(differentiable_solution, face))(units, columns)
    free_columns = columns if face.side is None else jnp.where(face.side[None] == 0, columns, 0)
    point, directions = _points(_Optimum(cost=cost, z=differentiable(face, z), columns=free_columns))
    return _Linearisation(point=point, directions=directions, columns=columns, y=cost.dynamics.y)


def _surrogate(
    linearisation: _Linearisation, face: Face
) -> tuple[Float[Array, "leaders *#lanes"], Float[Array, "*#lanes"]]:
    """Functions with the derivatives of the first move and of the cost."""
    lagrangian = partial(_lagrangian, _cost_of(face), linearisation.y)
    point = linearisation.point._replace(z=face.pinned(linearisation.point.z))
    slopes = lax.map(
        lambda direction: jax.jvp(lagrangian, (point,), (direction,))[1], linearisation.directions
    )
    if face.side is None:
        return -slopes, lagrangian(point)
    on_bounds = jnp.where(face.side != 0, point.z, 0)
    return jnp.sum(linearisation.columns * on_bounds[None], 1) - slopes, lagrangian(point)
