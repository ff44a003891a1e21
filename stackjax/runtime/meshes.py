"""Getting along with the caller's meshes: `shard_map`, explicit sharding and `set_mesh`."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from stackjax.numerics.inputs import is_traced


def unplaced(tree: Any) -> Any:
    """The same values, tied to no device, so that a program may put them where it runs."""

    def free(leaf: Any) -> Any:
        tied = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        return np.asarray(leaf) if tied else leaf

    return jax.tree.map(free, tree)


def outside_mesh() -> contextlib.AbstractContextManager[Any]:
    """Set aside the mesh of a `jax.set_mesh`, where JAX allows that: not under a transformation."""
    with contextlib.suppress(ValueError):
        return jax.set_mesh(None)
    return contextlib.nullcontext()


def meshless() -> contextlib.AbstractContextManager[Any]:
    """Trace as for one device, with none of the types by which JAX tracks a mesh."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def bare_shapes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype), tree)


def mesh_of(avals: Sequence[Any]) -> Any:
    """The mesh of the program that these types are part of, which may be empty."""
    meshes = [jax.sharding.get_abstract_mesh(), *(aval.sharding.mesh for aval in avals)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def whole_and_alike(leaves: Sequence[Array]) -> list[Array]:
    """These arrays, each whole on every device, and all varying over the same axes of a `shard_map`."""
    varying = frozenset[Any]().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))

    def conform(leaf: Array) -> Array:
        aval = jax.typeof(leaf)
        if any(aval.sharding.spec):
            leaf = jax.sharding.reshard(leaf, NamedSharding(aval.sharding.mesh, PartitionSpec()))
        lacking = varying - aval.manual_axis_type.varying
        return jax.lax.pcast(leaf, tuple(sorted(lacking)), to="varying") if lacking else leaf

    return list(map(conform, leaves))


def type_beside(avals: Sequence[Any], shape: tuple[int, ...], dtype: Any) -> Any:
    """The type of a result that is computed from arrays which are `whole_and_alike`."""
    if (mesh := mesh_of(avals)).empty:
        return jax.core.ShapedArray(shape, dtype)
    sharding = NamedSharding(mesh, PartitionSpec(*[None] * len(shape)))
    return jax.core.ShapedArray(shape, dtype, sharding=sharding, manual_axis_type=avals[0].manual_axis_type)


def automatic_axes(leaves: Sequence[Array], count: int) -> tuple[str, ...]:
    """The axes of an ordinary mesh that these arrays are on, if `count` rows can be split evenly over them.

    XLA cannot split a loop or a custom call by itself, and would give every device all the rows.
    """
    mesh = mesh_of(list(map(jax.typeof, leaves)))
    is_ordinary = mesh.size > 1 and len(mesh.auto_axes) == len(mesh.axis_names)
    return mesh.axis_names if is_ordinary and count and count % mesh.size == 0 else ()


def share_out(
    run: Callable[..., list[Array]], leaves: Sequence[Array], mapped: Sequence[bool], names: Any
) -> list[Array]:
    """`run(*leaves)`, where each device takes the rows of the `mapped` leaves that it holds."""
    split = PartitionSpec(names)
    mesh = mesh_of(list(map(jax.typeof, leaves)))
    with jax.sharding.use_abstract_mesh(mesh):
        if mesh.manual_axes:  # JAX cannot differentiate one `shard_map` inside another, so gather the rows
            return [jax.sharding.reshard(result, split) for result in run(*whole_and_alike(leaves))]
        specs = tuple(split if each else PartitionSpec() for each in mapped)
        return jax.shard_map(run, in_specs=specs, out_specs=split, axis_names=set(names))(*leaves)


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying(tree: Any) -> set[Any]:
    return set().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def _on_the_mesh(leaf: Any) -> Any:
    return jax.sharding.reshard(leaf, jax.P()) if jax.typeof(leaf).sharding.mesh.empty else leaf


def scan(body: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> tuple[Any, Any]:
    """`lax.scan`, with a carry that varies from the start over each mesh axis that it will come to."""
    if jax.sharding.get_abstract_mesh().explicit_axes:  # `vmap` cannot split what was made outside the mesh
        carry = jax.tree.map(_on_the_mesh, carry)
    if not in_shard_map():
        return lax.scan(body, carry, rows)
    axes = _varying(carry)
    jax.eval_shape(lambda: axes.update(_varying(body(carry, jax.tree.map(lambda leaf: leaf[0], rows))[0])))

    def cast(leaf: Any) -> Any:
        return (
            lax.pcast(leaf, tuple(lacking), to="varying")
            if (lacking := sorted(axes - _varying(leaf)))
            else leaf
        )

    def alike(carry: Any, row: Any) -> tuple[Any, Any]:
        carry, result = body(carry, row)
        return jax.tree.map(cast, carry), result

    return lax.scan(alike, jax.tree.map(cast, carry), rows)
