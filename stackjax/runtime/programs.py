"""Compiled programs: each compiled once, and only as hard as its work deserves."""

import contextlib
import contextvars
import dataclasses
import functools
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from stackjax.numerics.arrays import is_traced
from stackjax.runtime import cache
from stackjax.runtime.effort import asked_effort, compile_with, effort_for
from stackjax.runtime.waiting import announced

_MOST_KEPT = 256  # programs, of which the longest unused is dropped
# Quick code is replaced once it has run for about as long as optimising takes: so long for each kernel.
_OPTIMISING_SECONDS, _LEAST_SECONDS = 0.015, 0.5
# The settings that change what stackjax's own functions trace to, or where they run.
_SETTINGS = ("jax_enable_x64", "jax_default_device")

_inspector = contextvars.ContextVar[Callable[[int], None] | None]("inspector", default=None)


@contextlib.contextmanager
def inspecting(check: Callable[[int], None]) -> Iterator[None]:
    """Show `check` the bytes of scratch that each program needs, before it runs."""
    token = _inspector.set(check)
    try:
        yield
    finally:
        _inspector.reset(token)


@dataclasses.dataclass
class Executable:
    """One traced function, compiled with whichever efforts it has needed."""

    lower: Callable[[], jax.stages.Lowered]
    compiled: dict[str, jax.stages.Compiled] = dataclasses.field(default_factory=dict)
    seconds_run_quick: float = 0.0

    def __call__(self, seconds: float, *arguments: Any) -> Any:
        effort = self.ready(seconds)
        if effort == "optimised":
            return self.compiled[effort](*arguments)
        start = time.perf_counter()
        results = jax.block_until_ready(self.compiled[effort](*arguments))
        self.seconds_run_quick += time.perf_counter() - start
        return results

    def ready(self, seconds: float) -> str:
        """Compile for a job of this length, unless that is done, and say with which effort."""
        effort = "optimised" if asked_effort() == "auto" and self._has_paid() else effort_for(seconds)
        if effort not in self.compiled:
            with announced():
                self.compiled[effort] = compile_with(effort, self._lowered)
        if (check := _inspector.get()) and (plan := self.compiled[effort].memory_analysis()):
            check(plan.temp_size_in_bytes)
        return effort

    def _has_paid(self) -> bool:
        spent = self.seconds_run_quick
        return "optimised" in self.compiled or (
            spent > _LEAST_SECONDS and spent > _OPTIMISING_SECONDS * self._kernels
        )

    @functools.cached_property
    def _lowered(self) -> jax.stages.Lowered:
        return self.lower()

    @functools.cached_property
    def _kernels(self) -> int:
        return (self.compiled["quick"].as_text() or "").count(" fusion(")


_kept: dict[Hashable, Executable] = {}


def executable(key: Hashable, lower: Callable[[], jax.stages.Lowered]) -> Executable:
    """The one that is kept under `key`, or else a new one."""
    _kept[key] = found = _kept.pop(key, None) or Executable(lower)
    if len(_kept) > _MOST_KEPT:
        _kept.pop(next(iter(_kept)), None)
    return found


def signature(leaves: list[Any]) -> tuple[Hashable, ...]:
    """All that compiling depends on, besides the function."""
    types = tuple((_type(leaf), _place(leaf)) for leaf in leaves)
    return types, jax.sharding.get_abstract_mesh(), *(getattr(jax.config, name) for name in _SETTINGS)


def _type(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


def _place(leaf: Any) -> Any:
    """None if it may be anywhere, or if there is only one place to be."""
    if not getattr(leaf, "committed", False):
        return None
    alone = isinstance(leaf.sharding, jax.sharding.SingleDeviceSharding) and jax.local_device_count() == 1
    return None if alone and leaf.devices() == {*jax.local_devices()} else leaf.sharding


def placeholders(leaves: list[Any]) -> list[jax.ShapeDtypeStruct]:
    """Stand-ins to lower with, so that a kept program keeps no data alive."""
    return [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=_place(leaf), weak_type=aval.weak_type)
        for leaf, aval in zip(leaves, map(_type, leaves), strict=True)
    ]


def is_concrete(arguments: Any) -> bool:
    """Whether a call would run now. Inside `jit` it would not, even on constants."""
    return not is_traced(arguments) and not is_traced(jax.device_put(np.int32(0)))


@dataclasses.dataclass(frozen=True)
class Program:
    """Like `jax.jit`, with arrays as positional arguments and static choices as keywords.

    Under a transformation it is just the function. Otherwise it is an `Executable`, whose effort fits
    `seconds`: a rough time for the optimised program, from the same arguments. With a cache on disk, a
    `storable` program is not even traced again, so its static choices must say all in their `repr`.
    """

    function: Callable[..., Any]
    seconds: Callable[..., float] = lambda *_, **__: 0.0
    storable: bool = True

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        return (self.run if is_concrete(arguments) else self.function)(*arguments, **static)

    def run(self, *arguments: Any, **static: Any) -> Any:
        """For arguments that are known to be concrete."""
        leaves, structure = jax.tree.flatten(arguments)
        key = (self.function, tuple(static.items()), structure, signature(leaves))
        stand_ins = [] if key in _kept else placeholders(leaves)
        lower = functools.partial(self._lower, static, structure, stand_ins)
        with jax.disable_jit(False):
            return executable(key, lower)(self.seconds(*arguments, **static), *leaves)

    def _lower(self, static: dict[str, Any], structure: Any, leaves: list[Any]) -> jax.stages.Lowered:
        def flat(*leaves: Any) -> Any:
            return self.function(*jax.tree.unflatten(structure, leaves), **static)

        flat.__name__ = self.function.__name__
        if self.storable and jax.local_device_count() == 1 and jax.sharding.get_abstract_mesh().empty:
            return cache.lowered(flat, leaves, (self.function.__module__, static, structure))
        return jax.jit(flat).lower(*leaves)
