"""The paper's box QP, by projected gradient. This is the only module that uses jaxopt."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from stackjax.numerics.active_set import Box, DenseQuadratic, Face, active_sides, differentiable, minimise

_GRADIENT_STEPS = 200  # enough to guess the bounds; pivoting does the rest


class BoxSolution(NamedTuple):
    y: Float[Array, " size"]
    converged: Bool[Array, ""]

    def __repr__(self) -> str:
        with np.printoptions(threshold=8, edgeitems=2, precision=6, linewidth=200):
            return f"BoxSolution(y={self.y!r}, converged={self.converged!r})"


def solve_box_qp(
    quadratic: DenseQuadratic,
    box: Box,
    start: Float[Array, " size"],
    held: Bool[Array, " size"] | None = None,
) -> BoxSolution:
    frozen, frozen_box, start = lax.stop_gradient((quadratic, box, start))
    near = _projected_gradient(frozen, frozen_box, start)
    y, found = minimise(frozen, frozen_box, near, jnp.finfo(near.dtype).eps)
    return BoxSolution(
        differentiable(Face(quadratic=quadratic, box=box, side=active_sides(quadratic, box, y, held)), y),
        found,
    )


def _projected_gradient(
    quadratic: DenseQuadratic, box: Box, start: Float[Array, " size"]
) -> Float[Array, " size"]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces its retirement on import
        import jaxopt

    curvature = jnp.abs(quadratic.hessian).sum(1).max()  # Gershgorin's bound, so a unit step is safe
    solver = jaxopt.ProjectedGradient(
        fun=lambda y: (quadratic.value(y) / curvature, quadratic.gradient(y) / curvature),
        value_and_grad=True,
        projection=jaxopt.projection.projection_box,
        stepsize=1.0,
        maxiter=_GRADIENT_STEPS,
        tol=1e-6,
        acceleration=False,
        implicit_diff=False,  # its rule has no forward mode and trusts unconverged answers
        unroll=False,
    )
    return solver.run(jnp.clip(start, *box), hyperparams_proj=box).params
