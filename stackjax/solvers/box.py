"""`box_qp`: the followers' problem in the paper's form, for any P and f."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax._warnings import ConvergenceWarning
from stackjax.numerics.arrays import as_real, float_type, is_traced, symmetric
from stackjax.numerics.projected_gradient import BoxSolution, solve_box
from stackjax.numerics.active_set import DenseQuadratic
from stackjax.numerics.shapes import require_shape
from stackjax.runtime.exporting import exportable
from stackjax.runtime.primitive import isolated

exportable(BoxSolution)


def box_qp(P: Any, f: Any, low: Any = 0.0, high: Any = 1.0) -> BoxSolution:
    """Minimise ½ yᵀ P y + fᵀ y over low <= y <= high, for a positive definite P.

    Projected gradient finds the bounds that hold, and pivoting from there makes the answer exact.
    Differentiable to any order in all four arguments.

    Args:
        P, f: (n, n) and (n,).
        low, high: each a scalar or (n,).

    Returns:
        The minimiser `y`, and `converged`.

    Example:
        >>> print(sj.box_qp(np.eye(2), [-0.5, 1.0]).y)
        [0.5 0. ]
    """
    arrays = [as_real(name, value) for name, value in {"P": P, "f": f, "low": low, "high": high}.items()]
    P, f, low, high = (jnp.asarray(array, float_type(*arrays[:2])) for array in arrays)
    require_shape("f", f, (None,))
    require_shape("P", P, f.shape * 2)
    require_shape("low", low, (), f.shape)
    require_shape("high", high, (), f.shape)
    solution = isolated(_checked_box_qp, P, f, low, high)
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
