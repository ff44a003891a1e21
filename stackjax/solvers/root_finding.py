"""The search by exact replies, for one game: a root of the gap, reply(u) - u, in m dimensions.

It runs in rounds. Each opens with Broyden's method, and where that has not finished turns to pseudo-transient
continuation: implicit Euler steps of length 1 / damping along du/dt = gap(u), as long as the linear model
allows. Short steps follow the flow round kinks, and long ones are Broyden's. Two things defeat that, and
later rounds answer each; see `Phase`. Every phase shares one call of the replies, which are compiled once.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.numerics.arrays import inner, max_norm, select, with_row
from stackjax.numerics.factorisations import determinant
from stackjax.numerics.linear import solve_dense
from stackjax.solvers.stage_game import Stage, Trial
from stackjax.solvers.stopping import ENOUGH_PASSES, Stopping, move_scale

BROYDEN_REPLIES = 20  # at the start of each round; an easy step needs under half of them
_ROUND = 200  # replies, in which continuation either arrives or is seen to circle
_EASY_REPLIES = 8  # a Jacobian learnt in no more than this is worth handing to the next step
_FIRST_DAMPING = 3.0  # a quarter of the gap: short enough to follow the flow
_AIMED_ERROR = 0.3  # of the linear model, as a share of the gap; the damping adapts to hold it
_DAMPING_CHANGE = (0.25, 5)  # the least and the most by which one reply may scale the damping
_LEAST_DAMPING = 1e-3  # after a rejected step, since no factor could raise a damping of 0
_CENTRE_MEMORY = 16  # accepted moves in the running mean: about one lap of a cycle
MOST_MEASURED_LEADERS = 16  # measuring the Jacobian takes a reply for each


class Phase(enum.IntEnum):
    # The flow can circle an unstable equilibrium, so a later round starts from the centre of the last path.
    RESTART = 0
    # Undamped secant steps, all accepted.
    BROYDEN = 1
    # Damped steps, on the secant Jacobian.
    CONTINUATION = 2
    # Where a follower's openness switches, the gap has a cliff that secants misjudge. So odd rounds take
    # the Jacobian by differences, a column a reply, before each damped step.
    MEASURING = 3
    MEASURED_CONTINUATION = 4


class Search(NamedTuple):
    trial: Trial  # the last one accepted
    attempts: Array
    passes: Array

    def after(self, trial: Trial, stopping: Stopping) -> "Search":
        return Search(trial, self.attempts + 1, stopping.judge(trial.u, trial.residual, self.passes))

    def goes_on(self, stopping: Stopping) -> Array:
        finite = jnp.isfinite(self.trial.residual)
        return (self.passes < ENOUGH_PASSES) & finite & (self.attempts < stopping.max_iter)


class _Model(NamedTuple):
    """What is known of the gap near the last accepted move."""

    jacobian: Array
    damping: Array
    measured: Array  # columns of the Jacobian that were taken by differences at that move
    centre: Array  # a running mean of the accepted moves


class _Step(NamedTuple):
    """A change of move, and how the gap answered."""

    change: Array
    surprise: Array  # the new gap, less the one that the Jacobian foretold

    def update(self, jacobian: Array, wanted: Array | bool = True) -> Array:
        """Broyden's rank-one update. After a step along an axis, that sets one column."""
        size = inner(self.change, self.change)
        return jacobian + jnp.where(wanted & (size > 0), jnp.outer(self.surprise, self.change / size), 0)


def first_jacobian(u: Array) -> np.ndarray:
    """The gap's Jacobian if the reply ignored the move. A step taken with it is plain alternation."""
    return -np.eye(len(u), dtype=u.dtype)


def nudge(u: Array, stopping: Stopping) -> Array:
    """A step for differences, which neither round-off nor an iterative reply's error can swamp."""
    return jnp.maximum(float(jnp.finfo(u.dtype).eps) ** 0.45, 10 * stopping.tol) * move_scale(u)


def alternate(stage: Stage, start: Trial, stopping: Stopping) -> Search:
    """The paper's Algorithm 1: each side replies to the other in turn."""

    def step(search: Search) -> Search:
        last = search.trial
        return search.after(stage.attempt(stage.reply(last), last, stopping), stopping)

    return lax.while_loop(lambda search: search.goes_on(stopping), step, _untried(stage, start))


