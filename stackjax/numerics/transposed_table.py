"""The transpose of a sparse block, as a neighbour table of its own.

Adding into rows is three times slower than gathering them, so this pays wherever many lanes share one
matrix. Its columns are uneven, and their lengths are not static: what overflows the table is added by a
loop that runs only as far as it must. Not differentiable.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.numerics.arrays import row
from stackjax.numerics.blocks import SparseBlock, adder, read_at, table_times

_WIDEST = 24  # gathers, which are written out one by one
_MOST_PIECES, _LEAST_PIECE = 32, 8  # the overflow is added in pieces: few passes, and little padding


class TransposedTable(NamedTuple):
    listeners: Array  # (width, N, 1)
    weights: Array
    spill_speakers: Array  # (pieces, piece, 1)
    spill_listeners: Array
    spill_weights: Array
    pieces_used: Array

    def pass_back(self, vectors: Array, base: Array, scale: Array) -> Array:
        """scale * (base + Wrᵀ vectors)."""

        def add_piece(piece: Array, total: Array) -> Array:
            speakers = row(self.spill_speakers, piece)
            heard = row(self.spill_weights, piece) * read_at(vectors, row(self.spill_listeners, piece))
            return adder(speakers, 1)(total, read_at(scale, speakers) * heard)

        total = scale * (base + table_times(self.listeners, self.weights, vectors))
        return lax.fori_loop(jnp.int32(0), self.pieces_used, add_piece, total)


def transposed_table(block: SparseBlock) -> TransposedTable:
    """For a block on lanes, all of which have the same edges."""
    width, size, _ = block.neighbours.shape
    listeners = jnp.concatenate([np.tile(np.arange(size, dtype=np.int32), width), block.spill_rows[:, 0]])
    speakers = jnp.concatenate([block.neighbours.ravel(), block.spill_columns[:, 0]])
    lanes = max(block.weights.shape[-1], block.spill_weights.shape[-1])
    parts = (lax.collapse(block.weights, 0, 2), block.spill_weights)
    weights = lax.stop_gradient(
        jnp.concatenate([jnp.broadcast_to(part, (len(part), lanes)) for part in parts])
    )

    count, mean = len(speakers), len(speakers) / size
    position: Any = np.arange(count, dtype=np.int32)
    speakers, order = lax.sort((jnp.where((weights != 0).any(1), speakers, size), position), num_keys=1)
    first = jnp.full(size + 1, count, jnp.int32).at[speakers].min(position, mode="promise_in_bounds")

    # A column of the table costs as much as a few spilt edges, so it stops short of a random graph's tail.
    width = min(_WIDEST, math.ceil(mean + 2 * math.sqrt(mean)))
    wanted = first[None, :-1] + np.arange(width, dtype=np.int32)[:, None]
    source = jnp.minimum(wanted, count - 1)
    in_table = (wanted < count) & (read_at(speakers, source) == np.arange(size, dtype=np.int32)[None])

    piece = max(_LEAST_PIECE, -(-count // _MOST_PIECES))
    stays = (position - read_at(first, speakers) < width) | (speakers == size)
    stays, spilt = lax.sort((stays, position), num_keys=1)
    slots: Any = np.arange(-(-count // piece) * piece, dtype=np.int32).reshape(-1, piece)
    spilt, spills = (
        read_at(spilt, np.minimum(slots, count - 1)),
        ~read_at(stays, np.minimum(slots, count - 1)) & (slots < count),
    )

    def laid_out(values: Array, edges: Array, used: Array) -> Array:
        return jnp.where(
            used[..., None], values.at[edges].get(mode="promise_in_bounds", wrap_negative_indices=False), 0
        )

    tabled, overflowing = read_at(order, source), read_at(order, spilt)
    return TransposedTable(
        laid_out(listeners[:, None], tabled, in_table),
        laid_out(weights, tabled, in_table),
        laid_out(speakers[:, None], spilt, spills),
        laid_out(listeners[:, None], overflowing, spills),
        laid_out(weights, overflowing, spills),
        spills[:, 0].sum(dtype=jnp.int32),
    )
