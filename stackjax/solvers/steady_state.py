"""Where opinions settle under a fixed openness, and whose initial opinions they settle on."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax._warnings import ConvergenceWarning
from stackjax.migrations.pickles import public
from stackjax.model.game import Game, require_single
from stackjax.model.printing import fields_printout
from stackjax.model.validation import check_openness, require_degree
from stackjax.numerics.implicit import implicit
from stackjax.numerics.inputs import Numbers, as_real, is_traced, on_device
from stackjax.numerics.linear import Operator
from stackjax.runtime.compiling import run_program
from stackjax.runtime.exporting import exportable
from stackjax.runtime.primitive import isolated
from stackjax.solvers.options import choose_stopping
from stackjax.solvers.search.stopping import Stopping
from stackjax.solvers.steady_system import Conditioning, SteadyStatus, SteadySystem

_MOST_ITERATIONS = 20_000  # a ring of N agents needs about N
_CAUSES = {
    SteadyStatus.MAX_ITER: "did not converge; raise max_iter or tol",
    SteadyStatus.PRECISION: "did not converge: opinions mix too slowly for {dtype} to bound the error, "
    "as when nearly fully open groups are joined by weak ties, or foes' opinions lie far from 0 "
    "for their spread; {mend}lower the openness, or raise tol",
    SteadyStatus.NOT_UNIQUE: "found no unique steady state: a closed group of followers is fully open "
    "and hears no leader; lower the openness of one of them",
    SteadyStatus.INVALID: "did not converge: the input is invalid; "
    "build the game outside jit, vmap and grad to see why",
}


@public
@exportable
class SteadyState(NamedTuple):
    """The result of `steady_state`: the `opinions`, whether it `converged`, and whether it is `unique`."""

    opinions: Float[Array, " followers"]  # NaN unless converged
    converged: Bool[Array, ""]
    unique: Bool[Array, ""]  # false if a closed group is fully open, and no foes make its opinions cancel

    def __repr__(self) -> str:
        return fields_printout(self)


@public
@exportable
class SocialPower(NamedTuple):
    """The result of `social_power`: each agent's `power`, with `converged` and `unique`."""

    power: Float[Array, " agents"]  # followers first; NaN unless converged
    converged: Bool[Array, ""]
    unique: Bool[Array, ""]

    def __repr__(self) -> str:
        return fields_printout(self)


def steady_state(
    game: Game,
    openness: Numbers | str | None = None,
    controls: Numbers = 0.0,
    *,
    tol: float | None = None,
    max_iter: int = _MOST_ITERATIONS,
) -> SteadyState:
    """The opinions that the Friedkin-Johnsen model converges to under a fixed openness.

    This is one sparse linear solve. It works under `jit`, `vmap` and `grad`.

    Args:
        game: one game with a fixed network, with or without leaders.
        openness: a scalar or (N,), in [0, 1]. "degree" gives d / (1 + d), for weighted degree d. By default
            it is the game's fixed openness.
        controls: a move that the leaders hold for ever, as a scalar or (m,).
        tol: the largest residual, relative to the largest entry of the right-hand side. The default is 1e-12
            in float64, and 1e-5 in float32.
        max_iter: the most iterations of each linear solve.

    Returns:
        A named tuple of `opinions` (N,), `converged` and `unique`. If it converged, the error is within 1e-8
        of the range of the opinions in float64, and 1e-3 in float32, or within `tol` if that is looser.
        Otherwise the opinions are NaN, and a warning names the cause.

    Examples:
        >>> print(sj.steady_state(game, 0.0).opinions.round(3))
        [ 0.8  0.5 -0.2]
    """
    openness, stopping = _checked(game, "steady_state", openness, tol, max_iter)
    if (controls := as_real("controls", controls)).shape not in ((), game.v0.shape):
        raise ValueError(f"controls has shape {controls.shape}; it must be {game.v0.shape} or a scalar")
    if not is_traced(controls) and not np.isfinite(controls).all():
        raise ValueError("controls must be finite, but holds NaN or infinity")
    problem = _SteadyProblem(
        game=game, openness=openness, controls=on_device(controls, game.x0.dtype), stopping=stopping
    )
    return SteadyState(*_reported("steady_state", *run_program(_solve_steady, problem)))


def social_power(
    game: Game,
    openness: Numbers | str | None = None,
    *,
    tol: float | None = None,
    max_iter: int = _MOST_ITERATIONS,
) -> SocialPower:
    """Each agent's weight in the followers' mean opinion at the steady state.

    Without negative ties, the weights sum to 1.

    Args:
        game, openness, tol, max_iter: as for `steady_state`.

    Returns:
        A named tuple of `power`, `converged` and `unique`. `power` is (N + m,), with the followers first.

    Examples:
        >>> print(sj.social_power(game, 0.5).power.sum().round(6))
        1.0
    """
    openness, stopping = _checked(game, "social_power", openness, tol, max_iter)
    return SocialPower(
        *_reported(
            "social_power",
            *run_program(
                _solve_steady, _SteadyProblem(game=game, openness=openness, controls=None, stopping=stopping)
            ),
        )
    )


def _checked(
    game: Game, caller: str, openness: Numbers | str | None, tol: float | None, max_iter: int
) -> tuple[Float[Array, ""] | Float[Array, " followers"] | None, Stopping]:
    require_single(game, caller)
    if game.network.n_steps is not None:
        raise ValueError(
            f"{caller} needs a fixed network, and this one changes with time; take network.at(step)"
        )
    if openness is None and game.follows_degree:
        openness = "degree"
    if (openness := game.openness if openness is None else openness) is None:
        raise ValueError(f"{caller} needs a fixed openness; give one, or a game that has one")
    tol = 1e-12 if tol is None and game.x0.dtype == jnp.float64 else tol
    return checked_openness(game, openness), choose_stopping(game.x0.dtype, "auto", tol, max_iter)


