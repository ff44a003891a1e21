"""A study as parts that each keep one size and kind, with a part for each cell of the grids over those."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from stackjax.model.random_games import SETTINGS, RandomGames, key_from
from stackjax.model.game import Game, require_leaders
from stackjax.model.padding import kind_of
from stackjax.numerics.arrays import one_of
from stackjax.numerics.pytrees import take_out
from stackjax.runtime.effort import Job
from stackjax.runtime.launcher import Launcher
from stackjax.runtime.meshes import bare_shapes
from stackjax.runtime.programs import Program
from stackjax.solvers.workload import solving_job
from stackjax.studies.sampler import OF_THE_WORLD, SWEPT_NUMBERS, Cast, Drawing, Shared, fixed_values
from stackjax.studies.fingerprints import fingerprint
from stackjax.studies.host_runner import HostedStream
from stackjax.studies.record import Recorder
from stackjax.model.sources import Hosted, Traced
from stackjax.studies.store import Columns
from stackjax.studies.runner import Rows, Stream, launcher_of
from stackjax.studies.sweeps import Grid, Sweep

_OF_THE_FAMILY = ("agents", "leaders", "degree", "network")
KINDS = (*_OF_THE_FAMILY, "horizon", "lookahead", "objective")  # each value of these is another program
_FIRST: Any = np.uint32(0)  # draw or cell


class _Column(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


Shapes = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """Its games are numbered by draw, and then by the cell of the grids over numbers."""

    source: Traced | Hosted
    seed: int
    kinds: dict[str, Any]  # its values of those that are swept
    drawing: Drawing
    shared: Shared
    changes: dict[str, Any]  # to each game that the host makes, before it is padded
    examples: list[Game]

    def game(self, draw: int, cell: int) -> Game:
        shared = (
            self.shared if isinstance(self.source, Traced) else self.shared._replace(game=self.made(draw)[0])
        )
        return Program(_build).bound(drawing=self.drawing)(np.uint32(draw), np.uint32(cell), shared)

    def made(self, draw: int) -> tuple[Game, dict[str, Any]]:
        """A game of the host's, and the columns that say which it is."""
        source: Any = self.source
        game, labels = source.game(self.seed, draw), source.label(self.seed, draw)
        edges = np.count_nonzero(np.asarray(game.network.listeners) < game.n_regular)
        try:
            changed = game.replace(**self.changes) if self.changes else game
            require_leaders(changed)
        except ValueError as error:
            raise ValueError(
                f"in draw {draw}{''.join(f' ({n} {v})' for n, v in labels.items())}, {error}"
            ) from None
        return changed, labels | {"agents": game.n_regular, "edges": edges, "fingerprint": fingerprint(game)}

    def shapes(self, recorder: Recorder) -> list[Shapes]:
        """Of a row, for each example whose rows could differ."""
        each, hosted = Rows(self.drawing, recorder), not isinstance(self.source, Traced)
        unlike = {kind_of(game)[1:]: game for game in sorted(self.examples, key=lambda game: game.n_regular)}
        given = [self.shared._replace(game=game) for game in unlike.values()] if hosted else [self.shared]
        found = [jax.eval_shape(lambda shared: each.one(_FIRST, _FIRST, shared), shared) for shared in given]
        labels = self.kinds | (self.made(0)[1] if hosted else {})
        if taken := labels.keys() & found[0].keys():
            raise ValueError(
                f"the outcome {min(taken)} has the name of a column that the study adds; rename it"
            )
        return [row | {name: np.asarray(value) for name, value in labels.items()} for row in found]

    def job(self, count: int) -> Job:
        """For each of its programs."""
        return Job(np.mean([solving_job(game, count).seconds for game in self.examples]) / len(self.examples))

    def stream(
        self, rows: Rows, launcher_for: Callable[[Game], Launcher]
    ) -> Callable[..., Iterator[list[Columns]]]:
        """A function from spans and an effort to the rows of each span, in pieces."""
        if not isinstance(self.source, Traced):
            return HostedStream(rows, self.shared, self.made, launcher_for).rows
        stream = Stream(rows, self.shared, launcher_for(self.examples[0]))
        return lambda spans, effort: ([piece] for piece in stream.rows(spans, effort))


