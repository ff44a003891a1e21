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
from jaxtyping import PyTree

from stackjax.model.game import Game
from stackjax.model.random_games import random_stream
from stackjax.runtime.effort import Job, compiling
from stackjax.runtime.launcher import Launcher, first_plan, map_items
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import CPU, LaunchPlan, choose_strategy
from stackjax.solvers.options import choose_config, working_bytes
from stackjax.solvers.workload import item_size, solving_job
from stackjax.studies.record import Recorder, Row
from stackjax.studies.sampler import Sampler, SharedInputs
from stackjax.studies.store import Columns


@dataclasses.dataclass(frozen=True)
class RowProgram:
    """All that a study's program depends on."""

    sampler: Sampler
    recorder: Recorder
    partitionable: bool = True  # which of JAX's random streams it draws from

    @property
    def has_sweeps(self) -> bool:
        """Whether each draw is played in enough cells to fill lanes."""
        return self.sampler.cells >= CPU.FEWEST_ITEMS

    def one(self, draw: Array, cell: Array, shared: SharedInputs) -> Row:
        with random_stream(self.partitionable):
            sample = self.sampler.build(draw, cell, shared)
            shares_network = shared.game is not None or self.has_sweeps
            return self.recorder.row(sample, self.recorder.play(sample, may_pull_back=shares_network))

    def groups(self, plan: LaunchPlan) -> tuple[int, int]:
        """The games in a group, and the groups that a device takes at a time."""
        cells = self.sampler.cells
        size = max(k for k in range(1, min(cells, plan.chunk_size) + 1) if cells % k == 0)
        strategy = choose_strategy(self.recorder.strategy)
        if self.recorder.gradients or self.recorder.baselines:  # most of the work is then JAX's
            strategy = strategy.in_jax
        return size, strategy.groups_at_once(size, plan.chunk_size)


def solve_in_rounds(
    spans: Iterable[range],
    program: RowProgram,
    launcher: Launcher,
    effort: str,
    solve_groups: Callable[[np.ndarray, LaunchPlan], PyTree],
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """The numbers of some games and their results, a round at a time. The spans must be in order.

    `solve_groups` takes the first game of each group of a round. The last is repeated to fill the round.
    """
    waiting = collections.deque(spans)

    def one_round(plan: LaunchPlan) -> tuple[np.ndarray, PyTree]:
        size, per_device = program.groups(plan)
        room = plan.devices * per_device
        starts = (range(span.start - span.start % size, span.stop, size) for span in waiting)
        firsts = np.unique(list(itertools.islice(itertools.chain.from_iterable(starts), room)))
        filled = np.pad(firsts, (0, room - len(firsts)), "edge").astype(np.uint32)
        return (firsts[:, None] + np.arange(size)).ravel(), jax.device_get(solve_groups(filled, plan))

    while waiting:
        with compiling(effort):  # one effort throughout, as it can change the last bits
            solved, results = launcher.run(one_round)
        games = _take_below(waiting, solved[-1] + 1)
        yield games, jax.tree.map(operator.itemgetter(np.searchsorted(solved, games)), results)


def _take_below(waiting: collections.deque[range], end: int) -> np.ndarray:
    taken = []
    while waiting and waiting[0].start < end:
        span = waiting.popleft()
        taken.append(np.arange(span.start, min(span.stop, end)))
        if span.stop > end:
            waiting.appendleft(range(end, span.stop))
    return np.concatenate(taken)


def map_groups(
    one: Callable[..., PyTree],
    firsts: Array,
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

    solved = map_items(solve_group, (firsts, own), shared, plan._replace(chunk_size=per_device))
    return solved if size == 1 else jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), solved)


def round_job(
    firsts: Array, shared: SharedInputs, *_: object, program: RowProgram, plan: LaunchPlan, **__: object
) -> Job:
    """A study says itself how hard to compile, so this only tells whether a round is a sweep."""
    size, per_device = program.groups(plan)
    if shared.game is None:
        return Job(is_sweep=per_device == 1 and size >= CPU.FEWEST_ITEMS)
    return solving_job(shared.game, size * per_device)


def launcher_of(
    example: Game, program: RowProgram, count: int, row_bytes: int, width: int | None
) -> Launcher:
    strategy = choose_strategy(program.recorder.strategy)
    method = dict(program.recorder.options)["method"]
    game_bytes = working_bytes(example, choose_config(example, method)) + row_bytes
    # The kernel's own chunk follows the cores, and the last bits of an outcome can follow the chunk.
    plan = first_plan(strategy.in_jax, item_size(example), game_bytes, count, width)
    return Launcher(strategy.study_plan(plan, count), sizes_itself=width is None)


def solve_round(firsts: Array, shared: SharedInputs, program: RowProgram, plan: LaunchPlan) -> Row:
    return map_groups(
        lambda draw, cell, _, shared: program.one(draw, cell, shared), firsts, None, shared, program, plan
    )


class DeviceRunner:
    """Solves games drawn on the device, for one run of a study. It traces a user's function once."""

    def __init__(self, program: RowProgram, launcher: Launcher) -> None:
        self.program = program
        self.launcher = launcher
        self._solve = Program(solve_round, round_job).bound(program=program)

    def rows(self, spans: Sequence[range], shared: SharedInputs, effort: str) -> Iterator[Columns]:
        """The rows of these games, in pieces."""

        def solve_groups(firsts: np.ndarray, plan: LaunchPlan) -> Row:
            return self._solve(firsts, shared, plan=plan)

        for games, columns in solve_in_rounds(spans, self.program, self.launcher, effort, solve_groups):
            yield {"game": games, **columns}
