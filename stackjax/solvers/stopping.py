"""When a search has come close enough."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stackjax.numerics.arrays import max_norm

ENOUGH_PASSES = 3  # trials that meet `tol`, after which a search stops trying for a small move's digits


class Stopping(NamedTuple):
    tol: Array
    max_iter: Array

    def aim(self, u: Array) -> Array:
        """The gap to try for: `tol` alone could exceed a small move, whose digits gradients need."""
        size = max_norm(u)
        return jnp.minimum(self.tol * move_scale(u), jnp.maximum(self.tol, jnp.sqrt(self.tol) / 100) * size)

    def judge(self, u: Array, residual: Array, passes: Array) -> Array:
        """Update the count of trials that met `tol`, at `ENOUGH_PASSES` of which a search ends."""
        passes = jnp.where(residual <= self.tol, passes + 1, jnp.minimum(passes, ENOUGH_PASSES - 1))
        return jnp.where(residual * move_scale(u) <= self.aim(u), ENOUGH_PASSES, passes)


def move_scale(u: Array) -> Array:
    """What a gap is measured against. The 1 is the problem's unit of opinion."""
    return jnp.maximum(1, max_norm(u))
