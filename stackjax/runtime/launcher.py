"""Launching a batch: size it, place it on the local devices, run it, and narrow it if memory is short."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from stackjax.numerics.inputs import whole_number
from stackjax.runtime import memory
from stackjax.runtime.compiling import compiling, run_program
from stackjax.runtime.meshes import outside_mesh

_MEMORY_SHARE = 0.5  # for scratch; the rest is left to the inputs, the results and the caller
_MARGIN = 0.9  # scratch is not quite in proportion to a chunk's width
_LAPACK = ("cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "svd", "triangular_solve")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LaunchPlan:
    devices: int
    chunk_size: int  # items that one device has in hand at a time

    @property
    def round_size(self) -> int:
        return self.devices * self.chunk_size

    def evened(self, count: int) -> "LaunchPlan":
        """A plan that is no wider, with as little padding as `count` items allow."""
        rounds = -(-count // self.round_size)
        return LaunchPlan(self.devices, -(-count // (self.devices * rounds)))


def first_plan(widest: int, item_bytes: int, count: int, chunk_size: int | None = None) -> LaunchPlan:
    """A start for a `Launcher`, from a rough figure for the memory that one item takes."""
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
    _checked: dict[tuple[Any, LaunchPlan], int] = dataclasses.field(default_factory=dict)  # and their scratch

    def run(self, work: Callable[[LaunchPlan], Any]) -> Any:
        """`work(plan)`, which runs its large programs by `call`."""
        while True:
            try:
                with outside_mesh():
                    return work(self.plan)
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

    def for_all(self, work: Callable[[PyTree, LaunchPlan], PyTree], items: PyTree, chunks: int) -> PyTree:
        """The results of `work(some items, plan)` for all the items, joined on the device.

        Each call gives a device at most `chunks` chunks, so that Ctrl-C leaves no more than those to run.
        """
        count = len(jax.tree.leaves(items)[0])
        joined = None
        done = 0

        def next_round(plan: LaunchPlan) -> tuple[int, int, PyTree]:
            calls = -(-count // (chunks * plan.round_size))
            size = min(count, plan.devices * -(-count // (calls * plan.devices)))
            first = min(done, count - size)  # the last round overlaps, so that all have one shape
            some = items if size == count else _rows(items, jax.device_put(np.int32(first)), size)
            return first, size, work(some, plan)

        while done < count:
            first, size, results = self.run(next_round)
            if size == count:
                return results
            with outside_mesh():
                results, place = jax.device_put((results, np.int32(first)), jax.local_devices()[0])
                joined = _with_rows(_room_for(results, count) if joined is None else joined, results, place)
            done = first + size
        return joined

    def call(self, program: Any, *arguments: PyTree, **static: Hashable) -> PyTree:
        """Run a jitted function, if it fits under the present plan."""
        self.check(program, *arguments, **static)
        return run_program(program, *arguments, **static)

    def check(self, program: Any, *arguments: PyTree, **static: Hashable) -> None:
        """Compile a jitted function, and narrow the plan if it would not fit. `jit` keeps the program."""
        plan = self.plan
        if (program, plan) in self._checked:
            return
        with compiling(), jax.disable_jit(False):
            traced = program.trace(*arguments, **static)
            is_every_device = memory.shares_host_memory() and plan.devices == jax.local_device_count() > 1
            if is_every_device and _batches_lapack(traced.jaxpr.jaxpr):
                raise _TooWideError(LaunchPlan(plan.devices - 1, plan.chunk_size))
            needs = traced.lower().compile().memory_analysis()
        scratch = needs.temp_size_in_bytes if needs else 0
        self._check_scratch(scratch)
        self._checked[program, plan] = scratch

    def scratch_bytes(self, program: Any) -> int:
        """What a program that has run under the present plan takes on each device."""
        return self._checked[program, self.plan]

    def _check_scratch(self, scratch: int) -> None:
        plan = self.plan
        limit = memory.device_memory()
        sharing = plan.devices if memory.shares_host_memory() else 1
        needed = sharing * scratch
        room = _MEMORY_SHARE * limit
        if needed <= room or not self.sizes_itself:
            return
        if plan.chunk_size > 1:
            fitting = int(_MARGIN * plan.chunk_size * room / needed)
            raise _TooWideError(LaunchPlan(plan.devices, max(1, fitting)))
        if sharing > 1:
            raise _TooWideError(LaunchPlan(plan.devices // 2, 1))
        if needed > limit:
            raise MemoryError(f"it needs {needed / memory.GIB:,.1f} GiB of the {limit / memory.GIB:,.1f}")

    def _halve(self, cause: str) -> None:
        devices, chunk_size = self.plan.devices, self.plan.chunk_size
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


def _batches_lapack(jaxpr: Any) -> bool:
    """A user's code can. See `numerics/factorisations.py` for why that needs a spare thread."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in _LAPACK and equation.invars[0].aval.ndim > 2:
            return True
        inner = (getattr(each, "jaxpr", each) for each in jax.tree.leaves(list(equation.params.values())))
        if any(_batches_lapack(each) for each in inner if hasattr(each, "eqns")):
            return True
    return False


@functools.partial(jax.jit, static_argnames="size")
def _rows(batch: PyTree, first: Any, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, size), batch)


@functools.partial(jax.jit, static_argnames="count", keep_unused=True)
def _room_for(batch: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), batch)


@functools.partial(jax.jit, donate_argnames="batch")
def _with_rows(batch: PyTree, rows: PyTree, first: Any) -> PyTree:
    return jax.tree.map(lambda leaf, new: lax.dynamic_update_slice_in_dim(leaf, new, first, 0), batch, rows)