def _build(draw: Any, cell: Any, shared: Shared, drawing: Drawing) -> Game:
    return drawing.build(draw, cell, shared).game


def _part(
    source: Traced | Hosted, seed: int, parameters: dict[str, Any], kinds: dict[str, Any], cast: Cast
) -> Part:
    parameters, origin = parameters | kinds, getattr(source, "origin", None)
    kinds = {
        n: ", ".join(f"{each:.10g}" for each in v) if isinstance(v, tuple) else v for n, v in kinds.items()
    }
    # For a game of the user's, a fixed network is one of its own arguments.
    if family := {
        n: parameters.pop(n) for n in _OF_THE_FAMILY if isinstance(parameters.get(n), str | int | np.integer)
    }:
        if not isinstance(origin, RandomGames):
            raise ValueError(f"{min(family)} is a setting of RandomGames, and this study has another source")
        source = Traced(origin := dataclasses.replace(origin, **family))
    sweeps = tuple((name, value) for name, value in sorted(parameters.items()) if isinstance(value, Sweep))
    examples, (numbers, frame) = source.examples(seed), take_out(cast)
    fixed, *_ = [fixed_values(origin, game, cast.world, parameters) for game in examples]  # which checks each
    changes = {name: parameters[name] for name in fixed if name not in SETTINGS}
    choices = {name: value for name, value in fixed.items() if isinstance(value, str | int | None)}
    arrays = {name: value for name, value in fixed.items() if name not in choices}
    key_data, examples = (
        np.asarray(jax.random.key_data(key_from(seed))),
        [game.replace(**changes) for game in examples],
    )
    if not isinstance(source, Traced):
        return Part(
            source,
            seed,
            kinds,
            Drawing(None, sweeps, (), frame),
            Shared(key_data, None, {}, numbers),
            changes,
            examples,
        )
    drawing = Drawing(origin if callable(origin) else None, sweeps, tuple(choices.items()), frame)
    return Part(
        source,
        seed,
        kinds,
        drawing,
        Shared(key_data, None if callable(origin) else origin, arrays, numbers),
        {},
        examples,
    )


def parts_of(source: Traced | Hosted, seed: int, parameters: Mapping[str, Any], cast: Cast) -> list[Part]:
    grids = {}
    for name, sweep in sorted(parameters.items()):
        if isinstance(sweep, Sweep):
            one_of("a swept parameter", name, (*SWEPT_NUMBERS, *KINDS))
            if name in KINDS:
                grids[name] = _kinds(name, sweep)
            elif (
                name == "aims" and isinstance(sweep, Grid) and all(isinstance(v, tuple) for v in sweep.values)
            ):
                grids[name] = list(sweep.values)  # they share a program all the same, as arguments
            elif isinstance(sweep, Grid) and not all(isinstance(value, float) for value in sweep.values):
                raise ValueError(f"the grid of {name} must hold numbers, got {sweep.values}")
    rest = {
        n: v
        for n, v in parameters.items()
        if n not in grids and (n not in OF_THE_WORLD or isinstance(v, Sweep))
    }
    cells = (dict(zip(grids, values, strict=True)) for values in itertools.product(*grids.values()))
    return [_part(source, seed, rest, kinds, cast) for kinds in cells]


def _kinds(name: str, sweep: Sweep) -> list[Any]:
    wanted, is_word = (
        "names" if name in ("network", "objective") else "whole numbers",
        name in ("network", "objective"),
    )
    values = sweep.values if isinstance(sweep, Grid) else ()
    if not values or any(isinstance(v, str) != is_word or (not is_word and v % 1) for v in values):
        raise ValueError(f"{name} can be swept only by a Grid of {wanted}, got {sweep}")
    return [value if is_word else int(value) for value in values]


