"""Who listens to each follower: the transpose of Wr, laid out for gathers.

Adding into rows is three times slower than gathering them, so this pays wherever many lanes share one
network. TransposedTable are uneven, and their sizes are not static: what overflows the table is added by a
loop that runs only as far as it must. Not differentiable.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stackjax.numerics.arrays import row
from stackjax.numerics.blocks import SparseBlock, adder, read_at, table_times

_WIDEST = 24
_MOST_PIECES, _LEAST_PIECE = 32, 8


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
    listeners = jnp.concatenate([jnp.tile(jnp.arange(size, dtype=jnp.int32), width), block.spill_rows[:, 0]])
    speakers = jnp.concatenate([block.neighbours.ravel(), block.spill_columns[:, 0]])
    lanes = max(block.weights.shape[-1], block.spill_weights.shape[-1])
    parts = (lax.collapse(block.weights, 0, 2), block.spill_weights)
    weights = lax.stop_gradient(
        jnp.concatenate([jnp.broadcast_to(part, (len(part), lanes)) for part in parts])
    )

    position = jnp.arange(len(speakers), dtype=jnp.int32)
    speakers, order = lax.sort((jnp.where((weights != 0).any(1), speakers, size), position), num_keys=1)
    listeners, weights = listeners[order], weights[order]
    rank = position - jnp.searchsorted(speakers, speakers).astype(jnp.int32)

    mean = len(speakers) / size
    # A column of the table costs as much as a few spilt edges, so it stops short of a random graph's tail.
    width = min(_WIDEST, math.ceil(mean + 2 * math.sqrt(mean)))
    piece = max(_LEAST_PIECE, -(-len(speakers) // _MOST_PIECES))
    slots = -(-len(speakers) // piece) * piece
    spills = (rank >= width) & (speakers < size)
    slot = jnp.where(spills, jnp.cumsum(spills, dtype=jnp.int32) - 1, slots)

    def table(values: Array) -> Array:
        return (
            jnp.zeros((width, size, values.shape[1]), values.dtype)
            .at[rank, speakers]
            .set(values, mode="drop")
        )

    def overflow(values: Array) -> Array:
        flat = jnp.zeros((slots, values.shape[1]), values.dtype).at[slot].set(values, mode="drop")
        return flat.reshape(-1, piece, values.shape[1])

    listeners, used = listeners[:, None], (spills.sum(dtype=jnp.int32) + piece - 1) // piece
    return TransposedTable(
        table(listeners),
        table(weights),
        overflow(speakers[:, None]),
        overflow(listeners),
        overflow(weights),
        used,
    )
