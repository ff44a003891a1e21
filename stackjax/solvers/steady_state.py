"""Where opinions settle under a fixed openness, and whose initial opinions they settle on."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax._warnings import ConvergenceWarning
from stackjax.model.game import Game, require_single
from stackjax.model.printing import fields_printout
from stackjax.model.validation import check_openness
from stackjax.numerics.arrays import as_real, is_traced, on_device
from stackjax.numerics.implicit import implicit
from stackjax.numerics.lanes import pool_size
from stackjax.numerics.linear import Operator
from stackjax.runtime.effort import Job
from stackjax.runtime.exporting import exportable
from stackjax.runtime.primitive import isolated
from stackjax.runtime.programs import Program
from stackjax.solvers.options import choose_stopping
from stackjax.solvers.stopping import Stopping
from stackjax.solvers.steady_system import Conditioning, Mixing, Outcome

_MOST_ITERATIONS = 20_000  # a ring of N agents needs about N
_SECONDS_AN_EDGE = 3e-7  # for a whole solve, on one CPU core
_CAUSES = {
    Outcome.MAX_ITER: "did not converge; raise max_iter or tol",
    Outcome.PRECISION: "did not converge: opinions mix too slowly for {dtype} to bound the error, as when "
    "nearly fully open groups are joined by weak ties, or foes' opinions lie far from 0 for their spread; "
    "{mend}lower the openness, or raise tol",
    Outcome.NOT_UNIQUE: "found no unique steady state: a closed group of followers is fully open and hears "
    "no leader; lower the openness of one of them",
    Outcome.INVALID: "did not converge: the input is invalid; build the game outside jit and vmap to see why",
}


@exportable
class SteadyState(NamedTuple):
    opinions: Array  # (N,); NaN unless converged
    converged: Array
    unique: Array  # false if a closed group is fully open, and no foes make its opinions cancel

    def __repr__(self) -> str:
        return fields_printout(self)


@exportable
class SocialPower(NamedTuple):
    power: Array  # (N + m,), followers first; NaN unless converged
    converged: Array
    unique: Array

    def __repr__(self) -> str:
        return fields_printout(self)


def steady_state(
    game: Game,
    openness: Any,
    controls: Any = 0.0,
    *,
    tol: float | None = None,
    max_iter: int = _MOST_ITERATIONS,
) -> SteadyState:
    """The limit of the Friedkin-Johnsen model. Sparse, and works under `jit`, `vmap` and `grad`.

    Args:
        game: one game with a fixed network, with or without leaders.
        openness: a scalar or (N,), in [0, 1]; or "degree", d / (1 + d) for weighted degree d.
        controls: the leaders' lasting moves, a scalar or (m,).
        tol: the largest residual, as a share of the largest constant term; 1e-12, or 1e-5 in float32.
        max_iter: the most iterations of each linear solve.

    Returns:
        `opinions` (N,), `converged` and `unique`. If it converged, the error is within 1e-8 of the span of
        the opinions in float64 and 1e-3 in float32, or within `tol` if that is looser. Otherwise the opinions
        are NaN, and a warning names the cause.

    Example:
        >>> print(sj.steady_state(game, 0.0).opinions.round(3))
        [ 0.8  0.5 -0.2]
    """
    openness, stopping = _checked(game, "steady_state", openness, tol, max_iter)
    if (controls := as_real("controls", controls)).shape not in ((), game.v0.shape):
        raise ValueError(f"controls has shape {controls.shape}; it must be {game.v0.shape} or a scalar")
    if not is_traced(controls) and not np.isfinite(controls).all():
        raise ValueError("controls must be finite, but holds NaN or infinity")
    asked = _Asked(game, openness, on_device(controls, game.x0.dtype), stopping)
    return SteadyState(*_reported("steady_state", *_settling(asked)))


def social_power(
    game: Game, openness: Any, *, tol: float | None = None, max_iter: int = _MOST_ITERATIONS
) -> SocialPower:
    """Each agent's weight in the followers' mean settled opinion. Without foes, the weights sum to 1.

    Args:
        game, openness, tol, max_iter: as for `steady_state`.

    Returns:
        `power` (N + m,), followers first, with `converged` and `unique`.

    Example:
        >>> print(sj.social_power(game, 0.5).power.sum().round(6))
        1.0
    """
    openness, stopping = _checked(game, "social_power", openness, tol, max_iter)
    return SocialPower(*_reported("social_power", *_settling(_Asked(game, openness, None, stopping))))


def _checked(
    game: Game, caller: str, openness: Any, tol: Any, max_iter: Any
) -> tuple[Array | None, Stopping]:
    require_single(game, caller)
    if game.network.n_steps is not None:
        raise ValueError(
            f"{caller} needs a fixed network, and this one changes with time; take network.at(step)"
        )
    tol = 1e-12 if tol is None and game.x0.dtype == jnp.float64 else tol
    return checked_openness(game, openness), choose_stopping(game.x0.dtype, "auto", tol, max_iter)


def checked_openness(game: Game, openness: Any) -> Array | None:
    """None stands for "degree"."""
    if isinstance(openness, str):
        if openness != "degree":
            raise ValueError(f"openness must be numbers in [0, 1] or 'degree', got {openness!r}")
        return None
    if (openness := as_real("openness", openness)).shape not in ((), game.x0.shape):
        raise ValueError(f"openness has shape {openness.shape}; it must be {game.x0.shape} or a scalar")
    check_openness(openness)
    return on_device(openness, game.x0.dtype)


def _reported(
    caller: str, values: Array, outcome: Array, converged: Array, unique: Array
) -> tuple[Array, ...]:
    if not is_traced(converged) and not converged:
        mend = "use float64, " * (values.dtype != jnp.float64)
        cause = _CAUSES.get(
            Outcome(int(outcome)), "did not converge: a value overflowed; rescale the opinions"
        )
        warnings.warn(
            f"{caller} {cause.format(dtype=values.dtype, mend=mend)}", ConvergenceWarning, stacklevel=3
        )
    return values, converged, unique


class _Asked(NamedTuple):
    """Opinions solve the system. Social power solves its transpose, for the weights of a mean."""

    game: Game
    openness: Array | None  # None for "degree"
    controls: Any  # None for social power
    stopping: Stopping

    @property
    def transposed(self) -> bool:
        return self.controls is None

    @property
    def mixing(self) -> Mixing:
        return Mixing.of(self.game.network, self.openness)

    def scale(self) -> tuple[Array, Array]:
        """The opinion that others are measured from, so that where 0 is does not matter; and their span."""
        everyone = lax.stop_gradient(jnp.concatenate([self.game.x0, self.game.v0 + self.controls]))
        low, high = everyone.min(), everyone.max()
        middle, span = low / 2 + high / 2, high - low
        if self.game.network.signed:  # foes break a consensus, which has no span to measure that by
            span = jnp.where(
                span > jnp.sqrt(jnp.finfo(span.dtype).eps) * jnp.abs(middle), span, jnp.abs(middle)
            )
            middle = jnp.where(
                jnp.abs(middle) > 2 * (high - low), middle, 0
            )  # so that fading ends at exactly 0
        return middle, span

    def rhs(self) -> Array:
        if self.transposed:
            return jnp.full_like(self.game.x0, 1 / self.game.n_regular)
        middle, _ = self.scale()
        rhs = self.mixing.constant(self.game.x0 - middle, self.game.v0 - middle + self.controls)
        return rhs - 2 * middle * self.mixing.hostility() if self.game.network.signed else rhs

    def answer(self, solution: Array) -> Array:
        if self.transposed:
            return self.mixing.power(solution)
        return self.scale()[0] + solution


def _settle(asked: _Asked) -> tuple[Array, ...]:
    """Solve, and then attach derivatives, so that a gradient does not repeat the solve."""
    solution, known = isolated(_search, lax.stop_gradient(asked), job=_job)
    return isolated(
        _answer, asked._replace(stopping=lax.stop_gradient(asked.stopping)), solution, known, job=_job
    )


def _job(_: Any, asked: _Asked, *others: Any) -> Job:
    return Job(_SECONDS_AN_EDGE * asked.game.network.speakers.shape[-1] * pool_size((asked, others)))


_settling = Program(_settle, lambda asked: Job(_SECONDS_AN_EDGE * asked.game.network.speakers.size))


@jax.jit
def _search(asked: _Asked) -> tuple[Array, Conditioning]:
    mixing = asked.mixing
    known = mixing.conditioning(asked.game, asked.openness, asked.stopping)
    # The influence matrix has norm 1, so a residual reaches social power without being amplified.
    span = known.amplification if asked.transposed else asked.scale()[1]
    solution, outcome = mixing.solve(asked.rhs(), asked.transposed, known, asked.stopping, span)
    return solution, known._replace(outcome=outcome)


@jax.jit
def _answer(asked: _Asked, solution: Array, known: Conditioning) -> tuple[Array, ...]:
    values = asked.answer(implicit(_residual, _inverse, solution, (), (asked, known))[0])
    return values, known.outcome, jnp.isfinite(values).all(), known.outcome != Outcome.NOT_UNIQUE.value


def _residual(solution: Array, _: Any, parameters: tuple[_Asked, Conditioning]) -> tuple[Array, tuple]:
    asked = parameters[0]
    return asked.mixing.times(solution, asked.transposed) - asked.rhs(), ()


def _inverse(operator: Operator, rhs: Array, parameters: tuple[_Asked, Conditioning]) -> Array:
    """Held to the same bound as the steady state: a derivative that cannot meet it is NaN."""
    asked, known = lax.stop_gradient(parameters)

    def solve(transposed: bool, _: Any, rhs: Array) -> Array:
        return asked.mixing.solve(rhs, transposed, known, asked.stopping)[0]

    return lax.custom_linear_solve(
        operator, rhs, partial(solve, asked.transposed), partial(solve, not asked.transposed)
    )
