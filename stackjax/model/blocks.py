"""Storage for one block of the listening matrix: dense, or neighbour lists with an overflow list.

Each row's first `width` edges sit in a padded table, which multiplies by a gather alone. The rest
spill into a plain edge list, so a hub costs memory for its own edges and not for everyone's.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.arrays import matmul

# Measured CPU cost of one stored entry, relative to one in the padded table.
_DENSE_COST, _SPILL_COST = 0.3, 2.3
_ALWAYS_DENSE_COLUMNS = 8
_MOST_TERMS = 24  # in one written-out sum, which keeps compilation short


class Layout(NamedTuple):
    """The static shape of a block. A larger layout holds whatever a smaller one does."""

    dense: bool = False
    width: int = 0
    spill: int = 0


def capacity(count: int) -> int:
    """Round up, so that networks of about one size have one shape and share a compilation."""
    step = 1 << max(4, (count - 1).bit_length() - (2 if count <= 4096 else 5))
    return -(-count // step) * step


def choose_layout(degrees: np.ndarray, columns: int, storage: str) -> Layout:
    """The layout that multiplies fastest for rows with these numbers of edges."""
    rows = len(degrees)
    rows_longer_than = rows - np.cumsum(np.bincount(degrees))
    spills = np.cumsum(rows_longer_than[::-1])[::-1]
    costs = rows * np.arange(len(spills)) + _SPILL_COST * spills
    width = int(np.argmin(costs))
    cheap = columns <= _ALWAYS_DENSE_COLUMNS or _DENSE_COST * rows * columns <= costs[width]
    if storage == "dense" or (storage == "auto" and cheap):
        return Layout(dense=True)
    return Layout(width=width, spill=capacity(int(spills[width])))


class DenseBlock(NamedTuple):
    values: Array

    def times(self, vectors: Array) -> Array:
        return matmul(self.values, vectors)

    def matrix(self, columns: int) -> Array:
        return self.values


class SparseBlock(NamedTuple):
    neighbours: Array  # (width, rows)
    weights: Array
    spill_rows: Array  # (spill,)
    spill_columns: Array
    spill_weights: Array

    def times(self, vectors: Array) -> Array:
        """Multiply a vector, or each column of a matrix."""

        def heard(columns: Array, weights: Array) -> Array:
            opinions = vectors.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return (weights if vectors.ndim == 1 else weights[..., None]) * opinions

        product = _add_up(heard(self.neighbours, self.weights))
        if not self.spill_rows.size:
            return product
        spilled = heard(self.spill_columns, self.spill_weights)
        return product.at[self.spill_rows].add(spilled, mode="promise_in_bounds", wrap_negative_indices=False)

    def matrix(self, columns: int) -> Array:
        rows = self.weights.shape[1]
        values = jnp.zeros((rows, columns), self.weights.dtype)
        values = values.at[jnp.arange(rows)[None], self.neighbours].add(self.weights)
        return values.at[self.spill_rows, self.spill_columns].add(self.spill_weights)


Block = DenseBlock | SparseBlock


def _add_up(terms: Array) -> Array:
    """`terms.sum(0)`, written out: on a CPU, XLA reduces over a short leading axis up to 25 times slower."""
    if len(terms) > _MOST_TERMS:
        padded = jnp.pad(terms, [(0, -len(terms) % _MOST_TERMS)] + [(0, 0)] * (terms.ndim - 1))
        return _add_up(_add_up(padded.reshape(_MOST_TERMS, -1, *terms.shape[1:])))
    return functools.reduce(jnp.add, jnp.unstack(terms)) if len(terms) else terms.sum(0)


def build_block(layout: Layout, shape: tuple[int, int], rows: Array, columns: Array, weights: Array) -> Block:
    """Lay out the edges that fall inside `shape`. A row's edges must be adjacent unless the width is 0."""
    inside = (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    rows = jnp.where(inside, rows, shape[0])  # out of range, so that every scatter below drops the edge
    if layout.dense:
        return DenseBlock(jnp.zeros(shape, weights.dtype).at[rows, columns].add(weights, mode="drop"))

    position = jnp.arange(len(rows), dtype=rows.dtype)
    first = jnp.full(shape[0] + 1, len(rows), rows.dtype).at[rows].min(position)
    rank = position - first[rows]
    spills = inside & (rank >= layout.width)
    spill_slot = jnp.where(spills, jnp.cumsum(spills, dtype=rows.dtype) - 1, layout.spill)

    def table(values: Array) -> Array:
        empty = jnp.zeros((layout.width, shape[0]), values.dtype)
        return empty.at[rank, rows].add(values, mode="drop") if layout.width else empty

    def overflow(values: Array) -> Array:
        empty = jnp.zeros(layout.spill, values.dtype)
        return empty.at[spill_slot].add(values, mode="drop") if layout.spill else empty

    return SparseBlock(table(columns), table(weights), overflow(rows), overflow(columns), overflow(weights))
