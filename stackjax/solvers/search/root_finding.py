"""One game's equilibrium as a root of the fixed-point residual T(u) - u, with exact best responses.

`find_root` runs in rounds. Each opens with Broyden's method, and where that has not finished turns to
pseudo-transient continuation: implicit Euler steps of length 1 / damping along du/dt = T(u) - u, as long as
the linear model allows. Short steps follow the flow round kinks, and long ones are Broyden's. Two things
defeat that, and later rounds answer each; see `Phase`. Every phase shares one evaluation of T, which is thus
compiled once.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax.numerics.arrays import inner, max_norm, select, with_row
from stackjax.numerics.factorisations import determinant
from stackjax.numerics.linear import solve_dense
from stackjax.solvers.search.stage_game import StageGame, Trial
from stackjax.solvers.search.stopping import ENOUGH_PASSES, Stopping, move_scale

BROYDEN_EVALUATIONS = 20  # at the start of each round; an easy step needs under half of them
_ROUND = 200  # responses, in which continuation either arrives or is seen to circle
_EASY_EVALUATIONS = 8  # a Jacobian learnt in no more than this is worth handing to the next step
_FIRST_DAMPING = 3.0  # a quarter of the residual: short enough to follow the flow
_AIMED_ERROR = 0.3  # of the linear model, as a share of the residual; the damping adapts to hold it
_DAMPING_CHANGE = (0.25, 5)  # the least and the most by which one response may scale the damping
_LEAST_DAMPING = 1e-3  # after a rejected step, since no factor could raise a damping of 0
_CENTRE_MEMORY = 16  # accepted moves in the running mean: about one lap of a cycle
MOST_MEASURED_LEADERS = 16  # measuring the Jacobian takes a response for each


class Phase(enum.IntEnum):
    # The flow can circle an unstable equilibrium, so a later round starts from the centre of the last path.
    RESTART = 0
    # Undamped secant steps, all accepted.
    BROYDEN = 1
    # Damped steps, on the secant Jacobian.
    CONTINUATION = 2
    # Where a follower's openness switches, the residual is steep that secants misjudge. So odd rounds take
    # the Jacobian by differences, a column a response, before each damped step.
    MEASURING = 3
    MEASURED_CONTINUATION = 4


class RootSearch(NamedTuple):
    trial: Trial  # the last one accepted
    evaluations: Int[Array, ""]
    passes: Int[Array, ""]

    def after(self, trial: Trial, stopping: Stopping) -> "RootSearch":
        return RootSearch(
            trial=trial,
            evaluations=self.evaluations + 1,
            passes=stopping.count_passes(trial.u, trial.residual, self.passes),
        )

    def goes_on(self, stopping: Stopping) -> Bool[Array, ""]:
        finite = jnp.isfinite(self.trial.residual)
        return (self.passes < ENOUGH_PASSES) & finite & (self.evaluations < stopping.max_iter)


class _LocalModel(NamedTuple):
    """What is known of the residual near the last accepted move."""

    jacobian: Float[Array, "leaders leaders"]
    damping: Float[Array, ""]
    measured: Int[Array, ""]  # columns of the Jacobian that were taken by differences at that move
    centre: Float[Array, " leaders"]  # a running mean of the accepted moves


class _Secant(NamedTuple):
    """A change of move, and how the residual answered."""

    change: Float[Array, " leaders"]
    model_error: Float[Array, " leaders"]  # the new residual, less the one that the Jacobian predicted

    def update(
        self, jacobian: Float[Array, "leaders leaders"], wanted: Bool[Array, ""] | bool = True
    ) -> Float[Array, "leaders leaders"]:
        """Broyden's rank-one update. After a step along an axis, that sets one column."""
        size = inner(self.change, self.change)
        return jacobian + jnp.where(wanted & (size > 0), jnp.outer(self.model_error, self.change / size), 0)


def initial_jacobian(u: Float[Array, " leaders"]) -> Float[np.ndarray, "leaders leaders"]:
    """The residual's Jacobian if the response ignored the move. A step taken with it is plain alternation."""
    return -np.eye(len(u), dtype=u.dtype)


def difference_step(u: Float[Array, " leaders"], stopping: Stopping) -> Float[Array, ""]:
    """A step for differences, which neither round-off nor an iterative response's error can swamp."""
    return jnp.maximum(float(jnp.finfo(u.dtype).eps) ** 0.45, 10 * stopping.tol) * move_scale(u)


def find_root(
    stage: StageGame, start: Trial, jacobian: Float[Array, "leaders leaders"], stopping: Stopping
) -> tuple[RootSearch, Float[Array, "leaders leaders"]]:
    """The search from `start.u`, through every phase; and a Jacobian for the next step to start with."""

    def step(state: tuple[RootSearch, _LocalModel]) -> tuple[RootSearch, _LocalModel]:
        search, model = state
        last = search.trial
        phase = _phase(search.evaluations, model)
        change = _propose(phase, model, last.u, stage.fixed_point_residual(last), stopping)
        move = jnp.where(phase == Phase.RESTART.value, model.centre, last.u + change)
        trial = stage.evaluate(move, last, stopping)

        secant = _secant(stage, last, trial, change, model.jacobian)
        error = _model_error(phase, model, secant, stage.fixed_point_residual(last))
        predicted = (error < 1) & (phase != Phase.MEASURING.value)
        accepted = (phase <= Phase.BROYDEN.value) | predicted | (trial.residual <= stopping.tol)
        model = _update_model(phase, model, secant, trial.u, error, accepted)
        return search.after(select(accepted, trial, last), stopping), _at_phase_change(
            search.evaluations % _ROUND, model
        )

    state = (
        before_first_trial(stage, start),
        _LocalModel(
            jacobian=jacobian, damping=jnp.zeros((), jacobian.dtype), measured=jnp.int32(0), centre=start.u
        ),
    )
    search, model = lax.while_loop(lambda state: state[0].goes_on(stopping), step, state)
    return search, jnp.where(
        search.evaluations <= _EASY_EVALUATIONS, model.jacobian, initial_jacobian(start.u)
    )


