"""How many items a CPU or an accelerator takes at a time. docs/architecture.md gives the reasons.

Each strategy's way to solve a game is in `solvers/searches.py`.
"""

import functools
from typing import NamedTuple, Protocol

import jax

from stackjax.numerics.arrays import one_of
from stackjax.runtime.host import host_cores

STRATEGIES = ("auto", "cpu", "accelerator", "fused")
# What "auto" becomes for work that the fused kernel takes. Only a CPU then uses it.
AUTO_OR_FUSED = "auto or fused"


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


class LaunchPlan(NamedTuple):
    devices: int
    chunk_size: int  # items that one device has in hand at a time

    @property
    def round_size(self) -> int:
        return self.devices * self.chunk_size

    def evened(self, count: int) -> "LaunchPlan":
        """A plan that is no wider, with as little padding as `count` items allow."""
        rounds = -(-count // self.round_size)
        return self._replace(chunk_size=-(-count // (self.devices * rounds)))


class Strategy(Protocol):
    name: str

    @property
    def in_jax(self) -> "Strategy":
        """The strategy for whatever is not done by the fused kernel."""

    def tiles(self, item: ItemSize, count: int) -> Tiles: ...

    def chunk_size(self, item: ItemSize) -> int:
        """The most items that a device should have in hand, if memory allows."""

    def uneven_width(self, count: int) -> int:
        """How many go side by side, of items whose loops differ a hundredfold in length."""

    def groups_at_once(self, group: int, chunk_size: int) -> int:
        """How many groups share a chunk, where each is `group` items with one matrix."""

    def study_plan(self, plan: LaunchPlan, count: int) -> LaunchPlan:
        """The plan for a study of `count` games, given the widest plan that suits them."""

    def kind_plan(self, plan: LaunchPlan, count: int, is_users: bool) -> LaunchPlan:
        """The plan for one of a study's many kinds of game, of which `count` are waiting."""

    def screening_round(self, count: int, wanted: int) -> int:
        """How many to solve at a time, of so many that are taken about `wanted` at a time for each device."""


class _Cpu:
    """Tiles that stay in the cache. The limits are measured, on games of 8 to 100,000 agents."""

    name = "cpu"
    LANES = 32
    FEWEST_ITEMS = 9  # fewer are solved sooner one by one than in a tile that is mostly padding
    LARGEST_TILE = 2**27  # bytes in a tile's trajectories
    # Different matrices crowd the cache: past the first size a tile is halved, and past the second given up.
    FEW_UNSHARED_ROWS = 64
    MOST_UNSHARED_ROWS = 1000
    # In a chunk: enough that items of like difficulty share a tile.
    MOST_TILES = 8
    CHUNK_NUMBERS = 2**22
    FULL_ENOUGH = 0.75  # of the lanes of a group's tiles, for it to go alone

    @property
    def in_jax(self) -> Strategy:
        return CPU

    def _lanes(self, item: ItemSize) -> int:
        if item.steps * item.rows * item.itemsize * self.LANES > self.LARGEST_TILE:
            return 1
        if item.shares_matrix or item.rows <= self.FEW_UNSHARED_ROWS:
            return self.LANES
        return self.LANES // 2 if item.rows <= self.MOST_UNSHARED_ROWS else 1

    def tiles(self, item: ItemSize, count: int) -> Tiles:
        first = self._lanes(item) if count >= self.FEWEST_ITEMS else 1
        return Tiles(first=first, stragglers=1, derivatives=first if item.shares_matrix else 1)

    def chunk_size(self, item: ItemSize) -> int:
        if self._lanes(item._replace(shares_matrix=True)) == 1:
            return 1
        fitting = self.CHUNK_NUMBERS // (self.LANES * item.steps * item.rows)
        return self.LANES * min(self.MOST_TILES, max(1, fitting))

    def uneven_width(self, count: int) -> int:
        return 1

    def groups_at_once(self, group: int, chunk_size: int) -> int:
        """A group goes alone if it fills its tiles, since lanes are fastest when all share one matrix."""
        return 1 if group >= self.FULL_ENOUGH * (group + -group % self.LANES) else chunk_size // group

    def study_plan(self, plan: LaunchPlan, count: int) -> LaunchPlan:
        """The width does not follow the count, so that neither changes a bit of any row."""
        return plan

    def kind_plan(self, plan: LaunchPlan, count: int, is_users: bool) -> LaunchPlan:
        """The chunks are narrow, since the last round of each kind is partly empty."""
        return plan if is_users else plan._replace(chunk_size=min(plan.chunk_size, 2 * self.LANES))

    def screening_round(self, count: int, wanted: int) -> int:
        """The rounds are small, since little padding matters more here than sorting easy games from hard."""
        return wanted * jax.local_device_count() if count > wanted else count


class _Accelerator:
    """Few, wide launches. The limits come from what XLA compiles for an A100."""

    name = "accelerator"
    WIDEST_CHUNK = 8192
    # With two tiles, scratch passes 40 kB a game.
    MOST_TILES = 3
    NARROWEST_TILE = 1024
    STRAGGLERS_SHARE = 8
    FEWEST_STRAGGLERS = 8

    @property
    def in_jax(self) -> Strategy:
        return ACCELERATOR

    def tiles(self, item: ItemSize, count: int) -> Tiles:
        first = -(-count // max(1, min(self.MOST_TILES, count // self.NARROWEST_TILE)))
        return Tiles(
            first=first,
            stragglers=min(first, max(self.FEWEST_STRAGGLERS, first // self.STRAGGLERS_SHARE)),
            derivatives=first,
        )

    def chunk_size(self, item: ItemSize) -> int:
        return self.WIDEST_CHUNK

    def uneven_width(self, count: int) -> int:
        return count

    def groups_at_once(self, group: int, chunk_size: int) -> int:
        return chunk_size // group

    def study_plan(self, plan: LaunchPlan, count: int) -> LaunchPlan:
        return plan.evened(count)

    def kind_plan(self, plan: LaunchPlan, count: int, is_users: bool) -> LaunchPlan:
        """The chunks are no wider than the games need, since a spare lane costs as much as a game."""
        devices = min(plan.devices, count)
        return LaunchPlan(devices, min(plan.chunk_size, -(-count // devices)))

    def screening_round(self, count: int, wanted: int) -> int:
        return count


class Fused:
    """Marks a strategy whose search and first reverse derivative run in the fused kernel."""

    platform: str


class _FusedCpu(Fused, _Cpu):
    """The kernel shares a chunk out over its threads, and makes its own tiles."""

    name = "fused"
    platform = "cpu"

    def chunk_size(self, item: ItemSize) -> int:
        return super().chunk_size(item) * kernel_threads()

    def groups_at_once(self, group: int, chunk_size: int) -> int:
        return chunk_size // group


class _FusedCuda(Fused, _Accelerator):
    name = "fused"
    platform = "cuda"


CPU = _Cpu()
ACCELERATOR = _Accelerator()
FUSED_CPU = _FusedCpu()
FUSED_CUDA = _FusedCuda()


def choose_strategy(name: str = "auto", platform: str | None = None) -> Strategy:
    """The strategy of this name on `platform`, or else on JAX's default device."""
    if name != AUTO_OR_FUSED:
        one_of("strategy", name, STRATEGIES)
    if name in ("cpu", "accelerator"):
        return CPU if name == "cpu" else ACCELERATOR
    platform = platform or default_platform()
    if platform == "cpu":
        return CPU if name == "auto" else FUSED_CPU
    return FUSED_CUDA if name == "fused" and platform in ("cuda", "gpu") else ACCELERATOR


@functools.cache
def kernel_threads() -> int:
    """The job's cores, shared among JAX's CPU devices."""
    try:
        return max(1, host_cores() // jax.local_device_count("cpu"))
    except RuntimeError:  # JAX was told to use no CPU
        return 1


def default_platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()
