"""Two calls of a program at once, so that the serial parts of one leave no core of a CPU idle."""

import collections
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
from jaxtyping import PyTree

from stackjax.runtime import native
from stackjax.runtime.compiling import PATIENCE

_AT_ONCE = 2


def overlapped(program: Any, batches: Iterable[PyTree], *shared: PyTree) -> Iterator[tuple[PyTree, PyTree]]:
    """Each batch in turn, with the jitted `program(batch, *shared)` on the host. All have one shape.

    XLA runs one thread's calls one after another, so each call gets a thread. The program must hold no code
    of the user's, which need not expect that.
    """
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    running = collections.deque[Future]()
    threads = ThreadPoolExecutor(_AT_ONCE)
    compiled = None

    def run(compiled: Any, batch: PyTree) -> tuple[PyTree, PyTree]:
        with jax.enable_x64(x64):
            return batch, jax.device_get(compiled(batch, *shared))

    def oldest() -> tuple[PyTree, PyTree]:
        wait([running[0]])  # before it leaves the queue, where Ctrl-C must find it
        return running.popleft().result()

    try:
        for batch in batches:
            if compiled is None:  # here, since a new thread has none of the caller's settings of JAX
                with jax.disable_jit(False):
                    compiled = program.lower(batch, *shared).compile()
            running.append(threads.submit(run, compiled, batch))
            if len(running) > _AT_ONCE:
                yield oldest()
        while running:
            yield oldest()
    except KeyboardInterrupt:
        threads.shutdown(wait=False, cancel_futures=True)
        with native.interrupting():
            wait([call for call in running if call.running()], PATIENCE)
        raise
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
