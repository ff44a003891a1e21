"""What every reader returns: a network exactly as its source lists it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass
class Listing:
    ids: list[str]
    tails: np.ndarray  # indices into `ids`: each row is tail → head
    heads: np.ndarray
    weights: np.ndarray | None
    directed: bool | np.ndarray | None  # for all rows, for each row, or not stated
    attributes: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)  # name → id → value
    ordered: bool = True  # whether the source lists its nodes, so that their order means something


def natural_order(ids: Sequence[str]) -> np.ndarray:
    """The order that sorts ids: as numbers if all are, or else as text."""
    try:
        numbers = np.array(list(map(int, ids)), np.int64)
        order = np.argsort(numbers, kind="stable")
        if np.diff(numbers[order]).all():
            return order
    except (ValueError, OverflowError):
        pass
    return np.array(sorted(range(len(ids)), key=ids.__getitem__), np.intp)


def some(ids: Sequence[Any], count: int = 5) -> str:
    """A few ids for a message."""
    return ", ".join(repr(str(name)[:60]) for name in ids[:count]) + (
        f" and {len(ids) - count:,} more" if len(ids) > count else ""
    )
