"""Moving many items between a pool and vector lanes.

In a *pool* of n items every leaf has a leading axis whose size divides n, and runs of consecutive items
share a row: one row is shared by all. On *lanes* that axis is last, and has size 1 or the tile's width.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.numerics.arrays import row, with_row


def pool_size(pool: Any) -> int:
    return max(leaf.shape[0] for leaf in jax.tree.leaves(pool))


def take(pool: Any, indices: Array, size: int) -> Any:
    """A smaller pool: these items out of `size`."""

    def rows(leaf: Array) -> Array:
        if len(leaf) == 1:
            return leaf
        places = indices if len(leaf) == size else lax.div(indices, jnp.int32(size // len(leaf)))
        return leaf.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(rows, pool)


def spread(pool: Any, size: int) -> Any:
    """Give every item a row of its own."""
    return jax.tree.map(lambda leaf: jnp.repeat(leaf, size // len(leaf), 0), pool)


def to_lanes(pool: Any) -> Any:
    """A pool of one becomes that item, with no lanes."""
    lone = pool_size(pool) == 1
    return jax.tree.map(lambda leaf: leaf[0] if lone else jnp.moveaxis(leaf, 0, -1), pool)


def from_lanes(tree: Any, size: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[None] if size == 1 else jnp.moveaxis(leaf, -1, 0), tree)


def one_lane(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def each_lane(function: Callable[..., Any], on_lanes: bool = True) -> Callable[..., Any]:
    """Apply a function of one item to arguments on lanes."""

    def mapped(*arguments: Any) -> Any:
        pool = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), arguments)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), each_item(function, *pool))

    return mapped if on_lanes else function


def each_item(function: Callable[..., Any], *pools: Any) -> Any:
    """`vmap` over a pool, such that a result which depends only on shared rows is shared too."""
    leaves, structure = jax.tree.flatten(pools)
    groups = min((len(leaf) for leaf in leaves if len(leaf) > 1), default=1)
    if groups == 1:
        return from_lanes(function(*to_lanes(pools)), 1)
    axes, varies = [0 if len(leaf) > 1 else None for leaf in leaves], []

    @jax.custom_batching.custom_vmap
    def note_what_varies(results: Any) -> Any:
        return results

    @note_what_varies.def_vmap
    def _(_: int, batched: Any, results: Any) -> Any:
        varies.extend(jax.tree.leaves(batched))
        return results, batched[0]

    def one_group(*leaves: Array) -> Any:
        return note_what_varies(each_item(function, *jax.tree.unflatten(structure, leaves)))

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
    head: Array  # how many places have been served
    results: Any


def work_through(work: Callable[..., Any], pool: Any, results: Any, priority: Array, width: int) -> Any:
    """Replace the `results` of the items whose priority is positive by `work(*items)`, a tile at a time.

    Items of like priority share a tile, and the others cost nothing.
    """
    size = len(priority)
    if size == 1:
        return lax.cond(priority[0] > 0, lambda: work(*pool), lambda: results)
    rank, order = lax.sort((-priority, lax.iota(np.int32, size)), num_keys=1)

    def more_wait(queue: _Queue) -> Array:
        return (queue.head < size) & (row(rank, queue.head) < 0)

    def tile(queue: _Queue) -> _Queue:
        indices = targets = row(order, queue.head)[None]
        if width > 1:
            places = queue.head + np.arange(width, dtype=np.int32)
            waits = (places < size) & (rank.at[places].get(mode="clip") < 0)
            indices = jnp.where(
                waits, order.at[places].get(mode="clip"), indices
            )  # spare lanes repeat the first
            targets = jnp.where(waits, indices, size)

        def store(old: Array, new: Array) -> Array:
            if width == 1:
                return with_row(old, targets[0], new[0])
            return old.at[targets].set(new, mode="drop", wrap_negative_indices=False)

        done = spread(work(*take(pool, indices, size)), width)
        return _Queue(queue.head + width, jax.tree.map(store, queue.results, done))

    return lax.while_loop(more_wait, tile, _Queue(jnp.int32(0), results)).results


def in_tiles(work: Callable[[Any], Any], pool: Any, width: int, effort: Array | None = None) -> Any:
    """`work` on every item of a pool, `width` at a time. Items of like `effort` share a tile."""
    size = pool_size(pool)
    if size in (1, width):
        return spread(work(pool), size)
    places = np.minimum(np.arange(-(-size // width) * width, dtype=np.int32), size - 1).reshape(-1, width)
    order = None if effort is None or width == 1 else jnp.argsort(spread(effort, size)).astype(np.int32)
    tiles = lax.map(
        lambda indices: spread(work(take(pool, indices, size)), width),
        places if order is None else order[places],
    )
    results = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], tiles)
    return results if order is None else take(results, jnp.argsort(order).astype(np.int32), size)
