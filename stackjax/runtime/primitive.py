"""A JAX primitive that hands a whole `vmap` to a function of batches, under any nesting of transforms.

`jax.custom_batching.custom_vmap` cannot be differentiated in reverse, cannot tell which platform it is
compiled for, and lets one item's NaN into the gradient of what the items share. This does all three.
Its operands are always a batch (see `numerics.lanes`), so batching only makes the batch larger. What runs
inside it sees no mesh, so no loop has to declare which mesh axes its state varies over.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from stackjax.numerics.inputs import require_fixed_count
from stackjax.numerics.lanes import map_batch, size_of_batch
from stackjax.runtime import meshes
from stackjax.runtime.operations import Call, Derivative, Method
from stackjax.runtime.strategy import Strategy, choose_strategy


def batched_call(
    method: Method, options: Any, results: Any, *arguments: Any, strategy: str | Strategy = "jax"
) -> Any:
    """`method` for one item, whose `results` have the given shapes. `options` must be hashable."""
    leaves, structure = jax.tree.flatten(arguments)
    outputs, result_structure = jax.tree.flatten(results)
    shapes = tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in outputs)
    rows = _bind(
        *_as_batch(leaves),
        operation=Call(
            method=method, options=options, structure=structure, outputs=shapes, strategy=strategy
        ),
    )
    return jax.tree.unflatten(result_structure, _only_item(rows))


@jax.jit  # under a plain `jax.grad`, one small program and not one for each shape
def _as_batch(leaves: Sequence[Any]) -> list[Array]:
    return [jax.lax.expand_dims(leaf, [0]) for leaf in leaves]


@jax.jit
def _only_item(rows: Sequence[Array]) -> list[Array]:
    return [jax.lax.squeeze(result, [0]) for result in rows]


def shapes_of(function: Callable[..., Any], *arguments: Any) -> Any:
    with meshes.meshless():
        return jax.eval_shape(function, *meshes.bare_shapes(arguments))


def isolated(
    function: Callable[..., Any], *arguments: PyTree, converged: Callable[[Any], Array] | None = None
) -> Any:
    """`function(*arguments)`, such that under `vmap` a masked item's NaN reaches no shared gradient.

    Where `converged` of the result is false, its derivatives are NaN.
    """
    method = Method(
        compute=_side_by_side, differentiable=_side_by_side, width=_whole_batch, converged=converged
    )
    return batched_call(method, function, shapes_of(function, *arguments), *arguments)


def differentiable_if(converged: Array, results: PyTree) -> PyTree:
    """The results as they are. Unless they converged, their derivatives are NaN."""
    return isolated(_as_tuple, converged, results, converged=_first)[1]


def has_converged(result: Any) -> Array:
    return result.converged


def _as_tuple(*values: PyTree) -> tuple[PyTree, ...]:
    return values


def _first(values: tuple[PyTree, ...]) -> PyTree:
    return values[0]


def _side_by_side(function: Callable[..., Any], _: Strategy, *batches: Any) -> Any:
    return map_batch(function, *batches)


def _whole_batch(_: Any, __: Strategy, *batches: Any) -> int:
    return size_of_batch(batches)


def _bind(*leaves: Array, operation: Call | Derivative) -> list[Array]:
    return batched_call_p.bind(*meshes.whole_and_alike(leaves), operation=operation)


def _shapes(*leaves: Any, operation: Call | Derivative) -> list[Any]:
    return [
        meshes.type_beside(leaves, (1 if place in operation.summed else size_of_batch(leaves), *shape), dtype)
        for place, (shape, dtype) in enumerate(operation.outputs)
    ]


@functools.partial(jax.jit, static_argnames=("operation", "strategy"))
def _run(*leaves: Array, operation: Call | Derivative, strategy: Strategy) -> list[Array]:
    return operation.run(strategy, leaves)


def _lower(platform: str, context: Any, *operands: Any, operation: Call | Derivative) -> Any:
    """Here the platform is known, so a program that is exported for a GPU gets the form for one."""
    strategy = choose_strategy(operation.strategy, platform)
    if context.module_context.lowering_parameters.for_export:  # which must run without stackjax
        strategy = strategy.in_jax
    run = functools.partial(_run, operation=operation, strategy=strategy)
    bare = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
    with meshes.meshless():
        return mlir.lower_fun(run)(context.replace(avals_in=bare), *operands)


@functools.partial(jax.jit, static_argnames="operation")
def _as_program(*leaves: Array, operation: Call | Derivative) -> list[Array]:
    return batched_call_p.bind(*leaves, operation=operation)


def _run_now(*leaves: Any, operation: Call | Derivative) -> list[Array]:
    """The primitive has no steps to take one by one, so it is compiled even under `disable_jit`."""
    with jax.disable_jit(False):
        return _as_program(*leaves, operation=operation)


def _sum_over_items(results: list[Array], summed: tuple[int, ...], axis: int = 0) -> list[Array]:
    return [each.sum(axis, keepdims=True) if place in summed else each for place, each in enumerate(results)]


def _floats(operation: Call | Derivative) -> tuple[int, ...]:
    return tuple(i for i, (_, dtype) in enumerate(operation.outputs) if dtype.kind == "f")


def _batch(
    axis: Any, leaves: Sequence[Array], dims: Sequence[int | None], *, operation: Call | Derivative
) -> tuple[list[Array], list[Any]]:
    if all(dim is None for dim in dims):
        return _bind(*leaves, operation=operation), [None] * len(operation.outputs)
    leaves = [
        leaf if dim is None else jnp.moveaxis(leaf, dim, 0) for leaf, dim in zip(leaves, dims, strict=True)
    ]
    mapped = [dim is not None for dim in dims]

    def run(*leaves: Array) -> list[Array]:
        return _enlarge(leaves, mapped, operation)

    require_fixed_count(axis.size)
    names = axis.explicit_mesh_axis or meshes.automatic_axes(leaves, axis.size)
    results = meshes.share_out(run, leaves, mapped, names) if names else run(*leaves)
    return results, [0] * len(results)


def _enlarge(leaves: Sequence[Array], mapped: Sequence[bool], operation: Call | Derivative) -> list[Array]:
    """Run many batches as one. The `mapped` leaves, and the results, have a leading axis of batches."""
    pairs = list(zip(leaves, mapped, strict=True))
    count = next(len(leaf) for leaf, own in pairs if own)
    size = max(leaf.shape[own] for leaf, own in pairs)

    def for_each(leaf: Array, own: bool) -> Array:
        return leaf if own else jnp.broadcast_to(leaf, (count, *leaf.shape))

    if not count:
        empty = [jnp.zeros((0, size, *shape), dtype) for shape, dtype in operation.outputs]
        return _sum_over_items(empty, operation.summed, axis=1)
    if isinstance(operation, Derivative) and not any(mapped[: (known := len(operation.inputs))]):
        # Many directions share one linearisation.
        changes = [for_each(*pair).swapaxes(0, 1) for pair in pairs[known:]]
        operation = dataclasses.replace(operation, directions=(count, *operation.directions))
        return [result.swapaxes(0, 1) for result in _bind(*leaves[:known], *changes, operation=operation)]
    if isinstance(operation, Derivative) and operation.summed:  # each batch needs a sum of its own
        return _sum_over_items(_enlarge(leaves, mapped, operation.for_each_item), operation.summed, axis=1)
    batch = [
        leaf if not own and len(leaf) == 1 else jax.lax.collapse(for_each(leaf, own), 0, 2)
        for leaf, own in pairs
    ]
    return [result.reshape(count, size, *result.shape[1:]) for result in _bind(*batch, operation=operation)]


def _push(
    leaves: Sequence[Array], changes: Sequence[Any], *, operation: Any
) -> tuple[list[Array], list[Any]]:
    if isinstance(operation, Call) and operation.method.when_differentiated:
        return _push_through_stand_in(leaves, changes, operation)
    if operation.summed:  # a higher derivative is taken item by item
        each, their_changes = _push(leaves, changes, operation=operation.for_each_item)
        their_changes = [ad.instantiate_zeros(change) for change in their_changes]
        return _sum_over_items(each, operation.summed), _sum_over_items(their_changes, operation.summed)
    results = _bind(*leaves, operation=operation)
    moving = tuple(i for i, change in enumerate(changes) if _is_change(change))
    watched = _floats(operation)
    tangents: list[Any] = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if moving:
        derivative = Derivative(
            operation=operation,
            inputs=tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves),
            moving=moving,
            watched=watched,
        )
        own_changes = [changes[i] for i in moving]
        for i, tangent in zip(watched, _bind(*leaves, *own_changes, operation=derivative), strict=True):
            tangents[i] = tangent
    return results, tangents


def _push_through_stand_in(
    leaves: Sequence[Array], changes: Sequence[Any], operation: Call
) -> tuple[list[Array], list[Any]]:
    moving = [i for i, change in enumerate(changes) if _is_change(change)]

    def stand_in(*moved: Array) -> list[Array]:
        given = dict(zip(moving, moved, strict=True))
        return _run_stand_in(*(given.get(i, leaf) for i, leaf in enumerate(leaves)), operation=operation)

    results, tangents = jax.jvp(stand_in, [leaves[i] for i in moving], [changes[i] for i in moving])
    return results, [each if _is_change(each) else ad.Zero(jax.typeof(each)) for each in tangents]


@functools.partial(jax.jit, static_argnames="operation")
def _run_stand_in(*leaves: Array, operation: Call) -> list[Array]:
    return operation.run_stand_in(leaves)


def _transpose(changes: Sequence[Any], *leaves: Any, operation: Derivative) -> list[Any]:
    known = len(operation.inputs)
    given = [k for k, change in enumerate(changes) if _is_change(change)]
    sought = [k for k, leaf in enumerate(leaves[known:]) if ad.is_undefined_primal(leaf)]
    answers: list[Any] = [None] * len(leaves)
    if given:
        moving, watched = (given, sought) if operation.reverse else (sought, given)
        rows = [leaves[known + k].aval.shape[0] for k in sought]
        is_batch = size_of_batch([changes[k] for k in given] + list(leaves[:known])) > 1
        shared = tuple(place for place, count in enumerate(rows) if count == 1 and is_batch)
        transposed = dataclasses.replace(
            operation,
            moving=tuple(operation.moving[k] for k in moving),
            watched=tuple(operation.watched[k] for k in watched),
            reverse=not operation.reverse,
            summed=() if operation.reverse else shared,
        )
        results = _bind(*leaves[:known], *(changes[k] for k in given), operation=transposed)
        for k, count, result in zip(sought, rows, results, strict=True):
            answers[known + k] = result.reshape(count, len(result) // count, *result.shape[1:]).sum(1)
    return answers


def _is_change(change: Any) -> bool:
    return not isinstance(change, ad.Zero) and change.dtype != jax.dtypes.float0


# This is `jax.extend.core.Primitive`. Importing that module changes the key of `jit`'s cache, and ours may
# first load while a user's function is traced, which would then compile twice.
batched_call_p = type(jax.lax.add_p)("stackjax_batched_call")
batched_call_p.multiple_results = True
batched_call_p.def_impl(_run_now)
batched_call_p.def_abstract_eval(_shapes)
batching.fancy_primitive_batchers[batched_call_p] = _batch
ad.primitive_jvps[batched_call_p] = _push
ad.primitive_transposes[batched_call_p] = _transpose
mlir.register_lowering(batched_call_p, functools.partial(_lower, "other"))
mlir.register_lowering(batched_call_p, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(batched_call_p, functools.partial(_lower, "cuda"), platform="cuda")
