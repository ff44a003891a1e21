"""The same measurement under this source and under the last release, which git supplies."""

import contextlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from typing import Any

from benchmarks.measure import ROOT, Caller, Row, ratio, unlisted, worker

RELEASE = "41bd2d0"
NO_SLOWER = 1.05  # the most time against it, allowing for noise


def against(name: str, value: float, **details: Any) -> Row:
    return unlisted(ratio(f"  {name}, against {RELEASE}", value, **details))


@contextlib.contextmanager
def both_releases(cores: int | None = 1) -> Iterator[dict[str, Caller]]:
    """A way to call this package's functions under "now" and "before". Without the history, only "now"."""
    archive = subprocess.run(["git", "archive", RELEASE, "stackjax"], cwd=ROOT, capture_output=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as workers:
        callers = {"now": workers.enter_context(worker(cores))}
        if archive.returncode:
            print(f"not compared with {RELEASE}, which is not in this clone's history", file=sys.stderr)
        else:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as source:
                source.extractall(folder, filter="data")
            callers["before"] = workers.enter_context(worker(cores, folder))
        yield callers
