"""The last resort for rival camps: a homotopy in ε, from followers who hardly open at all.

Leaders with opposing aims can choose very large moves. There the best-response map T is steep in several
directions, one for each follower whom their pulls leave in balance, and Broyden's method can stall.
A larger ε smooths T. So ε shrinks until it is the game's own, with damped Newton steps on a measured
Jacobian.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from stackjax.numerics.arrays import max_norm, select
from stackjax.numerics.factorisations import determinant
from stackjax.numerics.linear import solve_dense
from stackjax.solvers.search.root_finding import RootSearch, difference_step, find_root, initial_jacobian
from stackjax.solvers.search.stage_game import StageGame, Trial
from stackjax.solvers.search.stopping import ENOUGH_PASSES, Stopping

_FIRST_EPSILON = 64  # in the problem's units, where nobody opens much
_NEAR_ENOUGH = 1e-2  # the residual at which ε shrinks
_SHRINKING = 0.7  # at 0.5 the path is lost, and the search fails, three times as often
_SHORTEST = 1e-3  # share of a Newton step, which is taken whatever it gives
_NEW_EPSILON = -1  # in place of a column: the move must be evaluated again


class _HomotopyState(NamedTuple):
    search: RootSearch
    epsilon_factor: Float[Array, ""]
    jacobian: Float[Array, "leaders leaders"]
    # Of the Jacobian, to be measured next; m when all are known and a step is to be tried.
    column: Int[Array, ""]
    step_length: Float[Array, ""]  # as a share of Newton's


def find_root_with_homotopy(
    stage: StageGame, start: Trial, jacobian: Float[Array, "leaders leaders"], stopping: Stopping
) -> tuple[RootSearch, Float[Array, "leaders leaders"]]:
    """`find_root`, and then the homotopy if that has not arrived. Each has `max_iter` evaluations."""
    first, jacobian = find_root(stage, start, jacobian, stopping)
    is_needed = first.trial.residual > stopping.tol
    largest_factor = jnp.maximum(_FIRST_EPSILON / stage.problem.epsilon.min(), 1)
    state = _HomotopyState(
        search=RootSearch(
            trial=first.trial._replace(u=0 * start.u), evaluations=jnp.int32(0), passes=jnp.int32(0)
        ),
        epsilon_factor=largest_factor,
        jacobian=jnp.asarray(initial_jacobian(start.u)),
        column=jnp.int32(_NEW_EPSILON),
        step_length=jnp.ones_like(largest_factor),
    )
    end = lax.while_loop(
        lambda state: is_needed & state.search.goes_on(stopping), partial(_step, stage, stopping), state
    ).search
    return select(end.passes >= ENOUGH_PASSES, end, first), jacobian


def _step(stage: StageGame, stopping: Stopping, state: _HomotopyState) -> _HomotopyState:
    """One evaluation: at a new ε, for a column of the Jacobian, or along Newton's step."""
    last = state.search.trial
    m = len(last.u)
    measuring = np.arange(m, dtype=np.int32) == state.column
    stepping = state.column == m
    residual = stage.fixed_point_residual(last)
    difference = difference_step(last.u, stopping)

    # Past a fold Newton's step points back at it. Reversed, it climbs out: Smale's global Newton method.
    newton = solve_dense(-state.jacobian, residual)
    folded = determinant(-state.jacobian) < 0
    share = jnp.where(folded, -state.step_length, state.step_length)
    change = jnp.where(stepping, share * newton, jnp.where(measuring, difference, 0))
    smoothed = stage.problem._replace(epsilon=stage.problem.epsilon * state.epsilon_factor)
    trial = dataclasses.replace(stage, problem=smoothed).evaluate(last.u + change, last, stopping)
    new_residual = stage.fixed_point_residual(trial)

    # Where T is steep the residual is large although the move is nearly right, so progress is the move's.
    predicted = jnp.where(folded, 1 - share, 0) * residual
    remaining = max_norm(solve_dense(state.jacobian, new_residual - predicted)) / max_norm(newton)
    progresses = remaining < jnp.where(folded, state.step_length / 2, 1 - state.step_length / 4)
    progresses |= (state.step_length < _SHORTEST) | (trial.residual <= stopping.tol)
    accepted = (state.column == _NEW_EPSILON) | (stepping & progresses)
    search = state.search.after(select(accepted, trial, last), stopping)

    is_smoothed = state.epsilon_factor > 1
    shrinks = is_smoothed & (search.trial.residual <= _NEAR_ENOUGH)
    return _HomotopyState(
        search=search._replace(passes=jnp.where(is_smoothed, 0, search.passes)),
        epsilon_factor=jnp.where(
            shrinks, jnp.maximum(state.epsilon_factor * _SHRINKING, 1), state.epsilon_factor
        ),
        jacobian=jnp.where(measuring[None], (new_residual - residual)[:, None] / difference, state.jacobian),
        column=jnp.where(shrinks, _NEW_EPSILON, jnp.where(accepted, 0, jnp.minimum(state.column + 1, m))),
        step_length=jnp.where(stepping, state.step_length / 2, 1),
    )
