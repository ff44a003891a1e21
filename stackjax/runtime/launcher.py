"""One function of many games as one program: over all local devices, in chunks that fit their memory."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from stackjax.model.game import Game
from stackjax.model.limits import GIB, device_memory
from stackjax.numerics.arrays import is_traced, whole_number
from stackjax.runtime.strategy import cpu_chunk
from stackjax.solvers.options import Route, working_bytes

_MEMORY_SHARE = 0.5  # for scratch; the rest is left to the inputs, the results and the caller
_WIDEST_CHUNK = 8192


class Schedule(NamedTuple):
    devices: int
    chunk_size: int  # games that one device has in hand at a time

    def evened(self, count: int) -> "Schedule":
        """No wider, and with as little padding as `count` games allow."""
        chunks = -(-count // (self.devices * self.chunk_size))
        return self._replace(chunk_size=-(-count // (self.devices * chunks)))


def first_schedule(game: Game, route: Route, count: int, chunk_size: int | None = None) -> Schedule:
    """A start for `fit`, from the shapes of one game."""
    devices, on_cpu = min(jax.local_device_count(), count), jax.default_backend() == "cpu"
    fitting = int(min(_WIDEST_CHUNK, max(1, _MEMORY_SHARE * device_memory() / working_bytes(game, route))))
    if on_cpu:
        devices = min(devices, fitting)
    if chunk_size is None:
        chunk_size = min(cpu_chunk(game), fitting // devices) if on_cpu else fitting
    return Schedule(devices, whole_number("chunk_size", chunk_size))


def fit(lower: Callable[[Schedule], jax.stages.Lowered], schedule: Schedule) -> Schedule:
    """Narrow the schedule until the compiler's plan for the program fits in memory."""
    while True:
        plan = lower(schedule).compile().memory_analysis()
        sharing = schedule.devices if jax.default_backend() == "cpu" else 1  # CPU devices have one memory
        needed = sharing * plan.temp_size_in_bytes if plan else 0
        if needed <= (room := _MEMORY_SHARE * device_memory()):
            return schedule
        if schedule.chunk_size > 1:
            schedule = schedule._replace(chunk_size=max(1, int(0.9 * schedule.chunk_size * room / needed)))
        elif sharing > 1:
            schedule = schedule._replace(devices=schedule.devices // 2)
        elif needed > device_memory():
            raise _no_room(f"it needs {needed / GIB:,.1f} GiB of the {device_memory() / GIB:,.1f}")
        else:
            return schedule


def run_narrowing(run: Callable[[Schedule], Any], schedule: Schedule) -> tuple[Any, Schedule]:
    """The result of `run`, and the schedule that gave it: a narrower one, if the memory ran out."""
    while True:
        try:
            return jax.block_until_ready(run(schedule)), schedule
        except (RuntimeError, MemoryError) as error:
            words = str(error).lower().replace("_", " ")
            exhausted = "resource exhausted" in words or "out of memory" in words
            if not (exhausted or isinstance(error, MemoryError)):
                raise
            if schedule.chunk_size == 1:
                raise _no_room(str(error).partition("\n")[0]) from None
        schedule = schedule._replace(chunk_size=schedule.chunk_size // 2)
        warnings.warn(f"out of memory; trying {schedule.chunk_size:,} games at a time", stacklevel=3)


def _no_room(cause: str) -> MemoryError:
    return MemoryError(
        f"not even one game fits in the device's memory ({cause}); "
        "use float32, a shorter horizon or fewer gradients, or free the device"
    )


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


def map_games(function: Callable[[Any, Any], Any], batch: Any, shared: Any, schedule: Schedule) -> Any:
    """`function(item, shared)` for each item of `batch`, as one program. `shared` is never copied."""
    mesh = _mesh_for((batch, shared), schedule.devices)
    count, devices = len(jax.tree.leaves(batch)[0]), 1 if mesh is None else mesh.size
    width = Schedule(devices, schedule.chunk_size).evened(count).chunk_size

    def on_one_device(batch: Any, shared: Any) -> Any:
        return lax.map(lambda item: function(item, shared), batch, batch_size=width if width > 1 else None)

    def on_all(batch: Any, shared: Any) -> Any:
        if padding := -count % (devices * width):
            batch = jax.tree.map(
                lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, 0)]), batch
            )
        run = on_one_device
        if mesh is not None:
            split = PartitionSpec(mesh.axis_names)
            named = mesh if isinstance(mesh, Mesh) or jax.sharding.get_abstract_mesh().empty else None
            # The default check of varying axes rejects loops whose length differs between games.
            run = jax.shard_map(
                run, mesh=named, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
            )
        return jax.tree.map(lambda leaf: leaf[:count], run(batch, shared))

    if mesh is not None and mesh.explicit_axes:  # whose types would forbid padding
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(on_all, out_sharding=PartitionSpec())(batch, shared)
    return on_all(batch, shared)


def _mesh_for(tree: Any, devices: int) -> Any:
    """The caller's own mesh if this is part of a program on one, or else a mesh of the local devices."""
    meshes = [
        jax.sharding.get_abstract_mesh(),
        *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)),
    ]
    for mesh in meshes:
        if not mesh.empty:
            return None if mesh.manual_axes else mesh
    return Mesh(np.array(jax.local_devices()[:devices]), ("games",)) if devices > 1 else None
