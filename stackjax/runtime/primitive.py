"""A JAX primitive that hands a whole `vmap` to a function of pools, under any nesting of transforms.

`jax.custom_batching.custom_vmap` cannot be differentiated in reverse, cannot tell which platform it is
compiled for, and lets one item's NaN into the gradient of what the items share. This does all three.
Its operands are always a pool (see `numerics.lanes`), so batching only makes the pool larger. What runs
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
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from stackjax.numerics.lanes import each_item, pool_size, spread
from stackjax.runtime import meshes
from stackjax.runtime.operations import Call, Derivative, Method
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import Strategy, choose_strategy


def pooled(method: Method, options: Any, results: Any, *arguments: Any, strategy: str = "auto") -> Any:
    """`method` for one item, whose `results` have the given shapes. `options` must be hashable."""
    leaves, structure = jax.tree.flatten(arguments)
    outputs, result_structure = jax.tree.flatten(results)
    shapes = tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in outputs)
    rows = _bind(*_as_pool(leaves), kernel=Call(method, options, structure, shapes, strategy))
    return jax.tree.unflatten(result_structure, _only_item(rows))


@jax.jit  # under a plain `jax.grad`, one small program and not one for each shape
def _as_pool(leaves: Sequence[Any]) -> list[Array]:
    return [jax.lax.expand_dims(leaf, [0]) for leaf in leaves]


@jax.jit
def _only_item(rows: Sequence[Array]) -> list[Array]:
    return [jax.lax.squeeze(result, [0]) for result in rows]


def shapes_of(function: Callable[..., Any], *arguments: Any) -> Any:
    with meshes.meshless():
        return jax.eval_shape(function, *meshes.bare_shapes(arguments))


def isolated(function: Callable[..., Any], *arguments: Any, job: Any = None) -> Any:
    """`function(*arguments)`, such that under `vmap` a masked item's NaN reaches no shared gradient."""
    method = Method(_side_by_side, _side_by_side, _whole_pool, job)
    return pooled(method, function, shapes_of(function, *arguments), *arguments)


def _side_by_side(function: Callable[..., Any], _: Strategy, *pools: Any) -> Any:
    return each_item(function, *pools)


def _whole_pool(_: Any, __: Strategy, *pools: Any) -> int:
    return pool_size(pools)


def _bind(*leaves: Array, kernel: Call | Derivative) -> list[Array]:
    return pooled_p.bind(*meshes.whole_and_alike(leaves), kernel=kernel)


def _shapes(*leaves: Any, kernel: Call | Derivative) -> list[Any]:
    return [meshes.type_beside(leaves, (pool_size(leaves), *shape), dtype) for shape, dtype in kernel.outputs]


@functools.partial(jax.jit, static_argnames=("kernel", "strategy"))
def _run(*leaves: Array, kernel: Call | Derivative, strategy: Strategy) -> list[Array]:
    return kernel.run(strategy, leaves)


def _lower(platform: str, context: Any, *operands: Any, kernel: Call | Derivative) -> Any:
    """Here "auto" becomes a strategy, so a program that is exported for a GPU gets the accelerator's."""
    run = functools.partial(_run, kernel=kernel, strategy=choose_strategy(kernel.strategy, platform))
    bare = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
    with meshes.meshless():
        return mlir.lower_fun(run)(context.replace(avals_in=bare), *operands)


def _stackjax_pooled(*leaves: Array, kernel: Call | Derivative) -> list[Array]:
    return pooled_p.bind(*leaves, kernel=kernel)


_eagerly = Program(_stackjax_pooled, lambda *leaves, kernel: kernel.job(leaves))


def _run_now(*leaves: Any, kernel: Call | Derivative) -> list[Array]:
    """Outside `jit`, as under a plain `jax.grad`, each use of the primitive is a program of its own.

    A pull-back takes a change in every output, if only 0, so that one program serves whichever a loss reads.
    """
    if isinstance(kernel, Derivative) and kernel.reverse:
        known, outputs = len(kernel.inputs), kernel.kernel.outputs
        given = dict(zip(kernel.watched, leaves[known:], strict=True))
        first_axes = (len(leaves[-1]), *kernel.directions)
        kernel = dataclasses.replace(kernel, watched=_floats(kernel.kernel))
        changes = (
            given[i] if i in given else np.zeros(first_axes + outputs[i][0], outputs[i][1])
            for i in kernel.watched
        )
        leaves = (*leaves[:known], *changes)
    return _eagerly.run(*leaves, kernel=kernel)