def checked_openness(
    game: Game, openness: Numbers | str
) -> Float[Array, ""] | Float[Array, " followers"] | None:
    """None stands for "degree"."""
    if isinstance(openness, str):
        require_degree(openness)
        return None
    if (openness := as_real("openness", openness)).shape not in ((), game.x0.shape):
        raise ValueError(f"openness has shape {openness.shape}; it must be {game.x0.shape} or a scalar")
    check_openness(openness)
    return on_device(openness, game.x0.dtype)


def _reported(
    caller: str,
    values: Float[Array, " _"],
    status: Int[Array, ""],
    converged: Bool[Array, ""],
    unique: Bool[Array, ""],
) -> tuple[Float[Array, " _"], Bool[Array, ""], Bool[Array, ""]]:
    if not is_traced(converged) and not converged:
        mend = "use float64, " if values.dtype != jnp.float64 else ""
        cause = _CAUSES.get(
            SteadyStatus(int(status)), "did not converge: a value overflowed; rescale the opinions"
        )
        warnings.warn(
            f"{caller} {cause.format(dtype=values.dtype, mend=mend)}", ConvergenceWarning, stacklevel=3
        )
    return values, converged, unique


class _SteadyProblem(NamedTuple):
    """Opinions solve the system. Social power solves its transpose, for the weights of a mean."""

    game: Game
    openness: Float[Array, ""] | Float[Array, " followers"] | None  # None for "degree"
    controls: Any  # None for social power
    stopping: Stopping

    @property
    def transposed(self) -> bool:
        return self.controls is None

    @property
    def system(self) -> SteadySystem:
        game = self.game
        return SteadySystem.of(game.network, self.openness, game._openness if game.follows_degree else 0.0)

    def scale(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The opinion that others are measured from, so that where 0 is does not matter; and their span."""
        everyone = lax.stop_gradient(jnp.concatenate([self.game.x0, self.game.v0 + self.controls]))
        low = everyone.min()
        high = everyone.max()
        middle = low / 2 + high / 2
        span = high - low
        if self.game.network.signed:  # foes break a consensus, which has no span to measure that by
            span = jnp.where(
                span > jnp.sqrt(jnp.finfo(span.dtype).eps) * jnp.abs(middle), span, jnp.abs(middle)
            )
            # So that fading ends at exactly 0.
            middle = jnp.where(jnp.abs(middle) > 2 * (high - low), middle, 0)
        return middle, span

    def rhs(self) -> Float[Array, " followers"]:
        if self.transposed:
            return jnp.full_like(self.game.x0, 1 / self.game.n_regular)
        middle, _ = self.scale()
        rhs = self.system.constant(self.game.x0 - middle, self.game.v0 - middle + self.controls)
        return rhs - 2 * middle * self.system.foe_share() if self.game.network.signed else rhs

    def answer(self, solution: Float[Array, " followers"]) -> Float[Array, " _"]:
        if self.transposed:
            return self.system.power(solution)
        return self.scale()[0] + solution


@jax.jit
def _solve_steady(
    problem: _SteadyProblem,
) -> tuple[Float[Array, " _"], Int[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """Solve, and then attach derivatives, so that a gradient does not repeat the solve."""
    solution, conditioning = isolated(_search, lax.stop_gradient(problem))
    return isolated(
        _answer,
        problem._replace(stopping=lax.stop_gradient(problem.stopping)),
        solution,
        conditioning,
        converged=_is_settled,
    )


def _is_settled(answer: tuple[Any, ...]) -> Bool[Array, " batch"]:
    return answer[2]


@jax.jit
def _search(problem: _SteadyProblem) -> tuple[Float[Array, " followers"], Conditioning]:
    system = problem.system
    conditioning = system.conditioning(problem.game, problem.openness, problem.stopping)
    # The influence matrix has norm 1, so a residual reaches social power without being amplified.
    span = conditioning.amplification if problem.transposed else problem.scale()[1]
    solution, status = system.solve(problem.rhs(), problem.transposed, conditioning, problem.stopping, span)
    return solution, conditioning._replace(status=status)


@jax.jit
def _answer(
    problem: _SteadyProblem, solution: Float[Array, " followers"], conditioning: Conditioning
) -> tuple[Float[Array, " _"], Int[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    values = problem.answer(implicit(_residual, _inverse, solution, (), (problem, conditioning))[0])
    return (
        values,
        conditioning.status,
        jnp.isfinite(values).all(),
        conditioning.status != SteadyStatus.NOT_UNIQUE.value,
    )


def _residual(
    solution: Float[Array, " followers"], _: object, parameters: tuple[_SteadyProblem, Conditioning]
) -> tuple[Float[Array, " followers"], tuple[()]]:
    problem = parameters[0]
    return problem.system.times(solution, problem.transposed) - problem.rhs(), ()


def _inverse(
    operator: Operator, rhs: Float[Array, " followers"], parameters: tuple[_SteadyProblem, Conditioning]
) -> Float[Array, " followers"]:
    """Held to the same bound as the steady state: a derivative that cannot meet it is NaN."""
    problem, conditioning = lax.stop_gradient(parameters)

    def solve(transposed: bool, _: object, rhs: Float[Array, " followers"]) -> Float[Array, " followers"]:
        return problem.system.solve(rhs, transposed, conditioning, problem.stopping)[0]

    return lax.custom_linear_solve(
        operator, rhs, partial(solve, problem.transposed), partial(solve, not problem.transposed)
    )
