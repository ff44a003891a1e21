"""Moving many items between a batch and vector lanes.

In a *batch* of n items every leaf has a leading axis whose size divides n, and runs of consecutive items
share a row: one row is shared by all. On *lanes* that axis is last, and has size 1 or the width of the
*tile*, which is the items that are worked on side by side. A lone item has no such axis. Annotations write
all three cases as `*#lanes`.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree, Real, Shaped

from stackjax.numerics.arrays import Tree, leading, row, with_row

# Marks a pytree whose leaves have one more axis than their own annotations say: the batch's, which is first.
Batched = Annotated[Tree, "batched"]


def size_of_batch(batch: PyTree) -> int:
    return max(leaf.shape[0] for leaf in jax.tree.leaves(batch))


def take(batch: Batched[Tree], indices: Int[Array, " chosen"], size: int) -> Batched[Tree]:
    """A smaller batch: these items out of `size`."""

    def rows(leaf: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        if len(leaf) == 1:
            return leaf
        places = indices if len(leaf) == size else lax.div(indices, jnp.int32(size // len(leaf)))
        return leaf.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(rows, batch)


def spread(batch: Batched[Tree], size: int) -> Batched[Tree]:
    """Give every item a row of its own."""
    return jax.tree.map(lambda leaf: jnp.repeat(leaf, size // len(leaf), 0), batch)


def to_lanes(batch: Batched[Tree]) -> Tree:
    """A batch of one becomes that item, with no lanes."""
    lone = size_of_batch(batch) == 1
    return jax.tree.map(lambda leaf: leaf[0] if lone else jnp.moveaxis(leaf, 0, -1), batch)


def from_lanes(tree: Tree, size: int) -> Batched[Tree]:
    return jax.tree.map(lambda leaf: leaf[None] if size == 1 else jnp.moveaxis(leaf, -1, 0), tree)


def one_lane(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def map_lanes(function: Callable[..., PyTree], on_lanes: bool = True) -> Callable[..., PyTree]:
    """Apply a function of one item to arguments on lanes."""

    def mapped(*arguments: PyTree) -> PyTree:
        batch = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), arguments)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), map_batch(function, *batch))

    return mapped if on_lanes else function


def map_batch(function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """`vmap` over a batch, such that a result which depends only on shared rows is shared too."""
    leaves, structure = jax.tree.flatten(batches)
    groups = min((len(leaf) for leaf in leaves if len(leaf) > 1), default=1)
    if groups == 1:
        return from_lanes(function(*to_lanes(batches)), 1)
    axes = [0 if len(leaf) > 1 else None for leaf in leaves]
    varies = []

    @jax.custom_batching.custom_vmap
    def note_what_varies(results: PyTree) -> PyTree:
        return results

    @note_what_varies.def_vmap
    def _(_: int, batched: PyTree, results: PyTree) -> PyTree:
        varies.extend(jax.tree.leaves(batched))
        return results, batched[0]

    def one_group(*leaves: Shaped[Array, "..."]) -> PyTree:
        return note_what_varies(map_batch(function, *jax.tree.unflatten(structure, leaves)))

    grouped = [
        leaf.reshape(groups, len(leaf) // groups, *leaf.shape[1:]) if len(leaf) > 1 else leaf
        for leaf in leaves
    ]
    results, structure = jax.tree.flatten(jax.vmap(one_group, axes)(*grouped))
    return jax.tree.unflatten(
        structure,
        [
            lax.collapse(result, 0, 2) if varied else result[0]
            for result, varied in zip(results, varies or [False] * len(results), strict=True)
        ],
    )


class _Queue(NamedTuple):
    head: Int[Array, ""]  # how many places have been served
    results: PyTree


def process_queue(
    work: Callable[..., PyTree], batch: PyTree, results: PyTree, priority: Real[Array, " batch"], width: int
) -> PyTree:
    """Replace the `results` of the items whose priority is positive by `work(*items)`, a tile at a time.

    Items of like priority share a tile, and the others cost nothing.
    """
    size = len(priority)
    if size == 1:
        return lax.cond(priority[0] > 0, lambda: work(*batch), lambda: results)
    rank, order = lax.sort((-priority, lax.iota(np.int32, size)), num_keys=1)

    def more_wait(queue: _Queue) -> Bool[Array, ""]:
        return (queue.head < size) & (row(rank, queue.head) < 0)

    def tile(queue: _Queue) -> _Queue:
        indices = targets = row(order, queue.head)[None]
        if width > 1:
            places = queue.head + np.arange(width, dtype=np.int32)
            waits = (places < size) & (rank.at[places].get(mode="clip") < 0)
            # Spare lanes repeat the first.
            indices = jnp.where(waits, order.at[places].get(mode="clip"), indices)
            targets = jnp.where(waits, indices, size)

        def store(old: Shaped[Array, "..."], new: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
            if width == 1:
                return with_row(old, targets[0], new[0])
            return old.at[targets].set(new, mode="drop", wrap_negative_indices=False)

        done = spread(work(*take(batch, indices, size)), width)
        return _Queue(queue.head + width, jax.tree.map(store, queue.results, done))

    return lax.while_loop(more_wait, tile, _Queue(jnp.int32(0), results)).results


def in_tiles(
    work: Callable[..., PyTree], batch: PyTree, width: int, effort: Real[Array, " _"] | None = None
) -> PyTree:
    """`work` on every item of a batch, `width` at a time. Items of like `effort` share a tile."""
    return sum_in_tiles(lambda tile: (work(tile), None), batch, width, effort, totals=None)[0]


def sum_in_tiles(
    work: Callable[..., tuple[PyTree, PyTree]],
    batch: PyTree,
    width: int,
    effort: Real[Array, " _"] | None,
    totals: PyTree,
) -> tuple[PyTree, PyTree]:
    """`in_tiles`, for work that gives each item's results and its terms. The terms are added to `totals`."""
    size = size_of_batch(batch)

    def add_tile(totals: PyTree, items: PyTree, counts: Bool[Array, " width"]) -> tuple[PyTree, PyTree]:
        results, terms = spread(work(items), len(counts))

        def add(total: Shaped[Array, "1 ..."], term: Shaped[Array, "width ..."]) -> Shaped[Array, "1 ..."]:
            return total + jnp.where(leading(counts, term.ndim), term, 0).sum(0, keepdims=True)

        return jax.tree.map(add, totals, terms), results

    if size in (1, width):
        totals, results = add_tile(totals, batch, jnp.ones(size, bool))
        return results, totals
    places = np.arange(-(-size // width) * width, dtype=np.int32).reshape(-1, width)
    is_item = places < size
    places = np.minimum(places, size - 1)  # spare lanes repeat the last item
    order = None if effort is None or width == 1 else jnp.argsort(spread(effort, size)).astype(np.int32)
    totals, tiles = lax.scan(
        lambda totals, tile: add_tile(totals, take(batch, tile[0], size), tile[1]),
        totals,
        (jnp.asarray(places) if order is None else order[places], jnp.asarray(is_item)),
    )
    results = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], tiles)
    if order is not None:
        results = take(results, jnp.argsort(order).astype(np.int32), size)
    return results, totals
