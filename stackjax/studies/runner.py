"""Solving the games that a study's own program draws, in rounds of one compiled shape."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from stackjax.model.random_games import random_stream
from stackjax.model.game import Game
from stackjax.runtime.effort import Job, compiling
from stackjax.runtime.launcher import Launcher, LaunchPlan, first_plan, map_items
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import CPU, choose_strategy
from stackjax.solvers.options import choose_route, working_bytes
from stackjax.solvers.workload import item_size, solving_job
from stackjax.studies.sampler import Drawing, Shared
from stackjax.studies.record import Recorder, Row
from stackjax.studies.store import Columns


@dataclasses.dataclass(frozen=True)
class Rows:
    """All that a study's program depends on."""

    drawing: Drawing
    recorder: Recorder
    partitionable: bool = True  # which of JAX's random streams it draws from

    def one(self, draw: Array, cell: Array, shared: Shared) -> Row:
        with random_stream(self.partitionable):
            drawn = self.drawing.build(draw, cell, shared)
            return self.recorder.row(drawn, self.recorder.play(drawn))

    def shape(self, plan: LaunchPlan) -> tuple[int, int]:
        """The games in a run, and the runs that a device takes at a time."""
        cells = self.drawing.cells
        run = max(k for k in range(1, min(cells, plan.chunk_size) + 1) if cells % k == 0)
        return run, choose_strategy(self.recorder.strategy).groups_at_once(run, plan.chunk_size)


def in_runs(
    one: Callable[..., Any], firsts: Array, own: Any, shared: Shared, rows: Rows, plan: LaunchPlan
) -> Any:
    """`one(draw, cell, own, shared)` over the runs that begin at these games.

    A run has a `vmap` of its own, so that its games share a network.
    """
    run, runs = rows.shape(plan)

    def solve_run(item: tuple[Array, Any], shared: Shared) -> Any:
        draw, cell = divmod(item[0], rows.drawing.cells)
        if run == 1:
            return one(draw, cell, item[1], shared)
        return jax.vmap(lambda cell: one(draw, cell, item[1], shared))(cell + np.arange(run, dtype=np.uint32))

    solved = map_items(solve_run, (firsts, own), shared, plan._replace(chunk_size=runs))
    return solved if run == 1 else jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), solved)


def solve_round(firsts: Array, shared: Shared, rows: Rows, plan: LaunchPlan) -> Row:
    return in_runs(
        lambda draw, cell, _, shared: rows.one(draw, cell, shared), firsts, None, shared, rows, plan
    )


def launcher_of(example: Game, rows: Rows, count: int, row_bytes: int, width: int | None) -> Launcher:
    """With fixed chunks the width does not follow the count, so that neither changes a bit of any row."""
    strategy, method = choose_strategy(rows.recorder.strategy), dict(rows.recorder.options)["method"]
    each = working_bytes(example, choose_route(example, method)) + row_bytes
    plan = first_plan(strategy, item_size(example), each, count, width)
    return Launcher(plan if strategy.fixed_chunks else plan.evened(count), sizes_itself=width is None)


def _job(firsts: Array, shared: Shared, rows: Rows, plan: LaunchPlan) -> Job:
    """A study says itself how hard to compile."""
    run, runs = rows.shape(plan)
    if shared.game is None:
        return Job(is_sweep=runs == 1 and run >= CPU.FEWEST_ITEMS)
    return solving_job(shared.game, run * runs)


class Stream:
    """For one run of a study, in which any function of the user's is traced once."""

    def __init__(self, rows: Rows, shared: Shared, launcher: Launcher) -> None:
        self.launcher = launcher
        self.shape, self.cells, self.shared = rows.shape, rows.drawing.cells, shared
        self._solve = Program(solve_round, _job).bound(rows=rows)

    def rows(self, spans: Sequence[range], effort: str) -> Iterator[Columns]:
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
                        *spans[position + 1 : position + self.launcher.plan.round_size],
                    ]
                    with compiling(effort):  # one effort throughout, as it can change the last bits
                        solved = self.launcher.run(functools.partial(self._round, ahead))
            yield {name: np.concatenate([piece[name] for piece in pieces]) for name in solved}

    def _round(self, spans: list[range], plan: LaunchPlan) -> Columns:
        """As many of these games as a round holds, with any others of their runs."""
        run, runs = self.shape(plan)
        wanted = itertools.chain.from_iterable(range(s.start - s.start % run, s.stop, run) for s in spans)
        firsts = np.unique(list(itertools.islice(wanted, plan.devices * runs)))
        padded = np.pad(firsts, (0, plan.devices * runs - len(firsts)), "edge").astype(np.uint32)
        games = (firsts[:, None] + np.arange(run)).ravel()
        rows = jax.device_get(self._solve(padded, self.shared, plan=plan))
        return {"game": games} | {name: column[: len(games)] for name, column in rows.items()}
