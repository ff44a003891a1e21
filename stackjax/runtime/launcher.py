"""Launching a batch: size it, place it on the local devices, run it, and narrow it if memory is short."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from stackjax.numerics.arrays import whole_number
from stackjax.runtime import memory
from stackjax.runtime.effort import set_temporarily
from stackjax.runtime.meshes import mesh_of, outside_mesh
from stackjax.runtime.programs import Executable, program_inspector
from stackjax.runtime.strategy import ItemSize, LaunchPlan, Strategy

_MEMORY_SHARE = 0.5  # for scratch; the rest is left to the inputs, the results and the caller
_MARGIN = 0.9  # scratch is not quite in proportion to a chunk's width


def first_plan(
    strategy: Strategy, item: ItemSize, item_bytes: int, count: int, chunk_size: int | None = None
) -> LaunchPlan:
    """A start for a `Launcher`, from a rough figure for the memory that one item takes."""
    widest = strategy.chunk_size(item)
    devices = min(jax.local_device_count(), count)
    fitting = int(max(1, min(widest * devices, _MEMORY_SHARE * memory.device_memory() / item_bytes)))
    if memory.shares_host_memory():
        devices = min(devices, fitting)
        fitting //= devices
    width = min(widest, fitting) if chunk_size is None else whole_number("chunk_size", chunk_size)
    return LaunchPlan(devices, width)


class _TooWideError(Exception):
    """A compiled program cannot run under its plan. Its argument is a narrower plan."""


@dataclasses.dataclass
class Launcher:
    """Runs work under a plan, which narrows for good whenever it must."""

    plan: LaunchPlan
    sizes_itself: bool = True  # false if the user chose the width, which then holds until memory runs out

    def run(self, work: Callable[[LaunchPlan], Any]) -> Any:
        while True:
            try:
                with outside_mesh(), set_temporarily(program_inspector, self._check):
                    return jax.block_until_ready(work(self.plan))
            except _TooWideError as error:
                (self.plan,) = error.args
            except (RuntimeError, ValueError, MemoryError) as error:
                if not memory.is_out_of_memory(error):
                    raise
                self._halve(str(error).partition("\n")[0] or "an allocation failed")

    def in_rounds(self, work: Callable[[Any, LaunchPlan], Any], items: Any) -> Iterator[Any]:
        """The results of `work(some items, plan)`, on the host. All rounds have one shape."""
        items = jax.device_get(items)
        done = 0
        count = len(jax.tree.leaves(items)[0])

        def next_round(plan: LaunchPlan) -> Any:
            places = np.minimum(np.arange(done, done + plan.round_size), count - 1)
            results = jax.device_get(work(jax.tree.map(lambda leaf: leaf[places], items), plan))
            return jax.tree.map(lambda leaf: leaf[: count - done], results)

        while done < count:
            yield self.run(next_round)
            done += self.plan.round_size

    def _check(self, program: Executable) -> None:
        plan = self.plan
        limit = memory.device_memory()
        if program.batches_lapack and plan.devices == jax.local_device_count() > 1:
            # The user's code can hold one. See `numerics.factorising` for why it needs a spare thread.
            raise _TooWideError(plan._replace(devices=plan.devices - 1))
        sharing = plan.devices if memory.shares_host_memory() else 1
        needed = sharing * program.scratch
        room = _MEMORY_SHARE * limit
        if needed <= room or not self.sizes_itself:
            return
        if plan.chunk_size > 1:
            fitting = int(_MARGIN * plan.chunk_size * room / needed)
            raise _TooWideError(plan._replace(chunk_size=max(1, fitting)))
        if sharing > 1:
            raise _TooWideError(plan._replace(devices=plan.devices // 2))
        if needed > limit:
            raise MemoryError(f"it needs {needed / memory.GIB:,.1f} GiB of the {limit / memory.GIB:,.1f}")

    def _halve(self, cause: str) -> None:
        devices, chunk_size = self.plan
        if chunk_size > 1:
            self.plan = LaunchPlan(devices, chunk_size // 2)
        elif devices > 1 and memory.shares_host_memory():
            self.plan = LaunchPlan(devices // 2, 1)
        else:
            raise MemoryError(
                f"not even one game fits in the device's memory ({cause}); "
                "use float32, a shorter horizon, a lookahead or fewer gradients, or free the device"
            ) from None
        warnings.warn(f"out of memory; trying {self.plan.chunk_size:,} games at a time", stacklevel=4)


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
