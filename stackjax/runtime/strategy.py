"""All that differs between a CPU's program and an accelerator's. docs/architecture.md gives the reasons."""

from typing import NamedTuple, Protocol

import jax

from stackjax.numerics.arrays import one_of

STRATEGIES = ("auto", "cpu", "accelerator")


class ItemSize(NamedTuple):
    """What a strategy needs to know of each item in a batch."""

    rows: int  # the length of its vectors
    steps: int  # how many of those it keeps at a time
    itemsize: int
    shares_matrix: bool = True  # all items multiply by one sparsity pattern


class Tiles(NamedTuple):
    """How many items go side by side."""

    first: int  # in the first try at a step
    stragglers: int  # among the items that it leaves
    derivatives: int


class Strategy(Protocol):
    name: str
    factorises_first: bool  # a few exact, dense steps come before, and in place of, many cheap ones
    counted_loops: bool  # loops run a static length, so that the device never waits to be told it
    sorts: bool  # a piecewise-linear equation is solved by a sort, and not by a loop
    gathers_transposes: bool  # a transposed product reads a table of its own, and does not scatter
    fixed_chunks: bool  # a chunk's width does not follow the size of the job

    def tiles(self, item: ItemSize, count: int) -> Tiles: ...

    def chunk_size(self, item: ItemSize) -> int:
        """The most items that a device should have in hand, if memory allows."""

    def uneven_width(self, count: int) -> int:
        """How many go side by side, of items whose loops differ a hundredfold in length."""

    def groups_at_once(self, group: int, chunk_size: int) -> int:
        """How many groups share a chunk, where each is `group` items with one matrix."""


class _Cpu:
    """Tiles that stay in the cache. The limits are measured, on games of 8 to 100,000 agents."""

    name, gathers_transposes, fixed_chunks = "cpu", True, True
    factorises_first = counted_loops = sorts = False
    LANES = 32
    FEWEST_ITEMS = 9  # fewer are solved sooner one by one than in a tile that is mostly padding
    LARGEST_TILE = 2**27  # bytes in a tile's trajectories
    # Different matrices crowd the cache: past the first size a tile is halved, and past the second given up.
    FEW_UNSHARED_ROWS, MOST_UNSHARED_ROWS = 64, 1000
    MOST_TILES, CHUNK_NUMBERS = 8, 2**22  # in a chunk: enough that items of like difficulty share a tile
    FULL_ENOUGH = 0.75  # of the lanes of a group's tiles, for it to go alone

    def _lanes(self, item: ItemSize) -> int:
        if item.steps * item.rows * item.itemsize * self.LANES > self.LARGEST_TILE:
            return 1
        if item.shares_matrix or item.rows <= self.FEW_UNSHARED_ROWS:
            return self.LANES
        return self.LANES // 2 if item.rows <= self.MOST_UNSHARED_ROWS else 1

    def tiles(self, item: ItemSize, count: int) -> Tiles:
        first = self._lanes(item) if count >= self.FEWEST_ITEMS else 1
        return Tiles(first, 1, first if item.shares_matrix else 1)

    def chunk_size(self, item: ItemSize) -> int:
        if self._lanes(item._replace(shares_matrix=True)) == 1:
            return 1
        fitting = self.CHUNK_NUMBERS // (self.LANES * item.steps * item.rows)
        return self.LANES * min(self.MOST_TILES, max(1, fitting))

    def uneven_width(self, count: int) -> int:
        return 1

    def groups_at_once(self, group: int, chunk_size: int) -> int:
        """Lanes are fastest when all have one matrix."""
        return 1 if group >= self.FULL_ENOUGH * (group + -group % self.LANES) else chunk_size // group


class _Accelerator:
    """Few, wide launches. The limits come from what XLA compiles for an A100."""

    name, gathers_transposes, fixed_chunks = "accelerator", False, False
    factorises_first = counted_loops = sorts = True
    WIDEST_CHUNK = 8192
    MOST_TILES, NARROWEST_TILE = 3, 1024  # with two tiles, scratch passes 40 kB a game
    STRAGGLERS_SHARE, FEWEST_STRAGGLERS = 8, 8

    def tiles(self, item: ItemSize, count: int) -> Tiles:
        first = -(-count // max(1, min(self.MOST_TILES, count // self.NARROWEST_TILE)))
        return Tiles(first, min(first, max(self.FEWEST_STRAGGLERS, first // self.STRAGGLERS_SHARE)), first)

    def chunk_size(self, item: ItemSize) -> int:
        return self.WIDEST_CHUNK

    def uneven_width(self, count: int) -> int:
        return count

    def groups_at_once(self, group: int, chunk_size: int) -> int:
        return chunk_size // group


CPU, ACCELERATOR = _Cpu(), _Accelerator()


def choose_strategy(name: str = "auto", platform: str | None = None) -> Strategy:
    """The strategy of this name; for "auto", that of `platform`, or else of JAX's default device."""
    one_of("strategy", name, STRATEGIES)
    if name == "auto":
        name = platform or default_platform()
    return CPU if name == "cpu" else ACCELERATOR


def default_platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()
