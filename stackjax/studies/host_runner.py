"""Solving games that the host makes: padded, so that those of about one size share a program.

Code of the user's must see each game with its own followers and slots. It gets a small second program for
each size.
"""

import collections
import operator
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import Game
from stackjax.model.padding import BY_FOLLOWER, Shape, cut, kind_of, pad, shared_shape
from stackjax.numerics.arrays import power_of_two
from stackjax.numerics.pytrees import replace_unchecked
from stackjax.runtime.compiling import jit_with, run_program
from stackjax.runtime.launcher import Launcher, LaunchPlan
from stackjax.runtime.strategy import choose_strategy
from stackjax.solvers.widths import CPU_LANES
from stackjax.studies.record import Row, Runs
from stackjax.studies.runner import RowProgram, map_groups, solve_in_rounds
from stackjax.studies.sampler import Scenario, SharedInputs
from stackjax.studies.store import Columns

_FOLLOWERS_AT_ONCE = 2048  # in the second program, which few games of one size should not have to fill
_DRAWS_IN_A_WINDOW = 1024  # made at a time; a device solves them sooner than the host makes the next
_WORTH_WIDENING = 8  # times a kind's present width, at which a wider program is compiled for it


class PreparedGame(NamedTuple):
    """A game that is ready to be stacked."""

    kind: Hashable  # games of one kind share the first program
    own_shape: Shape  # its followers and slots, as the user's code must see them
    padded: Game  # as far as the first program may see padding
    own: Game | None  # at its own size, for the second
    labels: dict[str, Any]


class _KindLauncher(NamedTuple):
    launcher: Launcher
    first_width: int  # before any shortage of memory narrowed it


