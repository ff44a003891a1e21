"""Derivatives by the implicit function theorem.

This module sees a root and the condition that it satisfies, and nothing of how it was found.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

# (root, outputs, parameters) -> (residual, outputs recomputed from the root and the parameters)
Condition = Callable[[Array, Any, Any], tuple[Array, Any]]
# (the residual's derivative in the root, a right-hand side, parameters) -> solution
Inverse = Callable[[Callable[[Array], Array], Array, Any], Array]


def implicit(
    condition: Condition,
    inverse: Inverse,
    root: Array,
    outputs: Any,
    parameters: Any,
    recompute: bool = False,
) -> tuple[Array, Any]:
    """Return `root` and `outputs` as they are, with their derivatives in `parameters` attached.

    With `recompute`, reverse mode stores only these arguments and evaluates the condition again.
    """
    # The checkpoint is needed either way: JAX 0.10 strips a bare custom rule from the body of a
    # scan that it differentiates, which makes second derivatives wrong in silence.
    policy = None if recompute else jax.checkpoint_policies.everything_saveable
    attach = jax.checkpoint(partial(_attach, condition, inverse, recompute), prevent_cse=False, policy=policy)
    return attach(*jax.lax.stop_gradient((root, outputs)), parameters)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _attach(
    condition: Condition, inverse: Inverse, recompute: bool, root: Array, outputs: Any, parameters: Any
) -> Any:
    return root, outputs


def _attach_jvp(condition: Condition, inverse: Inverse, recompute: bool, primals: Any, tangents: Any) -> Any:
    root, outputs, parameters = primals
    root, outputs = implicit(condition, inverse, root, outputs, parameters, recompute)  # for higher orders
    leaves, structure = jax.tree.flatten(parameters)
    # Parameters that nobody perturbs, such as most users' edge weights, are left out of the work.
    changes = {i: change for i, change in enumerate(jax.tree.leaves(tangents[2])) if not _is_zero(change)}

    def evaluate(root: Array, moving: dict[int, Array]) -> tuple[Array, Any]:
        merged = [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        return condition(root, outputs, jax.tree.unflatten(structure, merged))

    moving = {i: leaves[i] for i in changes}
    _, push = jax.linearize(evaluate, root, moving)
    still = jax.tree.map(jnp.zeros_like, moving)
    residual_change, outputs_change = push(jnp.zeros_like(root), changes)
    root_change = -inverse(lambda direction: push(direction, still)[0], residual_change, parameters)
    return (root, outputs), (root_change, jax.tree.map(jnp.add, outputs_change, push(root_change, still)[1]))


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or not jnp.issubdtype(tangent.dtype, np.floating)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)
