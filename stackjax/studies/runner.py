"""Solving a study's games in rounds of one compiled shape, and the runner for games drawn on the device.

A *group* is consecutive cells of one draw. It has a `vmap` of its own, so that its games share a network.
"""

import collections
import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import Int, PyTree, UInt32

from stackjax.model.game import Game
from stackjax.model.random_games import random_stream
from stackjax.runtime.chunks import map_items
from stackjax.runtime.compiling import jit_with
from stackjax.runtime.host import host_cores
from stackjax.runtime.launcher import Launcher, LaunchPlan, first_plan
from stackjax.runtime.overlap import overlapped
from stackjax.runtime.strategy import choose_strategy
from stackjax.solvers.footprint import working_bytes
from stackjax.solvers.options import choose_config
from stackjax.solvers.widths import CPU_LANES, FEWEST_ON_LANES, widest_chunk
from stackjax.studies.record import Recorder, Row
from stackjax.studies.sampler import Sampler, SharedInputs
from stackjax.studies.store import Columns

_FULL_ENOUGH = 0.75
_SMALL_SCRATCH = 2**27  # bytes

Firsts = UInt32[np.ndarray, " groups"]  # the first game of each group of a round
Solved = tuple[Int[np.ndarray, " games"], PyTree]  # the numbers of some games, and their results


@dataclasses.dataclass(frozen=True)
class RowProgram:
    """All that a study's program depends on."""

    sampler: Sampler
    recorder: Recorder

    @property
    def is_built_in(self) -> bool:
        return self.sampler.is_built_in and not callable(self.recorder.outcomes)

    @property
    def has_sweeps(self) -> bool:
        """Whether each draw is played in enough cells to fill lanes."""
        return self.sampler.cells >= FEWEST_ON_LANES

    def one(self, draw: Array, cell: Array, shared: SharedInputs) -> Row:
        with random_stream():
            sample = self.sampler.build(draw, cell, shared)
            shares_network = shared.game is not None or self.has_sweeps
            return self.recorder.row(sample, self.recorder.play(sample, may_pull_back=shares_network))

    def groups(self, plan: LaunchPlan) -> tuple[int, int]:
        """The games in a group, and the groups that a device takes at a time."""
        cells = self.sampler.cells
        size = max(k for k in range(1, min(cells, plan.chunk_size) + 1) if cells % k == 0)
        strategy = choose_strategy(self.recorder.strategy)
        is_mostly_jax = not strategy.is_fused or self.recorder.gradients or self.recorder.baselines
        # A CPU's lanes are fastest when all share one network, so a group that fills its tiles goes alone.
        fills_tiles = size >= _FULL_ENOUGH * (size + -size % CPU_LANES)
        return size, 1 if strategy.on_cpu and is_mostly_jax and fills_tiles else plan.chunk_size // size


def solve_in_rounds(
    spans: Iterable[range],
    program: RowProgram,
    launcher: Launcher,
    solve_groups: Callable[[Firsts, Launcher], PyTree],
) -> Iterator[Solved]:
    """The games of the spans, which must be in order, solved a round at a time."""
    waiting = collections.deque(spans)
    while waiting:
        yield _solve_next_round(waiting, program, launcher, solve_groups)


def _solve_next_round(
    waiting: collections.deque[range],
    program: RowProgram,
    launcher: Launcher,
    solve_groups: Callable[[Firsts, Launcher], PyTree],
) -> Solved:
    def one_round(plan: LaunchPlan) -> tuple[Firsts, PyTree]:
        firsts = next(_rounds(waiting, program, plan))
        return firsts, jax.device_get(solve_groups(firsts, launcher))

    firsts, results = launcher.run(one_round)
    size, _ = program.groups(launcher.plan)
    return _take_solved(waiting, firsts, size, results)


def _rounds(spans: Iterable[range], program: RowProgram, plan: LaunchPlan) -> Iterator[Firsts]:
    """The last group is repeated to fill its round."""
    size, per_device = program.groups(plan)
    room = plan.devices * per_device
    starts = (start for span in spans for start in range(span.start - span.start % size, span.stop, size))
    distinct = (start for start, _ in itertools.groupby(starts))
    while firsts := list(itertools.islice(distinct, room)):
        yield np.pad(firsts, (0, room - len(firsts)), "edge").astype(np.uint32)


