"""The leaders' best reply: all their remaining moves, with the followers' openness held."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics.arrays import max_norm, row, weigh
from stackjax.numerics.linear import Operator, conjugate_gradients
from stackjax.numerics.active_set import Box, DenseQuadratic, Quadratic, minimise
from stackjax.solvers.condensing import condense, idle_cost, responses, sway
from stackjax.solvers.preconditioner import CurvatureTerms, preconditioner
from stackjax.solvers.riccati import riccati_plan
from stackjax.solvers.dynamics import Held, is_move
from stackjax.solvers.replies.route import Route

_MOST_BUCKETS, _LEAST_BUCKET = 3, 6  # lengths of plan that are compiled, and the steps between them


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PlanCost:
    """The leaders' cost as a `Quadratic` in a flattened plan, evaluated by playing the plan out.

    For rivals, `value` is their mean cost, and `gradient` is their potential's: in each leader's moves,
    that of its own cost. The two differ by a constant vector.

    Padding costs ½ |u|². Works on lanes, if `matrix_free`.
    """

    held: Held
    terms: CurvatureTerms
    x: Array
    length: int = dataclasses.field(metadata={"static": True})
    matrix_free: bool = dataclasses.field(metadata={"static": True})

    def as_plan(self, z: Array) -> Array:
        return z.reshape(self.length, -1, *z.shape[1:])

    def value(self, z: Array) -> Array:
        return self.along(z, self.held.roll_out(self.x, self.as_plan(z)))

    def along(self, z: Array, states: Array) -> Array:
        """The cost of these moves and this trajectory."""
        problem, moves = self.held.problem, self.as_plan(z)
        running = jax.vmap(problem.running_cost)(states[1:], moves)
        costs = jnp.where(is_move(running, self.held.steps), running, jnp.sum(moves**2, 1) / 2)
        return costs.sum(0) + problem.terminal_cost(states[0], self.held.y)

    def gradient(self, z: Array) -> Array:
        gradient, held, problem = jax.grad(lambda z: self.value(z).sum())(z), self.held, self.held.problem
        if problem.rivalry is None:
            return gradient

        def weighted_sum(moves: Array) -> Array:
            states, ones = held.roll_out(self.x, moves), jnp.ones_like(held.y)
            running = jnp.where(is_move(states[1:], held.steps), states[1:], 0).sum(0)
            return (running * weigh(problem.Q, ones) + states[0] * weigh(problem.S11, ones)).sum()

        swayed = jax.grad(weighted_sum)(jnp.zeros_like(self.as_plan(z)))
        return gradient - (problem.rivalry[None] * swayed).reshape(z.shape)

    def hessian(self, free: Array | None) -> Operator:
        """The product with the Hessian, with the identity in place of rows that are not free."""
        held = dataclasses.replace(self.held, problem=self.held.problem.at_rest())

        def times(z: Array) -> Array:
            plan = self.as_plan(z)
            first = held.y * held.problem.Ws.times(row(plan, held.steps - 1))
            gradients, _ = held.sweep(plan, first, jnp.zeros((self.length, *first.shape), z.dtype))
            return jnp.where(is_move(plan, held.steps), gradients, plan).reshape(z.shape)

        return _on_face(times, free)

    def inverse(self, free: Array | None) -> Callable[..., Array]:
        held, problem = self.held, self.held.problem
        if not self.matrix_free:
            response = responses(problem, self.x, held.y, held.steps, self.length, held.counted)
            return condense(problem, held.y, response, held.steps, held.counted).inverse(free)
        estimate = preconditioner(problem, self.terms, held.y)

        def precondition(z: Array) -> Array:
            plan = self.as_plan(z)
            return jnp.where(is_move(plan, held.steps), estimate.divide(plan), plan).reshape(z.shape)

        def solve(rhs: Array, error: Array | None = None) -> Array:
            scale = jnp.maximum(max_norm(rhs), jnp.finfo(rhs.dtype).tiny)  # keeps the squares in range
            tolerance = jnp.asarray(4 * jnp.finfo(rhs.dtype).eps)
            if error is not None:
                tolerance = jnp.maximum(tolerance, error * self.terms.least_R / scale)
            unit = rhs / scale[None]
            return scale[None] * conjugate_gradients(
                self.hessian(free), unit, _on_face(precondition, free), tolerance
            )

        return solve

    def box(self) -> Box | None:
        if (bounds := self.held.problem.bounds) is None:
            return None
        low, high = (jnp.broadcast_to(bound, (self.length, *bound.shape)) for bound in bounds)
        low, high = (
            jnp.where(is_move(low, self.held.steps), low, -jnp.inf),
            jnp.where(is_move(high, self.held.steps), high, jnp.inf),
        )
        return lax.collapse(low, 0, 2), lax.collapse(high, 0, 2)


def _on_face(operator: Operator, free: Array | None) -> Operator:
    return operator if free is None else lambda z: jnp.where(free, operator(jnp.where(free, z, 0)), z)


def best_plan(cost: PlanCost, start: Array, error: Array, route: Route) -> tuple[Array, Array, Array]:
    """One game's best plan to within `error`, its cost, and whether it was found. Not differentiable."""
    held, horizon = cost.held, cost.length
    problem, y, steps = held.problem, held.y, held.steps
    if route.leader == "riccati":
        plan, value = riccati_plan(problem, cost.x, y, steps, horizon)
        return plan, value if problem.rivalry is None else cost.value(plan.ravel()), jnp.array(True)

    def respond(length: int) -> Array:
        return responses(problem, cost.x, y, steps, length, held.counted)

    whole = None if cost.matrix_free or held.counted else respond(horizon)  # its loop stops at `steps` anyway

    def solve(length: int) -> tuple[Array, Array, Array]:
        short = dataclasses.replace(cost, length=length)
        quadratic: Quadratic = short
        idle: Array | float = 0
        if not cost.matrix_free:
            response = respond(length) if whole is None else whole[:length]
            quadratic, idle = (
                condense(problem, y, response, steps, held.counted),
                idle_cost(problem, cost.x, y, response, steps),
            )
        z = jnp.where(is_move(start, held.steps), start, 0)[:length].ravel()
        potential = quadratic
        if problem.rivalry is not None and isinstance(quadratic, DenseQuadratic):
            tilt = problem.rivalry[None] * sway(problem, response, steps)
            potential = quadratic._replace(linear=quadratic.linear - tilt.ravel())
        z, found = minimise(potential, short.box(), z, error)
        return (
            jnp.pad(z.reshape(length, -1), ((0, horizon - length), (0, 0))),
            quadratic.value(z) + idle,
            found,
        )

    # Where every step needs it, the work is compiled for a few lengths, so that late steps do less.
    size = horizon if route.joint else max(_LEAST_BUCKET, -(-horizon // _MOST_BUCKETS))
    buckets = [partial(solve, length) for length in (*range(size, horizon, size), horizon)]
    return lax.switch((steps - 1) // size, buckets)
