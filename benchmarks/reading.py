"""Reading a large edge list, beside pandas reading it as text and doing nothing more."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import stackjax as sj
from benchmarks.measure import Row, interleaved, ratio, require, timing


def reading(quick: bool) -> list[Row]:
    count, rows = 2000 if quick else 5_000_000, []
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.integers(0, count // 5, (count, 2)), columns=["source", "target"])
    expected = len(np.unique(numbers.min(axis=1) * count + numbers.max(axis=1)))
    frames = {"numeric ids": numbers, "text ids": "user" + numbers.astype(str)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "edges.csv"
        for name, frame in frames.items():
            frame.to_csv(path, index=False)
            require(sj.read_graph(path).n_edges == expected, "the edges were miscounted")
            times = interleaved(
                {"ours": lambda: sj.read_graph(path), "pandas": lambda: pd.read_csv(path, dtype=str)},
                1 if quick else 3,
            )
            rows += [
                timing(f"{count:,} rows, {name}", times["ours"]),
                ratio(f"against pandas.read_csv, {name}", times["ours"] / times["pandas"], at_most=3),
            ]
    return rows
