"""The points of a box whose absolute values sum to at most a total."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics.arrays import max_norm


class Budget(NamedTuple):
    low: Array  # at most 0
    high: Array  # at least 0
    total: Array

    def project(self, point: Array) -> Array:
        """The nearest point: every entry shrinks towards 0 by one amount, which bisection finds."""
        size, room = jnp.abs(point), jnp.where(point < 0, -self.low, self.high)

        def spent(shrink: Array) -> Array:
            return jnp.clip(size - shrink, 0, room)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            over = spent(middle).sum() > self.total
            return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

        zero = jnp.zeros_like(self.total)
        enough = jnp.where(spent(zero).sum() <= self.total, 0, max_norm(point))
        return jnp.sign(point) * spent(
            lax.fori_loop(0, jnp.finfo(point.dtype).nmant + 8, halve, (zero, enough))[1]
        )
