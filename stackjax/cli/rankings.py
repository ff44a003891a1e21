"""Saying where a top ten is partly a tie."""

from typing import Any

import numpy as np

_SAME = {"float32": 1e-4, "float64": 1e-7}  # of the largest value: about the error of a solve


def tied_with_last(values: Any, count: int) -> np.ndarray:
    """Which values are, in size, level with the last of the `count` largest."""
    sizes = np.abs(np.asarray(values))
    last = np.sort(sizes)[-min(count, len(sizes))] if len(sizes) else 0
    return np.abs(sizes - last) <= _SAME[sizes.dtype.name] * sizes.max(initial=0)


def tie_lines(values: Any, count: int) -> list[str]:
    """A line for under a list that was cut within a tie."""
    tied, sizes = tied_with_last(values, count), np.abs(np.asarray(values))
    unlisted = int(tied.sum() + np.sum(sizes[~tied] > sizes[tied].max(initial=0))) - count
    return [f"  and {unlisted:,} more tie with the last of these, so the cut is arbitrary"] * (unlisted > 0)