def _take_solved(waiting: collections.deque[range], firsts: Firsts, size: int, results: PyTree) -> Solved:
    """The waiting games that a round of groups of this size has solved, and their results alone."""
    solved = (np.unique(firsts)[:, None] + np.arange(size)).ravel()
    games = _take_below(waiting, solved[-1] + 1)
    return games, jax.tree.map(operator.itemgetter(np.searchsorted(solved, games)), results)


def _take_below(waiting: collections.deque[range], end: int) -> Int[np.ndarray, " games"]:
    taken = []
    while waiting and waiting[0].start < end:
        span = waiting.popleft()
        taken.append(np.arange(span.start, min(span.stop, end)))
        if span.stop > end:
            waiting.appendleft(range(end, span.stop))
    return np.concatenate(taken)


def map_groups(
    one: Callable[..., PyTree],
    firsts: UInt32[Array, " groups"],
    own: PyTree,
    shared: SharedInputs,
    program: RowProgram,
    plan: LaunchPlan,
) -> PyTree:
    """`one(draw, cell, own, shared)` for each game of the groups that begin at `firsts`."""
    size, per_device = program.groups(plan)

    def solve_group(group: tuple[Array, PyTree], shared: SharedInputs) -> PyTree:
        first, own = group
        draw, cell = divmod(first, program.sampler.cells)
        if size == 1:
            return one(draw, cell, own, shared)
        return jax.vmap(lambda cell: one(draw, cell, own, shared))(cell + np.arange(size, dtype=np.uint32))

    solved = map_items(solve_group, (firsts, own), shared, LaunchPlan(plan.devices, per_device))
    return solved if size == 1 else jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), solved)


def launcher_of(
    example: Game, program: RowProgram, count: int, row_bytes: int, width: int | None
) -> Launcher:
    strategy = choose_strategy(program.recorder.strategy)
    method = dict(program.recorder.options)["method"]
    game_bytes = working_bytes(example, choose_config(example, method)) + row_bytes
    # The kernel's own chunk follows the cores, and the last bits of an outcome can follow the chunk.
    plan = first_plan(widest_chunk(strategy.in_jax, example), game_bytes, count, width)
    # On a CPU the width does not follow the count, so that neither changes a bit of any row.
    return Launcher(plan if strategy.on_cpu else plan.evened(count), sizes_itself=width is None)


def solve_round(
    firsts: UInt32[Array, " groups"], shared: SharedInputs, plan: LaunchPlan, program: RowProgram
) -> Row:
    return map_groups(
        lambda draw, cell, _, shared: program.one(draw, cell, shared), firsts, None, shared, program, plan
    )


class DeviceRunner:
    """Solves games drawn on the device, for one run of a study. It traces a user's function once."""

    def __init__(self, program: RowProgram, launcher: Launcher) -> None:
        self.program = program
        self.launcher = launcher
        self._solve = jit_with(solve_round, program=program)

    def rows(self, spans: Sequence[range], shared: SharedInputs) -> Iterator[Columns]:
        """The rows of these games, in pieces."""

        def solve_groups(firsts: Firsts, launcher: Launcher) -> Row:
            return launcher.call(self._solve, firsts, shared, launcher.plan)

        waiting = collections.deque(spans)
        while waiting:
            games, columns = _solve_next_round(waiting, self.program, self.launcher, solve_groups)
            yield {"game": games, **columns}
            if self._may_overlap():  # now that a round has settled the plan
                yield from self._overlapped_rows(waiting, shared)

    def _overlapped_rows(self, waiting: collections.deque[range], shared: SharedInputs) -> Iterator[Columns]:
        plan = self.launcher.plan
        size, _ = self.program.groups(plan)
        rounds = _rounds(tuple(waiting), self.program, plan)
        for firsts, results in overlapped(self._solve, rounds, shared, plan):
            games, columns = _take_solved(waiting, firsts, size, results)
            yield {"game": games, **columns}

    def _may_overlap(self) -> bool:
        """Small games leave a CPU's cores idle while they are drawn and stored, and fit in memory twice."""
        has_spare_cores = choose_strategy(self.program.recorder.strategy).on_cpu and host_cores() > 1
        is_small = self.launcher.scratch_bytes(self._solve) <= _SMALL_SCRATCH
        return has_spare_cores and is_small and self.program.is_built_in