def _floats(kernel: Call | Derivative) -> tuple[int, ...]:
    return tuple(i for i, (_, dtype) in enumerate(kernel.outputs) if dtype.kind == "f")


def _batch(
    axis: Any, leaves: Sequence[Array], dims: Sequence[int | None], *, kernel: Call | Derivative
) -> tuple[list[Array], list[Any]]:
    if all(dim is None for dim in dims):
        return _bind(*leaves, kernel=kernel), [None] * len(kernel.outputs)
    leaves = [
        leaf if dim is None else jnp.moveaxis(leaf, dim, 0) for leaf, dim in zip(leaves, dims, strict=True)
    ]
    mapped = [dim is not None for dim in dims]

    def run(*leaves: Array) -> list[Array]:
        return _enlarge(leaves, mapped, kernel)

    names = axis.explicit_mesh_axis
    results = meshes.share_out(run, leaves, mapped, names) if names else run(*leaves)
    return results, [0] * len(results)


def _enlarge(leaves: Sequence[Array], mapped: Sequence[bool], kernel: Call | Derivative) -> list[Array]:
    """Run many pools as one. The `mapped` leaves, and the results, have a leading axis of pools."""
    pairs = list(zip(leaves, mapped, strict=True))
    count, size = next(len(leaf) for leaf, own in pairs if own), max(leaf.shape[own] for leaf, own in pairs)

    def for_each(leaf: Array, own: bool) -> Array:
        return leaf if own else jnp.broadcast_to(leaf, (count, *leaf.shape))

    if not count:
        return [jnp.zeros((0, size, *shape), dtype) for shape, dtype in kernel.outputs]
    if isinstance(kernel, Derivative) and not any(mapped[: (known := len(kernel.inputs))]):
        # Many directions share one linearisation.
        changes = [for_each(*pair).swapaxes(0, 1) for pair in pairs[known:]]
        kernel = dataclasses.replace(kernel, directions=(count, *kernel.directions))
        return [result.swapaxes(0, 1) for result in _bind(*leaves[:known], *changes, kernel=kernel)]
    pool = [
        leaf if not own and len(leaf) == 1 else jax.lax.collapse(for_each(leaf, own), 0, 2)
        for leaf, own in pairs
    ]
    return [result.reshape(count, size, *result.shape[1:]) for result in _bind(*pool, kernel=kernel)]


def _push(leaves: Sequence[Array], changes: Sequence[Any], *, kernel: Any) -> tuple[list[Array], list[Any]]:
    results = _bind(*leaves, kernel=kernel)
    moving = tuple(i for i, change in enumerate(changes) if _is_change(change))
    watched = _floats(kernel)
    tangents: list[Any] = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if moving:
        derivative = Derivative(
            kernel, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves), moving, watched
        )
        own_changes = spread([changes[i] for i in moving], pool_size(leaves))
        for i, tangent in zip(watched, _bind(*leaves, *own_changes, kernel=derivative), strict=True):
            tangents[i] = tangent
    return results, tangents


def _transpose(changes: Sequence[Any], *leaves: Any, kernel: Derivative) -> list[Any]:
    known = len(kernel.inputs)
    given = [k for k, change in enumerate(changes) if _is_change(change)]
    sought = [k for k, leaf in enumerate(leaves[known:]) if ad.is_undefined_primal(leaf)]
    answers: list[Any] = [None] * len(leaves)
    if given:
        moving, watched = (given, sought) if kernel.reverse else (sought, given)
        transposed = dataclasses.replace(
            kernel,
            moving=tuple(kernel.moving[k] for k in moving),
            watched=tuple(kernel.watched[k] for k in watched),
            reverse=not kernel.reverse,
        )
        results = _bind(*leaves[:known], *(changes[k] for k in given), kernel=transposed)
        for k, result in zip(sought, results, strict=True):
            rows = leaves[known + k].aval.shape[0]
            answers[known + k] = result.reshape(rows, len(result) // rows, *result.shape[1:]).sum(1)
    return answers


def _is_change(change: Any) -> bool:
    return not isinstance(change, ad.Zero) and change.dtype != jax.dtypes.float0


pooled_p = Primitive("stackjax_pooled")
pooled_p.multiple_results = True
pooled_p.def_impl(_run_now)
pooled_p.def_abstract_eval(_shapes)
batching.fancy_primitive_batchers[pooled_p] = _batch
ad.primitive_jvps[pooled_p] = _push
ad.primitive_transposes[pooled_p] = _transpose
mlir.register_lowering(pooled_p, functools.partial(_lower, "accelerator"))
mlir.register_lowering(pooled_p, functools.partial(_lower, "cpu"), platform="cpu")
