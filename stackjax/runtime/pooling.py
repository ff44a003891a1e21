"""A JAX primitive that hands a whole `vmap` to a function of pools, under any nesting of transforms.

`jax.custom_batching.custom_vmap` cannot be differentiated in reverse, cannot tell which platform it is
compiled for, and lets one item's NaN into the gradient of what the items share. This does all three.
Its operands are always a pool (see `lanes`), so batching only makes the pool larger.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from stackjax.numerics.arrays import leading
from stackjax.numerics.lanes import in_tiles, pool_size, spread


class Method(NamedTuple):
    """How to compute something for a pool. Each function takes (options, on_cpu, *pools)."""

    compute: Callable[..., Any]
    differentiable: Callable[..., Any] | None = None  # the same results for one tile, with derivatives
    width: Callable[..., int] | None = None  # of that tile, from the pools' shapes


def pooled(method: Method, options: Any, results: Any, *arguments: Any) -> Any:
    """`method` for one item, whose `results` have the given shapes. `options` must be hashable."""
    leaves, structure = jax.tree.flatten(arguments)
    outputs, result_structure = jax.tree.flatten(results)
    kernel = _Call(method, options, structure, tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in outputs))
    rows = _pooled_p.bind(*(jnp.asarray(leaf)[None] for leaf in leaves), kernel=kernel)
    return jax.tree.unflatten(result_structure, [result[0] for result in rows])


Shapes = tuple[tuple[tuple[int, ...], np.dtype], ...]


@dataclasses.dataclass(frozen=True)
class _Call:
    method: Method
    options: Any
    structure: Any
    outputs: Shapes  # of one item

    def _apply(self, function: Any, on_cpu: bool, leaves: Sequence[Any]) -> Any:
        return function(self.options, on_cpu, *jax.tree.unflatten(self.structure, leaves))

    def run(self, on_cpu: bool, leaves: Sequence[Array]) -> list[Array]:
        return spread(jax.tree.leaves(self._apply(self.method.compute, on_cpu, leaves)), pool_size(leaves))

    def tile(self, on_cpu: bool, leaves: Sequence[Array]) -> tuple[list[Array], Array]:
        """The outputs, and which items are dropped from derivatives."""
        size = pool_size(leaves)
        outputs = jax.tree.leaves(self._apply(self.method.differentiable, on_cpu, leaves))
        return spread(outputs, size), jnp.zeros(size, bool)

    def width(self, on_cpu: bool, leaves: Sequence[Array]) -> int:
        return self._apply(self.method.width, on_cpu, leaves[: self.structure.num_leaves])


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """The linear map between changes in some of a kernel's inputs and in some of its outputs.

    It takes the kernel's own operands, then the changes. Those may have further axes of `directions`.
    """

    kernel: "_Call | _Derivative"
    inputs: Shapes  # the kernel's
    moving: tuple[int, ...]
    watched: tuple[int, ...]
    reverse: bool = False
    directions: tuple[int, ...] = ()

    @property
    def outputs(self) -> Shapes:
        shapes, chosen = (self.inputs, self.moving) if self.reverse else (self.kernel.outputs, self.watched)
        return tuple((self.directions + shapes[i][0], shapes[i][1]) for i in chosen)

    def width(self, on_cpu: bool, leaves: Sequence[Array]) -> int:
        return self.kernel.width(on_cpu, leaves)

    def run(self, on_cpu: bool, leaves: Sequence[Array]) -> list[Array]:
        return in_tiles(lambda tile: self.tile(on_cpu, tile)[0], leaves, self.width(on_cpu, leaves))

    def tile(self, on_cpu: bool, leaves: Sequence[Array]) -> tuple[list[Array], Array]:
        size, operands = pool_size(leaves), leaves[: len(self.inputs)]

        def evaluate(moving: list[Array]) -> tuple[list[Array], Array]:
            moved = dict(zip(self.moving, moving, strict=True))
            outputs, dropped = self.kernel.tile(
                on_cpu, [moved.get(i, leaf) for i, leaf in enumerate(operands)]
            )
            return spread([outputs[i] for i in self.watched], size), dropped

        moving, changes = spread(([operands[i] for i in self.moving], list(leaves[len(operands) :])), size)
        apply: Callable[..., Any]
        if self.reverse:
            outputs, pull_back, dropped = jax.vjp(evaluate, moving, has_aux=True)
            apply = partial(_pull_back_in_isolation, pull_back, _any(map(jnp.isnan, outputs)), dropped)
        else:

            def apply(changes: list[Array]) -> tuple[list[Array], Array]:
                return jax.jvp(evaluate, (moving,), (changes,), has_aux=True)[1:]

        for _ in self.directions:
            apply = jax.vmap(apply, 1, 1)
        results, dropped = apply(changes)
        return results, dropped.reshape(size, -1).all(1)


def _any(flags: Any) -> Array:
    return jnp.stack([flag.reshape(len(flag), -1).any(1) for flag in flags]).any(0)


def _pull_back_in_isolation(
    pull_back: Callable[..., Any], failed: Array, dropped: Array, changes: list[Array]
) -> tuple[list[Array], Array]:
    """An item that the caller masks out gets 0, where 0 times its NaN would spoil any sum over the items."""
    (results,) = pull_back(changes)
    # A masked function of a failed item's NaN hands back NaN, not 0.
    wanted = _any((change != 0) & ~(jnp.isnan(change) & leading(failed, change.ndim)) for change in changes)
    dropped |= ~wanted & (failed | _any(~jnp.isfinite(result) for result in results))
    return [jnp.where(leading(dropped, result.ndim), 0, result) for result in results], dropped


@partial(jax.jit, static_argnames=("kernel", "on_cpu"))
def _run(*leaves: Array, kernel: Any, on_cpu: bool) -> list[Array]:
    return kernel.run(on_cpu, leaves)


def _shapes(*leaves: Any, kernel: Any) -> list[Any]:
    return [jax.core.ShapedArray((pool_size(leaves), *shape), dtype) for shape, dtype in kernel.outputs]


def _batch(leaves: Sequence[Array], axes: Sequence[Any], *, kernel: Any) -> tuple[list[Array], list[int]]:
    count = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)

    def in_front(leaf: Array, axis: int | None) -> Array:
        return jnp.broadcast_to(leaf, (count, *leaf.shape)) if axis is None else jnp.moveaxis(leaf, axis, 0)

    known = len(kernel.inputs) if isinstance(kernel, _Derivative) else len(leaves)
    if count and all(axis is None for axis in axes[:known]):  # many directions share one linearisation
        changes = [in_front(*pair).swapaxes(0, 1) for pair in zip(leaves[known:], axes[known:], strict=True)]
        kernel = dataclasses.replace(kernel, directions=(count, *kernel.directions))
        return _pooled_p.bind(*leaves[:known], *changes, kernel=kernel), [1] * len(kernel.outputs)

    size = max(leaf.shape[1 if axis == 0 else 0] for leaf, axis in zip(leaves, axes, strict=True))
    if not count:
        return [jnp.zeros((0, size, *shape), dtype) for shape, dtype in kernel.outputs], [0] * len(
            kernel.outputs
        )
    pool = [
        leaf if axis is None and len(leaf) == 1 else jax.lax.collapse(in_front(leaf, axis), 0, 2)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    results = _pooled_p.bind(*pool, kernel=kernel)
    return [result.reshape(count, size, *result.shape[1:]) for result in results], [0] * len(results)


def _push(leaves: Sequence[Array], changes: Sequence[Any], *, kernel: Any) -> tuple[list[Array], list[Any]]:
    results = _pooled_p.bind(*leaves, kernel=kernel)
    moving = tuple(i for i, change in enumerate(changes) if _is_change(change))
    watched = tuple(i for i, (_, dtype) in enumerate(kernel.outputs) if dtype.kind == "f")
    tangents = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if moving:
        derivative = _Derivative(
            kernel, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves), moving, watched
        )
        own_changes = spread([changes[i] for i in moving], pool_size(leaves))
        for i, tangent in zip(watched, _pooled_p.bind(*leaves, *own_changes, kernel=derivative), strict=True):
            tangents[i] = tangent
    return results, tangents


def _transpose(changes: Sequence[Any], *leaves: Any, kernel: _Derivative) -> list[Any]:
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
        results = _pooled_p.bind(*leaves[:known], *(changes[k] for k in given), kernel=transposed)
        for k, result in zip(sought, results, strict=True):
            rows = leaves[known + k].aval.shape[0]
            answers[known + k] = result.reshape(rows, len(result) // rows, *result.shape[1:]).sum(1)
    return answers


def _is_change(change: Any) -> bool:
    return not isinstance(change, ad.Zero) and change.dtype != jax.dtypes.float0


_pooled_p = Primitive("stackjax_pooled")
_pooled_p.multiple_results = True
_pooled_p.def_impl(
    lambda *leaves, kernel: _run(*leaves, kernel=kernel, on_cpu=jax.default_backend() == "cpu")
)
_pooled_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_pooled_p] = _batch
ad.primitive_jvps[_pooled_p] = _push
ad.primitive_transposes[_pooled_p] = _transpose
mlir.register_lowering(_pooled_p, mlir.lower_fun(partial(_run, on_cpu=False)))
mlir.register_lowering(_pooled_p, mlir.lower_fun(partial(_run, on_cpu=True)), platform="cpu")
