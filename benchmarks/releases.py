"""The same measurement under this source and under the last release, which git supplies."""

import contextlib
import io
import os
import runpy
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

from benchmarks.measure import ROOT, Caller, Row, ratio, unlisted, worker

RELEASE = "bc76f07"
NO_SLOWER = 1.1  # the most time against it, allowing for noise
ALONE = "STACKJAX_BENCHMARK_ALONE"  # an environment variable, which leaves the release out


def against(name: str, value: float, **details: Any) -> Row:
    return unlisted(ratio(f"  {name}, against {RELEASE}", value, **details))


@contextlib.contextmanager
def both_releases(cores: int | None = 1) -> Iterator[dict[str, Caller]]:
    """A way to call this package's functions under "now" and "before". Without the history, only "now"."""
    with contextlib.ExitStack() as workers:
        callers = {"now": workers.enter_context(worker(cores))}
        if not os.environ.get(ALONE) and (folder := _release_folder()):
            callers["before"] = workers.enter_context(worker(cores, str(folder)))
        yield callers


def _release_folder() -> Path | None:
    """The release's source with its kernel built, which is kept for later runs."""
    folder = (
        platformdirs.user_cache_path("stackjax-benchmarks", ensure_exists=True)
        / f"{RELEASE}-{jax.__version__}"
    )
    if folder.exists():
        return folder
    archive = subprocess.run(["git", "archive", RELEASE, "stackjax"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"not compared with {RELEASE}, which is not in this clone's history", file=sys.stderr)
        return None
    building = Path(tempfile.mkdtemp(dir=folder.parent))
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as source:
        source.extractall(building, filter="data")
    fused = building / "stackjax/solvers/fused"
    digest = runpy.run_path(str(building / "stackjax/_source.py"))["kernel_digest"]()
    compile_library = runpy.run_path(str(fused / "build.py"))["compile_library"]
    compile_library(fused / "_kernel.abi3.so", Path(jax.ffi.include_dir()), digest)
    return building.rename(folder)
