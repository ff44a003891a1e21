"""A game's sizes, in the terms of `runtime`."""

import math
from typing import Any

import jax

from stackjax.model.game import Game, plan_length
from stackjax.numerics.blocks import Block, Looped, SparseBlock
from stackjax.numerics.transposed_table import TransposedTable, transposed_table
from stackjax.runtime.effort import Job
from stackjax.runtime.strategy import CPU, ItemSize, Strategy

_SECONDS_A_PRODUCT = 4e-9  # for each edge, at each move of each step's plan; measured on one CPU core


def item_size(games: Game) -> ItemSize:
    """For one game, or for a pool."""
    shares_network = math.prod(games.network.speakers.shape[:-1]) == 1
    return ItemSize(games.n_regular, plan_length(games), games.x0.dtype.itemsize, shares_network)


def solving_job(games: Game, count: int = 1) -> Job:
    """Solving so many games of these sizes."""
    edges, item = games.network.speakers.shape[-1] + games.n_regular, item_size(games)
    seconds = _SECONDS_A_PRODUCT * count * edges * games.horizon * plan_length(games)
    return Job(seconds, item.shares_matrix and CPU.tiles(item, count).first > 1)


def shared_transpose(pool: Block | Looped, width: int, strategy: Strategy) -> TransposedTable | None:
    """The table for Wrᵀ, where that pays: for games of one sparse network, on lanes."""
    leaves: list[Any] = jax.tree.leaves(pool)
    on_shared_lanes = width > 1 and all(len(leaf) == 1 for leaf in leaves)
    if not (strategy.gathers_transposes and on_shared_lanes and isinstance(pool, SparseBlock)):
        return None
    has_edges = pool.weights.size or pool.spill_weights.size
    return transposed_table(jax.tree.map(lambda leaf: leaf[0][..., None], pool)) if has_edges else None
