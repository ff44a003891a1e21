"""Ctrl-C. It ends Python's wait for a program, but XLA would run that to its end before any other."""

import contextlib
import time

import jax

from stackjax.numerics.arrays import Tree
from stackjax.runtime import native

_PATIENCE = 1.0  # seconds for the kernel to notice; nothing can stop a program that does not call it


def finished(results: Tree) -> Tree:
    """Wait for a program's results. Ctrl-C also stops its calls of the fused kernel."""
    try:
        return jax.block_until_ready(results)
    except KeyboardInterrupt:
        deadline = time.monotonic() + _PATIENCE
        with native.interrupting(), contextlib.suppress(jax.errors.JaxRuntimeError):
            while not jax.tree.leaves(results)[0].is_ready() and time.monotonic() < deadline:
                time.sleep(0.01)
        raise
