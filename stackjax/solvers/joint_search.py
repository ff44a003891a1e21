"""The joint search: the openness and the whole plan improve together, for many games on lanes.

An iteration answers the plan's first move with the followers' reply, sweeps once forwards and back for
the plan's gradient, and steps. No time goes into an exact reply to an openness that is about to change.
It ends when the gradient proves the first move to be within the tolerance of the exact reply, or gives up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.problem import Problem
from stackjax.numerics import anderson
from stackjax.numerics.arrays import row, select
from stackjax.solvers.preconditioner import Preconditioner, preconditioner
from stackjax.solvers.follower_response import approach_openness
from stackjax.solvers.dynamics import is_move
from stackjax.solvers.stage_game import Stage, Trial
from stackjax.solvers.stopping import ENOUGH_PASSES, Stopping, move_scale

MOST_SWEEPS = 39  # a game that needs more is solved sooner by exact replies
_SWEEPS_BETWEEN_WAITS = 3  # with counted loops: fewer waits for the host, at the price of a sweep or two


class _Search(NamedTuple):
    """The last sweep, and what each lane has made of it."""

    plan: Array
    y: Array
    states: Array
    gradient: Array
    preconditioner: Preconditioner
    mixer: anderson.Mixer
    residual: Array
    passes: Array
    sweeps: Array
    active: Array
    made: Array  # sweeps of the whole tile


def search_jointly(stage: Stage, plan: Array, y: Array, stopping: Stopping) -> tuple[Trial, Array, Array]:
    """The last trial, the opinions that it leads to, and the number of sweeps, from a plan and openness."""
    problem, steps, counted = stage.problem, stage.steps, stage.strategy.counted_loops
    idle_peer_gap = problem.peer_gap(stage.x, jnp.zeros_like(plan[0]))

    def iterate(last: _Search) -> _Search:
        if counted:  # the first step is 0 anyway, and an accelerator would wait to learn which branch to take
            plan, mixer = _improve(stage, last)
        else:
            plan, mixer = lax.cond(
                last.made > 0, lambda: _improve(stage, last), lambda: (last.plan, last.mixer)
            )
        u = row(plan, steps - 1)
        h = idle_peer_gap + problem.Ws.times(u)
        y, exact = approach_openness(problem, h, last.y)
        y = select(last.active, y, last.y)  # a finished lane repeats its last sweep, bit for bit
        gradient, states = stage.hold(y).sweep(plan, problem.x0 + y * h, last.states)

        estimate = preconditioner(problem, stage.terms, y)
        bound = estimate.error_bound(_projected(problem, plan, gradient), steps)
        residual = jnp.where(exact, bound / move_scale(u), jnp.inf)
        passes = stopping.judge(u, residual, last.passes)
        spent = last.made + 1 >= jnp.minimum(MOST_SWEEPS, stopping.max_iter)
        active = last.active & (passes < ENOUGH_PASSES) & jnp.isfinite(bound) & ~spent
        sweeps = last.sweeps + last.active.astype(jnp.int32)
        residual = jnp.where(last.active, residual, last.residual)
        return _Search(
            plan, y, states, gradient, estimate, mixer, residual, passes, sweeps, active, last.made + 1
        )

    def several(search: _Search) -> _Search:
        return lax.fori_loop(0, _SWEEPS_BETWEEN_WAITS, lambda _, search: iterate(search), search)

    none, estimate = (
        jnp.zeros(y.shape[1:], jnp.int32),
        jax.eval_shape(preconditioner, problem, stage.terms, y),
    )
    start = _Search(
        plan=_feasible(stage, plan),
        y=y,
        states=jnp.zeros((len(plan), *y.shape), y.dtype),
        gradient=jnp.zeros_like(plan),
        preconditioner=jax.tree.map(jnp.ones_like, estimate),
        mixer=anderson.begin(lax.collapse(plan, 0, 2)),
        residual=none.astype(y.dtype),
        passes=none,
        sweeps=none,
        active=none == 0,
        made=jnp.int32(0),
    )
    end = lax.while_loop(lambda search: search.active.any(), several if counted else iterate, start)
    value = stage.hold(end.y).cost_of(stage.x, end.plan, end.states)
    trial = Trial(row(end.plan, steps - 1), end.y, end.plan, value, end.residual, found=none == 0)
    return trial, row(end.states, steps - 1), end.sweeps


def _improve(stage: Stage, last: _Search) -> tuple[Array, anderson.Mixer]:
    plan, bounds = last.plan, stage.problem.bounds
    if bounds is None:
        step = -last.preconditioner.divide(last.gradient)
    else:  # only a diagonal step can be clipped
        unclipped = plan - last.preconditioner.divide_by_diagonal(last.gradient)
        step = _feasible(stage, unclipped) - plan
    better, mixer = anderson.mix(
        last.mixer, lax.collapse(plan, 0, 2), lax.collapse(step, 0, 2), last.made - 1
    )
    better = better.reshape(plan.shape)
    if bounds is not None:  # exactly on the bounds that hold, or their gradient would count
        held = (unclipped <= bounds[0][None]) | (unclipped >= bounds[1][None])
        better = _feasible(stage, jnp.where(held, unclipped, better))
    return select(last.active, better, plan), mixer


def _feasible(stage: Stage, plan: Array) -> Array:
    return jnp.where(is_move(plan, stage.steps), jax.vmap(stage.problem.clip)(plan), 0)


def _projected(problem: Problem, plan: Array, gradient: Array) -> Array:
    if problem.bounds is None:
        return gradient
    low, high = (bound[None] for bound in problem.bounds)
    return jnp.where(((plan <= low) & (gradient > 0)) | ((plan >= high) & (gradient < 0)), 0, gradient)
