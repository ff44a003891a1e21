"""The program that an A100 would run, compiled without one. These are counts, and no measure of speed.

It needs XLA's CUDA plugin at jaxlib's version and `ptxas`; `make cuda-compiler` installs both.
"""

import importlib.util
import os
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

import stackjax as sj
from benchmarks.hlo import Program
from benchmarks.measure import Row, ratio, require
from benchmarks.releases import against, both_releases
from benchmarks.workloads import HARD, log_uniform, random_game

_A100 = {
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    **dict.fromkeys(("block_dim_limit_y", "block_dim_limit_z"), 2**16 - 1),
    **dict.fromkeys(("registers_per_core_limit", "registers_per_block_limit"), 2**16),
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
}


_COUNTS = {  # the column, its unit, and the bytes in that unit
    "scratch": ("Scratch, a game", "kB", 1e3),
    "bytes": ("Moved, a game", "MB", 1e6),
    "launches": ("Launches", "", None),
    "waits": ("Waits for the host", "", None),
}


def _for_a100(function: Any, arguments: Any) -> jax.stages.Compiled:
    facts = " ".join(f"{name}: {value}" for name, value in _A100.items())
    config = f'platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }} gpu_device_info {{ {facts} }}'
    device = topologies.get_topology_desc("a100", "cuda", target_config=config, topology="1x1x1").devices[0]
    place = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place), arguments
    )
    return jax.jit(function).lower(*shapes).compile()


def _passes_on_cpu(function: Any, arguments: Any) -> dict[Any, float]:
    """Run a GPU's form of the program here, and count each loop's passes in a profile."""
    compiled = jax.jit(function).lower(*arguments).compile()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            require(compiled(*arguments)[1].converged.mean(dtype=float) > 0.99, "the games did not converge")
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = Counter(event.name for plane in profile.planes for line in plane.lines for event in line.events)
    return Program(compiled.as_text()).passes(events)


def _gpus_form(games: int) -> Any:
    """The strategy that runs it on a CPU, with so many games cut into the tiles of a full chunk."""
    from stackjax.runtime import strategy

    if not hasattr(strategy, "JAX_CUDA"):  # the last release
        return "accelerator"
    from stackjax.solvers import widths

    widths._NARROWEST_TILE = games // widths._TILES_IN_A_CHUNK
    return strategy.JAX_CUDA


def count(games: int, bits: int, objective: str, gradient: bool, small: bool) -> list[Counter]:
    """For the solve, and for its gradient."""

    def total(values: Any, game: sj.Game) -> tuple[jax.Array, sj.Solution]:
        solutions = sj.solve_batch(
            sj.vary(game, **values),
            1e-8 if bits == 64 else None,
            chunk_size=games,
            strategy=_gpus_form(games),
        )
        return solutions.leader_cost.sum(), solutions

    # A CPU factorises a batch's matrices in turn, and a profile of those loops would fill its memory.
    as_on_gpu = mock.patch("jax.lax.platform_dependent", lambda *given, default, **_: default(*given))
    with jax.enable_x64(bits == 64), as_on_gpu:
        game = random_game(0, objective=objective, **{"agents": 12, "horizon": 3} if small else {})
        arguments = (jax.device_put(log_uniform(games, HARD)), game)
        functions = (total, jax.grad(total, has_aux=True))[: 1 + gradient]
        programs = [(_for_a100(f, arguments), _passes_on_cpu(f, arguments)) for f in functions]
    return [
        Program(program.as_text()).totals(passes)
        | Counter(scratch=program.memory_analysis().temp_size_in_bytes)
        for program, passes in programs
    ]


def estimated_seconds(counts: Counter, games: int) -> float:
    """A game's time at 3 TB/s and 4 µs a launch, in the widest chunk whose scratch fits in 40 GiB.

    A wider chunk has as many tiles, so it is taken to need as many launches.
    """
    chunk = 40 * 2**30 / (counts["scratch"] / games)
    return counts["bytes"] / games / 3e12 + 4e-6 * counts["launches"] / chunk


def gpu(quick: bool) -> list[Row]:
    if folder := os.environ.get("STACKJAX_CUDA"):  # for this section alone: the others use what JAX finds
        sys.path.append(folder)
        os.environ["PYTHONPATH"] = folder
    if not (shutil.which("ptxas") and any(importlib.util.find_spec(f"jax_cuda{n}_plugin") for n in (12, 13))):
        print("gpu: SKIPPED, for want of XLA's CUDA plugin or ptxas; see make cuda-compiler", file=sys.stderr)
        return []
    os.environ["JAX_PLATFORMS"] = "cpu"
    games = 64 if quick else 8192
    rows = []
    # A small loop would be fused into one kernel, whose passes no profile shows.
    keep_loops = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {keep_loops}"
    with both_releases(cores=None) as releases:
        for bits, objective in ((32, "collective"), (64, "collective"), (32, "individual"))[: 3 - quick]:
            task = (count, games, bits, objective, objective == "collective", quick)
            counts = {
                release: call(*task) for release, call in releases.items() if release == "now" or not quick
            }
            for k, (now, work) in enumerate(zip(counts["now"], ("solve", "gradient"), strict=False)):
                name = f"float{bits} {work}, {objective}"
                for what, (column, unit, scale) in _COUNTS.items():
                    value = now[what] / (games * scale) if scale else round(now[what])
                    rows.append(ratio(name, value, unit=unit) | {"column": column})
                if "before" in counts:
                    ours, theirs = (estimated_seconds(each, games) for each in (now, counts["before"][k]))
                    rows.append(against("estimated time", ours / theirs, at_most=1))
    return rows
