"""One time step: the two best replies as a map of the leaders' move."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stackjax.model.problem import Problem
from stackjax.numerics.arrays import max_norm, row
from stackjax.numerics.transposed_table import TransposedTable
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.preconditioner import CurvatureTerms
from stackjax.solvers.follower_response import best_openness
from stackjax.solvers.leader_response import PlanCost, best_plan
from stackjax.solvers.dynamics import Held
from stackjax.solvers.replies.route import Route
from stackjax.solvers.stopping import Stopping, move_scale

_INNER_ACCURACY = 0.05  # of the gap aimed at, so that an iterative reply cannot decide the outer test


class Trial(NamedTuple):
    """A move, with the followers' reply to it and the leaders' reply to that."""

    u: Array
    y: Array
    plan: Array
    cost_to_go: Array
    residual: Array  # bounds |reply(u) - u|∞ / move_scale(u)
    found: Array  # both replies were found

    @classmethod
    def starting(cls, u: Array, y: Array, plan: Array) -> "Trial":
        """A move to try first, with guesses at the replies."""
        unknown = jnp.full((), jnp.nan, u.dtype)
        return cls(u, y, plan, unknown, unknown, jnp.array(True))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """One game at one step; or, for the joint search and for derivatives, many on lanes."""

    problem: Problem
    terms: CurvatureTerms
    x: Array
    steps: Array  # how many remain, this one included
    route: Route = dataclasses.field(metadata={"static": True})
    strategy: Strategy = dataclasses.field(metadata={"static": True})
    transposed: TransposedTable | None = None

    def hold(self, y: Array) -> Held:
        return Held(self.problem, y, self.steps, self.transposed, self.strategy.counted_loops)

    def plan_cost(self, y: Array, horizon: int) -> PlanCost:
        return PlanCost(self.hold(y), self.terms, self.x, horizon, self.route.matrix_free or y.ndim > 1)

    def attempt(self, u: Array, last: Trial, stopping: Stopping) -> Trial:
        """Reply exactly to the nearest move within bounds, in one game.

        The gap is from `u` itself, so that searches can ignore the bounds.
        """
        move = self.problem.clip(u)
        h = self.problem.peer_gap(self.x, move)
        y, y_found = best_openness(self.problem, h, last.y, self.route.follower, self.strategy.sorts)
        cost = self.plan_cost(y, len(last.plan))
        plan, value, found = best_plan(cost, last.plan, _INNER_ACCURACY * stopping.aim(move), self.route)
        return Trial(
            u, y, plan, value, max_norm(row(plan, self.steps - 1) - u) / move_scale(move), y_found & found
        )

    def reply(self, trial: Trial) -> Array:
        """The first move of the leaders' best plan."""
        return row(trial.plan, self.steps - 1)

    def gap(self, trial: Trial) -> Array:
        return self.reply(trial) - trial.u
