"""Storage for one block of the listening matrix: dense, or neighbour lists with an overflow list.

Each row's first `width` edges sit in a padded table, which multiplies by a gather alone. The rest
spill into a plain edge list, so a hub costs memory for its own edges and not for everyone's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from stackjax.numerics.arrays import inner, product, unrolled_sum

# Measured CPU cost of one stored entry, relative to one in the padded table.
_DENSE_COST = 0.3
_SPILL_COST = 2.3
_ALWAYS_DENSE_COLUMNS = 8
_MOST_TERMS = 24  # in one written-out sum, which keeps compilation short
_MOST_GATHERS = 24  # written out one by one, so that they fuse with the sum


# (vectors, base) -> base + Wᵀ vectors. Made before a loop, it keeps its set-up out of the loop.
Transposed = Callable[
    [Float[Array, "rows *#lanes"], Float[Array, "#columns *#lanes"]], Float[Array, "columns *#lanes"]
]


class Layout(NamedTuple):
    """The static shape of a block. A larger layout holds whatever a smaller one does."""

    dense: bool = False
    width: int = 0
    spill: int = 0


def capacity(count: int) -> int:
    """Round up, so that networks of about one size have one shape and share a compilation."""
    step = 1 << max(4, (count - 1).bit_length() - (2 if count <= 4096 else 5))
    return -(-count // step) * step


def choose_layout(degrees: Int[np.ndarray, " rows"], columns: int, storage: str) -> Layout:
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
    values: Float[Array, "rows columns *#lanes"]

    def times(self, vectors: Float[Array, "columns *#lanes"]) -> Float[Array, "rows *#lanes"]:
        return product(self.values, vectors)

    def transposed(self) -> Transposed:
        values = self.values.swapaxes(0, 1)
        if values.shape[2:] in ((), (1,)) or len(values) > _ALWAYS_DENSE_COLUMNS:
            return lambda vectors, base: base + product(values, vectors)
        columns = list(values)  # on a CPU, XLA sums them four times faster one by one
        return lambda vectors, base: base + jnp.stack([inner(column, vectors) for column in columns])

    def entrywise(self, function: Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]) -> "DenseBlock":
        return DenseBlock(function(self.values))

    def matrix(self, columns: int) -> Float[Array, "rows columns *#lanes"]:
        return self.values


class SparseBlock(NamedTuple):
    neighbours: Int[Array, "width rows *#lanes"]
    weights: Float[Array, "width rows *#lanes"]
    spill_rows: Int[Array, "spill *#lanes"]
    spill_columns: Int[Array, "spill *#lanes"]
    spill_weights: Float[Array, "spill *#lanes"]

    def times(self, vectors: Float[Array, "columns *#lanes"]) -> Float[Array, "rows *#lanes"]:
        heard = table_times(self.neighbours, self.weights, vectors)
        if not self.spill_rows.size:
            return heard
        return adder(self.spill_rows, 1)(heard, self.spill_weights * read_at(vectors, self.spill_columns))

    def transposed(self) -> Transposed:
        to_neighbours = adder(self.neighbours, 2)
        to_spill = adder(self.spill_columns, 1)
        by_entry = self.neighbours.shape[2:] != (1,) and len(self.weights) <= _MOST_GATHERS

        def terms(vectors: Float[Array, "rows *#lanes"]) -> Float[Array, "width rows *#lanes"]:
            if not by_entry or vectors.shape != self.weights.shape[1:]:
                return self.weights * vectors[None]
            # XLA does not vectorise a broadcast that is fused with the flattening for a scatter.
            rows = [weights * vectors.ravel() for weights in lax.collapse(self.weights, 1)]
            return jnp.concatenate(rows).reshape(self.weights.shape)

        def add_product(
            vectors: Float[Array, "rows *#lanes"], base: Float[Array, "#columns *#lanes"]
        ) -> Float[Array, "#columns *#lanes"]:
            if self.neighbours.size:
                base = to_neighbours(base, terms(vectors))
            if self.spill_rows.size:
                base = to_spill(base, self.spill_weights * read_at(vectors, self.spill_rows))
            return base

        return add_product

    def entrywise(
        self, function: Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]
    ) -> "SparseBlock":
        """Apply a function that keeps 0 to each stored weight."""
        return self._replace(weights=function(self.weights), spill_weights=function(self.spill_weights))

    def matrix(self, columns: int) -> Float[Array, "rows columns *#lanes"]:
        """One game's block, as a dense matrix."""
        rows = self.weights.shape[1]
        values = jnp.zeros((rows, columns), self.weights.dtype)
        values = values.at[jnp.arange(rows, dtype=jnp.int32)[None], self.neighbours].add(self.weights)
        return values.at[self.spill_rows, self.spill_columns].add(self.spill_weights)


class Looped(NamedTuple):
    """A square block plus a diagonal."""

    block: DenseBlock | SparseBlock
    diagonal: Float[Array, "rows *#lanes"]

    def times(self, vectors: Float[Array, "columns *#lanes"]) -> Float[Array, "rows *#lanes"]:
        return self.block.times(vectors) + self.diagonal * vectors

    def transposed(self) -> Transposed:
        add_product = self.block.transposed()
        return lambda vectors, base: add_product(vectors, base + self.diagonal * vectors)

    def entrywise(self, function: Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]) -> "Looped":
        return Looped(self.block.entrywise(function), function(self.diagonal))

    def matrix(self, columns: int) -> Float[Array, "rows columns *#lanes"]:
        return self.block.matrix(columns) + jnp.diag(self.diagonal)