@dataclasses.dataclass(frozen=True, eq=False)
class Whole:
    """Game i is in draw i // cells. Within a draw, the parts follow one another."""

    parts: list[Part]
    recorder: Recorder

    @property
    def own_cells(self) -> int:
        """In each part."""
        return self.parts[0].drawing.cells

    @property
    def cells(self) -> int:
        return len(self.parts) * self.own_cells

    def game(self, index: int) -> Game:
        draw, cell = divmod(index, self.cells)
        return self.parts[cell // self.own_cells].game(draw, cell % self.own_cells)

    @functools.cached_property
    def columns(self) -> Shapes:
        """One row's shapes. Where parts differ, as in their horizon, NaN fills up the smaller."""
        found: dict[str, list[Any]] = {"game": [np.int64(0)], "draw": [np.int64(0)]}
        for row in (row for part in self.parts for row in part.shapes(self.recorder)):
            for name, column in row.items():
                found.setdefault(name, []).append(column)
        return {
            name: _Column(
                tuple(map(max, zip(*(c.shape for c in each), strict=True))), np.dtype(each[0].dtype)
            )
            for name, each in found.items()
        }

    @property
    def row_bytes(self) -> int:
        return sum(math.prod(column.shape) * column.dtype.itemsize for column in self.columns.values())

    def launcher(self, example: Game, rows: Rows, games: int, width: int | None) -> Launcher:
        return launcher_of(bare_shapes(example), rows, -(-games // len(self.parts)), self.row_bytes, width)

    def solver(
        self, recorder: Recorder, partitionable: bool, games: int, width: int | None
    ) -> Callable[[Sequence[range], str], Iterator[Columns]]:
        """A function from spans, which are in order and not empty, and an effort, to the rows of each."""
        each = [Rows(part.drawing, recorder, partitionable) for part in self.parts]
        streams = [
            part.stream(rows, functools.partial(self.launcher, rows=rows, games=games, width=width))
            for part, rows in zip(self.parts, each, strict=True)
        ]

        def solve(spans: Sequence[range], effort: str) -> Iterator[Columns]:
            shares = [
                [range(self._before(s.start, k), self._before(s.stop, k)) for s in spans]
                for k in range(len(each))
            ]
            solving = [
                stream([s for s in own if s], effort) for stream, own in zip(streams, shares, strict=True)
            ]
            for i, span in enumerate(spans):
                pieces = [(k, piece) for k, own in enumerate(shares) if own[i] for piece in next(solving[k])]
                yield self._joined(span, pieces)

        return solve

    def _before(self, index: int, part: int) -> int:
        """How many of a part's games come before this one of the study."""
        draw, cell = divmod(index, self.cells)
        return draw * self.own_cells + min(max(cell - part * self.own_cells, 0), self.own_cells)

    def _joined(self, span: range, pieces: list[tuple[int, Columns]]) -> Columns:
        joined = {
            name: np.full(
                (len(span), *shape),
                np.nan if dtype.kind == "f" else 0,
                object if dtype.kind == "U" else dtype,
            )
            for name, (shape, dtype) in self.columns.items()
        }
        for k, piece in pieces:
            draw, cell = np.divmod(piece["game"], self.own_cells)
            games = draw * self.cells + k * self.own_cells + cell
            for name, values in (piece | {"game": games, "draw": draw} | self.parts[k].kinds).items():
                own, column = np.shape(values)[1:], self.columns.get(name)
                fits = column and len(own) == len(column.shape) and all(np.less_equal(own, column.shape))
                if not column or not fits or (own != column.shape and column.dtype.kind != "f"):
                    raise ValueError(
                        f"{name} has shape {own} in draw {draw[0]}, and {column and column.shape} in the "
                        "first; each outcome needs one shape, and each parameter one form"
                    )
                joined[name][(games - span.start, *map(slice, own))] = values
        return {
            name: column.astype(str) if column.dtype == object else column for name, column in joined.items()
        }
