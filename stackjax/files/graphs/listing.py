"""What every reader returns: a network exactly as its source lists it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stackjax.files.tables.text import some


class Spells(NamedTuple):
    """When rows are in force: from a start up to an end, or at that moment if the two are equal."""

    rows: np.ndarray
    starts: np.ndarray  # infinite where a spell is open
    ends: np.ndarray


@dataclasses.dataclass
class Listing:
    ids: list[str]
    tails: np.ndarray  # indices into `ids`: each row is tail → head
    heads: np.ndarray
    weights: np.ndarray | None
    directed: bool | np.ndarray | None  # for all rows, for each row, or not stated
    attributes: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)  # name → id → value
    ordered: bool = True  # whether the source lists its nodes, so that their order means something
    spells: Spells | None = None  # if they were asked for
    unlabelled: bool = False  # the ids are mere positions, which another file may count from 1
    moments: np.ndarray | None = None  # times that are steps even if no row has them
    is_matrix: bool = False  # whether the source has a row for each node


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
    missing: tuple[str, ...] = ()
    has_no_other_codes: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)


def one_layer(
    source: Any, what: str, layers: dict[str, Listing], request: Request, named: bool = True
) -> Listing:
    """Pick the network that --variable names, or under --snapshots make each network a step."""
    if len(layers) == 1:
        return next(iter(layers.values()))
    if request.variable is not None:
        for number, (name, layer) in enumerate(layers.items(), 1):
            if request.variable.casefold() == name.casefold() or (
                request.variable == str(number) and request.variable not in layers
            ):
                request.notes.append(f"of the {what} {some(list(layers), 10)}, only {name!r} is used")
                return layer
    first, *others = layers.values()
    alike = all(other.ids == first.ids for other in others)
    if request.variable is not None or not (request.timed and alike):
        mend = ", or ".join(
            (["pick one with --variable"] if named else [])
            + (["make each a step with --snapshots"] if alike else [])
        )
        raise ValueError(f"{source} holds several {what} ({some(list(layers), 10)}); {mend}")

    def joined(values: Callable[[Listing], Any]) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(values(layer), layer.tails.shape) for layer in layers.values()]
        )

    request.notes.append(f"the {what} {some(list(layers), 10)} are steps, in that order")
    times = np.repeat(np.arange(len(layers), dtype=float), [len(layer.tails) for layer in layers.values()])
    weights = joined(lambda layer: 1.0 if layer.weights is None else layer.weights)
    return dataclasses.replace(
        first,
        tails=joined(lambda layer: layer.tails),
        heads=joined(lambda layer: layer.heads),
        weights=None if (weights == 1).all() else weights,
        directed=joined(lambda layer: layer.directed),
        spells=Spells(rows=np.arange(len(times)), starts=times, ends=times),
        moments=np.arange(len(layers), dtype=float),
    )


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
