"""The joint search: the openness and the whole plan improve together, for many games on lanes.

An iteration takes the followers' response to the plan's first move, sweeps once forwards and back for the
plan's gradient, and takes a preconditioned gradient step under Anderson's acceleration. No time goes into an
exact response to an openness that is about to change. The search ends when the gradient proves the first
move to be within the tolerance of the leaders' best response, or gives up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax.model.problem import Problem
from stackjax.numerics import anderson
from stackjax.numerics.arrays import row, select
from stackjax.solvers.search.dynamics import is_used_stage
from stackjax.solvers.search.follower_response import approach_follower_response
from stackjax.solvers.search.preconditioner import Preconditioner, preconditioner
from stackjax.solvers.search.stage_game import StageGame, Trial
from stackjax.solvers.search.stopping import ENOUGH_PASSES, Stopping, move_scale

MOST_SWEEPS = 39  # a game that needs more is solved sooner by exact responses


class _JointState(NamedTuple):
    """The last sweep, and what each lane has made of it."""

    plan: Float[Array, "stages leaders *#lanes"]
    y: Float[Array, "followers *#lanes"]
    states: Float[Array, "stages followers *#lanes"]
    gradient: Float[Array, "stages leaders *#lanes"]
    preconditioner: Preconditioner
    acceleration: anderson.AndersonState
    residual: Float[Array, "*#lanes"]
    passes: Int[Array, "*#lanes"]  # see `Stopping.count_passes`
    sweeps: Int[Array, "*#lanes"]
    active: Bool[Array, "*#lanes"]
    tile_sweeps: Int[Array, ""]


class JointResult(NamedTuple):
    trial: Trial
    x_next: Float[Array, "followers *#lanes"]
    sweeps: Int[Array, "*#lanes"]


def joint_search(
    stage: StageGame,
    plan: Float[Array, "stages leaders *#lanes"],
    y: Float[Array, "followers *#lanes"],
    stopping: Stopping,
) -> JointResult:
    """Search for the equilibrium, from guesses at the plan and the openness."""
    problem = stage.problem
    passive_difference = problem.neighbour_difference(stage.x, jnp.zeros_like(plan[0]))

    def evaluate(last: _JointState) -> _JointState:
        u = row(last.plan, stage.steps - 1)
        h = passive_difference + problem.Ws.times(u)
        y, is_exact = approach_follower_response(problem, h, last.y)
        y = select(last.active, y, last.y)  # a finished lane repeats its last sweep, bit for bit
        gradient, states = stage.dynamics(y).sweep(last.plan, problem.next_opinions(h, y), last.states)

        estimate = preconditioner(problem, stage.terms, y)
        projected = _projected_gradient(problem, last.plan, gradient)
        # The bound for a plan's last move holds for every move.
        bound = estimate.error_bound(
            projected, jnp.ones_like(stage.steps) if stage.is_one_qp else stage.steps
        )
        residual = jnp.where(is_exact, bound if stage.is_one_qp else bound / move_scale(u), jnp.inf)
        passes = stopping.count_passes(u, residual, last.passes)
        exhausted = last.tile_sweeps + 1 >= jnp.minimum(MOST_SWEEPS, stopping.max_iter)
        return last._replace(
            y=y,
            states=states,
            gradient=gradient,
            preconditioner=estimate,
            residual=jnp.where(last.active, residual, last.residual),
            passes=passes,
            sweeps=last.sweeps + last.active.astype(jnp.int32),
            active=last.active & (passes < ENOUGH_PASSES) & jnp.isfinite(bound) & ~exhausted,
            tile_sweeps=last.tile_sweeps + 1,
        )

    def iterate(last: _JointState) -> _JointState:
        # The first step would be 0. Only what changes goes through the branches, which would copy the rest.
        plan, acceleration = lax.cond(
            last.tile_sweeps > 0, lambda: _improve(stage, last), lambda: (last.plan, last.acceleration)
        )
        return evaluate(last._replace(plan=plan, acceleration=acceleration))

    zero = jnp.zeros(y.shape[1:], jnp.int32)
    everywhere = zero == 0
    start = _JointState(
        plan=_feasible(stage, plan),
        y=y,
        states=jnp.zeros((len(plan), *y.shape), y.dtype),
        gradient=jnp.zeros_like(plan),
        preconditioner=jax.tree.map(jnp.ones_like, jax.eval_shape(preconditioner, problem, stage.terms, y)),
        acceleration=anderson.initial_state(lax.collapse(plan, 0, 2)),
        residual=zero.astype(y.dtype),
        passes=zero,
        sweeps=zero,
        active=everywhere,
        tile_sweeps=jnp.int32(0),
    )
    end = lax.while_loop(lambda state: state.active.any(), iterate, start)
    trial = Trial(
        u=row(end.plan, stage.steps - 1),
        y=end.y,
        plan=end.plan,
        cost_to_go=stage.dynamics(end.y).cost_of(stage.x, end.plan, end.states),
        residual=end.residual,
        found=everywhere,
    )
    return JointResult(trial=trial, x_next=row(end.states, stage.steps - 1), sweeps=end.sweeps)


def _improve(
    stage: StageGame, last: _JointState
) -> tuple[Float[Array, "stages leaders *#lanes"], anderson.AndersonState]:
    plan = last.plan
    bounds = stage.problem.bounds
    if bounds is None:
        step = -last.preconditioner.divide(last.gradient)
    else:  # only a diagonal step can be clipped
        unclipped = plan - last.preconditioner.divide_by_diagonal(last.gradient)
        step = _feasible(stage, unclipped) - plan
    better, acceleration = anderson.extrapolate(
        last.acceleration, lax.collapse(plan, 0, 2), lax.collapse(step, 0, 2), last.tile_sweeps - 1
    )
    better = better.reshape(plan.shape)
    if bounds is not None:  # exactly on the bounds that hold, or their gradient would count
        low, high = bounds
        on_bound = (unclipped <= low[None]) | (unclipped >= high[None])
        better = _feasible(stage, jnp.where(on_bound, unclipped, better))
    return select(last.active, better, plan), acceleration


def _feasible(
    stage: StageGame, plan: Float[Array, "stages leaders *#lanes"]
) -> Float[Array, "stages leaders *#lanes"]:
    return jnp.where(is_used_stage(plan, stage.steps), jax.vmap(stage.problem.clip)(plan), 0)


def _projected_gradient(
    problem: Problem,
    plan: Float[Array, "stages leaders *#lanes"],
    gradient: Float[Array, "stages leaders *#lanes"],
) -> Float[Array, "stages leaders *#lanes"]:
    if problem.bounds is None:
        return gradient
    low, high = (bound[None] for bound in problem.bounds)
    return jnp.where(((plan <= low) & (gradient > 0)) | ((plan >= high) & (gradient < 0)), 0, gradient)
