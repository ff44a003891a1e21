"""The same measurement under this source and under the last release, which git supplies."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from typing import Any

from benchmarks.measure import ROOT, Caller, Row, ratio, unlisted, worker

RELEASE = "41bd2d0"
NO_SLOWER = 1.05  # the most time against it, allowing for noise


def least_gain(with_avx512: float, with_avx2: float) -> float:
    """A target that depends on the vectors that the kernel uses."""
    from stackjax.runtime import native

    return with_avx512 if not native.why_unavailable() and native.instruction_set() == "avx512" else with_avx2


def against(name: str, value: float, **details: Any) -> Row:
    return unlisted(ratio(f"  {name}, against {RELEASE}", value, **details))


@contextlib.contextmanager
def both_releases(cores: int | None = 1) -> Iterator[dict[str, Caller]]:
    """A way to call this package's functions under "now" and "before". Without the history, only "now"."""
    archive = subprocess.run(["git", "archive", RELEASE, "stackjax"], cwd=ROOT, capture_output=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as workers:
        callers = {"now": workers.enter_context(worker(cores))}
        if os.environ.get("STACKJAX_KERNEL") == "off":
            pass  # this pass gives the figures without the kernel, and the other holds them to the release
        elif archive.returncode:
            print(f"not compared with {RELEASE}, which is not in this clone's history", file=sys.stderr)
        else:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as source:
                source.extractall(folder, filter="data")
            callers["before"] = workers.enter_context(worker(cores, folder))
        yield callers
