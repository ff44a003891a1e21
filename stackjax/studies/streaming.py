"""Solving a study's games in rounds of one compiled shape, whatever the size of its files."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from stackjax.model.game import Game
from stackjax.runtime.launcher import Schedule, first_schedule, fit, map_games, run_narrowing
from stackjax.runtime.strategy import LANES
from stackjax.solvers.options import Route
from stackjax.studies.store import Columns

# (a game's draw, its cell of the grids, what all games share) -> its row
RowOf = Callable[[Array, Array, Any], dict[str, Array]]


class Stream:
    """The games of one draw go through a `vmap` of their own, so that they share its network."""

    def __init__(self, row_of: RowOf, shared: Any, cells: int) -> None:
        def solve_round(firsts: Array, shared: Any, schedule: Schedule) -> dict[str, Array]:
            run, runs = self._shape(schedule)

            def solve_run(first: Array, shared: Any) -> dict[str, Array]:
                draw, cell = divmod(first, cells)
                if run == 1:
                    return row_of(draw, cell, shared)
                return jax.vmap(row_of, (None, 0, None))(draw, cell + np.arange(run, dtype=np.uint32), shared)

            rows = map_games(solve_run, firsts, shared, schedule._replace(chunk_size=runs))
            return {name: column.ravel() for name, column in rows.items()}

        self.shared, self.cells = shared, cells
        self.program = jax.jit(solve_round, static_argnames="schedule")

    def _shape(self, schedule: Schedule) -> tuple[int, int]:
        """The games in a run, and the runs that a device takes at a time."""
        width = schedule.chunk_size
        run = max(k for k in range(1, min(self.cells, width) + 1) if self.cells % k == 0)
        fills_tiles = jax.default_backend() == "cpu" and run >= 0.75 * (run + -run % LANES)
        return run, 1 if fills_tiles else width // run  # lanes are fastest when all have one network

    def round_size(self, schedule: Schedule) -> int:
        run, runs = self._shape(schedule)
        return schedule.devices * runs * run

    def plan(self, game: Game, route: Route, count: int, width: int | None) -> Schedule:
        """On a CPU the width does not follow the count, so that neither changes a bit of any row."""
        schedule = first_schedule(game, route, count, width)
        if jax.default_backend() != "cpu":
            schedule = schedule.evened(count)
        return schedule if width else fit(self._lower, schedule)

    def _lower(self, schedule: Schedule) -> jax.stages.Lowered:
        firsts = np.zeros(schedule.devices * self._shape(schedule)[1], np.uint32)
        return self.program.lower(firsts, self.shared, schedule=schedule)

    def rows(self, spans: Sequence[range], schedule: Schedule) -> Iterator[Columns]:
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
                        *spans[position + 1 : position + self.round_size(schedule)],
                    ]
                    solved, schedule = run_narrowing(functools.partial(self._round, ahead), schedule)
            yield {name: np.concatenate([piece[name] for piece in pieces]) for name in solved}

    def _round(self, spans: list[range], schedule: Schedule) -> Columns:
        """As many of these games as a round holds, with any others of their runs."""
        run, runs = self._shape(schedule)
        wanted = itertools.chain.from_iterable(range(s.start - s.start % run, s.stop, run) for s in spans)
        firsts = np.unique(list(itertools.islice(wanted, schedule.devices * runs)))
        padded = np.pad(firsts, (0, schedule.devices * runs - len(firsts)), "edge").astype(np.uint32)
        games = (firsts[:, None] + np.arange(run)).ravel()
        rows = jax.device_get(self.program(padded, self.shared, schedule=schedule))
        numbering = {"game": games, "draw": games // self.cells}
        return numbering | {name: column[: len(games)] for name, column in rows.items()}
