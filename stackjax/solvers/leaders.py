"""The leaders' best reply: all their remaining moves, with the followers' openness held.

A *plan* is a (length, m) array with the last move first, so that it stays a good start as time goes
on. Only its first `steps` rows are moves; the rest are padding, which keeps shapes static.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.arrays import max_norm
from stackjax.model.problem import Problem
from stackjax.numerics.linear import conjugate_gradients
from stackjax.numerics.quadratic import Box, minimise
from stackjax.solvers.condensed import condense, idle_cost, responses
from stackjax.solvers.riccati import riccati_plan
from stackjax.solvers.rollout import roll_out

_MOST_BUCKETS, _LEAST_BUCKET = 3, 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PlanCost:
    """The leaders' cost as a `Quadratic` in a flattened plan, evaluated by playing the plan out."""

    problem: Problem
    x: Array
    y: Array
    steps: Array
    length: int = dataclasses.field(metadata={"static": True})
    matrix_free: bool = dataclasses.field(metadata={"static": True})

    def value(self, z: Array) -> Array:
        moves, real = z.reshape(self.length, -1), jnp.arange(self.length) < self.steps
        states = roll_out(self.problem, self.x, self.y, moves, self.steps)
        running = jax.vmap(self.problem.running_cost)(states[1:], moves)
        costs = jnp.where(real, running, jnp.sum(moves**2, 1) / 2)
        return costs.sum() + self.problem.terminal_cost(states[0], self.y)

    def gradient(self, z: Array) -> Array:
        return jax.grad(self.value)(z)

    def inverse(self, free: Array | None) -> Callable[..., Array]:
        if not self.matrix_free:
            response = responses(self.problem, self.x, self.y, self.steps, self.length)
            return condense(self.problem, self.y, response, self.steps).inverse(free)
        # With every opinion at the target the cost is purely quadratic: its gradient is the Hessian product.
        zero, R = jnp.zeros_like(self.x), self.problem.R
        at_rest = self.problem._replace(x0=zero, anchor=zero, v0=jnp.zeros_like(self.problem.v0))
        hessian = dataclasses.replace(self, problem=at_rest, x=zero).gradient
        diagonal = jnp.tile(jnp.full_like(at_rest.v0, jnp.diag(R) if R.ndim == 2 else R), self.length)
        least_curvature = jnp.min(jnp.linalg.eigvalsh(R) if R.ndim == 2 else R)

        def on_face(z: Array) -> Array:
            return hessian(z) if free is None else jnp.where(free, hessian(jnp.where(free, z, 0)), z)

        def solve(rhs: Array, error: Array | None = None) -> Array:
            scale = jnp.maximum(max_norm(rhs), jnp.finfo(rhs.dtype).tiny)  # keeps the squares in range
            round_off = jnp.asarray(4 * jnp.finfo(rhs.dtype).eps)
            tolerance = (
                round_off if error is None else jnp.maximum(round_off, error * least_curvature / scale)
            )
            return scale * conjugate_gradients(on_face, rhs / scale, diagonal, tolerance)

        return solve

    def box(self) -> Box | None:
        if self.problem.bounds is None:
            return None
        real, (low, high) = (jnp.arange(self.length) < self.steps)[:, None], self.problem.bounds
        return jnp.where(real, low, -jnp.inf).ravel(), jnp.where(real, high, jnp.inf).ravel()


def best_plan(cost: PlanCost, start: Array, error: Array, route: str) -> tuple[Array, Array, Array]:
    """The best plan to within `error`, its cost, and whether it was found. Not differentiable.

    The work is compiled for a few lengths, and the shortest that holds the remaining steps is run.
    """
    problem, steps, horizon = cost.problem, cost.steps, cost.length
    if route == "riccati":
        return *riccati_plan(problem, cost.x, cost.y, steps, horizon), jnp.array(True)
    response = None if cost.matrix_free else responses(problem, cost.x, cost.y, steps, horizon)

    def solve(length: int) -> tuple[Array, Array, Array]:
        short = dataclasses.replace(cost, length=length)
        quadratic = short if response is None else condense(problem, cost.y, response[:length], steps)
        z = jnp.where((jnp.arange(length) < steps)[:, None], start[:length], 0).ravel()
        z, found = minimise(quadratic, short.box(), z, error)
        return jnp.pad(z.reshape(length, -1), ((0, horizon - length), (0, 0))), quadratic.value(z), found

    size = max(_LEAST_BUCKET, -(-horizon // _MOST_BUCKETS))
    buckets = [partial(solve, length) for length in (*range(size, horizon, size), horizon)]
    plan, value, found = lax.switch((steps - 1) // size, buckets)
    if response is not None:
        value += idle_cost(problem, cost.x, cost.y, response, steps)
    return plan, value, found