class HostRunner:
    """Solves the host's games, for one run of a study. `make` gives a draw's game and its labels."""

    def __init__(
        self,
        program: RowProgram,
        scenario: Scenario,
        make: Callable[[int], tuple[Game, dict[str, Any]]],
        launcher_for: Callable[[Game], Launcher],
    ) -> None:
        self.program = program
        self.cells = program.sampler.cells
        self.make = make
        self.launcher_for = launcher_for
        world = scenario.world
        by_follower = world is not None and any(np.ndim(leaf) for leaf in jax.tree.leaves(world))
        has_own_rule = world is not None and not (world.ties is None and world.model is None)
        has_polls = world is not None and world.has_polls  # which would ask the padding too
        has_own_code = callable(program.recorder.outcomes) or bool(scenario.policies)
        self.shows_network = has_own_rule or has_own_code
        self.pads = not (by_follower or has_own_rule or has_polls or "aims" in dict(program.sampler.sweeps))
        self.finishes = self.pads and has_own_code
        self._kinds: dict[Hashable, _KindLauncher] = {}
        self._solve = jit_with(_solve_round, program=program, pads=self.pads, finishes=self.finishes)
        self._finish = jit_with(_finish, program=program)

    def rows(self, spans: Sequence[range], shared: SharedInputs) -> Iterator[Columns]:
        """The rows of these games, in pieces. The next window's games are made meanwhile."""
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        stopped = threading.Event()
        length = _DRAWS_IN_A_WINDOW * self.cells
        windows = [span[start : start + length] for span in spans for start in range(0, len(span), length)]

        def make_all(window: range) -> dict[int, PreparedGame]:
            with jax.enable_x64(x64):  # which a new thread would not inherit
                draws = range(window[0] // self.cells, window[-1] // self.cells + 1)
                return {draw: self._prepared(draw) for draw in draws if not stopped.is_set()}

        with ThreadPoolExecutor(1) as maker:
            try:
                coming = maker.submit(make_all, windows[0])
                for position, window in enumerate(windows, 1):
                    prepared = coming.result()
                    if position < len(windows):
                        coming = maker.submit(make_all, windows[position])
                    yield from self._window_rows(window, prepared, shared)
            finally:
                stopped.set()

    def _prepared(self, draw: int) -> PreparedGame:
        game, labels = self.make(draw)
        game = jax.tree.map(np.asarray, game)
        shared = shared_shape(game)
        slots = len(game.network.listeners) if self.shows_network else shared.slots
        own_shape = shared._replace(n_regular=game.n_regular, slots=slots)
        return PreparedGame(
            kind=kind_of(game) if self.pads else (kind_of(game), own_shape),
            own_shape=own_shape,
            padded=_padded(game, shared if self.pads else own_shape),
            own=_padded(game, own_shape) if self.finishes else None,
            labels=labels,
        )

    def _window_rows(
        self, window: range, prepared: dict[int, PreparedGame], shared: SharedInputs
    ) -> Iterator[Columns]:
        def solve_groups(firsts: np.ndarray, launcher: Launcher) -> Row | Runs:
            games = [prepared[int(first) // self.cells] for first in firsts]
            is_repeat = np.r_[False, firsts[1:] == firsts[:-1]]
            sizes = np.where(is_repeat, 0, [game.own_shape.n_regular for game in games]).astype(np.int32)
            return launcher.call(
                self._solve, firsts, shared, _stacked([game.padded for game in games]), sizes, launcher.plan
            )

        spans_by_kind = collections.defaultdict(list)
        for draw, game in prepared.items():
            first = draw * self.cells
            spans_by_kind[game.kind].append(
                range(max(first, window.start), min(first + self.cells, window.stop))
            )
        for spans in spans_by_kind.values():
            launcher = self._launcher(prepared[spans[0].start // self.cells], len(spans))
            for games, solved in solve_in_rounds(spans, self.program, launcher, solve_groups):
                pieces = (
                    self._finished(games, solved, prepared, shared) if self.finishes else [(games, solved)]
                )
                for numbers, columns in pieces:
                    labels = [prepared[number // self.cells].labels for number in numbers]
                    yield {"game": numbers, **columns} | {
                        name: np.array([each[name] for each in labels]) for name in labels[0]
                    }

    def _launcher(self, example: PreparedGame, draws: int) -> Launcher:
        """The launcher for this many draws of the example's kind."""
        launcher = self.launcher_for(example.padded)
        plan = launcher.plan
        if not choose_strategy(
            self.program.recorder.strategy
        ).on_cpu:  # where a spare lane costs as much as a game
            count = power_of_two(draws) * self.cells
            devices = min(plan.devices, count)
            launcher.plan = LaunchPlan(devices, min(plan.chunk_size, -(-count // devices)))
        elif launcher.sizes_itself:  # narrow, since the last round of each kind is partly empty
            launcher.plan = LaunchPlan(plan.devices, min(plan.chunk_size, 2 * CPU_LANES))
        known = self._kinds.get(example.kind)
        if known is None or launcher.plan.round_size >= _WORTH_WIDENING * known.first_width:
            self._kinds[example.kind] = _KindLauncher(launcher, launcher.plan.round_size)
        return self._kinds[example.kind].launcher

    def _finished(
        self, games: np.ndarray, runs: Runs, prepared: dict[int, PreparedGame], shared: SharedInputs
    ) -> Iterator[tuple[np.ndarray, Row]]:
        owners = [prepared[game // self.cells] for game in games]
        places_by_shape = collections.defaultdict(list)
        for place, owner in enumerate(owners):
            places_by_shape[owner.own_shape].append(place)
        for shape, places in places_by_shape.items():
            width = max(1, _FOLLOWERS_AT_ONCE // max(shape.n_regular, 64))
            for part in np.split(np.array(places), range(width, len(places), width)):
                filled = np.resize(part, width)
                own_games = _stacked([owners[place].own for place in filled])
                own_runs = jax.tree.map(operator.itemgetter(filled), runs)
                row = jax.device_get(
                    run_program(self._finish, games[filled].astype(np.uint32), own_games, own_runs, shared)
                )
                yield games[part], {name: column[: len(part)] for name, column in row.items()}


def _padded(game: Game, shape: Shape) -> Game:
    """A scalar openness stays one, for its column and its gradient. `Recorder.play` sets the padding's."""
    padded = pad(game, shape)
    is_scalar = game.openness is not None and not game.openness.ndim
    return replace_unchecked(padded, openness=game.openness) if is_scalar else padded


def _stacked(games: Sequence[Game | None]) -> Game:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *games)


def _solve_round(
    firsts: Array,
    shared: SharedInputs,
    games: Game,
    sizes: Array,
    plan: LaunchPlan,
    program: RowProgram,
    pads: bool,
    finishes: bool,
) -> Row | Runs:
    def one(draw: Array, cell: Array, own: tuple[Game, Array], shared: SharedInputs) -> Row | Runs:
        game, size = own
        # A round is filled up with games of size 0. They are invalid, so no search spends time on them.
        game = game.replace(x0=jnp.where(size > 0, game.x0, jnp.nan))
        real = (jnp.arange(game.n_regular, dtype=size.dtype) < size) | (size == 0) if pads else None
        sample = program.sampler.build(draw, cell, shared._replace(game=game))
        # Reverse mode starts from the outcomes, and the user's own must wait for a run of the true size.
        runs = program.recorder.play(sample, real, may_pull_back=program.has_sweeps and not finishes)
        return runs if finishes else program.recorder.row(sample, runs, real)

    return map_groups(one, firsts, (games, sizes), shared, program, plan)


def _finish(numbers: Array, games: Game, runs: Runs, shared: SharedInputs, program: RowProgram) -> Row:
    def one(number: Array, game: Game, runs: Runs) -> Row:
        sample = program.sampler.build(*divmod(number, program.sampler.cells), shared._replace(game=game))
        slopes = {
            name: slope | {field: slope[field][:, : game.n_regular] for field in BY_FOLLOWER}
            for name, slope in runs.slopes.items()
        }
        baselines = {name: cut(run, sample.game) for name, run in runs.baselines.items()}
        return program.recorder.row(
            sample, runs._replace(run=cut(runs.run, sample.game), slopes=slopes, baselines=baselines)
        )

    return jax.vmap(one)(numbers, games, runs)
