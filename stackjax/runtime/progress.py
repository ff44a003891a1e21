"""Telling a person what the wait is: compiling first, and then a progress bar."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_PATIENCE = 2.0  # seconds of silence that need no word
_SAME_WAIT = 1.0  # compilations no further apart than this feel like one
_MOMENT = 0.3  # a call that returns sooner is no part of a wait, or a long loop of calls would count as one
_NOTICE = "compiling..."


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _Wait(threading.local):
    began = ended = float("-inf")
    depth = 0


_wait = _Wait()


@contextlib.contextmanager
def announced() -> Iterator[None]:
    """Show "compiling" once the wait is long, and wipe it afterwards."""
    if _wait.depth or not is_watched():
        yield
        return
    if (now := time.monotonic()) - _wait.ended > _SAME_WAIT:
        _wait.began = now
    shown = threading.Event()

    def show() -> None:
        print(f"\r{_NOTICE}", end="", file=sys.stderr, flush=True)
        shown.set()

    timer = threading.Timer(max(_MOMENT, _wait.began + _PATIENCE - now), show)
    timer.start()
    _wait.depth += 1
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        _wait.depth = 0
        if (end := time.monotonic()) - now > _MOMENT:
            _wait.ended = end
        if shown.is_set():
            print(f"\r{' ' * len(_NOTICE)}\r", end="", file=sys.stderr, flush=True)


def progress_bar(progress: bool | None, **options: Any) -> Any:
    """A bar that first shows when there is progress, and so after any compiling."""
    from tqdm import tqdm  # a plain solve never needs it

    return tqdm(disable=not (is_watched() if progress is None else progress), delay=1e-9, **options)
