"""The paper's box QP, by projected gradient. This is the only module that uses jaxopt."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from stackjax._warnings import ConvergenceWarning
from stackjax.migrations.pickles import public
from stackjax.numerics.active_set import Box, DenseQuadratic, Face, active_sides, differentiable, minimise
from stackjax.numerics.arrays import symmetric
from stackjax.numerics.inputs import Numbers, as_real, float_type, is_traced, require_shape
from stackjax.runtime.exporting import exportable
from stackjax.runtime.primitive import has_converged, isolated

_GRADIENT_STEPS = 200  # enough to guess the bounds; pivoting does the rest


@public
@exportable
class BoxSolution(NamedTuple):
    """The result of `box_qp`: the minimiser `y`, and whether it `converged`."""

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


def box_qp(P: Numbers, f: Numbers, low: Numbers = 0.0, high: Numbers = 1.0) -> BoxSolution:
    """Minimise ½ yᵀ P y + fᵀ y over low <= y <= high, for a positive definite P.

    Projected gradient finds the bounds that hold, and pivoting from there makes the answer exact.
    Differentiable to any order in all four arguments.

    Args:
        P, f: (n, n) and (n,).
        low, high: each a scalar or (n,).

    Returns:
        The minimiser `y`, and `converged`.

    Examples:
        >>> print(sj.box_qp(np.eye(2), [-0.5, 1.0]).y)
        [0.5 0. ]
    """
    arrays = [as_real(name, value) for name, value in {"P": P, "f": f, "low": low, "high": high}.items()]
    P, f, low, high = (jnp.asarray(array, float_type(*arrays[:2])) for array in arrays)
    require_shape("f", f, (None,))
    require_shape("P", P, f.shape * 2)
    require_shape("low", low, (), f.shape)
    require_shape("high", high, (), f.shape)
    solution = isolated(_checked_box_qp, P, f, low, high, converged=has_converged)
    if not is_traced(solution.converged) and not solution.converged:
        message = "box_qp did not converge: it needs finite input, a positive definite P and low <= high"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solution


@jax.jit
def _checked_box_qp(
    P: Float[Array, "size size"],
    f: Float[Array, " size"],
    low: Float[Array, ""] | Float[Array, " size"],
    high: Float[Array, ""] | Float[Array, " size"],
) -> BoxSolution:
    P = symmetric(P)
    box = (jnp.full_like(f, low), jnp.full_like(f, high))
    y, found = solve_box_qp(DenseQuadratic(P, f), box, jnp.zeros_like(f))
    convex = jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(P))).all()
    return BoxSolution(y, found & convex & (low <= high).all() & jnp.isfinite(f + y).all())
