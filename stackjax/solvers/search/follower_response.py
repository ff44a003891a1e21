"""The followers' best response: a box QP in their openness y.

Given the neighbour difference h, they solve

    minimise  ½ x+ᵀ M x+ + ½ ε |y|²,    where x+ = x0 + h y,    over 0 ≤ y ≤ 1.

In the paper's form that is ½ yᵀ P y + fᵀ y, with P = H M H + ε I, f = H M x0 and H = diag(h). Its solution
satisfies y = clip(-(M x+) h / ε, 0, 1), and is found in one of three ways:

- for a diagonal M, as under the individual objective, by a formula for each follower;
- for the collective objective, M = 11ᵀ, from one scalar equation for the multiplier μ = |Σ x+| / ε;
- for any other M, or on request, by the general box QP.

In the plain Friedkin-Johnsen model y is fixed, and is the response to everything.

At a kink, derivatives are those of the side on which y is free to move. An M x+ of exactly 0 is read as
just above 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from stackjax.model.problem import Problem
from stackjax.numerics.active_set import DenseQuadratic
from stackjax.numerics.arrays import (
    as_matrix,
    inner,
    weigh,
)
from stackjax.numerics.implicit import implicit
from stackjax.numerics.krylov import Operator
from stackjax.numerics.lanes import map_lanes
from stackjax.solvers.paper.box_qp import solve_box_qp


class MultiplierEquation(NamedTuple):
    """ε μ + Σᵢ aᵢ min(μ bᵢ, 1) = |Σ x0|, whose root gives the collective response yᵢ = min(μ bᵢ, 1)."""

    initial_sum: Float[Array, "1 *#lanes"]  # |Σ x0|
    # How far each follower brings that sum towards 0 when it is fully open.
    a: Float[Array, "followers *#lanes"]
    b: Float[Array, "followers *#lanes"]  # a, times ε over the follower's own ε
    epsilon: Float[Array, "1 *#lanes"]  # the least ε


class _NewtonState(NamedTuple):
    rising: Bool[Array, "1 *#lanes"]
    multiplier: Float[Array, "1 *#lanes"]
    saturated: Bool[Array, "followers *#lanes"]  # who has y = 1 at that multiplier


@jax.named_scope("find_multiplier")
def _find_multiplier(
    equation: MultiplierEquation, guess: Float[Array, "followers *#lanes"]
) -> Float[Array, "1 *#lanes"]:
    """The equation is concave and piecewise linear in μ.

    So the first step lands at or below the root, and the rest climb to it in finitely many steps.
    """

    def step(last: _NewtonState) -> _NewtonState:
        multiplier = jnp.where(last.rising, _newton_step(equation, last.saturated), last.multiplier)
        return _NewtonState(
            rising=multiplier > last.multiplier, multiplier=multiplier, saturated=multiplier * equation.b > 1
        )

    saturated = guess >= 1
    start = _NewtonState(
        rising=jnp.ones_like(saturated[:1]),
        multiplier=jnp.full_like(equation.b[:1], -jnp.inf),
        saturated=saturated,
    )
    return jnp.maximum(lax.while_loop(lambda state: state.rising.any(), step, start).multiplier, 0)


def follower_response(
    problem: Problem,
    h: Float[Array, "followers *#lanes"],
    guess: Float[Array, "followers *#lanes"],
    method: str = "auto",
) -> tuple[Float[Array, "followers *#lanes"], Bool[Array, "*#lanes"]]:
    """The best openness, with its derivatives, and whether it was found."""
    if problem.openness is not None:
        return jnp.broadcast_to(problem.openness, h.shape), jnp.full(h.shape[1:], True)
    M = problem.M
    if method == "projected_gradient" or (M is not None and M.ndim > h.ndim):
        return map_lanes(_by_box_qp, h.ndim > 1)(problem.x0, h, problem.epsilon, M, guess)
    y = _collective(problem, h, guess) if M is None else _individual(problem, h, M)
    return y, jnp.full(h.shape[1:], True)


def approach_follower_response(
    problem: Problem, h: Float[Array, "followers *#lanes"], guess: Float[Array, "followers *#lanes"]
) -> tuple[Float[Array, "followers *#lanes"], Bool[Array, "*#lanes"]]:
    """A fixed amount of work towards the response, and whether that reached it. Not differentiable."""
    if problem.M is not None or problem.openness is not None:
        return follower_response(problem, h, guess)
    equation = _multiplier_equation(problem, h)
    first = _newton_step(equation, guess >= 1)
    multiplier = _newton_step(equation, first * equation.b > 1)
    reached = jnp.abs(multiplier - first) <= 4 * jnp.finfo(h.dtype).eps * multiplier
    return jnp.clip(multiplier * equation.b, 0, 1), reached[0]


def _gains_by_opening(
    offset: Float[Array, "#followers *#lanes"], h: Float[Array, "followers *#lanes"]
) -> Bool[Array, "followers *#lanes"]:
    """Whose neighbours pull against this offset from the target."""
    return jnp.where(offset >= 0, h <= 0, h >= 0)


def _at_most_1(y: Float[Array, "followers *#lanes"]) -> Float[Array, "followers *#lanes"]:
    """Unlike `minimum`, it has the full slope at 1."""
    return jnp.where(y > 1, 1, y)


def _individual(
    problem: Problem, h: Float[Array, "followers *#lanes"], M: Float[Array, "#followers *#lanes"]
) -> Float[Array, "followers *#lanes"]:
    y = -M * problem.x0 * h / (M * h * h + problem.epsilon)
    return jnp.where(_gains_by_opening(problem.x0, h), _at_most_1(jnp.where(y < 0, 0, y)), 0 * y)


def _collective(
    problem: Problem,
    h: Float[Array, "followers *#lanes"],
    guess: Float[Array, "followers *#lanes"],
) -> Float[Array, "followers *#lanes"]:
    equation = _multiplier_equation(problem, h)
    multiplier = _find_multiplier(lax.stop_gradient(equation), guess)
    multiplier, _ = implicit(_equation_residual, _divide, multiplier, (), equation)
    return _at_most_1(multiplier * equation.b)


def _multiplier_equation(problem: Problem, h: Float[Array, "followers *#lanes"]) -> MultiplierEquation:
    total = problem.x0.sum(0, keepdims=True)
    initial_sum = jnp.where(total >= 0, total, -total)
    a = jnp.where(_gains_by_opening(total, h), jnp.where(total >= 0, -h, h), 0 * h)
    if len(problem.epsilon) == 1:
        return MultiplierEquation(initial_sum=initial_sum, a=a, b=a, epsilon=problem.epsilon)
    least = lax.stop_gradient(problem.epsilon).min(0, keepdims=True)
    return MultiplierEquation(initial_sum=initial_sum, a=a, b=a * (least / problem.epsilon), epsilon=least)


def _newton_step(
    equation: MultiplierEquation, saturated: Bool[Array, "followers *#lanes"]
) -> Float[Array, "1 *#lanes"]:
    """The root, given which followers have y = 1. With that set fixed, the equation is linear in μ."""
    constant = jnp.where(saturated, equation.a, 0).sum(0, keepdims=True)
    slope = jnp.where(saturated, 0, equation.a * equation.b).sum(0, keepdims=True)
    return (equation.initial_sum - constant) / (equation.epsilon + slope)


def _equation_residual(
    multiplier: Float[Array, "1 *#lanes"], _: object, equation: MultiplierEquation
) -> tuple[Float[Array, "1 *#lanes"], tuple[()]]:
    reduction = inner(equation.a, _at_most_1(multiplier * equation.b))[None]
    return equation.epsilon * multiplier + reduction - equation.initial_sum, ()


def _divide(operator: Operator, rhs: Float[Array, "1 *#lanes"], _: object) -> Float[Array, "1 *#lanes"]:
    return rhs / operator(jnp.ones_like(rhs))


def _by_box_qp(
    x0: Float[Array, " followers"],
    h: Float[Array, " followers"],
    epsilon: Float[Array, "#followers"],
    M: Float[Array, "#followers"] | Float[Array, "followers followers"] | None,
    guess: Float[Array, " followers"],
) -> tuple[Float[Array, " followers"], Bool[Array, ""]]:
    size = len(x0)
    M = jnp.ones((size, size), h.dtype) if M is None else as_matrix(M, size)
    offset = weigh(M, x0)
    quadratic = DenseQuadratic(hessian=h[:, None] * M * h[None] + as_matrix(epsilon, size), linear=h * offset)
    box = (jnp.zeros_like(h), jnp.ones_like(h))
    y, found = solve_box_qp(quadratic, box, guess, held=(offset == 0) & (h > 0))
    return y, found
