"""How many games go side by side. The CPU's rules are measured: see docs/solvers.md."""

from typing import NamedTuple

import jax

from stackjax.model.game import Game
from stackjax.numerics.blocks import Block, Looped, SparseBlock
from stackjax.numerics.transposed import Audiences, find_audiences

LANES = 32
_FEWEST_GAMES = 9  # fewer are solved sooner one by one than in a tile that is mostly padding
_LARGEST_TILE = 2**27  # bytes in a tile's trajectories
# Different networks crowd the cache: past the first size a tile is halved, and past the second given up.
_FEW_UNSHARED_AGENTS, _MOST_UNSHARED_AGENTS = 64, 1000
_MOST_TILES, _CHUNK_OPINIONS = 8, 2**22  # in a CPU's chunk
_TILES, _NARROWEST, _FEWEST_STRAGGLERS = 3, 1024, 8  # on an accelerator


class Widths(NamedTuple):
    first: int  # for the first try at a step
    exact: int  # for the games that it leaves


def cpu_lanes(game: Game, shared_network: bool) -> int:
    """The width of a tile of games of this size, if there are enough of them."""
    if game.horizon * game.n_regular * game.x0.dtype.itemsize * LANES > _LARGEST_TILE:
        return 1
    if shared_network or game.n_regular <= _FEW_UNSHARED_AGENTS:
        return LANES
    return LANES // 2 if game.n_regular <= _MOST_UNSHARED_AGENTS else 1


def cpu_chunk(game: Game) -> int:
    """How many such games a CPU takes at a time: enough tiles that games of like difficulty can share one."""
    if cpu_lanes(game, shared_network=True) == 1:
        return 1
    return LANES * min(_MOST_TILES, max(1, _CHUNK_OPINIONS // (LANES * game.horizon * game.n_regular)))


def tile_widths(games: Game, size: int, on_cpu: bool) -> Widths:
    """For a pool of `size` games."""
    if on_cpu:
        return Widths(cpu_lanes(games, len(games.network.speakers) == 1) if size >= _FEWEST_GAMES else 1, 1)
    first = -(-size // max(1, min(_TILES, size // _NARROWEST)))
    return Widths(first, min(first, max(_FEWEST_STRAGGLERS, first // 8)))


def shared_audiences(pool: Block | Looped, width: int, on_cpu: bool) -> Audiences | None:
    """The table for Wrᵀ, where a CPU has games of one sparse network on lanes."""
    shared = all(len(leaf) == 1 for leaf in jax.tree.leaves(pool))
    if (
        on_cpu
        and width > 1
        and shared
        and isinstance(pool, SparseBlock)
        and (pool.weights.size or pool.spill_weights.size)
    ):
        return find_audiences(jax.tree.map(lambda leaf: leaf[0][..., None], pool))
    return None
