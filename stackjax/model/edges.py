"""Taking edges from what users give, and checking them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Int, Real

from stackjax.model.validation import check_sizes
from stackjax.numerics.inputs import has_labels, is_traced, refuse_labels


def is_square_frame(W: Any) -> bool:
    """Whether a frame's rows have the labels of its first columns, so that positions and labels agree."""
    return hasattr(W, "columns") and hasattr(W, "index") and list(W.columns[: len(W)]) == list(W.index)


def without_common_index(*columns: Any) -> Sequence[Any]:
    """Columns of one frame are in one order, whatever its index."""
    if all(map(has_labels, columns)) and all(each.index.equals(columns[0].index) for each in columns):
        return [each.to_numpy() for each in columns]
    return columns


def sparse_steps(matrices: Sequence[Any]) -> scipy.sparse.coo_array:
    steps = [scipy.sparse.coo_array(matrix) for matrix in matrices]
    if len({step.shape for step in steps}) > 1:
        raise ValueError(
            f"W has matrices of shapes {sorted({step.shape for step in steps})}; they must agree"
        )
    times = np.repeat(np.arange(len(steps)), [step.nnz for step in steps])
    data, rows, columns = (
        np.concatenate([getattr(s, part) for s in steps]) for part in ("data", "row", "col")
    )
    return scipy.sparse.coo_array((data, (times, rows, columns)), shape=(len(steps), *steps[0].shape))


def _has_repeats(W: scipy.sparse.csr_array) -> bool:
    return not (W.has_canonical_format or W.sorted_indices().has_canonical_format)


def sparse_edges(
    W: Any,
) -> tuple[Int[np.ndarray, " edges"], Int[np.ndarray, " edges"], Real[np.ndarray, "*steps edges"]]:
    W = scipy.sparse.csr_array(W) if W.ndim == 2 else W
    entries = W.tocoo(copy=True)
    if W.ndim > 2 or _has_repeats(
        W
    ):  # adding up would also sort, and so move the slots of a matrix without any
        entries.sum_duplicates()
    kept = entries.data != 0
    *times, listeners, speakers = (axis[kept].astype(np.int64) for axis in entries.coords)
    if not times:
        return listeners, speakers, entries.data[kept]
    pairs, edge = np.unique(listeners * W.shape[2] + speakers, return_inverse=True)
    check_sizes(edges=W.shape[0] * len(pairs))
    weights = scipy.sparse.coo_array((entries.data[kept], (*times, edge)), shape=(W.shape[0], len(pairs)))
    return *np.divmod(pairs, W.shape[2]), weights.toarray()


def checked_indices(name: str, values: Any, count: int, shape: tuple[int, ...]) -> Int[np.ndarray, " edges"]:
    refuse_labels(name, values)
    values = np.asarray(values)
    if values.ndim != 1 or values.shape != shape:
        raise ValueError(
            f"{name} has shape {values.shape} and weights {shape}; give one entry an edge in each"
        )
    if values.size and (values.dtype.kind not in "iu" or values.min() < 0 or values.max() >= count):
        raise ValueError(
            f"{name} must be integers from 0 to {count - 1}, got {values.min()} to {values.max()}"
        )
    return values.astype(np.int64)


def check_weights(
    listeners: Int[np.ndarray, " edges"],
    speakers: Int[np.ndarray, " edges"],
    weights: Any,
    dtype: np.dtype,
    signed: bool,
) -> None:
    if is_traced(weights):
        return
    weights = np.asarray(weights)
    limits = np.finfo(dtype)
    sizes = np.abs(weights)
    smallest = np.float64(limits.tiny)
    largest = np.float64(np.sqrt(limits.max))
    for bad, mend in (
        (~np.isfinite(weights), "weights must be finite"),
        (
            (weights < 0) & (not signed),
            "weights must not be negative, unless signed=True makes those ties foes",
        ),
        (((sizes > 0) & (sizes < smallest)) | (sizes > largest), f"rescale the weights to fit {dtype}"),
    ):
        if bad.any():
            *step, edge = place = np.unravel_index(np.argmax(bad), bad.shape)
            entry = ", ".join(map(str, (*step, listeners[edge], speakers[edge])))
            raise ValueError(f"the weight W[{entry}] is {weights[place]}; {mend}")
