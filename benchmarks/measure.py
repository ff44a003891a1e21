"""Timing, memory and the rows that every section reports."""

import contextlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
Row = dict[str, Any]
Caller = Callable[..., Any]


def ratio(
    name: str, value: float, *, at_least: float | None = None, at_most: float | None = None, unit: str = "x"
) -> Row:
    """A headline figure, with the target that it is held to."""
    row: Row = {"name": name, "value": value, "unit": unit}
    if at_least is not None:
        row |= {"target": f">= {at_least:g}", "met": bool(value >= at_least)}
    if at_most is not None:
        row |= {"target": f"<= {at_most:g}", "met": bool(value <= at_most)}
    return row


def timing(name: str, seconds: float, **details: Any) -> Row:
    return {"name": name, "value": seconds * 1e3, "unit": "ms", **details}


def unlisted(row: Row) -> Row:
    """A figure that guards against a slowdown, and stays out of the manual."""
    return row | {"unlisted": True}


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def interleaved(runs: dict[Any, Callable[[], Any]], repeats: int) -> dict[Any, float]:
    """Median times, taking the runs in turn so that a drift in the machine's speed hits all alike."""
    rounds = [{name: seconds(run) for name, run in runs.items()} for _ in range(repeats)]
    return {name: statistics.median(times[name] for times in rounds) for name in runs}


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], Any], float]:
    """A call that runs the compiled function to its end, and the seconds that tracing and compiling took."""
    import jax

    start = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return lambda: jax.block_until_ready(executable(*arguments)), time.perf_counter() - start


def require(condition: Any, what: str) -> None:
    if not condition:
        raise SystemExit(f"benchmark void: {what}")


def peak_gib() -> float:
    """The process's peak resident memory so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


@contextlib.contextmanager
def worker(
    cores: int | None = None,
    source: str | None = None,
    platform: str | None = None,
    devices: int | None = None,
) -> Iterator[Caller]:
    """A fresh process that calls this package's functions: in float64, on so many cores or on all, and with
    the stackjax in the folder `source` if there is one. `platform` hides JAX's other devices.
    Each of so many cores is a device, unless `devices` says how many there are."""
    # An old OpenBLAS kernel, which some machines pin, would slow the baseline. A cache would hide compiling.
    env = {
        name: value
        for name, value in os.environ.items()
        if name not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR")
    }
    env.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several workers share a GPU
    if platform:
        env["JAX_PLATFORMS"] = platform
    command = [sys.executable, "-m", "benchmarks.worker", json.dumps([cores, devices or cores, source])]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, cwd=ROOT, env=env | {"JAX_ENABLE_X64": "1"}, stdin=pipe, stdout=pipe, text=True
    ) as child:

        def call(function: Callable[..., Any], *arguments: Any) -> Any:
            print(
                json.dumps([function.__module__, function.__name__, arguments]), file=child.stdin, flush=True
            )
            require(answer := child.stdout.readline(), f"{function.__name__} failed; see above")
            return json.loads(answer)

        yield call


def in_process(function: Callable[..., Any], *arguments: Any, cores: int | None = None) -> Any:
    with worker(cores) as call:
        return call(function, *arguments)


def gain_from_a_second_core(duration: Callable[[int], float], games: int, rounds: int) -> float:
    """The median ratio of a duration on one core to that on two. The two take turns, after compiling."""
    with worker(cores=1) as one, worker(cores=2, devices=1) as two:
        _compiling, *gains = (one(duration, games) / two(duration, games) for _ in range(rounds + 1))
    return statistics.median(gains)
