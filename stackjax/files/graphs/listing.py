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
    times: np.ndarray | None = None  # of the rows, if they were asked for
    unlabelled: bool = False  # the ids are mere positions, which another file may count from 1


@dataclasses.dataclass
class Request:
    """What the user said of a source, as in `read_graph`, and what was understood of it."""

    format: str | None = None
    columns: Any = None
    header: bool | None = None
    weight: str | int | None = None
    variable: str | None = None
    encoding: str | None = None
    signed: bool = False
    timed: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)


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
