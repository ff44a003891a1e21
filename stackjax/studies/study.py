"""`Study`: many random games, solved in chunks and streamed to a folder."""

import contextlib
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from stackjax._warnings import ConvergenceWarning
from stackjax.model.families import RandomGames
from stackjax.model.game import Game
from stackjax.model.limits import check_sizes
from stackjax.model.printing import printout
from stackjax.numerics.arrays import one_of, whole_number
from stackjax.runtime.effort import effort_for
from stackjax.runtime.launcher import Launcher, first_plan
from stackjax.runtime.memory import check_memory
from stackjax.runtime.meshes import outside_mesh, unplaced
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import choose_strategy
from stackjax.solvers.search.options import choose_route, choose_stopping, working_bytes
from stackjax.solvers.search.sizes import item_size, solving_job
from stackjax.studies import cluster, fingerprints, rows, running
from stackjax.studies.drawing import Drawing, Shared, drawing_of, ignores_its_key
from stackjax.studies.results import BASELINES, SWEEPABLE, StudyResults, gather
from stackjax.studies.signals import ending_on_sigterm
from stackjax.studies.store import OWN, Columns, Store, writing
from stackjax.studies.streaming import Rows, Stream

_FIRST: Any = np.uint32(0)  # draw or cell
_ROUNDS_IN_A_FILE, _FILE_BYTES = 4, 2**26  # at most: a kill loses a file's work


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A Monte-Carlo study. Game i depends only on these settings and on i.

    Attributes:
        source: a `RandomGames`, any traceable function from a key to a `Game`, or one `Game` for all.
        games: how many to solve. With grids of c combinations, each c games in a row share a network.
        seed: for whatever is random.
        parameters: changes to each game, by the names of `Game`'s arguments. Q, R, epsilon and target
            also take a `Grid`, `Uniform` or `LogUniform`, and so do a family's reach, mixing and rewiring.
        outcomes: names of measures to record beside the usual outcomes; or, in place of those, a traceable
            function from a solution to an array of a fixed shape, or a dict of them.
        compare: also play each game under "passive" and "anticipating" leaders, or under those listed.
        gradients: those of Q, R, epsilon and target in which to differentiate every float outcome.
        trajectories: also keep, at every step, `mean_opinion`, its `spread` (the standard deviation),
            `leader_opinions`, `mean_openness` and `cost_to_go`.
        equilibria: also keep the most `equilibria` that were found at any step.
        method, tol, max_iter, strategy: as for `solve`. With "auto", a study resumes with its own strategy.

    Example:
        >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])})
        >>> print(study.run("sweep", width=4)["leader_cost"][0].round(4))
        0.7193
    """

    source: Game | Callable[[Array], Game]
    games: int
    seed: int = 0
    _: dataclasses.KW_ONLY
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    outcomes: rows.Outcomes = None
    gradients: Sequence[str] = ()
    compare: bool | Sequence[str] = False
    method: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    strategy: str = "auto"
    trajectories: bool = False
    equilibria: bool = False

    def __post_init__(self) -> None:
        check_sizes(games=whole_number("games", self.games))
        gradients = (self.gradients,) if isinstance(self.gradients, str) else tuple(self.gradients)
        vars(self).update(
            source=unplaced(self.source), parameters=unplaced(dict(self.parameters)), gradients=gradients
        )
        if not callable(self.outcomes) and self.outcomes is not None:
            vars(self)["outcomes"] = (self.outcomes,) if isinstance(self.outcomes, str) else (*self.outcomes,)
        for name in self.gradients:
            one_of("a differentiated parameter", name, SWEEPABLE)
        with outside_mesh():
            self._check()

    def _check(self) -> None:
        if self.games < self._drawing.cells:
            raise ValueError(
                f"games is {self.games}, but the grids have {self._drawing.cells} combinations; raise it"
            )
        choose_route(self._example, self.method, strategy=self.strategy)

    def game(self, index: int) -> Game:
        """Rebuild one game of the study, to look at it or solve it alone.

        Args:
            index: its row in the results.

        Returns:
            The game.

        Example:
            >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])})
            >>> print(study.game(2).R)
            2.0
        """
        if whole_number("index", index, 0) >= self.games:
            raise ValueError(f"index is {index}, but the study has only {self.games} games")
        with outside_mesh():
            place = np.array(divmod(index, self._drawing.cells), np.uint32)
            return Program(_build).bound(drawing=self._drawing)(*place, self._shared)

    def run(
        self,
        out: str | os.PathLike[str],
        *,
        chunk_size: int | None = None,
        width: int | None = None,
        progress: bool | None = None,
    ) -> StudyResults:
        """Solve whatever the folder `out` still lacks, and return all the results.

        The folder may hold the same study with fewer games, which then grows. Under `jax.distributed`,
        every process calls this with the same shared folder.

        Args:
            out: the study's folder.
            chunk_size: games in each file. It changes no result, and a resumed study keeps its own.
            width: games that a device solves at a time; by default as many as suit it and fit its memory.
            progress: whether to show a bar; by default only on a terminal or in a notebook.

        Returns:
            The results, as `load_study` gives them.

        Example:
            >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])})
            >>> len(study.run("sweep", width=4))
            4
        """
        return self.fill(Path(out), chunk_size, width, progress)[0]

    def fill(
        self, folder: Path, chunk_size: int | None, width: int | None, progress: bool | None
    ) -> tuple[StudyResults, int]:
        """`run`, with the number of games that did not converge, which no process has to read for."""
        # A copy has traced nothing, so it sees the user's functions and arrays as they are now.
        return dataclasses.replace(self)._fill(folder, chunk_size, width, progress)

    def _fill(
        self, folder: Path, chunk_size: int | None, width: int | None, progress: bool | None
    ) -> tuple[StudyResults, int]:
        process, held = jax.process_index(), dict[int, Columns]()
        width = None if width is None else whole_number("width", width)
        farewell = (
            f"stackjax: terminated; the finished chunks are kept in {folder}. "
            "Run the same study again to resume"
        )
        with ending_on_sigterm(farewell), outside_mesh(), contextlib.ExitStack() as locks:
            size = self._file_size() if chunk_size is None else whole_number("chunk_size", chunk_size)
            # Joining the chunks holds one column twice, and a summary makes a copy of it.
            needed, mend = (
                2 * self.games * self._row_bytes,
                "keep fewer or smaller outcomes, or run fewer games",
            )
            check_memory(f"holding the results of {self.games:,} games", needed, mend, on_host=True)
            cluster.require_shared(folder)
            effort = effort_for(
                solving_job(self._example, self.games).times(self._recorder(self.strategy).cost())
            )
            manifest = {
                "settings": self._settings(),
                "columns": list(self._columns),
                "chunk_size": size,
                "compile": effort,
            } | (repeats := self._repeats())

            def share(store: Store) -> range:
                return range(process, store.n_chunks, jax.process_count())

            def open_and_check() -> bool:
                store = locks.enter_context(writing(folder, manifest, process, self.strategy == "auto"))
                if chunk_size not in (None, kept := store.manifest["chunk_size"]):
                    width_is = "what a device solves at a time is set by width (--width)"
                    warnings.warn(f"this study keeps its files of {kept:,} games; {width_is}", stacklevel=2)
                held.update(running.read_share(store, share(store)))
                return self._stream_of(store, held, width)

            def solve_share() -> int:
                solver = functools.partial(self._solve, store, partitionable, width)
                running.fill(store, share(store), held, solver, False if process else progress)
                return sum(int(np.count_nonzero(~columns["converged"])) for columns in held.values())

            partitionable = all(cluster.from_every_process(open_and_check))
            cluster.from_every_process(
                lambda: process or Store.open(folder).grown_to(self.games, effort).n_chunks
            )
            store = Store.open(folder)
            unconverged = sum(cluster.from_every_process(solve_share))
        if unconverged:
            message = f"{unconverged:,} of {self.games:,} games did not converge; see the status column"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        load = functools.partial(gather, store, held)
        return StudyResults(
            store.manifest | repeats, load if jax.process_count() > 1 else load().copy
        ), unconverged

    def _repeats(self) -> dict[str, bool]:
        if not ignores_its_key(self.source):
            return {}
        warnings.warn(
            "the source ignores its key, so this study plays one network, which counts as one draw. A source "
            "is traced once, and what it draws from NumPy or networkx is then frozen; draw from the key "
            "with jax.random",
            stacklevel=5,
        )
        return {"one_game": True}

    def _solve(
        self, store: Store, partitionable: bool, width: int | None, spans: Sequence[range]
    ) -> Iterator[Columns]:
        strategy = store.manifest["settings"].get("strategy", self.strategy)
        return self._stream(partitionable, strategy).rows(
            spans, self._launcher(strategy, width), store.effort
        )

    def _launcher(self, name: str, width: int | None = None) -> Launcher:
        """With fixed chunks the width does not follow the count, so that neither changes a bit of any row."""
        strategy, route = choose_strategy(name), choose_route(self._example, self.method)
        each = working_bytes(self._example, route) + self._row_bytes
        plan = first_plan(strategy, item_size(self._example), each, self.games, width)
        return Launcher(
            plan if strategy.fixed_chunks else plan.evened(self.games), sizes_itself=width is None
        )

    def _stream_of(self, store: Store, held: dict[int, Columns], width: int | None) -> bool:
        """Which random stream gives the stored rows; an error if neither does.

        Only studies begun in format 1 can have drawn from the other one.
        """
        if not held:
            return True
        unpinned = store.manifest["format_version"] == 1 or "first_digest" in store.manifest
        stored = fingerprints.sample_of(held)
        runs = np.split(stored["game"], np.flatnonzero(np.diff(stored["game"]) > 1) + 1)
        ignored = rows.about_the_search(self.outcomes, self._example)
        ignored |= {
            name for name in stored if "anticipating" in self._baselines and name.startswith("anticipating_")
        }
        faults = []
        for partitionable in (True, False) if unpinned else (True,):
            pieces = list(
                self._solve(store, partitionable, width, [range(run[0], run[-1] + 1) for run in runs])
            )
            rebuilt = {name: np.concatenate([piece[name] for piece in pieces]) for name in stored}
            faults.append(
                fingerprints.disagreement(
                    stored, rebuilt, ignored, self._settings()["tol"], callable(self.outcomes)
                )
            )
            if faults[-1] is None:
                return partitionable
        raise ValueError(
            f"nothing was added to {store.folder}, because this source and these outcomes give other rows: "
            f"{faults[0]}. If nothing has changed, the stored rows are wrong; run the study in a new folder"
        )

    @functools.cached_property
    def _parts(self) -> tuple[Drawing, Shared]:
        return drawing_of(self.source, self.seed, self.parameters)

    @property
    def _drawing(self) -> Drawing:
        return self._parts[0]

    @property
    def _shared(self) -> Shared:
        return self._parts[1]

    @functools.cached_property
    def _example(self) -> Game:
        return jax.eval_shape(lambda shared: _build(_FIRST, _FIRST, shared, self._drawing), self._shared)

    @functools.cached_property
    def _streams(self) -> dict[tuple[bool, str], Stream]:
        return {}

    def _stream(self, partitionable: bool, strategy: str) -> Stream:
        if (key := (partitionable, strategy)) not in self._streams:
            each = Rows(self._drawing, self._recorder(strategy), partitionable)
            self._streams[key] = Stream(each, self._shared)
        return self._streams[key]

    def _recorder(self, strategy: str) -> rows.Recorder:
        tol, max_iter = choose_stopping(self._example.x0.dtype, self.method, self.tol, self.max_iter)
        kept = (self.outcomes, self.gradients, self._baselines, self.trajectories, self.equilibria)
        return rows.Recorder(*kept, self.method, float(tol), int(max_iter), strategy)

    @property
    def _baselines(self) -> tuple[str, ...]:
        if isinstance(self.compare, bool):
            return BASELINES * self.compare
        asked = [self.compare] if isinstance(self.compare, str) else self.compare
        for name in asked:
            one_of("each of compare", name, (*BASELINES, "equilibrium"))
        return tuple(name for name in BASELINES if name in asked)

    @functools.cached_property
    def _columns(self) -> dict[str, jax.ShapeDtypeStruct]:
        """One row's shapes, in the order in which they are stored."""
        each = Rows(self._drawing, self._recorder(self.strategy))
        row = jax.eval_shape(lambda shared: each.one(_FIRST, _FIRST, shared), self._shared)
        row |= dict.fromkeys(("game", "draw"), jax.ShapeDtypeStruct((), np.int64))
        return {name: row[name] for name in rows.column_order(row)}

    @property
    def _row_bytes(self) -> int:
        return sum(math.prod(column.shape) * column.dtype.itemsize for column in self._columns.values())

    def _file_size(self) -> int:
        """A few rounds' work, or less if that is a large file or every process would not get some."""
        size = min(
            _ROUNDS_IN_A_FILE * self._launcher(self.strategy).plan.round_size,
            max(1, _FILE_BYTES // self._row_bytes),
        )
        return size if jax.process_count() == 1 else min(size, -(-self.games // jax.process_count()))

    def _settings(self) -> dict[str, Any]:
        example, source = self._example, self.source
        described: dict[str, Any]
        if isinstance(source, RandomGames):
            described = dataclasses.asdict(source)
        elif isinstance(source, Game):
            described = {"game": fingerprints.digest(*jax.tree.leaves(source))}
        else:
            described = {"function": OWN}
        tol, max_iter = choose_stopping(example.x0.dtype, self.method, self.tol, self.max_iter)
        shapes = {name: column.shape for name, column in self._columns.items() if column.shape}
        # Left out when unused, as they are in older studies.
        optional = {"compare": list(self._baselines), "lookahead": example.lookahead, "shapes": shapes}
        return {
            "games": int(self.games),
            "seed": int(self.seed),
            "source": described,
            "horizon": example.horizon,
            "objective": example.objective if isinstance(example.objective, str) else "matrix",
            "bracket": example.bracket,
            "fixed": {
                name: fingerprints.describe(value)
                for name, value in self.parameters.items()
                if name not in dict(self._drawing.sweeps)
            },
            "sweeps": {
                name: {"kind": type(s).__name__, **dataclasses.asdict(s)} for name, s in self._drawing.sweeps
            },
            "outcomes": OWN if callable(self.outcomes) else "default",
            "gradients": sorted(self.gradients),
            "method": self.method,
            "tol": float(tol),
            "max_iter": int(max_iter),
            "dtype": example.x0.dtype.name,
            "strategy": choose_strategy(self.strategy).name,
        } | {name: value for name, value in optional.items() if value}

    def __repr__(self) -> str:
        source = self.source if isinstance(self.source, RandomGames) else repr(self.source).partition("\n")[0]
        facts = {
            name: getattr(self, name) or None for name in ("parameters", "outcomes", "gradients", "compare")
        }
        return printout(
            f"Study: {self.games:,} games from seed {self.seed}",
            source=source,
            **facts,
            strategy=self.strategy,
        )


def _build(draw: Array, cell: Array, shared: Shared, drawing: Drawing) -> Game:
    return drawing.build(draw, cell, shared)[0]
