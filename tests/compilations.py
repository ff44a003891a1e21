"""Counting what XLA compiles, or fetches from its cache."""

import contextlib
from pathlib import Path

import jax


@contextlib.contextmanager
def compilations():
    """The names of the programs, as they are compiled."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def memory_maps():
    """How many this process holds; 0 where the system does not say."""
    path = Path("/proc/self/maps")
    return path.read_bytes().count(b"\n") if path.exists() else 0
