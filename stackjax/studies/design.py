"""Which games a study has. It is split by its static parameters, as each combination compiles apart."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from stackjax.model.game import Game, given_fields, require_leaders
from stackjax.model.padding import kind_of
from stackjax.model.random_games import SETTINGS, RandomGames, key_from
from stackjax.model.sources import Source, Traced
from stackjax.numerics.inputs import one_of
from stackjax.numerics.pytrees import partition
from stackjax.runtime.compiling import jit_with, run_program
from stackjax.runtime.launcher import Launcher
from stackjax.runtime.meshes import bare_shapes
from stackjax.studies.columns import (
    AIM,
    OPTIONAL_PARAMETERS,
    PARAMETER_COLUMNS,
    Roles,
    leader_in,
    leader_of,
    roles_of,
)
from stackjax.studies.fingerprints import fingerprint
from stackjax.studies.host_runner import HostRunner
from stackjax.studies.keywords import as_arguments, keywords_of, ranges_among, with_keywords
from stackjax.studies.record import Recorder, Row
from stackjax.studies.runner import DeviceRunner, RowProgram, launcher_of
from stackjax.studies.sampler import (
    OF_THE_WORLD,
    SWEPT_NUMBERS,
    Sampler,
    Scenario,
    SharedInputs,
    fixed_values,
    require_target_under,
)
from stackjax.studies.store import Columns
from stackjax.studies.sweeps import Grid, Sweep

_OF_THE_FAMILY = ("agents", "leaders", "degree", "network")
KINDS = (*_OF_THE_FAMILY, "horizon", "lookahead", "objective")  # each value of these is another program
_FIRST: Any = np.uint32(0)  # draw or cell


class _Column(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


Shapes = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Configuration:
    """One combination of the static parameters.

    Its games are numbered by draw, and then by the cell of the grids over numbers.
    """

    source: Source
    seed: int
    kinds: dict[str, Any]  # its values of those that are swept
    sampler: Sampler
    shared: SharedInputs
    changes: dict[str, Any]  # to each game that the host makes, before it is padded
    examples: list[Game]

    def game(self, draw: int, cell: int) -> Game:
        shared = (
            self.shared if isinstance(self.source, Traced) else self.shared._replace(game=self.made(draw)[0])
        )
        return run_program(jit_with(_build, sampler=self.sampler), np.uint32(draw), np.uint32(cell), shared)

    def made(self, draw: int) -> tuple[Game, dict[str, Any]]:
        """A game of the host's, and the columns that say which it is."""
        source: Any = self.source
        game = source.game(self.seed, draw)
        labels = source.label(self.seed, draw)
        edges = np.count_nonzero(np.asarray(game.network.listeners) < game.n_regular)
        try:
            changed = game.replace(**self.changes) if self.changes else game
            require_leaders(changed)
            require_target_under(changed, self.sampler.sweeps)
        except ValueError as error:
            raise ValueError(
                f"in draw {draw}{''.join(f' ({n} {v})' for n, v in labels.items())}, {error}"
            ) from None
        return changed, labels | {"agents": game.n_regular, "edges": edges, "fingerprint": fingerprint(game)}

    def shapes(self, recorder: Recorder) -> list[Shapes]:
        """The shapes of a row, for each example game whose rows could differ."""
        first_row = jit_with(_first_row, program=RowProgram(self.sampler, recorder))
        hosted = not isinstance(self.source, Traced)
        unlike = {kind_of(game)[1:]: game for game in sorted(self.examples, key=lambda game: game.n_regular)}
        given = [self.shared._replace(game=game) for game in unlike.values()] if hosted else [self.shared]
        found = [first_row.eval_shape(shared) for shared in given]
        labels = self.kinds | (self.made(0)[1] if hosted else {})
        # A keyword of the source's may be named for a parameter of its games, whose column then holds it.
        if taken := labels.keys() & found[0].keys() - {*PARAMETER_COLUMNS, *OPTIONAL_PARAMETERS}:
            raise ValueError(
                f"the outcome {min(taken)} has the name of a column that the study adds; rename it"
            )
        return [row | {name: np.asarray(value) for name, value in labels.items()} for row in found]

    def runner(
        self, program: RowProgram, launcher_for: Callable[[Game], Launcher]
    ) -> DeviceRunner | HostRunner:
        if isinstance(self.source, Traced):
            return DeviceRunner(program, launcher_for(self.examples[0]))
        return HostRunner(
            program, self.sampler.scenario.combine(self.shared.numbers), self.made, launcher_for
        )


def _build(draw: Any, cell: Any, shared: SharedInputs, sampler: Sampler) -> Game:
    return sampler.build(draw, cell, shared).game


