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
from jaxtyping import ArrayLike, Bool, Float, Int, Shaped

from stackjax.numerics.arrays import row
from stackjax.numerics.blocks import Block, Looped, SparseBlock, adder, read_at, table_times

_WIDEST = 24  # gathers, which are written out one by one
# The overflow is added in pieces: few passes, and little padding.
_MOST_PIECES = 32
_LEAST_PIECE = 8


class TransposedTable(NamedTuple):
    listeners: Int[Array, "width followers 1"]
    weights: Float[Array, "width followers _"]
    spill_speakers: Int[Array, "pieces piece 1"]
    spill_listeners: Int[Array, "pieces piece 1"]
    spill_weights: Float[Array, "pieces piece _"]
    pieces_used: Int[Array, ""]

    def pass_back(
        self,
        vectors: Float[Array, "followers *#lanes"],
        base: Float[Array, "followers *#lanes"],
        scale: Float[Array, "followers *#lanes"],
    ) -> Float[Array, "followers *#lanes"]:
        """scale * (base + Wrᵀ vectors)."""

        def add_piece(
            piece: Int[Array, ""], total: Float[Array, "followers *#lanes"]
        ) -> Float[Array, "followers *#lanes"]:
            speakers = row(self.spill_speakers, piece)
            heard = row(self.spill_weights, piece) * read_at(vectors, row(self.spill_listeners, piece))
            return adder(speakers, 1)(total, read_at(scale, speakers) * heard)

        total = scale * (base + table_times(self.listeners, self.weights, vectors))
        return lax.fori_loop(jnp.int32(0), self.pieces_used, add_piece, total)


def transposed_table(matrix: Block | Looped) -> TransposedTable | None:
    """The transpose of a matrix whose lanes all share their edges; None if it is dense or has no edges."""
    block, diagonal = matrix if isinstance(matrix, Looped) else (matrix, None)
    if not (isinstance(block, SparseBlock) and (block.weights.size or block.spill_weights.size)):
        return None
    width, size, _ = block.neighbours.shape
    own = np.arange(size, dtype=np.int32)
    edges: list[tuple[Int[ArrayLike, " _"], Int[ArrayLike, " _"], Float[Array, "_ _"]]] = [
        (np.tile(own, width), block.neighbours.ravel(), lax.collapse(block.weights, 0, 2)),
        (block.spill_rows[:, 0], block.spill_columns[:, 0], block.spill_weights),
    ]
    mean = width + len(block.spill_rows) / size
    if diagonal is not None:
        edges.append((own, own, diagonal))
    rows, columns, values = zip(*edges, strict=True)
    listeners = jnp.concatenate(rows)
    speakers = jnp.concatenate(columns)
    lanes = max(part.shape[-1] for part in values)
    weights = lax.stop_gradient(
        jnp.concatenate([jnp.broadcast_to(part, (len(part), lanes)) for part in values])
    )

    count = len(speakers)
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
    spilt = read_at(spilt, np.minimum(slots, count - 1))
    spills = ~read_at(stays, np.minimum(slots, count - 1)) & (slots < count)

    def laid_out(
        values: Shaped[Array, "edges lanes"], edges: Int[Array, "*places"], used: Bool[Array, "*places"]
    ) -> Shaped[Array, "*places lanes"]:
        return jnp.where(
            used[..., None], values.at[edges].get(mode="promise_in_bounds", wrap_negative_indices=False), 0
        )

    tabled = read_at(order, source)
    overflowing = read_at(order, spilt)
    return TransposedTable(
        listeners=laid_out(listeners[:, None], tabled, in_table),
        weights=laid_out(weights, tabled, in_table),
        spill_speakers=laid_out(speakers[:, None], spilt, spills),
        spill_listeners=laid_out(listeners[:, None], overflowing, spills),
        spill_weights=laid_out(weights, overflowing, spills),
        pieces_used=spills[:, 0].sum(dtype=jnp.int32),
    )
