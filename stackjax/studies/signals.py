"""Ending promptly on SIGTERM, which is how a scheduler asks a job to stop."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator

TERMINATED = 128 + signal.SIGTERM
_GRACE = 0.5  # seconds for a cluster's other processes to get their own signal, before they see this one die


@contextlib.contextmanager
def ending_on_sigterm(farewell: str) -> Iterator[None]:
    """On SIGTERM, say `farewell` and exit with 143. A handler that the caller has set is left alone.

    Python runs handlers only between XLA's calls, which can last minutes, so a thread keeps watch.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    ear, mouth = socket.socketpair()
    mouth.setblocking(False)

    def say_farewell() -> None:
        with contextlib.suppress(OSError, ValueError):
            print(f"\n{farewell}", file=sys.stderr, flush=True)

    def watch() -> None:
        while heard := ear.recv(64):
            if signal.SIGTERM in heard:
                # In a thread of its own, since standard error's reader may have gone, or stopped reading.
                threading.Thread(target=say_farewell, daemon=True).start()
                time.sleep(_GRACE)
                os._exit(TERMINATED)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    before = signal.set_wakeup_fd(mouth.fileno())
    signal.signal(signal.SIGTERM, lambda *_: watcher.join())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.set_wakeup_fd(before)
        mouth.close()
        watcher.join()
        ear.close()
