"""The followers' best reply: the openness y that minimises ½ x+ᵀ M x+ + ½ ε |y|² for x+ = x0 + h * y.

It satisfies y = clip(-(M x+) h / ε, 0, 1). At a kink, derivatives are those of the side on which y
is free to move, and an M x+ of exactly 0 is read as just above 0.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.arrays import as_matrix, inner, weigh
from stackjax.model.problem import Problem
from stackjax.numerics.implicit import implicit
from stackjax.numerics.projected_gradient import solve_box
from stackjax.numerics.quadratic import DenseQuadratic


def has_closed_form(M: Array | None) -> bool:
    return M is None or M.ndim < 2


def best_openness(problem: Problem, h: Array, start: Array, route: str = "auto") -> tuple[Array, Array]:
    """The differentiable reply to the pull `h`, and whether it was found."""
    x0, epsilon, M = problem.x0, problem.epsilon, problem.M
    if route == "projected_gradient" or not has_closed_form(M):
        return _by_box_qp(x0, h, epsilon, M, start)
    y = _collective(x0.sum(), h, epsilon, start) if M is None else _individual(x0, h, epsilon, M)
    return y, jnp.array(True)


def _opens(lean: Array, h: Array) -> Array:
    """Who is pulled against the lean, and so gains by opening."""
    return jnp.where(lean >= 0, h <= 0, h >= 0)


def _individual(x0: Array, h: Array, epsilon: Array, M: Array) -> Array:
    y = -M * x0 * h / (M * h * h + epsilon)
    return jnp.where(_opens(x0, h), _up_to_one(jnp.where(y < 0, 0, y)), 0 * y)


def _collective(total: Array, h: Array, epsilon: Array, start: Array) -> Array:
    """Everyone opens by level * relief, up to 1, where level = |Σ x+| / ε is the root of `_balance`."""
    sign = jnp.where(total >= 0, 1, -1)
    relief = jnp.where(_opens(total, h), -sign * h, 0 * h)
    parameters = (sign * total, relief, epsilon)
    level = _find_level(*lax.stop_gradient(parameters), start >= 1)
    level, _ = implicit(_balance, _divide, level, (), parameters)
    return _up_to_one(level * relief)


def _up_to_one(y: Array) -> Array:
    return jnp.where(y > 1, 1, y)


def _balance(level: Array, _: Any, parameters: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
    excess, relief, epsilon = parameters
    return epsilon * level + inner(relief, _up_to_one(level * relief)) - excess, ()


def _divide(operator: Callable[[Array], Array], rhs: Array, _: Any) -> Array:
    return rhs / operator(jnp.ones_like(rhs))


def _find_level(excess: Array, relief: Array, epsilon: Array, guess: Array) -> Array:
    """Newton's method from a guess at who is fully open. The balance is concave and piecewise linear,
    so the first step lands at or below the root, and the rest climb to it in finitely many steps."""

    def step(state: tuple) -> tuple:
        _, last, full = state
        spent, slope = jnp.stack([jnp.where(full, relief, 0), jnp.where(full, 0, relief**2)]).sum(1)
        level = (excess - spent) / (epsilon + slope)
        return level > last, level, level * relief > 1

    lowest = jnp.full_like(excess, -jnp.inf)
    return jnp.maximum(lax.while_loop(lambda state: state[0], step, (jnp.array(True), lowest, guess))[1], 0)


def _by_box_qp(x0: Array, h: Array, epsilon: Array, M: Array | None, start: Array) -> tuple[Array, Array]:
    size = len(x0)
    M = jnp.ones((size, size), h.dtype) if M is None else as_matrix(M, size)
    lean = weigh(M, x0)
    quadratic = DenseQuadratic(h[:, None] * M * h + as_matrix(epsilon, size), h * lean)
    return solve_box(quadratic, (jnp.zeros_like(h), jnp.ones_like(h)), start, held=(lean == 0) & (h > 0))
