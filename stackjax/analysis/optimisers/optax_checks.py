"""Fitting an optimiser from optax to the parameters that it is to step, or saying why it cannot."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stackjax.numerics.pytrees import StaticPart

_UNSUITABLE = (
    "An optimiser gets the parameters, their gradient, and value, grad and value_fn. So those that need more "
    "cannot be used: lookahead, and from optax.contrib dpsgd, sophia and sam in its opaque mode"
)
_MASKS = (
    ". A mask or labels must have the policy's structure. Optax would call labels that are themselves a "
    "policy, so pass those as `lambda _: labels`"
)


def checked_optimiser(optimizer: Any, parameters: Any) -> Any:
    """The optimiser, made to accept `value`, `grad` and `value_fn`."""
    optimizer = _with_extra_arguments(optimizer)
    if fault := _fault_of(optimizer, parameters):
        raise ValueError(f"this optimiser cannot be used ({fault}). {_UNSUITABLE}")
    return optimizer


def optimiser_for_policy(optimizer: Any, weights: list[Array], static_part: StaticPart) -> Any:
    """An optimiser of the list `weights`. It sees the policy's own tree, unless its masks are flat lists."""
    on_list = _with_extra_arguments(optimizer)
    on_tree = _on_tree(on_list, static_part.without_static_leaves().combine)
    if (fault := _fault_of(on_tree, weights)) and _fault_of(on_list, weights):
        raise ValueError(f"this optimiser cannot train this policy ({fault}). {_UNSUITABLE}{_MASKS}")
    return on_list if fault else on_tree


def _with_extra_arguments(optimizer: Any) -> Any:
    import optax  # slow to import

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be one from optax, such as optax.adam(0.01); got {optimizer!r:.80}")
    return optax.with_extra_args_support(optimizer)


def _on_tree(optimizer: Any, as_tree: Callable[[list[Array]], Any]) -> Any:
    import optax

    def update(gradient: Any, state: Any, weights: Any, *, value: Array, grad: Any, value_fn: Any) -> Any:
        change, state = optimizer.update(
            as_tree(gradient),
            state,
            as_tree(weights),
            value=value,
            grad=as_tree(grad),
            value_fn=lambda tree: value_fn(jax.tree.leaves(tree)),
        )
        return jax.tree.leaves(change), state

    return optax.GradientTransformationExtraArgs(lambda weights: optimizer.init(as_tree(weights)), update)


def _fault_of(optimizer: Any, parameters: Any) -> str | None:
    """What goes wrong when one step is traced."""

    def loss(parameters: Any) -> Array:
        return jnp.stack([jnp.sum(leaf**2) for leaf in jax.tree.leaves(parameters)]).sum()

    def step(parameters: Any) -> Any:
        known = {"value": loss(parameters), "grad": parameters, "value_fn": loss}
        return optimizer.update(parameters, optimizer.init(parameters), parameters, **known)[0]

    try:
        with jax.numpy_dtype_promotion("standard"):  # which optax's line searches need
            change = jax.eval_shape(step, parameters)
    except jax.errors.ConcretizationTypeError:  # it branches on values, which says nothing against it
        return None
    except Exception as error:
        return f"{type(error).__name__}: {str(error).partition(chr(10))[0]:.200}"
    if jax.tree.map(jnp.shape, parameters) != jax.tree.map(lambda leaf: leaf.shape, change):
        return "its updates have other shapes than the parameters"
    return None