def before_first_trial(stage: StageGame, start: Trial) -> RootSearch:
    """A search whose first step, of length 0, is to `start.u`."""
    plan = with_row(start.plan, stage.steps - 1, start.u)
    huge = jnp.asarray(jnp.finfo(start.u.dtype).max)
    return RootSearch(
        trial=start._replace(plan=plan, residual=huge), evaluations=jnp.int32(0), passes=jnp.int32(0)
    )


def _phase(evaluations: Int[Array, ""], model: _LocalModel) -> Int[Array, ""]:
    m = len(model.centre)
    rounds = lax.div(evaluations, np.int32(_ROUND))
    position_in_round = lax.rem(evaluations, np.int32(_ROUND))
    phase = jnp.where(model.measured < m, Phase.MEASURING.value, Phase.MEASURED_CONTINUATION.value)
    phase = jnp.where((rounds & 1 == 1) & (m <= MOST_MEASURED_LEADERS), phase, Phase.CONTINUATION.value)
    phase = jnp.where(position_in_round < BROYDEN_EVALUATIONS, Phase.BROYDEN.value, phase)
    return jnp.where((position_in_round == 0) & (rounds > 0), Phase.RESTART.value, phase)


def _damped(model: _LocalModel) -> Float[Array, "leaders leaders"]:
    return -model.damping * initial_jacobian(model.centre) - model.jacobian


def _newton_step(
    system: Float[Array, "leaders leaders"], residual: Float[Array, " leaders"]
) -> Float[Array, " leaders"]:
    """Newton's step, cut to twice the residual or twice the unit of opinion, whichever is larger."""
    change = solve_dense(system, residual)
    change = jnp.where(jnp.isfinite(change), change, residual)
    return change * jnp.minimum(1, 2 * jnp.maximum(1, max_norm(residual)) / max_norm(change))


def _propose(
    phase: Int[Array, ""],
    model: _LocalModel,
    u: Float[Array, " leaders"],
    residual: Float[Array, " leaders"],
    stopping: Stopping,
) -> Float[Array, " leaders"]:
    probe = jnp.where(np.arange(len(u), dtype=np.int32) == model.measured, difference_step(u, stopping), 0)
    return jnp.where(phase == Phase.MEASURING.value, probe, _newton_step(_damped(model), residual))


def _secant(
    stage: StageGame,
    last: Trial,
    trial: Trial,
    change: Float[Array, " leaders"],
    jacobian: Float[Array, "leaders leaders"],
) -> _Secant:
    return _Secant(
        change,
        stage.fixed_point_residual(trial)
        - stage.fixed_point_residual(last)
        - jnp.sum(jacobian * change[None], 1),
    )


def _model_error(
    phase: Int[Array, ""], model: _LocalModel, secant: _Secant, residual: Float[Array, " leaders"]
) -> Float[Array, ""]:
    """How badly the linear model predicted a step. From 1 on, a damped step is rejected."""
    error = max_norm(secant.model_error) / max_norm(residual)
    if len(residual) > MOST_MEASURED_LEADERS:
        return error
    # Where T is steep the residual is large where the move is nearly right, so the error is the move's.
    move_error = max_norm(solve_dense(_damped(model), secant.model_error)) / max_norm(secant.change) / 2
    with_the_flow = determinant(_damped(model)) > 0
    return jnp.where(phase >= Phase.MEASURING.value, jnp.where(with_the_flow, move_error, jnp.inf), error)


def _update_model(
    phase: Int[Array, ""],
    model: _LocalModel,
    secant: _Secant,
    u: Float[Array, " leaders"],
    error: Float[Array, ""],
    accepted: Bool[Array, ""],
) -> _LocalModel:
    undamped = phase <= Phase.BROYDEN.value
    measuring = phase == Phase.MEASURING.value
    jacobian = secant.update(model.jacobian, phase != Phase.MEASURED_CONTINUATION.value)
    floor = jnp.where((phase >= Phase.MEASURING.value) & ~accepted, _LEAST_DAMPING, 0)
    adapted = jnp.maximum(model.damping * jnp.clip(jnp.sqrt(error / _AIMED_ERROR), *_DAMPING_CHANGE), floor)
    drifted = jnp.where(accepted, model.centre + (u - model.centre) / _CENTRE_MEMORY, model.centre)
    return _LocalModel(
        jacobian=jnp.where(phase == Phase.RESTART.value, initial_jacobian(u), jacobian),
        damping=jnp.where(undamped, 0, jnp.where(measuring, model.damping, adapted)),
        measured=jnp.where(accepted, 0, model.measured + measuring.astype(jnp.int32)),
        centre=jnp.where(undamped, u, drifted),
    )


def _at_phase_change(position_in_round: Int[Array, ""], model: _LocalModel) -> _LocalModel:
    """Continuation begins with a fresh Jacobian and a short step, and a round with no damping."""
    to_continuation = position_in_round == BROYDEN_EVALUATIONS - 1
    to_new_round = position_in_round == _ROUND - 1
    return model._replace(
        jacobian=jnp.where(to_continuation, initial_jacobian(model.centre), model.jacobian),
        damping=jnp.where(to_continuation, _FIRST_DAMPING, jnp.where(to_new_round, 0, model.damping)),
    )
