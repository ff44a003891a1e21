"""`python -m benchmarks device`: JAX's default device beside the host's CPU, in under 8 minutes.

Compiling is most of the time, so several cases compile at once. They are then timed one by one.
Without a GPU, JAX's search runs on the CPU in its place.
"""

import contextlib
import itertools
import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

from benchmarks import device_cases
from benchmarks.manual import write_device_table
from benchmarks.measure import Caller, Row, in_process, worker
from stackjax._source import KERNEL_SOURCES, kernel_digest
from stackjax.runtime import native
from stackjax.runtime.host import host_cores
from stackjax.solvers.fused.build import compile_library

_SECONDS = 450  # for the cases; starting and ending take some more
_GAMES_ON_A_GPU = 8192
_GAMES_ON_A_CPU = 512
_GAMES_IF_QUICK = 12
_STRATEGIES = {"device": "jax", "host": "auto", "fused kernel": "fused"}


class _Task(NamedTuple):
    case: str
    bits: int
    side: str  # a key of `_STRATEGIES`

    @property
    def name(self) -> str:
        return f"{self.case}, float{self.bits}"


def measure_device(record: dict[str, Any], out: Path, page: Path | None, deadline_from: float) -> bool:
    """Whether every case ran and was right. Each figure is printed and stored as soon as it is known."""
    machine = record["machine"]
    quick = record["quick"]
    has_gpu = machine["backend"] != "cpu"
    card = machine["devices"][0] if has_gpu else f"No GPU: JAX's search on {machine['processor']}"
    at_once = max(2, host_cores() // 2)
    deadline = deadline_from + _SECONDS
    tasks = [
        _Task(case, bits, side)
        for bits, case, side in itertools.product((32, 64), device_cases.CASES, ("device", "host"))
    ]
    if quick:
        tasks = [tasks[0], tasks[1], tasks[2], tasks[-6]]
    # Last, since it has never run on a card, and a fault there could hang the device.
    if no_kernel := _build_kernel_if_missing():
        print(f"the fused kernel is left out, because {no_kernel}", flush=True)
    else:
        tasks += [task._replace(side="fused kernel") for task in tasks if task.side == "device"]
    figures: dict[_Task, dict[str, Any]] = {}

    def games_in(task: _Task) -> int:
        on_gpu = has_gpu and task.side != "host"
        return _GAMES_IF_QUICK if quick else _GAMES_ON_A_GPU if on_gpu else _GAMES_ON_A_CPU

    def note(task: _Task, found: dict[str, Any]) -> None:
        figures.setdefault(task, {"games": games_in(task)}).update(found)
        words = (
            f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}"
            for name, value in found.items()
        )
        print(f"{task.name}, {task.side}: {', '.join(words)}", flush=True)
        results = [each._asdict() | known for each, known in figures.items()]
        (out / "device.json").write_text(json.dumps(record | {"card": card, "results": results}, indent=2))
        if page is not None and "right" in found:
            write_device_table(page, card, _caption(record, figures, at_once), _rows(figures))

    def attempt(task: _Task, call: Caller, function: Any, *arguments: Any) -> Any:
        """None if the case has failed, which must not stop the others."""
        if "failed" in figures.get(task, {}):
            return None
        try:
            return call(function, *arguments)
        except (SystemExit, BrokenPipeError):
            return {
                "failed": "no time was left" if time.monotonic() > deadline - 2 else "see the error above"
            }

    def prepare(task: _Task, call: Caller) -> Any:
        strategy = _STRATEGIES[task.side]
        given = (task.case, task.bits, strategy, games_in(task), quick, deadline - time.monotonic())
        return attempt(task, call, device_cases.prepare, *given)

    print(card, flush=True)
    for start in range(0, len(tasks), at_once):
        wave = tasks[start : start + at_once]
        if time.monotonic() > deadline:
            for task in wave:
                note(task, {"failed": "no time was left"})
            continue
        with contextlib.suppress(BrokenPipeError), contextlib.ExitStack() as workers:
            calls = [workers.enter_context(_worker_for(task)) for task in wave]
            with ThreadPoolExecutor(len(wave)) as threads:
                for task, found in zip(wave, threads.map(prepare, wave, calls), strict=True):
                    note(task, found if isinstance(found, dict) else {"compile_s": found})
            for task, call in zip(wave, calls, strict=True):
                for function in (device_cases.time_runs, device_cases.check_answers):
                    if found := attempt(task, call, function):
                        note(task, found)
    wrong = [f"{task.name} on the {task.side}" for task in tasks if not figures[task].get("right")]
    print(f"WRONG OR UNFINISHED: {'; '.join(wrong)}" if wrong else "every answer is right")
    return not wrong


def _build_kernel_if_missing() -> str | None:
    """Why there is no kernel, if there is none. A checkout that was never installed has not built it."""
    if in_process(native.why_unavailable):
        headers = Path(jax.ffi.include_dir())
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            compile_library(KERNEL_SOURCES.with_name("_kernel.abi3.so"), headers, kernel_digest())
    return in_process(device_cases.why_no_kernel)


def _worker_for(task: _Task) -> contextlib.AbstractContextManager[Caller]:
    return worker(platform="cpu" if task.side == "host" else None)


def _caption(record: dict[str, Any], figures: dict[_Task, dict[str, Any]], at_once: int) -> str:
    games = {task.side: found["games"] for task, found in figures.items()}
    batches = " and ".join(f"{count:,} games on the {side}" for side, count in games.items())
    return (
        f"JAX {record['versions']['jax']}, with batches of {batches}. "
        f"The host is {record['machine']['processor']}. {at_once} programs compiled at a time."
    )


def _rows(figures: dict[_Task, dict[str, Any]]) -> list[Row]:
    """A speed counts only once its answers have been checked."""
    columns = {
        "device": [
            ("Games a second", "games_a_second", ""),
            ("Compiling", "compile_s", "s"),
            ("Peak memory", "peak_gib", "GiB"),
        ],
        "host": [("Host: games a second", "games_a_second", ""), ("Host: compiling", "compile_s", "s")],
        "fused kernel": [
            ("Fused: games a second", "games_a_second", ""),
            ("Fused: compiling", "compile_s", "s"),
        ],
    }
    return [
        {"name": task.name, "column": column, "value": found[key], "unit": unit}
        for task, found in figures.items()
        if found.get("right")
        for column, key, unit in columns[task.side]
    ]
