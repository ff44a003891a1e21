"""Solving a study's games in rounds of one compiled shape, whatever the size of its files."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import Array

from stackjax.model.families import random_stream
from stackjax.runtime.effort import Job, compiling
from stackjax.runtime.launcher import Launcher, LaunchPlan, map_items
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import CPU, choose_strategy
from stackjax.solvers.search.sizes import solving_job
from stackjax.studies.drawing import Drawing, Shared
from stackjax.studies.rows import Recorder, Row
from stackjax.studies.store import Columns


@dataclasses.dataclass(frozen=True)
class Rows:
    """All that a study's program depends on."""

    drawing: Drawing
    recorder: Recorder
    partitionable: bool = True  # which of JAX's random streams it draws from

    def one(self, draw: Array, cell: Array, shared: Shared) -> Row:
        with random_stream(self.partitionable):
            game, settings = self.drawing.build(draw, cell, shared)
            return self.recorder.row(game) | settings

    def shape(self, plan: LaunchPlan) -> tuple[int, int]:
        """The games in a run, and the runs that a device takes at a time."""
        cells = self.drawing.cells
        run = max(k for k in range(1, min(cells, plan.chunk_size) + 1) if cells % k == 0)
        return run, choose_strategy(self.recorder.strategy).groups_at_once(run, plan.chunk_size)


def solve_round(firsts: Array, shared: Shared, rows: Rows, plan: LaunchPlan) -> Row:
    """The rows of the runs that begin at these games. A run has a `vmap` of its own, to share a network."""
    run, runs = rows.shape(plan)

    def solve_run(first: Array, shared: Shared) -> Row:
        draw, cell = divmod(first, rows.drawing.cells)
        if run == 1:
            return rows.one(draw, cell, shared)
        return jax.vmap(rows.one, (None, 0, None))(draw, cell + np.arange(run, dtype=np.uint32), shared)

    solved = map_items(solve_run, firsts, shared, plan._replace(chunk_size=runs))
    return solved if run == 1 else {name: jax.lax.collapse(column, 0, 2) for name, column in solved.items()}


def _job(firsts: Array, shared: Shared, rows: Rows, plan: LaunchPlan) -> Job:
    """A study says itself how hard to compile."""
    run, runs = rows.shape(plan)
    if shared.game is None:
        return Job(is_sweep=runs == 1 and run >= CPU.FEWEST_ITEMS)
    return solving_job(shared.game, run * runs)


class Stream:
    """For one run of a study, in which any function of the user's is traced once."""

    def __init__(self, rows: Rows, shared: Shared) -> None:
        self.shape, self.cells, self.shared = rows.shape, rows.drawing.cells, shared
        self._solve = Program(solve_round, _job).bound(rows=rows)

    def rows(self, spans: Sequence[range], launcher: Launcher, effort: str) -> Iterator[Columns]:
        """The rows of each span in turn. The spans must be in order, and not empty."""
        solved: Columns = {"game": np.zeros(0, int)}
        for position, span in enumerate(spans):
            pieces, start = [], span.start
            while start < span.stop:
                low, high = np.searchsorted(solved["game"], [start, span.stop])
                if low < high:
                    pieces.append({name: column[low:high] for name, column in solved.items()})
                    start += high - low
                else:
                    ahead = [
                        range(start, span.stop),
                        *spans[position + 1 : position + launcher.plan.round_size],
                    ]
                    with compiling(effort):  # one effort throughout, as it can change the last bits
                        solved = launcher.run(functools.partial(self._round, ahead))
            yield {name: np.concatenate([piece[name] for piece in pieces]) for name in solved}

    def _round(self, spans: list[range], plan: LaunchPlan) -> Columns:
        """As many of these games as a round holds, with any others of their runs."""
        run, runs = self.shape(plan)
        wanted = itertools.chain.from_iterable(range(s.start - s.start % run, s.stop, run) for s in spans)
        firsts = np.unique(list(itertools.islice(wanted, plan.devices * runs)))
        padded = np.pad(firsts, (0, plan.devices * runs - len(firsts)), "edge").astype(np.uint32)
        games = (firsts[:, None] + np.arange(run)).ravel()
        rows = jax.device_get(self._solve(padded, self.shared, plan=plan))
        numbering = {"game": games, "draw": games // self.cells}
        return numbering | {name: column[: len(games)] for name, column in rows.items()}
