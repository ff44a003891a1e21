"""The paper's box QP, by projected gradient. This is the only module that uses jaxopt."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax._warnings import ConvergenceWarning
from stackjax.numerics.arrays import as_real, float_type, is_traced, symmetric
from stackjax.numerics.quadratic import Box, DenseQuadratic, Face, active_sides, differentiable, minimise
from stackjax.numerics.shapes import require_shape

_GRADIENT_STEPS = 200


class BoxSolution(NamedTuple):
    y: Array
    converged: Array


def box_qp(P: Any, f: Any, low: Any = 0.0, high: Any = 1.0) -> BoxSolution:
    """Minimise ½ yᵀ P y + fᵀ y over low <= y <= high, for a positive definite P.

    Projected gradient finds the bounds that hold, and pivoting from there makes the answer exact.
    Differentiable to any order in all four arguments.
    """
    arrays = [as_real(name, value) for name, value in {"P": P, "f": f, "low": low, "high": high}.items()]
    P, f, low, high = (jnp.asarray(array, float_type(*arrays[:2])) for array in arrays)
    require_shape("f", f, (None,))
    require_shape("P", P, f.shape * 2)
    require_shape("low", low, (), f.shape)
    require_shape("high", high, (), f.shape)
    solution = _checked_box_qp(P, f, low, high)
    if not is_traced(solution.converged) and not solution.converged:
        message = "box_qp did not converge: it needs finite input, a positive definite P and low <= high"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solution


@jax.jit
def _checked_box_qp(P: Array, f: Array, low: Array, high: Array) -> BoxSolution:
    P, box = symmetric(P), (jnp.full_like(f, low), jnp.full_like(f, high))
    y, found = solve_box(DenseQuadratic(P, f), box, jnp.zeros_like(f))
    convex = jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(P))).all()
    return BoxSolution(y, found & convex & (low <= high).all() & jnp.isfinite(f + y).all())


def solve_box(quadratic: DenseQuadratic, box: Box, start: Array, held: Array | None = None) -> BoxSolution:
    frozen, frozen_box, start = lax.stop_gradient((quadratic, box, start))
    near = _descend(frozen, frozen_box, start)
    y, found = minimise(frozen, frozen_box, near, jnp.finfo(near.dtype).eps)
    return BoxSolution(differentiable(Face(quadratic, box, active_sides(quadratic, box, y, held)), y), found)


def _descend(quadratic: DenseQuadratic, box: Box, start: Array) -> Array:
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