Block = DenseBlock | SparseBlock


def _places(indices: Int[Array | np.ndarray, "..."], lanes: int) -> Int[Array, "..."]:
    """Where each lane's own rows lie in a flattened array of so many lanes."""
    return jnp.arange(lanes, dtype=indices.dtype).reshape((1,) * (indices.ndim - 1) + (-1,)) + indices * lanes


def read_at(vectors: Shaped[Array, "..."], indices: Int[Array | np.ndarray, "..."]) -> Shaped[Array, "..."]:
    """Rows of `vectors`; whole ones, if all lanes share the indices."""
    if vectors.ndim > 1 and indices.shape[-1] == 1:
        indices = indices[..., 0]
    elif vectors.ndim > 1:
        indices = _places(indices, vectors.shape[1])
        vectors = vectors.ravel()
    return vectors.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def adder(
    indices: Int[Array, "..."], rank: int
) -> Callable[[Float[Array, "..."], Float[Array, "..."]], Float[Array, "..."]]:
    """A function that adds terms into these rows of its first argument. `rank` leaves out any lanes."""
    own_lanes = indices.shape[rank:] not in ((), (1,))
    places = (_places(indices, indices.shape[-1]) if own_lanes else indices).reshape(-1, 1)

    def add(vectors: Float[Array, "..."], terms: Float[Array, "..."]) -> Float[Array, "..."]:
        lanes = jnp.broadcast_shapes(vectors.shape[1:], indices.shape[rank:], terms.shape[rank:])
        vectors = jnp.broadcast_to(vectors, (len(vectors), *lanes))
        terms = jnp.broadcast_to(terms, indices.shape[:rank] + lanes)
        window = () if own_lanes else lanes
        numbers = lax.ScatterDimensionNumbers((1,) * len(window), (0,), (0,))
        flat = vectors.reshape(-1, *window)
        terms = terms.reshape(-1, *window)
        return lax.scatter_add(flat, places, terms, numbers, mode="promise_in_bounds").reshape(vectors.shape)

    return add


def table_times(
    neighbours: Int[Array, "width rows *#lanes"],
    weights: Float[Array, "width rows *#lanes"],
    vectors: Float[Array, "columns *#lanes"],
) -> Float[Array, "rows *#lanes"]:
    if 0 < len(neighbours) <= _MOST_GATHERS:
        return unrolled_sum(weights[k] * read_at(vectors, neighbours[k]) for k in range(len(neighbours)))
    return _sum_rows(weights * read_at(vectors, neighbours))


def _sum_rows(terms: Float[Array, " terms *shape"]) -> Float[Array, "*shape"]:
    """`terms.sum(0)`, written out: on a CPU, XLA reduces over a short leading axis up to 25 times slower."""
    if len(terms) > _MOST_TERMS:
        padded = jnp.pad(terms, [(0, -len(terms) % _MOST_TERMS)] + [(0, 0)] * (terms.ndim - 1))
        return _sum_rows(_sum_rows(padded.reshape(_MOST_TERMS, -1, *terms.shape[1:])))
    return unrolled_sum(jnp.unstack(terms)) if len(terms) else terms.sum(0)


def build_block(
    layout: Layout,
    shape: tuple[int, int],
    rows: Int[Array, " slots"],
    columns: Int[Array, " slots"],
    weights: Float[Array, " slots"],
) -> Block:
    """Lay out the edges that fall inside `shape`. A row's edges must be adjacent unless the width is 0."""
    inside = (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    rows = jnp.where(inside, rows, shape[0])  # out of range, so that every scatter below drops the edge
    if not shape[1]:
        return DenseBlock(jnp.zeros(shape, weights.dtype))
    if layout.dense:
        return DenseBlock(jnp.zeros(shape, weights.dtype).at[rows, columns].add(weights, mode="drop"))

    position = jnp.arange(len(rows), dtype=rows.dtype)
    first = jnp.full(shape[0] + 1, len(rows), rows.dtype)
    first = first.at[rows].min(position, mode="promise_in_bounds", wrap_negative_indices=False)
    rank = position - first[rows]
    spills = inside & (rank >= layout.width)
    spill_slot = jnp.where(spills, jnp.cumsum(spills, dtype=rows.dtype) - 1, layout.spill)

    slot, owner = jnp.indices((layout.width, shape[0]), rows.dtype, sparse=True)
    wanted = first[None, :-1] + slot
    source = jnp.minimum(wanted, len(rows) - 1)

    def table(values: Shaped[Array, " slots"]) -> Shaped[Array, "width rows"]:
        """Lay out the values in the padded table. This uses gathers, which need no scratch for each edge."""
        if not layout.width:
            return jnp.zeros((0, shape[0]), values.dtype)
        return jnp.where((wanted == source) & (read_at(rows, source) == owner), read_at(values, source), 0)

    def overflow(values: Shaped[Array, " slots"]) -> Shaped[Array, " spill"]:
        empty = jnp.zeros(layout.spill, values.dtype)
        return empty.at[spill_slot].add(values, mode="drop") if layout.spill else empty

    return SparseBlock(
        neighbours=table(columns),
        weights=table(weights),
        spill_rows=overflow(rows),
        spill_columns=overflow(columns),
        spill_weights=overflow(weights),
    )