def _first_row(shared: SharedInputs, program: RowProgram) -> Row:
    return program.one(_FIRST, _FIRST, shared)


def _configuration(
    source: Source, seed: int, parameters: dict[str, Any], kinds: dict[str, Any], scenario: Scenario
) -> Configuration:
    parameters = parameters | kinds
    keywords = {name: parameters.pop(name) for name in sorted(keywords_of(source) & parameters.keys())}
    source = with_keywords(source, keywords)
    origin = getattr(source, "origin", None)
    kinds = {
        n: ", ".join(f"{each:.10g}" for each in v) if isinstance(v, tuple) else v for n, v in kinds.items()
    }
    # For a game of the user's, a fixed network is one of its own arguments.
    family = {
        n: parameters.pop(n) for n in _OF_THE_FAMILY if isinstance(parameters.get(n), str | int | np.integer)
    }
    if family:
        if not isinstance(origin, RandomGames):
            raise ValueError(f"{min(family)} is a setting of RandomGames, and this study has another source")
        origin = dataclasses.replace(origin, **family)
        source = Traced(origin)
    sweeps = tuple((name, value) for name, value in sorted(parameters.items()) if isinstance(value, Sweep))
    examples = source.examples(seed)
    numbers, static_part = partition(scenario)
    # The values are the same for each example, but each one is checked.
    fixed, *_ = [fixed_values(origin, game, scenario.world, parameters) for game in examples]
    prices = {
        name: value for name, value in fixed.items() if leader_of(name) is not None
    }  # set after a swept R
    changes = {name: parameters[name] for name in fixed if name not in SETTINGS and name not in prices}
    choices = {name: value for name, value in fixed.items() if isinstance(value, str | int | None)}
    arrays = {name: value for name, value in fixed.items() if name not in choices}
    key_data = np.asarray(jax.random.key_data(key_from(seed)))
    examples = [game.replace(**changes) for game in examples]
    if not isinstance(source, Traced):
        return Configuration(
            source=source,
            seed=seed,
            kinds=kinds,
            sampler=Sampler(source=None, sweeps=sweeps, choices=(), scenario=static_part),
            shared=SharedInputs(key_data=key_data, game=None, fixed=prices, numbers=numbers),
            changes=changes,
            examples=examples,
        )
    sampler = Sampler(
        source=origin if callable(origin) else None,
        sweeps=sweeps,
        choices=tuple(choices.items()),
        scenario=static_part,
        own_ranges=ranges_among(keywords),
    )
    return Configuration(
        source=source,
        seed=seed,
        kinds=kinds,
        sampler=sampler,
        shared=SharedInputs(
            key_data=key_data, game=None if callable(origin) else origin, fixed=arrays, numbers=numbers
        ),
        changes={},
        examples=examples,
    )


def configurations_of(
    source: Source, seed: int, parameters: Mapping[str, Any], scenario: Scenario
) -> list[Configuration]:
    grids = {}
    keywords = keywords_of(source)
    for name, sweep in sorted(parameters.items()):
        if name in keywords:
            if isinstance(sweep, Grid):
                grids[name] = as_arguments(sweep)
        elif isinstance(sweep, Sweep):
            if leader_of(name) is None:
                one_of("a swept parameter", name, (*SWEPT_NUMBERS, *KINDS, "R[0]", *sorted(keywords)))
            if name in KINDS:
                grids[name] = _kinds(name, sweep)
            elif (
                name in ("aims", "R")
                and isinstance(sweep, Grid)
                and all(isinstance(v, tuple) for v in sweep.values)
            ):
                grids[name] = list(sweep.values)  # they share a program all the same, as arguments
            elif isinstance(sweep, Grid) and not all(isinstance(value, float) for value in sweep.values):
                raise ValueError(f"the grid of {name} must hold numbers, got {sweep.values}")
    rest = {
        n: v
        for n, v in parameters.items()
        if n not in grids and (n not in OF_THE_WORLD or n in keywords or isinstance(v, Sweep))
    }
    cells = (dict(zip(grids, values, strict=True)) for values in itertools.product(*grids.values()))
    return [_configuration(source, seed, rest, kinds, scenario) for kinds in cells]


def fixes_openness(configurations: list[Configuration]) -> bool:
    """Whether any of a study's games has a fixed openness."""
    first = configurations[0]
    return "openness" in dict(first.sampler.sweeps) or any(
        game.openness is not None for game in first.examples
    )


