"""Cutting a network's rows into steps, by their times."""

import dataclasses

import numpy as np

from stackjax.files.graphs.listing import Listing
from stackjax.model.validation import check_sizes
from stackjax.numerics.inputs import whole_number

# A game keeps a weight for every pair at every step. Past so many for each row, that is refused unasked.
_MOST_WEIGHTS_A_ROW = 100
_FEW_WEIGHTS = 250_000


def cut_into_steps(listing: Listing, count: bool | int, name: str, notes: list[str]) -> list[Listing]:
    """A listing for each distinct time, or for each of `count` equal spans of time."""
    if listing.spells is None:
        raise ValueError(f"{name} has no column of times to cut it by; name one with --columns")
    rows, starts, ends = listing.spells
    if (backwards := ends < starts).any():
        tail, head = (listing.ids[each[rows[backwards.argmax()]]] for each in (listing.tails, listing.heads))
        raise ValueError(f"{name}: the tie {tail!r} → {head!r} ends before it starts")
    marks = np.unique(np.concatenate([starts, ends]) if listing.moments is None else listing.moments)
    if not (marks := marks[np.isfinite(marks)]).size:
        raise ValueError(f"{name} has no times to cut it by")
    if count is True:
        # The last time begins no step if ties only end there.
        closes = len(marks) > 1 and listing.moments is None and starts.max() < marks[-1] == ends.max()
        edges = marks[:-1] if closes else marks
        spans = "one for each distinct time"
    else:
        count = whole_number("snapshots", count)
        spans = "equal spans of time"
        check_sizes(horizon=count)
        edges = marks[0] + np.arange(count) * (marks[-1] - marks[0] or 1) / count
    first = np.maximum(np.searchsorted(edges, starts, "right") - 1, 0)
    lengths = np.maximum(np.searchsorted(edges, ends, "left") - first, 1)
    weights = len(edges) * (
        len(listing.ids) + len(np.unique(listing.tails * np.int64(len(listing.ids)) + listing.heads))
    )
    if (
        count is True
        and listing.moments is None
        and weights > max(_FEW_WEIGHTS, _MOST_WEIGHTS_A_ROW * len(rows))
    ):
        raise ValueError(
            f"{name} has {len(edges):,} distinct times, and a step for each would take {weights:,} weights "
            f"for its {len(rows):,} rows; give a count, like --snapshots 20"
        )
    check_sizes(horizon=len(edges), edges=int(lengths.sum()))

    steps = np.repeat(first - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    steps, rows = np.divmod(
        np.unique(steps * np.int64(len(listing.tails)) + np.repeat(rows, lengths)), len(listing.tails) or 1
    )
    sizes = np.bincount(steps, minlength=len(edges))
    lasting = (
        "; a tie is in each step that overlaps its spell, up to but not including its end"
        if (ends > starts).any()
        else ""
    )
    counts = " to ".join(dict.fromkeys(f"{size:,}" for size in (sizes.min(), sizes.max())))
    notes.append(f"cut into {len(edges):,} snapshots, {spans}, of {counts} rows{lasting}")
    by_row = [
        key
        for key in ("tails", "heads", "weights", "directed")
        if isinstance(getattr(listing, key), np.ndarray)
    ]
    return [
        dataclasses.replace(listing, **{key: getattr(listing, key)[part] for key in by_row})
        for part in np.split(rows, np.cumsum(sizes)[:-1])
    ]
