"""`jax.jit` for functions that may hold a user's code, and running what it compiles."""

import contextlib
import functools
import gc
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from stackjax.numerics.arrays import Tree
from stackjax.numerics.inputs import is_traced
from stackjax.runtime import native
from stackjax.runtime.progress import announced

PATIENCE = 1.0  # seconds for the kernel to notice Ctrl-C; nothing can stop a program that does not call it
_QUICKEST_COMPILE = 0.02  # seconds; a call that returned sooner has added no program
_MOST_MAPS = 45_000  # of the 65,530 memory maps that Linux allows a process


def jit_with(function: Callable[..., Any], **static: Any) -> Any:
    """`jax.jit` of `function` with these keyword arguments fixed.

    A user's function is never a key of a cache, since what it closes over may have changed. It gets a new
    `jit`, which the caller keeps for one call of the user's. Only a name, None, or a value of ours that
    `is_built_in` shares its programs with later calls.
    """
    is_shared = all(
        type(value) in (str, int, bool, type(None))
        or (not callable(value) and getattr(value, "is_built_in", False))
        for value in static.values()
    )
    return (_shared_jit if is_shared else _new_jit)(function, **static)


def _new_jit(function: Callable[..., Any], **static: Hashable) -> Any:
    def program(*arguments: PyTree) -> PyTree:
        return function(*arguments, **static)

    program.__name__ = function.__name__
    return jax.jit(program)


_shared_jit = functools.lru_cache(256)(_new_jit)


def run_program(program: Callable[..., Tree], *arguments: PyTree, **static: Hashable) -> Tree:
    """Call a jitted function, and wait for its results. It says when it compiles, and Ctrl-C stops it."""
    with compiling():
        results = program(*arguments, **static)
    try:
        return jax.block_until_ready(results)
    except KeyboardInterrupt:  # which ends only the wait: XLA would run the program to its end
        deadline = time.monotonic() + PATIENCE
        with native.interrupting(), contextlib.suppress(jax.errors.JaxRuntimeError):
            while not jax.tree.leaves(results)[0].is_ready() and time.monotonic() < deadline:
                time.sleep(0.01)
        raise


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """For a block that may compile. Each program holds memory maps, and XLA crashes when they run out."""
    start = time.monotonic()
    with announced():
        yield
    if time.monotonic() - start > _QUICKEST_COMPILE and _count_memory_maps() > _MOST_MAPS:
        jax.clear_caches()
        gc.collect()


def _count_memory_maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # not Linux
        return 0


def is_concrete(arguments: PyTree) -> bool:
    """Whether a call would run now. Inside `jit` it would not, even on constants."""
    return not is_traced(arguments) and not is_traced(jax.device_put(np.int32(0)))
