"""Derivatives by the implicit function theorem.

This module sees a root and the condition that it satisfies, and nothing of how it was found.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from stackjax.numerics.arrays import Tree
from stackjax.numerics.krylov import Operator

# (root, outputs, parameters) -> (residual, outputs recomputed from the root and the parameters)
Condition = Callable[
    [Float[Array, "size *#lanes"], PyTree, PyTree], tuple[Float[Array, "size *#lanes"], PyTree]
]
# (the residual's derivative in the root, a right-hand side, parameters) -> solution
Inverse = Callable[[Operator, Float[Array, "size *#lanes"], PyTree], Float[Array, "size *#lanes"]]
# (hints, parameters) -> outputs, or hints
Surrogate = Callable[[PyTree, PyTree], PyTree]
Leaves = dict[int, Float[Array, "..."]]


def implicit(
    condition: Condition,
    inverse: Inverse,
    root: Float[Array, "size *#lanes"],
    outputs: PyTree,
    parameters: PyTree,
    recompute: bool = False,
) -> tuple[Float[Array, "size *#lanes"], PyTree]:
    """Return `root` and `outputs` as they are, with their derivatives in `parameters` attached.

    With `recompute`, reverse mode stores only these arguments and evaluates the condition again.
    """
    return _checkpointed(partial(_attach, condition, inverse, recompute), recompute)(
        *jax.lax.stop_gradient((root, outputs)), parameters
    )


def envelope(
    surrogate: Surrogate, refresh: Surrogate, outputs: PyTree, hints: PyTree, parameters: PyTree
) -> PyTree:
    """Return `outputs` as they are, with the derivatives of a surrogate that is stationary in its hints.

    First derivatives hold the hints fixed. Only higher ones pay for those that `refresh` attaches to them.
    """
    attach = _checkpointed(partial(_envelop, surrogate, refresh), recompute=False)
    return attach(*jax.lax.stop_gradient((outputs, hints)), parameters)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_derivatives(reason: str, values: Tree) -> Tree:
    """`values`, unchanged. Differentiating them is an error, where `stop_gradient` would give 0."""
    return values


@refusing_derivatives.defjvp
def _(reason: str, primals: PyTree, tangents: PyTree) -> PyTree:
    raise ValueError(reason)


def _checkpointed(function: Callable[..., PyTree], recompute: bool) -> Callable[..., PyTree]:
    # The checkpoint is needed either way: JAX 0.10 strips a bare custom rule from the body of a
    # scan that it differentiates, which makes second derivatives wrong in silence.
    policy = None if recompute else jax.checkpoint_policies.everything_saveable
    return jax.checkpoint(function, prevent_cse=False, policy=policy)


def _perturbed(parameters: PyTree, tangents: PyTree) -> tuple[Leaves, Leaves, Callable[[Leaves], PyTree]]:
    """The leaves that change, their changes, and the way back from them to all the parameters.

    Those that nobody perturbs, such as most users' edge weights, are left out of the work.
    """
    leaves, structure = jax.tree.flatten(parameters)
    changes = {
        i: change
        for i, change in enumerate(jax.tree.leaves(tangents))
        if not isinstance(change, SymbolicZero) and jnp.issubdtype(change.dtype, np.floating)
    }

    def merge(moving: Leaves) -> PyTree:
        return jax.tree.unflatten(structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)])

    return {i: leaves[i] for i in changes}, changes, merge


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _attach(
    condition: Condition,
    inverse: Inverse,
    recompute: bool,
    root: Float[Array, "size *#lanes"],
    outputs: PyTree,
    parameters: PyTree,
) -> PyTree:
    return root, outputs


@partial(_attach.defjvp, symbolic_zeros=True)
def _(condition: Condition, inverse: Inverse, recompute: bool, primals: PyTree, tangents: PyTree) -> PyTree:
    root, outputs, parameters = primals
    root, outputs = implicit(condition, inverse, root, outputs, parameters, recompute)  # for higher orders
    moving, changes, merge = _perturbed(parameters, tangents[2])
    _, push = jax.linearize(lambda root, moving: condition(root, outputs, merge(moving)), root, moving)
    still = jax.tree.map(jnp.zeros_like, moving)
    residual_change, outputs_change = push(jnp.zeros_like(root), changes)
    root_change = -inverse(lambda direction: push(direction, still)[0], residual_change, parameters)
    return (root, outputs), (root_change, jax.tree.map(jnp.add, outputs_change, push(root_change, still)[1]))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _envelop(
    surrogate: Surrogate, refresh: Surrogate, outputs: PyTree, hints: PyTree, parameters: PyTree
) -> PyTree:
    return outputs


@partial(_envelop.defjvp, symbolic_zeros=True)
def _(surrogate: Surrogate, refresh: Surrogate, primals: PyTree, tangents: PyTree) -> PyTree:
    outputs, hints, parameters = primals
    moving, changes, merge = _perturbed(parameters, tangents[2])
    fresh = refresh(hints, parameters)
    _, change = jax.jvp(lambda moving: surrogate(fresh, merge(moving)), (moving,), (changes,))
    return envelope(surrogate, refresh, outputs, hints, parameters), change
