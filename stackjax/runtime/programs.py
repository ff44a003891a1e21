"""Compiled programs. As under `jit`, one is reused only for the same function, static values and types."""

import collections
import contextvars
import dataclasses
import functools
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from stackjax.numerics.arrays import is_traced
from stackjax.runtime import cache
from stackjax.runtime.effort import Job, compile_with, options_for
from stackjax.runtime.progress import announced

# Each kernel holds about three of the 65,530 memory maps that Linux allows a process.
MOST_KERNELS = 5000
# The settings that change what stackjax's own functions trace to.
_SETTINGS = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision")
_BATCHED_LAPACK = re.compile(r'custom_call_target="lapack_\w+", operand_layout_constraints=\{\w+\[\d+,\d+,')


class Executable:
    """A compiled program, with what a launcher or a keeper asks about it."""

    def __init__(self, compiled: jax.stages.Compiled) -> None:
        text, plan = compiled.as_text() or "", compiled.memory_analysis()
        self.compiled, self.kernels = compiled, 1 + text.count(" fusion(")
        self.scratch = plan.temp_size_in_bytes if plan else 0
        self.batches_lapack = bool(_BATCHED_LAPACK.search(text))

    def __call__(self, *arguments: Any) -> Any:
        with jax.disable_jit(False):
            return self.compiled(*jax.tree.leaves(arguments))


# Sees each program before it runs, and may raise.
inspector = contextvars.ContextVar[Callable[[Executable], None] | None]("inspector", default=None)


class _Shelf:
    """Programs by key, of which the longest unused are dropped. Threads that ask at once compile once."""

    def __init__(self) -> None:
        self.programs = collections.OrderedDict[Hashable, Executable]()
        self._arranging, self._compiling = threading.Lock(), threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Executable]) -> Executable:
        if found := self._find(key):
            return found
        with self._compiling:
            found = self._find(key) or make()
            with self._arranging:
                self.programs[key] = found
                while sum(each.kernels for each in self.programs.values()) > max(MOST_KERNELS, found.kernels):
                    self.programs.popitem(last=False)
        return found

    def _find(self, key: Hashable) -> Executable | None:
        with self._arranging:
            if key in self.programs:
                self.programs.move_to_end(key)
            return self.programs.get(key)


_kept = _Shelf()


def _place(leaf: Any) -> Any:
    """None if it may be anywhere, or if there is only one place to be."""
    if not isinstance(leaf, jax.Array) or not leaf.committed:
        return None
    alone = not isinstance(leaf.sharding, jax.sharding.NamedSharding) and jax.local_device_count() == 1
    return None if alone and leaf.devices() == {*jax.local_devices()} else leaf.sharding


def _type(leaf: Any) -> tuple[Any, ...]:
    aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type, _place(leaf)


def is_concrete(arguments: Any) -> bool:
    """Whether a call would run now. Inside `jit` it would not, even on constants."""
    return not is_traced(arguments) and not is_traced(jax.device_put(np.int32(0)))


@dataclasses.dataclass(frozen=True)
class Program:
    """Like `jax.jit`, with arrays as positional arguments and static choices as keywords.

    Under a transformation it is just the function. Otherwise it is compiled as hard as its `job` deserves,
    which is told from the same arguments.
    """

    function: Callable[..., Any]
    job: Callable[..., Job] = lambda *_, **__: Job()
    shelf: _Shelf = _kept

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        return (self.run if is_concrete(arguments) else self.function)(*arguments, **static)

    def run(self, *arguments: Any, **static: Any) -> Any:
        """For arguments that are known to be concrete."""
        return self.ready(*arguments, **static)(*arguments)

    def bound(self, **static: Any) -> Callable[..., Any]:
        """`run` with these static values, for one call of the user's.

        If the user's code is among them, it is traced afresh, since what it closes over may have changed.
        """
        if cache.describe((self.function, static)) is not None:
            return functools.partial(self.run, **static)
        function, job = functools.partial(self.function, **static), functools.partial(self.job, **static)
        return Program(function, job, _Shelf()).run

    def open(self, *arguments: Any, **static: Any) -> Any:
        """A call whose static values may hold the user's code, which may even close over tracers."""
        if not is_concrete(arguments) or cache.describe(static) is not None:
            return self(*arguments, **static)
        job = self.job(*arguments, **static)
        return replayed(functools.partial(self.function, **static), *arguments, job=job)(*arguments)

    def ready(self, *arguments: Any, **static: Any) -> Executable:
        leaves, structure = jax.tree.flatten(arguments)
        options, types = options_for(self.job(*arguments, **static)), tuple(map(_type, leaves))
        settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
        traced = (self.function, tuple(static.items()), structure, types, settings)
        mesh, device = jax.sharding.get_abstract_mesh(), jax.config.jax_default_device  # type: ignore[attr-defined]

        def make() -> Executable:
            def flat(*leaves: Any) -> Any:  # a new function, of which JAX remembers nothing
                return self.function(*jax.tree.unflatten(structure, leaves), **static)

            flat.__name__ = getattr(self.function, "func", self.function).__name__
            shapes = [jax.ShapeDtypeStruct(s, d, weak_type=w, sharding=at) for s, d, w, at in types]
            portable = jax.local_device_count() == 1 and mesh.empty and not any(at for *_, at in types)
            with announced(), jax.disable_jit(False):
                return Executable(compile_with(options, cache.lowered(flat, shapes, portable and traced)))

        found = self.shelf.get((traced, mesh, device, tuple(options.items())), make)
        if check := inspector.get():
            check(found)
        return found


def replayed(function: Callable[..., Any], *arguments: Any, job: Job | None = None) -> Callable[..., Any]:
    """`function` for arguments like these, traced now and then run an operation at a time.

    It suits a function of the user's that calls solvers, each of which is then a program that is kept.
    With a `job` it is compiled whole instead, unless it closes over a tracer.
    """
    with announced():
        trace, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    run, structure = jaxpr_as_fun(trace), jax.tree.structure(results)
    if job is not None and not is_traced(trace.consts):
        run = Program(lambda *leaves, whole=run: whole(*leaves), lambda *_: job, _Shelf()).run
    return lambda *given: jax.tree.unflatten(structure, run(*jax.tree.leaves(given)))
