"""Mapping a function over a batch inside one program: a chunk at a time, on each device."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from stackjax.runtime.launcher import LaunchPlan
from stackjax.runtime.meshes import mesh_of


def map_items(function: Callable[[Any, Any], Any], batch: Any, shared: Any, plan: LaunchPlan) -> Any:
    """`function(item, shared)` for each item of `batch`, as one program. `shared` is never copied.

    `function` must be one that lasts, since its traces are cached.
    """
    mesh, axes = _mesh_for(batch, shared, plan.devices)
    if not axes and len(jax.tree.leaves(batch)[0]) <= plan.chunk_size:
        return jax.vmap(function, (0, None))(batch, shared)
    return _in_chunks(batch, shared, function=function, chunk_size=plan.chunk_size, mesh=mesh, axes=axes)


@functools.partial(jax.jit, static_argnames=("function", "chunk_size", "mesh", "axes"))
def _in_chunks(
    batch: Any,
    shared: Any,
    *,
    function: Callable[[Any, Any], Any],
    chunk_size: int,
    mesh: Any,
    axes: tuple[Any, ...],
) -> Any:
    count = len(jax.tree.leaves(batch)[0])
    devices = math.prod(mesh.shape[axis] for axis in axes)
    width = LaunchPlan(devices, chunk_size).evened(count).chunk_size

    def on_one_device(batch: Any, shared: Any) -> Any:
        if count <= devices * width:
            return jax.vmap(function, (0, None))(batch, shared)
        return lax.map(lambda item: function(item, shared), batch, batch_size=width if width > 1 else None)

    def on_all(batch: Any, shared: Any) -> Any:
        if padding := -count % (devices * width):
            batch = jax.tree.map(
                lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, 0)]), batch
            )
        run = on_one_device
        split = PartitionSpec(axes)
        if axes:
            named = mesh if isinstance(mesh, Mesh) or jax.sharding.get_abstract_mesh().empty else None
            # What a study draws has loops outside the primitive, which the check of varying axes rejects.
            specs = {"in_specs": (split, PartitionSpec()), "out_specs": split}
            run = jax.shard_map(run, mesh=named, axis_names=set(axes), check_vma=False, **specs)
        return jax.tree.map(lambda leaf: leaf[:count], run(batch, shared))

    if axes and mesh.explicit_axes:  # whose types would forbid padding
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(on_all, axes=axes, out_sharding=PartitionSpec())(batch, shared)
    return on_all(batch, shared)


def _mesh_for(batch: Any, shared: Any, devices: int) -> tuple[Any, tuple[Any, ...]]:
    """The caller's mesh inside a program on one, or else the local devices; and the axes to use."""
    if (mesh := mesh_of([jax.typeof(leaf) for leaf in jax.tree.leaves((batch, shared))])).empty:
        local = Mesh(np.array(jax.local_devices()[:devices]), ("games",))
        return (local, local.axis_names) if devices > 1 else (mesh, ())
    if not mesh.explicit_axes:
        return mesh, () if mesh.manual_axes else mesh.axis_names
    # Only those that the batch is split over: an outer `vmap` may have taken the others.
    split = jax.tree.leaves([jax.typeof(leaf).sharding.spec[:1] for leaf in jax.tree.leaves(batch)])
    return mesh, tuple(dict.fromkeys(split))
