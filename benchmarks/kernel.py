"""The fused kernel: how it uses cores, and what it compiles to for a GPU."""

import itertools
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np

import stackjax as sj
from benchmarks.measure import Row, gain_from_a_second_core, ratio, require, seconds
from benchmarks.releases import NO_SLOWER, against, both_releases
from benchmarks.workloads import EASY, log_uniform, random_game

_TUNE = "tune --games 256 --network blocks --target 0.5 --params R,epsilon --steps 50"


def large_sweep(count: int) -> float:
    games = sj.vary(random_game(0), **log_uniform(count, EASY))
    return seconds(lambda: jax.block_until_ready(sj.solve_batch(games, 1e-8)))


def tuning_command() -> float:
    """With an empty cache, under whichever release this process has."""
    with tempfile.TemporaryDirectory() as folder:
        environment = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "PYTHONPATH": str(Path(sj.__file__).parent.parent),
        }
        command = [sys.executable, "-m", "stackjax", *_TUNE.split()]
        run = partial(subprocess.run, command, cwd=folder, env=os.environ | environment, capture_output=True)
        return seconds(lambda: require(run().returncode == 0, "tune failed"))


def kernel(quick: bool) -> list[Row]:
    from stackjax.runtime import native

    if reason := native.why_unavailable():
        print(f"kernel: SKIPPED, because {reason}", file=sys.stderr)
        return []
    gain = gain_from_a_second_core(large_sweep, 12 if quick else 16_384, rounds=1 if quick else 21)
    rows = [ratio("a large sweep on two cores, over one", gain, at_least=1.7)]
    if quick:
        return rows
    with both_releases(cores=None) as releases:
        if "before" in releases:
            now, before = releases["now"], releases["before"]
            _compiling, *shares = (now(large_sweep, 16_384) / before(large_sweep, 16_384) for _ in range(12))
            rows.append(against("its time outside `jit`", statistics.median(shares), at_most=NO_SLOWER))
        times = {release: call(tuning_command) for release, call in releases.items()}
    rows.append(ratio(f"`stackjax {_TUNE}`, with compiling", times["now"], unit="s"))
    return rows + (
        [against("time", times["now"] / times["before"], at_most=1 / 3)] if "before" in times else []
    )


def assembled(entry: str, dtype: str, leaders: int, architecture: str) -> dict[str, int]:
    """What `ptxas` reports of one of the GPU's kernels."""
    from stackjax.solvers.fused.nvrtc import compile_for_gpu, compiled_leaders

    # The arguments are spelt as `call_kernel` spells them, so that the two share a cached compilation.
    ptx = compile_for_gpu(entry, np.dtype(dtype), compiled_leaders(leaders), "compute_80", False)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_bytes(ptx)
        command = [
            "ptxas",
            "--verbose",
            "--warning-as-error",
            f"-arch={architecture}",
            f"--entry={entry}",
            "kernel.ptx",
        ]
        report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    patterns = {
        "registers": r"Used (\d+) registers",
        "spills": r"(\d+) bytes spill stores",
        "stack": r"(\d+) bytes stack",
    }
    return {name: max(map(int, re.findall(pattern, report))) for name, pattern in patterns.items()}


def gpu_kernel(quick: bool) -> list[Row]:
    """Counts for the paper's two leaders on an H100, and no measure of speed."""
    from stackjax.runtime import native
    from stackjax.solvers.fused.nvrtc import find_nvrtc

    if native.why_unavailable() or not (find_nvrtc() and shutil.which("ptxas")):
        print("gpu_kernel: SKIPPED, for want of the kernel, NVRTC or ptxas", file=sys.stderr)
        return []
    columns = {
        "registers": ("Registers", ""),
        "spills": ("Spills", "bytes"),
        "stack": ("Local memory", "bytes"),
    }
    cases = list(itertools.product(("search", "pull_back"), ("float32", "float64")))
    rows = []
    for entry, dtype in cases[2:3] if quick else cases:  # the search takes twice as long to assemble
        name = f"{dtype} {entry.replace('_', '-')}"
        for what, count in assembled(entry, dtype, 2, "sm_90").items():
            rows.append(ratio(name, count, unit=columns[what][1]) | {"column": columns[what][0]})
        rows.append(ratio(name, _shared_bytes(entry, dtype), unit="bytes") | {"column": "Shared memory"})
    return rows


def _shared_bytes(entry: str, dtype: str) -> int:
    """What a launch asks for, for the paper's game and its gradient in R. A CPU's call is alike."""
    from stackjax.runtime import native

    with jax.enable_x64(dtype == "float64"):
        game = random_game(0)
        gradient = jax.grad(lambda R: sj.solve(game.replace(R=R), strategy="fused").leader_cost)
        program = jax.jit(gradient).lower(game.R).as_text()
    (call,) = re.findall(rf"@{native.target(entry, 'cpu')}\(.* : (.*)", program)
    shapes = re.findall(r"tensor<(\d+)x(\d+)x[if](\d+)>", call)
    return native.warp_bytes(
        entry, [(int(rows), int(length), int(bits) // 8) for rows, length, bits in shapes]
    )
