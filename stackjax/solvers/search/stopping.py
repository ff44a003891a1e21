"""When a search has come close enough."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stackjax.numerics.arrays import max_norm

ENOUGH_PASSES = 3  # trials that meet `tol`, after which a search stops trying for a small move's digits


class Stopping(NamedTuple):
    tol: Float[Array | np.ndarray, "*#lanes"]
    max_iter: Int[Array | np.ndarray, "*#lanes"]

    def target_residual(self, u: Float[Array, "leaders *#lanes"]) -> Float[Array, "*#lanes"]:
        """The residual to try for: `tol` alone could exceed a small move, whose digits gradients need."""
        size = max_norm(u)
        return jnp.minimum(self.tol * move_scale(u), jnp.maximum(self.tol, jnp.sqrt(self.tol) / 100) * size)

    def count_passes(
        self,
        u: Float[Array, "leaders *#lanes"],
        residual: Float[Array, "*#lanes"],
        passes: Int[Array, "*#lanes"],
    ) -> Int[Array, "*#lanes"]:
        """Update the count of trials that met `tol`, at `ENOUGH_PASSES` of which a search ends."""
        passes = jnp.where(residual <= self.tol, passes + 1, jnp.minimum(passes, ENOUGH_PASSES - 1))
        return jnp.where(residual * move_scale(u) <= self.target_residual(u), ENOUGH_PASSES, passes)


def move_scale(u: Float[Array, "leaders *#lanes"]) -> Float[Array, "*#lanes"]:
    """What a residual is measured against. The 1 is the problem's unit of opinion."""
    return jnp.maximum(1, max_norm(u))