def broyden(stage: Stage, start: Trial, jacobian: Array, stopping: Stopping) -> tuple[Search, Array]:
    """The first phase of `accelerate` alone, which is a far smaller program."""

    def step(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, jacobian = state
        last = search.trial
        change = _newton_step(-jacobian, stage.gap(last))
        trial = stage.attempt(last.u + change, last, stopping)
        return search.after(trial, stopping), _taken(stage, last, trial, change, jacobian).update(jacobian)

    return lax.while_loop(lambda state: state[0].goes_on(stopping), step, (_untried(stage, start), jacobian))


def accelerate(stage: Stage, start: Trial, jacobian: Array, stopping: Stopping) -> tuple[Search, Array]:
    """The search from `start.u`, through every phase; and a Jacobian for the next step to start with."""

    def step(state: tuple[Search, _Model]) -> tuple[Search, _Model]:
        search, model = state
        last, phase = search.trial, _phase(search.attempts, model)
        change = _propose(phase, model, last.u, stage.gap(last), stopping)
        move = jnp.where(phase == Phase.RESTART.value, model.centre, last.u + change)
        trial = stage.attempt(move, last, stopping)

        taken = _taken(stage, last, trial, change, model.jacobian)
        error = _model_error(phase, model, taken, stage.gap(last))
        foretold = (error < 1) & (phase != Phase.MEASURING.value)
        accepted = (phase <= Phase.BROYDEN.value) | foretold | (trial.residual <= stopping.tol)
        model = _learn(phase, model, taken, trial.u, error, accepted)
        return search.after(select(accepted, trial, last), stopping), _turn(search.attempts % _ROUND, model)

    state = (_untried(stage, start), _Model(jacobian, jnp.zeros((), jacobian.dtype), jnp.int32(0), start.u))
    search, model = lax.while_loop(lambda state: state[0].goes_on(stopping), step, state)
    return search, jnp.where(search.attempts <= _EASY_REPLIES, model.jacobian, first_jacobian(start.u))


def _untried(stage: Stage, start: Trial) -> Search:
    """A search whose first step, of length 0, is to `start.u`."""
    plan, huge = with_row(start.plan, stage.steps - 1, start.u), jnp.asarray(jnp.finfo(start.u.dtype).max)
    return Search(start._replace(plan=plan, residual=huge), jnp.int32(0), jnp.int32(0))


def _phase(attempts: Array, model: _Model) -> Array:
    m, rounds, age = (
        len(model.centre),
        lax.div(attempts, np.int32(_ROUND)),
        lax.rem(attempts, np.int32(_ROUND)),
    )
    phase = jnp.where(model.measured < m, Phase.MEASURING.value, Phase.MEASURED_CONTINUATION.value)
    phase = jnp.where((rounds & 1 == 1) & (m <= MOST_MEASURED_LEADERS), phase, Phase.CONTINUATION.value)
    phase = jnp.where(age < BROYDEN_REPLIES, Phase.BROYDEN.value, phase)
    return jnp.where((age == 0) & (rounds > 0), Phase.RESTART.value, phase)


def _damped(model: _Model) -> Array:
    return -model.damping * first_jacobian(model.centre) - model.jacobian


def _newton_step(system: Array, gap: Array) -> Array:
    """No longer than twice the gap, or twice the unit of opinion."""
    change = solve_dense(system, gap)
    change = jnp.where(jnp.isfinite(change), change, gap)
    return change * jnp.minimum(1, 2 * jnp.maximum(1, max_norm(gap)) / max_norm(change))


def _propose(phase: Array, model: _Model, u: Array, gap: Array, stopping: Stopping) -> Array:
    probe = jnp.where(np.arange(len(u), dtype=np.int32) == model.measured, nudge(u, stopping), 0)
    return jnp.where(phase == Phase.MEASURING.value, probe, _newton_step(_damped(model), gap))


def _taken(stage: Stage, last: Trial, trial: Trial, change: Array, jacobian: Array) -> _Step:
    return _Step(change, stage.gap(trial) - stage.gap(last) - jnp.sum(jacobian * change[None], 1))


def _model_error(phase: Array, model: _Model, taken: _Step, gap: Array) -> Array:
    """How badly the linear model foretold a step. From 1 on, a damped step is rejected."""
    error = max_norm(taken.surprise) / max_norm(gap)
    if len(gap) > MOST_MEASURED_LEADERS:
        return error
    # Beside a cliff the gap is large where the move is nearly right, so the error is the move's.
    misstep = max_norm(solve_dense(_damped(model), taken.surprise)) / max_norm(taken.change) / 2
    with_the_flow = determinant(_damped(model)) > 0
    return jnp.where(phase >= Phase.MEASURING.value, jnp.where(with_the_flow, misstep, jnp.inf), error)


def _learn(phase: Array, model: _Model, taken: _Step, u: Array, error: Array, accepted: Array) -> _Model:
    undamped, measuring = phase <= Phase.BROYDEN.value, phase == Phase.MEASURING.value
    jacobian = taken.update(model.jacobian, phase != Phase.MEASURED_CONTINUATION.value)
    floor = jnp.where((phase >= Phase.MEASURING.value) & ~accepted, _LEAST_DAMPING, 0)
    adapted = jnp.maximum(model.damping * jnp.clip(jnp.sqrt(error / _AIMED_ERROR), *_DAMPING_CHANGE), floor)
    drifted = jnp.where(accepted, model.centre + (u - model.centre) / _CENTRE_MEMORY, model.centre)
    return _Model(
        jacobian=jnp.where(phase == Phase.RESTART.value, first_jacobian(u), jacobian),
        damping=jnp.where(undamped, 0, jnp.where(measuring, model.damping, adapted)),
        measured=jnp.where(accepted, 0, model.measured + measuring.astype(jnp.int32)),
        centre=jnp.where(undamped, u, drifted),
    )


def _turn(age: Array, model: _Model) -> _Model:
    """Continuation begins with a fresh Jacobian and a short step, and a round with no damping."""
    to_continuation, to_new_round = age == BROYDEN_REPLIES - 1, age == _ROUND - 1
    return model._replace(
        jacobian=jnp.where(to_continuation, first_jacobian(model.centre), model.jacobian),
        damping=jnp.where(to_continuation, _FIRST_DAMPING, jnp.where(to_new_round, 0, model.damping)),
    )
