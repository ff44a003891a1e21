"""The game of one time step, as a fixed-point problem in the leaders' move u.

The followers best-respond to u with y(u), and the leaders to that with a plan whose first move is T(u).
An equilibrium is a root of the fixed-point residual T(u) - u.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from stackjax.model.problem import Problem
from stackjax.numerics.arrays import max_norm, row
from stackjax.numerics.transposed_table import TransposedTable
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.search.dynamics import LinearDynamics
from stackjax.solvers.search.follower_response import follower_response
from stackjax.solvers.search.leader_response import PlanCost, leader_response
from stackjax.solvers.search.preconditioner import CurvatureTerms
from stackjax.solvers.search.stopping import Stopping, move_scale

_INNER_ACCURACY = 0.05  # of the residual aimed at, so that an iterative response cannot decide the outer test


class Trial(NamedTuple):
    """A move, with the followers' best response to it and the leaders' best response to that."""

    u: Float[Array, "leaders *#lanes"]
    y: Float[Array, "followers *#lanes"]
    plan: Float[Array, "stages leaders *#lanes"]
    cost_to_go: Float[Array, "*#lanes"]
    residual: Float[Array, "*#lanes"]  # bounds |T(u) - u|∞ / move_scale(u)
    found: Bool[Array, "*#lanes"]  # both responses were found

    @classmethod
    def starting(
        cls, u: Float[Array, " leaders"], y: Float[Array, " followers"], plan: Float[Array, "stages leaders"]
    ) -> "Trial":
        """A move to try first, with guesses at the responses."""
        unknown = jnp.full((), jnp.nan, u.dtype)
        return cls(u=u, y=y, plan=plan, cost_to_go=unknown, residual=unknown, found=jnp.array(True))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StageGame:
    """One game at one step; or, for the joint search and for derivatives, many on lanes."""

    problem: Problem
    terms: CurvatureTerms
    x: Float[Array, "followers *#lanes"]
    steps: Int[Array, ""]  # in the leaders' plan
    config: SolverConfig = dataclasses.field(metadata={"static": True})
    fixed_loops: bool = dataclasses.field(metadata={"static": True})
    transposed: TransposedTable | None = None
    # Whether the whole plan will be played, so that every move must meet the tolerance.
    is_one_qp: bool = dataclasses.field(default=False, metadata={"static": True})

    def dynamics(self, y: Float[Array, "followers *#lanes"]) -> LinearDynamics:
        return LinearDynamics(
            problem=self.problem,
            y=y,
            steps=self.steps,
            fixed_loops=self.fixed_loops,
            transposed=self.transposed,
        )

    def plan_cost(self, y: Float[Array, "followers *#lanes"], length: int) -> PlanCost:
        matrix_free = self.config.matrix_free or y.ndim > 1
        return PlanCost(
            dynamics=self.dynamics(y), terms=self.terms, x=self.x, length=length, matrix_free=matrix_free
        )

    def evaluate(self, u: Float[Array, " leaders"], last: Trial, stopping: Stopping) -> Trial:
        """Both exact responses to the nearest move within bounds, in one game.

        The residual is from `u` itself, so that searches can ignore the bounds.
        """
        move = self.problem.clip(u)
        h = self.problem.neighbour_difference(self.x, move)
        y, y_found = follower_response(self.problem, h, last.y, self.config.follower)
        error = _INNER_ACCURACY * stopping.target_residual(move)
        if self.is_one_qp:
            error = jnp.minimum(error, _INNER_ACCURACY * stopping.tol)
        leaders = leader_response(self.plan_cost(y, len(last.plan)), last.plan, error, self.config)
        residual = max_norm(row(leaders.plan, self.steps - 1) - u) / move_scale(move)
        if self.is_one_qp:
            residual = max_norm(max_norm((leaders.plan - last.plan).T) / move_scale(leaders.plan.T))
        return Trial(
            u=u,
            y=y,
            plan=leaders.plan,
            cost_to_go=leaders.cost_to_go,
            residual=residual,
            found=y_found & leaders.found,
        )

    def best_move(self, trial: Trial) -> Float[Array, " leaders"]:
        """T(u), the first move of the leaders' best plan."""
        return row(trial.plan, self.steps - 1)

    def fixed_point_residual(self, trial: Trial) -> Float[Array, " leaders"]:
        return self.best_move(trial) - trial.u
