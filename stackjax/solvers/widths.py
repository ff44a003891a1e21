"""How many games go side by side, and how much memory each takes. docs/architecture.md gives the reasons.

A *tile* is the games that are solved side by side, and a *chunk* those that a device has in hand at a time.
"""

import math
from typing import NamedTuple

from stackjax.model.game import Game, plan_length
from stackjax.runtime import memory
from stackjax.runtime.host import kernel_threads
from stackjax.runtime.launcher import Launcher, first_plan
from stackjax.runtime.strategy import Strategy, choose_strategy
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.footprint import working_bytes

_TILES_IN_A_CHUNK = 8  # enough that games of like difficulty share a tile

# A CPU's tiles stay in its cache. The limits are measured, on games of 8 to 100,000 agents.
CPU_LANES = 32
FEWEST_ON_LANES = 9  # fewer games are solved sooner one by one than in a tile that is mostly padding
_LARGEST_TILE = 2**27  # bytes in a tile's trajectories
_CHUNK_NUMBERS = 2**22
# Each call maps its scratch afresh, which costs a fifth of a small chunk's time.
_MOST_CHUNKS_IN_A_CALL = 16
_CALL_NUMBERS = 2**28  # in all the plans of its games: a few seconds of JAX
_AMPLE_FOR_RESULTS = 8  # times their size, since a call may copy them to drop its padding
# Different networks crowd the cache: past the first size a tile is halved, and past the second given up.
_FEW_UNSHARED_FOLLOWERS = 64
_MOST_UNSHARED_FOLLOWERS = 1000

# An accelerator pays for each launch, so its tiles are wide. The limits come from XLA's counts for an A100.
_WIDEST_CHUNK = 2**18
_NARROWEST_TILE = 8192
_STRAGGLERS_SHARE = 32
_FEWEST_STRAGGLERS = 8


class Tiles(NamedTuple):
    """How many games go side by side."""

    first: int  # in the joint search
    stragglers: int  # among those that it leaves to exact best responses
    exact: int  # where every game takes exact best responses
    derivatives: int


def tiles_for(strategy: Strategy, games: Game, count: int) -> Tiles:
    """For a batch of so many games."""
    if not strategy.on_cpu:
        first = -(-count // max(1, min(_TILES_IN_A_CHUNK, count // _NARROWEST_TILE)))
        stragglers = min(first, max(_FEWEST_STRAGGLERS, first // _STRAGGLERS_SHARE))
        return Tiles(first=first, stragglers=stragglers, exact=first, derivatives=first)
    if count < FEWEST_ON_LANES or not _fits_on_lanes(games):
        return Tiles(first=1, stragglers=1, exact=1, derivatives=1)
    if math.prod(games.network.speakers.shape[:-1]) == 1:
        return Tiles(first=CPU_LANES, stragglers=1, exact=1, derivatives=CPU_LANES)
    size = games.n_regular
    halved = CPU_LANES // 2 if size <= _MOST_UNSHARED_FOLLOWERS else 1
    return Tiles(
        first=CPU_LANES if size <= _FEW_UNSHARED_FOLLOWERS else halved, stragglers=1, exact=1, derivatives=1
    )


def uneven_width(strategy: Strategy, count: int) -> int:
    """How many go side by side, of items whose loops differ a hundredfold in length."""
    return 1 if strategy.on_cpu else count


def widest_chunk(strategy: Strategy, game: Game) -> int:
    """The most games that a device should have in hand, if memory allows."""
    if not strategy.on_cpu:
        return _WIDEST_CHUNK
    threads = kernel_threads() if strategy.is_fused else 1
    if not _fits_on_lanes(game):
        return threads
    fitting = _CHUNK_NUMBERS // (CPU_LANES * plan_length(game) * game.n_regular)
    return threads * CPU_LANES * min(_TILES_IN_A_CHUNK, max(1, fitting))


def launcher_for(game: Game, config: SolverConfig, count: int, chunk_size: int | None = None) -> Launcher:
    """A launcher for `count` games of these shapes, with the fewest rounds and the least padding."""
    widest = widest_chunk(choose_strategy(config.strategy), game)
    plan = first_plan(widest, working_bytes(game, config), count, chunk_size)
    return Launcher(plan.evened(count), sizes_itself=chunk_size is None)


def chunks_in_a_call(
    game: Game, config: SolverConfig, launcher: Launcher, count: int, result_bytes: int
) -> int:
    """For a batch outside `jit`. Ctrl-C stops the kernel at any time, but JAX only between calls."""
    strategy = choose_strategy(config.strategy)
    if not strategy.on_cpu or _AMPLE_FOR_RESULTS * result_bytes > memory.device_memory():
        return 1
    if strategy.is_fused:
        return count
    if not config.joint:  # the paper's methods can take minutes for one chunk
        return 1
    numbers = launcher.plan.chunk_size * game.horizon * plan_length(game) * game.n_regular
    return max(1, min(_MOST_CHUNKS_IN_A_CALL, _CALL_NUMBERS // numbers))


def _fits_on_lanes(game: Game) -> bool:
    return plan_length(game) * game.n_regular * game.x0.dtype.itemsize * CPU_LANES <= _LARGEST_TILE
