"""One time step: the two best replies as a map of the leaders' move, and its fixed-point condition."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stackjax.model.arrays import max_norm
from stackjax.model.problem import Problem
from stackjax.numerics.quadratic import differentiable
from stackjax.solvers.followers import best_openness
from stackjax.solvers.leaders import PlanCost, best_plan
from stackjax.solvers.options import Route

_INNER_ACCURACY = 0.05  # of the tolerance, so that an iterative reply cannot decide the outer test


class Replies(NamedTuple):
    y: Array
    plan: Array
    cost_to_go: Array


class Trial(NamedTuple):
    """A move, with the followers' reply to it and the leaders' reply to that."""

    u: Array
    replies: Replies
    gap: Array  # reply(u) - u
    residual: Array
    found: Array  # both replies were found


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    problem: Problem
    x: Array
    steps: Array  # how many remain, this one included
    route: Route = dataclasses.field(metadata={"static": True})

    def plan_cost(self, y: Array, horizon: int) -> PlanCost:
        return PlanCost(self.problem, self.x, y, self.steps, horizon, self.route.matrix_free)

    def attempt(self, u: Array, warm: Replies, tol: Array) -> Trial:
        """Reply to the nearest move within bounds. The gap is from `u` itself, so searches ignore them."""
        move = self.problem.clip(u)
        scale = jnp.maximum(1, max_norm(move))
        y, y_found = best_openness(self.problem, self.problem.pull(self.x, move), warm.y, self.route.follower)
        cost = self.plan_cost(y, len(warm.plan))
        plan, value, found = best_plan(cost, warm.plan, _INNER_ACCURACY * tol * scale, self.route.leader)
        gap = plan[self.steps - 1] - u
        return Trial(u, Replies(y, plan, value), gap, max_norm(gap / scale), y_found & found)


def equilibrium_condition(u: Array, known: Replies, stage: Stage) -> tuple[Array, Replies]:
    """reply(u) - u and the replies, as differentiable functions, near replies that are already known."""
    y, _ = best_openness(stage.problem, stage.problem.pull(stage.x, u), known.y)
    cost = stage.plan_cost(y, len(known.plan))
    plan = differentiable(cost, cost.box(), known.plan.ravel()).reshape(known.plan.shape)
    return plan[stage.steps - 1] - u, Replies(y, plan, cost.value(plan))
