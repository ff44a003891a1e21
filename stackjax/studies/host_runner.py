"""Solving games that the host makes: padded, so that those of about one size share a program.

Code of the user's must see each game at its own size. It gets a small second program for each size.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import Game
from stackjax.model.padding import BY_FOLLOWER, cut, kind_of, pad, shared_shape
from stackjax.runtime.effort import Job, compiling
from stackjax.runtime.exporting import exportable
from stackjax.runtime.launcher import Launcher, LaunchPlan
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import CPU, choose_strategy
from stackjax.studies.sampler import Shared
from stackjax.studies.record import Played, Row
from stackjax.studies.store import Columns
from stackjax.studies.runner import Rows, in_runs

_FOLLOWERS_AT_ONCE = 2048  # in the second program, which few games of one size should not have to fill
_WIDEST_ON_A_CPU = 2 * CPU.LANES  # kinds are many, and the last round of each is part empty

exportable(Played)


class Made(NamedTuple):
    """A game that is ready to be stacked."""

    kind: Any
    size: int
    padded: Game  # as far as the first program may see padding
    own: Game | None  # at its own size, for the second
    labels: dict[str, Any]


class HostedStream:
    """For one run of a study. `make` gives a draw's game and its labels."""

    def __init__(
        self,
        rows: Rows,
        shared: Shared,
        make: Callable[[int], tuple[Game, dict[str, Any]]],
        launcher_of: Callable[[Game], Launcher],
    ) -> None:
        self.each, self.shared, self.make, self.launcher_of = rows, shared, make, launcher_of
        cast = rows.drawing.cast.filled(shared.numbers)
        by_follower = cast.world is not None and any(np.ndim(leaf) for leaf in jax.tree.leaves(cast.world))
        self.pads = not (
            by_follower or (cast.world and cast.world.ties) or "aims" in dict(rows.drawing.sweeps)
        )
        self.finishes = self.pads and (callable(rows.recorder.outcomes) or bool(cast.policies))
        self._launchers: dict[Any, Launcher] = {}
        self._solve = Program(_solve_round, _job).bound(rows=rows, pads=self.pads, finishes=self.finishes)
        self._finish = Program(_finish).bound(rows=rows)

    def rows(self, spans: Sequence[range], effort: str) -> Iterator[list[Columns]]:
        """The rows of each span in turn, in pieces. The next span's games are made meanwhile."""
        x64, stop = jax.config.jax_enable_x64, list[bool]()  # type: ignore[attr-defined]

        def make_all(span: range) -> dict[int, Made]:
            cells = self.each.drawing.cells
            with jax.enable_x64(x64):  # which a new thread would not inherit
                draws = range(span[0] // cells, span[-1] // cells + 1)
                return {draw: self._prepared(draw) for draw in draws if not stop}

        with ThreadPoolExecutor(1) as maker:
            try:
                coming = maker.submit(make_all, spans[0])
                for span, following in zip(spans, [*spans[1:], None], strict=True):
                    made = coming.result()
                    coming = coming if following is None else maker.submit(make_all, following)
                    with compiling(effort):
                        pieces = list(self._pieces(span, made))
                    yield pieces
            finally:
                stop.append(True)

    def _prepared(self, draw: int) -> Made:
        game, labels = self.make(draw)
        shape, game = shared_shape(game), jax.tree.map(np.asarray, game)
        own = pad(game, shape._replace(n_regular=game.n_regular)) if self.finishes or not self.pads else None
        kind = kind_of(game), self.pads or game.n_regular
        return Made(kind, game.n_regular, pad(game, shape) if self.pads or own is None else own, own, labels)

    def _pieces(self, span: range, made: dict[int, Made]) -> Iterator[Columns]:
        cells, waiting = self.each.drawing.cells, defaultdict(list)
        for game in span:
            waiting[made[game // cells].kind].append(game)
        for kind, games in waiting.items():
            if kind not in self._launchers:
                self._launchers[kind] = self._launcher(made[games[0] // cells].padded)
            left = np.array(games)
            while len(left):
                done, solved = self._launchers[kind].run(partial(self._round, left, made))
                left = left[len(done) :]
                for part, columns in (
                    self._finished(done, solved, made) if self.finishes else [(done, solved)]
                ):
                    labels = [made[game // cells].labels for game in part]
                    yield {"game": part, **columns} | {
                        name: np.array([each[name] for each in labels]) for name in labels[0]
                    }

    def _launcher(self, example: Game) -> Launcher:
        launcher = self.launcher_of(example)
        if launcher.sizes_itself and choose_strategy(self.each.recorder.strategy).fixed_chunks:
            launcher.plan = launcher.plan._replace(chunk_size=min(launcher.plan.chunk_size, _WIDEST_ON_A_CPU))
        return launcher

    def _round(self, games: np.ndarray, made: dict[int, Made], plan: LaunchPlan) -> tuple[np.ndarray, Any]:
        """As many of these games as a round holds, and what the first program gives for them."""
        run, runs = self.each.shape(plan)
        firsts = np.unique(games - games % run)[: (room := plan.devices * runs)]
        games, filled = games[games < firsts[-1] + run], np.pad(firsts, (0, room - len(firsts)), "edge")
        items = [made[first // self.each.drawing.cells] for first in filled]
        sizes = np.array([item.size for item in items], np.int32) * (np.arange(room) < len(firsts))
        own = _stacked([item.padded for item in items]), sizes
        solved = jax.device_get(self._solve(filled.astype(np.uint32), own, self.shared, plan=plan))
        places = np.searchsorted(firsts, games - games % run) * run + games % run
        return games, jax.tree.map(operator.itemgetter(places), solved)

    def _finished(
        self, games: np.ndarray, played: Played, made: dict[int, Made]
    ) -> Iterator[tuple[np.ndarray, Row]]:
        owners = [made[game // self.each.drawing.cells] for game in games]
        sizes = np.array([owner.size for owner in owners])
        for size in np.unique(sizes):
            places, width = np.flatnonzero(sizes == size), max(1, _FOLLOWERS_AT_ONCE // max(size, 64))
            for part in np.split(places, range(width, len(places), width)):
                filled = np.resize(part, width)
                own = _stacked([owners[place].own for place in filled])
                given = (
                    games[filled].astype(np.uint32),
                    own,
                    jax.tree.map(operator.itemgetter(filled), played),
                )
                row = jax.device_get(self._finish(*given, self.shared))
                yield games[part], {name: column[: len(part)] for name, column in row.items()}


def _stacked(games: list[Any]) -> Game:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *games)


def _solve_round(
    firsts: Array,
    own: tuple[Game, Array],
    shared: Shared,
    rows: Rows,
    pads: bool,
    finishes: bool,
    plan: LaunchPlan,
) -> Row | Played:
    def one(draw: Array, cell: Array, own: tuple[Game, Array], shared: Shared) -> Row | Played:
        game, size = own
        # A round is filled up with games of size 0. They are invalid, so no search spends time on them.
        game = game.replace(x0=jnp.where(size > 0, game.x0, jnp.nan))
        real = (jnp.arange(game.n_regular, dtype=size.dtype) < size) | (size == 0) if pads else None
        drawn = rows.drawing.build(draw, cell, shared._replace(game=game))
        played = rows.recorder.play(drawn, real)
        return played if finishes else rows.recorder.row(drawn, played, real)

    return in_runs(one, firsts, own, shared, rows, plan)


def _job(*_: Any, rows: Rows, plan: LaunchPlan, **__: Any) -> Job:
    run, runs = rows.shape(plan)
    return Job(is_sweep=runs == 1 and run >= CPU.FEWEST_ITEMS)


def _finish(games: Array, own: Game, played: Played, shared: Shared, rows: Rows) -> Row:
    def one(number: Array, game: Game, played: Played) -> Row:
        drawn = rows.drawing.build(*divmod(number, rows.drawing.cells), shared._replace(game=game))
        slopes = {
            name: slope | {field: slope[field][:, : game.n_regular] for field in BY_FOLLOWER}
            for name, slope in played.slopes.items()
        }
        baselines = {name: cut(run, drawn.game) for name, run in played.baselines.items()}
        return rows.recorder.row(drawn, Played(cut(played.run, drawn.game), slopes, played.counts, baselines))

    return jax.vmap(one)(games, own, played)
