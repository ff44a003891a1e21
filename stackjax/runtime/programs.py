"""Compiled programs. One is reused only for the very same function, static values and types."""

import collections
import contextvars
import dataclasses
import functools
import re
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from stackjax.numerics.arrays import is_traced
from stackjax.runtime import native
from stackjax.runtime.effort import Job, compile_with, options_for
from stackjax.runtime.identity import is_ours, static_key
from stackjax.runtime.interrupts import finished
from stackjax.runtime.progress import announced

# Each kernel holds about three of the 65,530 memory maps that Linux allows a process.
MOST_KERNELS = 5000
# The settings that change what stackjax's own functions trace to.
_SETTINGS = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision")
_BATCHED_LAPACK = re.compile(r'custom_call_target="lapack_\w+", operand_layout_constraints=\{\w+\[\d+,\d+,')


class Executable:
    """A compiled program, with what a launcher or a keeper asks about it."""

    def __init__(self, compiled: jax.stages.Compiled) -> None:
        text = compiled.as_text() or ""
        plan = compiled.memory_analysis()
        self.kernels = 1 + text.count(" fusion(")
        self.scratch = plan.temp_size_in_bytes if plan else 0
        self.batches_lapack = bool(_BATCHED_LAPACK.search(text))
        self.compiled = compiled

    def __call__(self, *arguments: Any) -> Any:
        with jax.disable_jit(False):
            return finished(self.compiled(*jax.tree.leaves(arguments)))


# Sees each program before it runs, and may raise.
program_inspector = contextvars.ContextVar[Callable[[Executable], None] | None]("inspector", default=None)


class _LruCache:
    """Programs by key, of which the longest unused are dropped. Threads that ask at once compile once."""

    def __init__(self) -> None:
        self.programs = collections.OrderedDict[Hashable, Executable]()
        self._arranging = threading.Lock()
        self._compiling = threading.RLock()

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


_program_cache = _LruCache()


def _place(leaf: Any) -> Any:
    """An array's sharding, or None if it may be on any device or there is only one."""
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


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Like `jax.jit`, with arrays as positional arguments and static choices as keywords.

    Under a transformation it is just the function. Otherwise it is compiled as hard as its `job` deserves,
    which is told from the same arguments.

    What is compiled from stackjax's code alone is kept for the process. What holds any other code is kept
    only by a `Program` that was made for one call of the user's, and goes with it.
    """

    function: Callable[..., Any]
    job: Callable[..., Job] = lambda *_, **__: Job()
    bound_values: Mapping[str, Any] | None = None  # static values that `bound` has fixed
    own_cache: _LruCache = dataclasses.field(default_factory=_LruCache)

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        return (self.run if is_concrete(arguments) else self.function)(*arguments, **static)

    def run(self, *arguments: Any, **static: Any) -> Any:
        """Run the program on arguments that are known to be concrete."""
        return self.ready(*arguments, **static)(*arguments)

    def bound(self, **static: Any) -> Callable[..., Any]:
        """`run` with these static values, for one call of the user's.

        If the user's code is among them, it is traced afresh, since what it closes over may have changed.
        """
        return Program(self.function, self.job, bound_values=static).run

    def open(self, *arguments: Any, **static: Any) -> Any:
        """A call whose static values may hold the user's code, which may even close over tracers."""
        if not is_concrete(arguments) or static_key(static) is not None:
            return self(*arguments, **static)
        job = self.job(*arguments, **static)
        return replayed(functools.partial(self.function, **static), *arguments, job=job)(*arguments)

    def ready(self, *arguments: Any, **static: Any) -> Executable:
        leaves, structure = jax.tree.flatten(arguments)
        all_static = {**(self.bound_values or {}), **static}
        options = options_for(self.job(*arguments, **all_static))
        types = tuple(map(_type, leaves))
        has_kernel = native.why_unavailable() is None
        settings = (*(getattr(jax.config, name) for name in _SETTINGS), has_kernel)
        mesh = jax.sharding.get_abstract_mesh()
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        code_key = static_key((self.function, all_static, structure))

        def make() -> Executable:
            def flat(*leaves: Any) -> Any:  # a new function, of which JAX remembers nothing
                return self.function(*jax.tree.unflatten(structure, leaves), **all_static)

            flat.__name__ = self.function.__name__
            shapes = [jax.ShapeDtypeStruct(s, d, weak_type=w, sharding=at) for s, d, w, at in types]

            with announced(), jax.disable_jit(False):
                return Executable(compile_with(options, jax.jit(flat).lower(*shapes)))

        setting_key = (types, settings, mesh, device, tuple(options.items()))
        if code_key is not None:
            found = _program_cache.get((code_key, setting_key), make)
        elif self.bound_values is not None or not is_ours(self.function):
            found = self.own_cache.get((tuple(static.items()), structure, setting_key), make)
        else:  # this `Program` lasts, and equality could hand it the code of an earlier call
            found = make()
        if check := program_inspector.get():
            check(found)
        return found


def replayed(function: Callable[..., Any], *arguments: Any, job: Job | None = None) -> Callable[..., Any]:
    """`function` for arguments like these, traced now and then run an operation at a time.

    It suits a function of the user's that calls solvers, each of which is then a program that is kept.
    With a `job` it is compiled whole instead, unless it closes over a tracer.
    """
    with announced():
        trace, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    run = jaxpr_as_fun(trace)
    structure = jax.tree.structure(results)
    if job is not None and not is_traced(trace.consts):
        run = Program(lambda *leaves, whole=run: whole(*leaves), lambda *_: job).run
    return lambda *given: jax.tree.unflatten(structure, run(*jax.tree.leaves(given)))
