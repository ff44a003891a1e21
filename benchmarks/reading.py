"""Reading a large edge list, beside the last release, and beside pandas reading it as text and no more."""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import stackjax as sj
from benchmarks.measure import Row, ratio, require, seconds, timing, unlisted
from benchmarks.releases import NO_SLOWER, against, both_releases


def read(path: str, edges: int) -> float:
    read_graph = sj.read_graph  # imported before the clock starts
    return seconds(lambda: require(read_graph(path).n_edges == edges, "the edges were miscounted"))


def reading(quick: bool) -> list[Row]:
    count = 2000 if quick else 5_000_000
    rows = []
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.integers(0, count // 5, (count, 2)), columns=["source", "target"])
    expected = len(np.unique(numbers.min(axis=1) * count + numbers.max(axis=1)))
    frames = {"numeric ids": numbers, "text ids": "user" + numbers.astype(str)}
    with tempfile.TemporaryDirectory() as folder, both_releases() as releases:
        path = str(Path(folder) / "edges.csv")
        for name, frame in frames.items():
            frame.to_csv(path, index=False)
            rounds = [
                {release: call(read, path, expected) for release, call in releases.items()}
                | {"pandas": seconds(lambda: pd.read_csv(path, dtype=str))}
                for _ in range(1 if quick else 3)
            ]
            times = {who: statistics.median(one[who] for one in rounds) for who in rounds[0]}
            rows += [
                timing(f"`read_graph` on {count:,} edges with {name}", times["now"]),
                unlisted(ratio("that, over `pandas.read_csv`", times["now"] / times["pandas"], at_most=3)),
            ]
            if "before" in times:
                rows.append(against("time", times["now"] / times["before"], at_most=NO_SLOWER))
    return rows
