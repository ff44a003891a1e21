"""The leaders' best response: all their remaining moves, with the followers' openness y held.

They solve the linear-quadratic problem

    minimise  Σ ½ (xᵀ Q x + uᵀ R u) + ½ [x; d]ᵀ S [x; d] at the end,    where x+ = A x + B u + d,

with each u within its bounds. As a function of the flattened plan z, that is a strictly convex quadratic.
It is minimised in one of three ways: condensed to a dense QP (`condensing.py`), by conjugate gradients on
sweeps of the dynamics (`PlanCost`), or by the paper's backward recursion (`paper/backward_recursion.py`).

Rivals' open-loop Nash equilibrium minimises a potential, which is their mean cost less a linear term.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from stackjax.model.problem import Problem
from stackjax.numerics.active_set import Box, DenseQuadratic, Quadratic, minimise
from stackjax.numerics.arrays import max_norm, row
from stackjax.numerics.krylov import Operator
from stackjax.numerics.linear import conjugate_gradients
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.paper.backward_recursion import riccati_plan
from stackjax.solvers.search.condensing import condense, passive_cost
from stackjax.solvers.search.dynamics import LinearDynamics, is_used_stage
from stackjax.solvers.search.preconditioner import CurvatureTerms, preconditioner

# The lengths of plan that are compiled, and the fewest stages between two of them.
_MOST_BUCKETS = 3
_LEAST_BUCKET = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PlanCost:
    """The leaders' cost as a `Quadratic` in a flattened plan, evaluated by playing the plan out.

    For rivals, `value` is their mean cost, and `gradient` is their potential's: in each leader's moves,
    that of its own cost. Padding costs ½ |u|². Works on lanes, if `matrix_free`.
    """

    dynamics: LinearDynamics
    terms: CurvatureTerms
    x: Float[Array, "followers *#lanes"]
    length: int = dataclasses.field(metadata={"static": True})
    matrix_free: bool = dataclasses.field(metadata={"static": True})

    def with_problem(self, problem: Problem, x: Float[Array, "followers *#lanes"]) -> "PlanCost":
        return dataclasses.replace(self, dynamics=dataclasses.replace(self.dynamics, problem=problem), x=x)

    def as_plan(self, z: Float[Array, "moves *#lanes"]) -> Float[Array, "stages leaders *#lanes"]:
        return z.reshape(self.length, -1, *z.shape[1:])

    def value(self, z: Float[Array, "moves *#lanes"]) -> Float[Array, "*#lanes"]:
        return self.along(z, self.dynamics.roll_out(self.x, self.as_plan(z)))

    def along(
        self, z: Float[Array, "moves *#lanes"], states: Float[Array, "length followers *#lanes"]
    ) -> Float[Array, "*#lanes"]:
        """The cost of these moves and this trajectory."""
        problem = self.dynamics.problem
        plan = self.as_plan(z)
        running = jax.vmap(problem.running_cost)(states[1:], plan)
        costs = jnp.where(is_used_stage(running, self.dynamics.steps), running, jnp.sum(plan**2, 1) / 2)
        return costs.sum(0) + problem.terminal_cost(states[0], self.dynamics.y)

    def gradient(self, z: Float[Array, "moves *#lanes"]) -> Float[Array, "moves *#lanes"]:
        gradient = jax.grad(lambda z: self.value(z).sum())(z)
        if self.dynamics.problem.rivalry is None:
            return gradient
        return gradient - lax.collapse(self.dynamics.rivals_linear_term(self.length), 0, 2)

    def swept_gradient(self, z: Float[Array, "moves *#lanes"]) -> Float[Array, "moves *#lanes"]:
        """`gradient`, in one sweep each way. Not differentiable."""
        dynamics = self.dynamics
        plan = self.as_plan(z)
        h = dynamics.problem.neighbour_difference(self.x, row(plan, dynamics.steps - 1))
        first = dynamics.problem.next_opinions(h, dynamics.y)
        gradient, _ = dynamics.sweep(plan, first, jnp.zeros((self.length, *first.shape), z.dtype))
        return jnp.where(is_used_stage(plan, dynamics.steps), gradient, plan).reshape(z.shape)

    def hessian(self, free: Bool[Array, "moves *#lanes"] | None) -> Operator:
        """The product with the Hessian, with the identity in place of rows that are not free."""
        dynamics = dataclasses.replace(self.dynamics, problem=self.dynamics.problem.homogeneous())

        def times(z: Float[Array, "moves *#lanes"]) -> Float[Array, "moves *#lanes"]:
            plan = self.as_plan(z)
            first = dynamics.y * dynamics.problem.Ws.times(row(plan, dynamics.steps - 1))
            gradient, _ = dynamics.sweep(plan, first, jnp.zeros((self.length, *first.shape), z.dtype))
            return jnp.where(is_used_stage(plan, dynamics.steps), gradient, plan).reshape(z.shape)

        return _on_face(times, free)

    def inverse(
        self, free: Bool[Array, "moves *#lanes"] | None
    ) -> Callable[..., Float[Array, "moves *#lanes"]]:
        dynamics = self.dynamics
        if not self.matrix_free:
            return condense(dynamics, dynamics.impulse_responses(self.x, self.length)).inverse(free)
        estimate = preconditioner(dynamics.problem, self.terms, dynamics.y)

        def precondition(z: Float[Array, "moves *#lanes"]) -> Float[Array, "moves *#lanes"]:
            plan = self.as_plan(z)
            return jnp.where(is_used_stage(plan, dynamics.steps), estimate.divide(plan), plan).reshape(
                z.shape
            )

        def solve(
            rhs: Float[Array, "moves *#lanes"], error: Float[Array, "*#lanes"] | None = None
        ) -> Float[Array, "moves *#lanes"]:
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
        if (bounds := self.dynamics.problem.bounds) is None:
            return None
        low, high = (jnp.broadcast_to(bound, (self.length, *bound.shape)) for bound in bounds)
        low = jnp.where(is_used_stage(low, self.dynamics.steps), low, -jnp.inf)
        high = jnp.where(is_used_stage(high, self.dynamics.steps), high, jnp.inf)
        return lax.collapse(low, 0, 2), lax.collapse(high, 0, 2)


def _on_face(operator: Operator, free: Bool[Array, "moves *#lanes"] | None) -> Operator:
    return operator if free is None else lambda z: jnp.where(free, operator(jnp.where(free, z, 0)), z)


class _Refining(NamedTuple):
    """A `Quadratic` with the gradient of a sweep and the inverse of the condensed Hessian.

    Minimising it from an earlier answer is a step of iterative refinement, whose length shows that answer's
    error. A fixed openness near 1 needs this: it can make the Hessian too ill-conditioned to trust.
    """

    cost: PlanCost
    condensed: DenseQuadratic

    def value(self, z: Float[Array, " moves"]) -> Float[Array, ""]:
        return self.cost.value(z)

    def gradient(self, z: Float[Array, " moves"]) -> Float[Array, " moves"]:
        return self.cost.swept_gradient(z)

    def inverse(self, free: Bool[Array, " moves"] | None) -> Callable[..., Float[Array, " moves"]]:
        return self.condensed.inverse(free)


class LeaderResponse(NamedTuple):
    plan: Float[Array, "stages leaders"]
    cost_to_go: Float[Array, ""]
    found: Bool[Array, ""]


def leader_response(
    cost: PlanCost, guess: Float[Array, "stages leaders"], error: Float[Array, ""], config: SolverConfig
) -> LeaderResponse:
    """One game's best plan, to within `error`. Not differentiable."""
    dynamics = cost.dynamics
    has_rivals = dynamics.problem.rivalry is not None
    if config.leader == "riccati":
        plan, value = riccati_plan(dynamics, cost.x, cost.length)
        value = cost.value(plan.ravel()) if has_rivals else value
        return LeaderResponse(plan=plan, cost_to_go=value, found=jnp.array(True))
    all_responses = None if cost.matrix_free else dynamics.impulse_responses(cost.x, cost.length)

    def solve(length: int) -> LeaderResponse:
        short = dataclasses.replace(cost, length=length)
        start = jnp.where(is_used_stage(guess, dynamics.steps), guess, 0)[:length].ravel()
        if all_responses is None:
            z, found = minimise(short, short.box(), start, error)
            value = short.value(z)
        else:
            responses = all_responses[:length]
            mean_cost = potential = condense(dynamics, responses)
            if has_rivals:
                potential = mean_cost._replace(
                    linear=mean_cost.linear - dynamics.rivals_linear_term(length).ravel()
                )
            is_fixed = dynamics.problem.openness is not None
            minimised: Quadratic = _Refining(short, mean_cost) if is_fixed else potential
            z, found = minimise(minimised, short.box(), start, error)
            value = mean_cost.value(z) + passive_cost(dynamics, cost.x, responses)
        plan = jnp.pad(z.reshape(length, -1), ((0, cost.length - length), (0, 0)))
        return LeaderResponse(plan=plan, cost_to_go=value, found=found)

    # Where every step needs it, the work is compiled for a few lengths, so that late steps do less.
    size = cost.length if config.joint else max(_LEAST_BUCKET, -(-cost.length // _MOST_BUCKETS))
    buckets = [partial(solve, length) for length in (*range(size, cost.length, size), cost.length)]
    return lax.switch((dynamics.steps - 1) // size, buckets)
