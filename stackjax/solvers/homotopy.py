"""The last resort for rival camps: follow the equilibrium down from followers who hardly open at all.

Rivals drive each other far out, where the gap has a cliff for each follower whom their pulls leave in
balance, and the root can lie where several meet. A larger ε smooths the cliffs. So ε is halved until it is
the game's own, with damped Newton steps on a measured Jacobian at each value.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.numerics.arrays import max_norm, select
from stackjax.numerics.factorisations import determinant
from stackjax.numerics.linear import solve_dense
from stackjax.solvers.root_finding import Search, accelerate, first_jacobian, nudge
from stackjax.solvers.stage_game import Stage, Trial
from stackjax.solvers.stopping import ENOUGH_PASSES, Stopping

_FIRST_EPSILON = 64  # in the problem's units, where nobody opens much
_NEAR_ENOUGH = 1e-3  # the residual at which ε is halved
_SHORTEST = 1e-4  # share of a Newton step, which is taken whatever it gives
_PATIENCE = 600  # replies that the usual search has first


class _Way(NamedTuple):
    search: Search
    softness: Array  # the factor on ε
    jacobian: Array
    column: Array  # to be measured next; -1 after ε has changed, and m when a step is to be tried
    length: Array


def accelerate_or_soften(
    stage: Stage, start: Trial, jacobian: Array, stopping: Stopping
) -> tuple[Search, Array]:
    brief = stopping._replace(max_iter=jnp.minimum(stopping.max_iter, _PATIENCE))
    first, jacobian = accelerate(stage, start, jacobian, brief)
    wanted, m = first.trial.residual > stopping.tol, len(start.u)

    def step(way: _Way) -> _Way:
        problem = stage.problem._replace(epsilon=stage.problem.epsilon * way.softness)
        last, measuring = way.search.trial, np.arange(m, dtype=np.int32) == way.column
        gap, small = stage.gap(last), nudge(last.u, stopping)
        # Past a fold Newton's step points back at it. Reversed, it climbs out: Smale's global Newton method.
        newton, folded = solve_dense(-way.jacobian, gap), determinant(-way.jacobian) < 0
        share = jnp.where(folded, -way.length, way.length)
        change = jnp.where(way.column == m, share * newton, jnp.where(measuring, small, 0))
        trial = dataclasses.replace(stage, problem=problem).attempt(last.u + change, last, stopping)
        # Beside a cliff the gap is large where the move is nearly right, so progress is the move's.
        foretold = jnp.where(folded, 1 - share, 0) * gap
        off = max_norm(solve_dense(way.jacobian, stage.gap(trial) - foretold)) / max_norm(newton)
        gains = off < jnp.where(folded, way.length / 2, 1 - way.length / 4)
        gains |= (way.length < _SHORTEST) | (trial.residual <= stopping.tol)
        accepted = (way.column < 0) | ((way.column == m) & gains)
        search = way.search.after(select(accepted, trial, last), stopping)
        halves = (way.softness > 1) & (search.trial.residual <= _NEAR_ENOUGH)
        return _Way(
            search._replace(passes=jnp.where(way.softness > 1, 0, search.passes)),
            jnp.where(halves, jnp.maximum(way.softness / 2, 1), way.softness),
            jnp.where(measuring[None], (stage.gap(trial) - gap)[:, None] / small, way.jacobian),
            jnp.where(halves, -1, jnp.where(accepted, 0, jnp.minimum(way.column + 1, m))),
            jnp.where(way.column == m, way.length / 2, 1),
        )

    softest = jnp.maximum(_FIRST_EPSILON / stage.problem.epsilon.min(), 1)
    still = first._replace(trial=first.trial._replace(u=0 * start.u), passes=jnp.int32(0))
    way = _Way(still, softest, jnp.asarray(first_jacobian(start.u)), jnp.int32(-1), jnp.ones_like(softest))
    end = lax.while_loop(lambda way: wanted & way.search.goes_on(stopping), step, way).search
    return select(end.passes >= ENOUGH_PASSES, end, first._replace(attempts=end.attempts)), jacobian
