"""Saying where a top ten is partly a tie."""

from typing import Any

import numpy as np

from stackjax.analysis.sensitivity import tied_with_last


def tie_lines(values: Any, count: int) -> list[str]:
    """A line for under a list that was cut within a tie."""
    tied = tied_with_last(values, count)
    sizes = np.abs(np.asarray(values))
    unlisted = int(tied.sum() + np.sum(sizes[~tied] > sizes[tied].max(initial=0))) - count
    if unlisted <= 0:
        return []
    return [f"  {unlisted:,} more have the same size as the last row, and could be listed in its place"]