def _kinds(name: str, sweep: Sweep) -> list[Any]:
    wanted = "names" if name in ("network", "objective") else "whole numbers"
    is_word = name in ("network", "objective")
    values = sweep.values if isinstance(sweep, Grid) else ()
    if not values or any(isinstance(v, str) != is_word or (not is_word and v % 1) for v in values):
        raise ValueError(f"{name} can be swept only by a Grid of {wanted}, got {sweep}")
    return [value if is_word else int(value) for value in values]


@dataclasses.dataclass(frozen=True, eq=False)
class StudyPlan:
    """Game i is in draw i // cells. Within a draw, the configurations follow one another."""

    configurations: list[Configuration]
    recorder: Recorder

    @property
    def own_cells(self) -> int:
        """The number of cells in each configuration."""
        return self.configurations[0].sampler.cells

    @property
    def cells(self) -> int:
        return len(self.configurations) * self.own_cells

    def configuration_of(self, index: int) -> Configuration:
        return self.configurations[index % self.cells // self.own_cells]

    def game(self, index: int) -> Game:
        draw, cell = divmod(index, self.cells)
        return self.configuration_of(index).game(draw, cell % self.own_cells)

    @functools.cached_property
    def columns(self) -> Shapes:
        """One row's shapes. Where configurations differ, as in their horizon, NaN fills up the smaller."""
        found: dict[str, list[Any]] = {"game": [np.int64(0)], "draw": [np.int64(0)]}
        for row in (
            row for configuration in self.configurations for row in configuration.shapes(self.recorder)
        ):
            for name, column in row.items():
                found.setdefault(name, []).append(column)
        return {
            name: _Column(
                tuple(map(max, zip(*(c.shape for c in each), strict=True))), np.dtype(each[0].dtype)
            )
            for name, each in found.items()
        }

    def roles(self, chosen: Iterable[str]) -> Roles:
        """`chosen` are the columns that say which game was played: labels, and swept parameters."""
        examples = [game for configuration in self.configurations for game in configuration.examples]
        optional = [
            name for name in OPTIONAL_PARAMETERS if any(name in given_fields(game) for game in examples)
        ]
        aims = [name for name in self.columns if leader_in(name, AIM) is not None]
        return roles_of(self.columns, [*chosen, *PARAMETER_COLUMNS, *optional, *aims])

    @property
    def row_bytes(self) -> int:
        return sum(math.prod(column.shape) * column.dtype.itemsize for column in self.columns.values())

    def launcher(self, example: Game, program: RowProgram, games: int, width: int | None) -> Launcher:
        count = -(-games // len(self.configurations))
        return launcher_of(bare_shapes(example), program, count, self.row_bytes, width)

    def solver(
        self, recorder: Recorder, games: int, width: int | None
    ) -> Callable[[Sequence[range], float], Iterator[Columns]]:
        """A function from spans, in order and not empty, and a jitter, to the rows of each."""
        runners = []
        for configuration in self.configurations:
            program = RowProgram(sampler=configuration.sampler, recorder=recorder)
            launcher_for = functools.partial(self.launcher, program=program, games=games, width=width)
            runners.append(configuration.runner(program, launcher_for))

        def solve(spans: Sequence[range], jitter: float) -> Iterator[Columns]:
            streams = []
            for k, (configuration, runner) in enumerate(zip(self.configurations, runners, strict=True)):
                own = [range(self._before(span.start, k), self._before(span.stop, k)) for span in spans]
                shared = configuration.shared._replace(jitter=np.float32(jitter))
                streams.append(_by_span(own, runner.rows([span for span in own if span], shared)))
            for span, *found in zip(spans, *streams, strict=True):
                yield self._joined(span, [(k, piece) for k, pieces in enumerate(found) for piece in pieces])

        return solve

    def _before(self, index: int, configuration: int) -> int:
        """How many of a configuration's games come before this one of the study."""
        draw, cell = divmod(index, self.cells)
        return draw * self.own_cells + min(max(cell - configuration * self.own_cells, 0), self.own_cells)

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
            for name, values in (
                piece | {"game": games, "draw": draw} | self.configurations[k].kinds
            ).items():
                own = np.shape(values)[1:]
                column = self.columns.get(name)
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


def _by_span(spans: Sequence[range], pieces: Iterator[Columns]) -> Iterator[list[Columns]]:
    """The pieces of each span in turn. What a round gives past a span's end is kept for the next."""
    rest = None
    for span in spans:
        found = []
        missing = len(span)
        while missing:
            piece = rest or next(pieces)
            inside = piece["game"] < span.stop
            found.append({name: column[inside] for name, column in piece.items()})
            rest = None if inside.all() else {name: column[~inside] for name, column in piece.items()}
            missing -= int(inside.sum())
        yield found
