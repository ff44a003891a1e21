"""Solving a study's games in rounds of one compiled shape, whatever the size of its files."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from stackjax.runtime.effort import compiling
from stackjax.runtime.launcher import Launcher, LaunchPlan, map_items
from stackjax.runtime.programs import Executable
from stackjax.runtime.staging import by_text
from stackjax.runtime.strategy import Strategy
from stackjax.studies.store import Columns

# (a game's draw, its cell of the grids, what all games share) -> its row
RowOf = Callable[[Array, Array, Any], dict[str, Array]]


class Stream:
    """The games of one draw go through a `vmap` of their own, so that they share its network."""

    def __init__(self, row_of: RowOf, shared: Any, cells: int, strategy: Strategy) -> None:
        self.row_of, self.shared, self.cells, self.strategy = row_of, shared, cells, strategy
        self._programs: dict[LaunchPlan, Executable] = {}

    def solve_round(self, plan: LaunchPlan, firsts: Array, shared: Any) -> dict[str, Array]:
        """The rows of the runs that begin at these games."""
        run, runs = self._shape(plan)

        def solve_run(first: Array, shared: Any) -> dict[str, Array]:
            draw, cell = divmod(first, self.cells)
            if run == 1:
                return self.row_of(draw, cell, shared)
            return jax.vmap(self.row_of, (None, 0, None))(
                draw, cell + np.arange(run, dtype=np.uint32), shared
            )

        rows = map_items(solve_run, firsts, shared, plan._replace(chunk_size=runs))
        return rows if run == 1 else {name: jax.lax.collapse(column, 0, 2) for name, column in rows.items()}

    def _shape(self, plan: LaunchPlan) -> tuple[int, int]:
        """The games in a run, and the runs that a device takes at a time."""
        run = max(k for k in range(1, min(self.cells, plan.chunk_size) + 1) if self.cells % k == 0)
        return run, self.strategy.groups_at_once(run, plan.chunk_size)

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
        run, runs = self._shape(plan)
        wanted = itertools.chain.from_iterable(range(s.start - s.start % run, s.stop, run) for s in spans)
        firsts = np.unique(list(itertools.islice(wanted, plan.devices * runs)))
        padded = np.pad(firsts, (0, plan.devices * runs - len(firsts)), "edge").astype(np.uint32)
        games = (firsts[:, None] + np.arange(run)).ravel()
        if plan not in self._programs:
            self._programs[plan] = by_text(functools.partial(self.solve_round, plan), padded, self.shared)
        rows = jax.device_get(self._programs[plan](0, padded, self.shared))
        numbering = {"game": games, "draw": games // self.cells}
        return numbering | {name: column[: len(games)] for name, column in rows.items()}
