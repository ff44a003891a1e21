"""How the time of a solve grows with the batch, the agents, the horizon and the leaders."""

from functools import partial
from typing import Any

import stackjax as sj
from benchmarks.measure import Row, compiled, interleaved, ratio, require, timing, unlisted
from benchmarks.workloads import random_games

# For each axis: the sizes, the games at a size, and the most that a tenfold step may multiply the time by.
AXES: dict[str, tuple[tuple[int, ...], Any, float | None]] = {
    "batch size": ((1, 16, 256, 2048), random_games, None),
    "agents": ((100, 1000, 10_000, 100_000), lambda n: random_games(max(1, 3200 // n), agents=n), 20),
    "agents, heavy-tailed": (
        (100, 1000, 10_000, 100_000),
        lambda n: random_games(max(1, 3200 // n), agents=n, heavy_tailed=True),
        20,
    ),
    "horizon": ((20, 60, 200), lambda n: random_games(8, horizon=n), 150),
    "leaders": ((2, 6, 20, 200), lambda m: random_games(8, leaders=m), 30),
}


def scaling(quick: bool) -> list[Row]:
    rows = []
    for axis, (sizes, make, limit) in (
        {"horizon": ((1, 10), *AXES["horizon"][1:])} if quick else AXES
    ).items():
        games = {size: make(size) for size in sizes}
        programs = {size: compiled(partial(sj.solve_batch, tol=1e-8), games[size]) for size in sizes}
        runs = {size: run for size, (run, _) in programs.items()}
        require(
            all(run().converged.all() for run in runs.values()), f"a game did not converge on the axis {axis}"
        )
        times = {
            size: time / len(games[size].x0) for size, time in interleaved(runs, 1 if quick else 5).items()
        }
        rows += [timing(f"{axis}: {n:,}", times[n], compile_s=programs[n][1], axis=axis, at=n) for n in sizes]
        rows += [
            ratio(f"{axis}: {10 * n:,}", times[10 * n] / times[n], at_most=limit)
            | {"column": "Growth from the row ten times smaller"}
            for n in sizes
            if 10 * n in sizes
        ]
    return list(map(unlisted, rows))
