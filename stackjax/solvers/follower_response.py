"""The followers' best reply: the openness y that minimises ½ x+ᵀ M x+ + ½ ε |y|² for x+ = x0 + h * y.

It satisfies y = clip(-(M x+) h / ε, 0, 1). At a kink, derivatives are those of the side on which y
is free to move, and an M x+ of exactly 0 is read as just above 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.problem import Problem
from stackjax.numerics.arrays import as_matrix, inner, weigh
from stackjax.numerics.implicit import implicit
from stackjax.numerics.lanes import each_lane
from stackjax.numerics.projected_gradient import solve_box
from stackjax.numerics.active_set import DenseQuadratic


def best_openness(
    problem: Problem, h: Array, start: Array, route: str = "auto", sorts: bool = False
) -> tuple[Array, Array]:
    """The differentiable reply to the peer gap `h`, and whether it was found. See `Strategy` for `sorts`."""
    x0, epsilon, M = problem.x0, problem.epsilon, problem.M
    if route == "projected_gradient" or (M is not None and M.ndim > h.ndim):
        return each_lane(_by_box_qp, h.ndim > 1)(x0, h, epsilon, M, start)
    y = (
        _collective(x0.sum(0)[None], h, epsilon, None if sorts else start)
        if M is None
        else _individual(x0, h, epsilon, M)
    )
    return y, jnp.full(h.shape[1:], True)


def approach_openness(problem: Problem, h: Array, start: Array) -> tuple[Array, Array]:
    """A fixed amount of work towards the reply, and whether that reached it. Not differentiable."""
    if problem.M is not None:
        return best_openness(problem, h, start)
    tilt = _tilt(problem.x0.sum(0)[None], h, problem.epsilon)
    first = _newton_level(tilt, start >= 1)
    level = _newton_level(tilt, first * tilt.ease > 1)
    reached = jnp.abs(level - first) <= 4 * jnp.finfo(h.dtype).eps * level
    return jnp.clip(level * tilt.ease, 0, 1), reached[0]


def _opens(lean: Array, h: Array) -> Array:
    """Who is drawn against the lean, and so gains by opening."""
    return jnp.where(lean >= 0, h <= 0, h >= 0)


def _individual(x0: Array, h: Array, epsilon: Array, M: Array) -> Array:
    y = -M * x0 * h / (M * h * h + epsilon)
    return jnp.where(_opens(x0, h), _up_to_one(jnp.where(y < 0, 0, y)), 0 * y)


class _Tilt(NamedTuple):
    """The collective reply: everyone opens by level * ease, up to 1, where level = |Σ x+| / epsilon."""

    excess: Array  # of Σ x0 over the target
    relief: Array  # of that, which each follower can bring
    ease: Array  # the relief, less for those whose own ε is larger
    epsilon: Array  # the least ε


def _collective(total: Array, h: Array, epsilon: Array, start: Array | None) -> Array:
    tilt = _tilt(total, h, epsilon)
    frozen = lax.stop_gradient(tilt)
    level = _level_by_sorting(frozen) if start is None else _find_level(frozen, start >= 1)
    level, _ = implicit(_balance, _divide, level, (), tilt)
    return _up_to_one(level * tilt.ease)


def _tilt(total: Array, h: Array, epsilon: Array) -> _Tilt:
    excess = jnp.where(total >= 0, total, -total)
    relief = jnp.where(_opens(total, h), jnp.where(total >= 0, -h, h), 0 * h)
    if len(epsilon) == 1:
        return _Tilt(excess, relief, relief, epsilon)
    least = lax.stop_gradient(epsilon).min(0)[None]
    return _Tilt(excess, relief, relief * (least / epsilon), least)


def _up_to_one(y: Array) -> Array:
    return jnp.where(y > 1, 1, y)


def _balance(level: Array, _: Any, tilt: _Tilt) -> tuple[Array, tuple]:
    return tilt.epsilon * level + inner(tilt.relief, _up_to_one(level * tilt.ease))[None] - tilt.excess, ()


def _divide(operator: Callable[[Array], Array], rhs: Array, _: Any) -> Array:
    return rhs / operator(jnp.ones_like(rhs))


def _newton_level(tilt: _Tilt, full: Array) -> Array:
    """The root of the balance, if `full` marks who is fully open."""
    spent = jnp.sum(jnp.where(full, tilt.relief, 0), 0)[None]
    slope = jnp.sum(jnp.where(full, 0, tilt.relief * tilt.ease), 0)[None]
    return (tilt.excess - spent) / (tilt.epsilon + slope)


class _Climb(NamedTuple):
    rising: Array
    level: Array
    full: Array  # who is fully open at that level


@jax.named_scope("find_level")
def _find_level(tilt: _Tilt, guess: Array) -> Array:
    """Newton's method from a guess at who is fully open. The balance is concave and piecewise linear,
    so the first step lands at or below the root, and the rest climb to it in finitely many steps."""

    def step(last: _Climb) -> _Climb:
        level = jnp.where(last.rising, _newton_level(tilt, last.full), last.level)
        return _Climb(level > last.level, level, level * tilt.ease > 1)

    start = _Climb(jnp.ones_like(guess[:1]), jnp.full_like(tilt.ease[:1], -jnp.inf), guess)
    return jnp.maximum(lax.while_loop(lambda climb: climb.rising.any(), step, start).level, 0)


def _level_by_sorting(tilt: _Tilt) -> Array:
    """With no loop. The easiest open fully first, and a wrong count of them only lowers `_newton_level`."""
    ease, relief = lax.sort(jnp.broadcast_arrays(-tilt.ease, tilt.relief), 0, is_stable=False, num_keys=1)
    none = jnp.zeros_like(relief[:1])
    spent = jnp.concatenate([none, jnp.cumsum(relief, 0)])
    slope = jnp.concatenate([lax.cumsum(-ease * relief, 0, reverse=True), none])
    return ((tilt.excess - spent) / (tilt.epsilon + slope)).max(0)[None]


def _by_box_qp(x0: Array, h: Array, epsilon: Array, M: Array | None, start: Array) -> tuple[Array, Array]:
    size = len(x0)
    M = jnp.ones((size, size), h.dtype) if M is None else as_matrix(M, size)
    lean = weigh(M, x0)
    quadratic = DenseQuadratic(h[:, None] * M * h[None] + as_matrix(epsilon, size), h * lean)
    y, found = solve_box(quadratic, (jnp.zeros_like(h), jnp.ones_like(h)), start, (lean == 0) & (h > 0))
    return y, found
