"""The wait for `stackjax solve`, with an empty compilation cache and with a filled one."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.measure import Row, ratio, seconds, unlisted


def startup(quick: bool) -> list[Row]:
    rounds = []
    for _ in range(1 if quick else 5):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(
                subprocess.run,
                env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
                check=True,
                capture_output=True,
            )
            solve = [sys.executable, "-m", "stackjax", "solve"]
            import_jax = [sys.executable, "-c", "import jax"]
            rounds.append([seconds(partial(run, command)) for command in (solve, solve, import_jax)])
    first, later, floor = map(statistics.median, zip(*rounds, strict=True))
    return [
        ratio("the first `stackjax solve`, on both cores", first, at_most=10, unit="s"),
        ratio("a later `stackjax solve`", later, at_most=5, unit="s"),
        unlisted(ratio("a later one against the first", later / first, at_most=0.5)),
        unlisted(ratio("importing JAX alone", floor, unit="s")),
    ]
