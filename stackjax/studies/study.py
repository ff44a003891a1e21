"""`Study`: many random games, solved in chunks and streamed to a folder."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stackjax._warnings import ConvergenceWarning
from stackjax.model.random_games import RandomGames
from stackjax.model.game import Game
from stackjax.model.limits import check_sizes
from stackjax.model.printing import printout
from stackjax.model.world import World
from stackjax.numerics.arrays import one_of, outside_stackjax, whole_number
from stackjax.runtime.effort import effort_for
from stackjax.runtime.memory import check_memory
from stackjax.runtime.meshes import outside_mesh, unplaced
from stackjax.solvers.options import choose_route, choose_stopping
from stackjax.simulation.simulate import as_policy
from stackjax.studies import cluster, rows, running
from stackjax.studies.resume import stream_of
from stackjax.studies.manifest import settings_of
from stackjax.studies.sampler import Cast, cast_of
from stackjax.studies.design import Whole, parts_of
from stackjax.studies.results import BASELINES, SWEEPABLE, StudyResults, gather
from stackjax.studies.signals import ending_on_sigterm
from stackjax.model.sources import Hosted, Listed, Traced, source_of
from stackjax.studies.store import Columns, Store, writing
from stackjax.studies.runner import Rows

_ROUNDS_IN_A_FILE, _FILE_BYTES = 4, 2**26  # at most: a kill loses a file's work


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A Monte-Carlo study. Game i depends only on these settings and on i.

    Attributes:
        source: a `RandomGames`; any traceable function from a key to a `Game`; one `Game` for all; a list of
            games of any sizes, or a dict of them by name; or `from_seeds(make)`, for plain Python.
        games: how many to solve. With grids of c combinations, each c games in a row are one draw.
        seed: for whatever is random.
        parameters: changes to each game, by the names of `Game`'s arguments. Q, R, epsilon, target and aims
            also take a `Grid`, `Uniform` or `LogUniform`; so do a family's reach, mixing and rewiring, a
            world's numbers, and the `model_error` of the paper's leaders. A `Grid` also goes with horizon,
            lookahead and objective, and a family's agents, leaders, degree and network.
        outcomes: names of measures to record beside the usual outcomes; or, in place of those, a traceable
            function from a run, or a run and its game, to an array of a fixed shape or a dict of them.
        world: a `World`, in which every game is played.
        compare: also play each game under "passive" and "anticipating" leaders, or under those listed; or
            under a dict of policies by name, in which those two words may stand too.
        gradients: those of Q, R, epsilon, target and a scalar aims in which to differentiate outcomes.
        trajectories: also keep, at every step, `mean_opinion`, its `spread` (the standard deviation),
            `leader_opinions`, `mean_openness` and `cost_to_go`.
        equilibria: also keep the most `equilibria` that were found at any step.
        method, tol, max_iter, strategy: as for `solve`. With "auto", a study resumes with its own strategy.

    Example:
        >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])})
        >>> print(study.run("sweep", width=4)["leader_cost"][0].round(4))
        0.7193
    """

    source: Any
    games: int
    seed: int = 0
    _: dataclasses.KW_ONLY
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    outcomes: rows.Outcomes = None
    gradients: Sequence[str] = ()
    compare: bool | Sequence[str] | Mapping[str, Any] = False
    method: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    strategy: str = "auto"
    trajectories: bool = False
    equilibria: bool = False
    world: World | None = None

    def __post_init__(self) -> None:
        check_sizes(games=whole_number("games", self.games))
        gradients = (self.gradients,) if isinstance(self.gradients, str) else tuple(self.gradients)
        vars(self).update(parameters=unplaced(dict(self.parameters)), gradients=gradients)
        if not callable(self.outcomes) and self.outcomes is not None:
            vars(self)["outcomes"] = (self.outcomes,) if isinstance(self.outcomes, str) else (*self.outcomes,)
        for name in self.gradients:
            one_of("a differentiated parameter", name, SWEEPABLE)
        with outside_mesh():
            self._check()

    def _check(self) -> None:
        if self.games < (cells := self._whole.cells):
            raise ValueError(f"games is {self.games}, but the grids have {cells} combinations; raise it")
        if isinstance(listed := self._source, Listed) and self.games > (most := cells * len(listed.games)):
            raise ValueError(
                f"games is {self.games:,}, but there are {len(listed.games):,} networks, and {cells:,} "
                f"combinations of the grids to play on each; make it {most:,}"
            )
        for game in (game for part in self._whole.parts for game in part.examples):
            choose_route(game, self.method, strategy=self.strategy)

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
            return self._whole.game(index)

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
            manifest, whole = self._manifest(chunk_size), self._whole
            # Joining the chunks holds one column twice, and a summary makes a copy of it.
            needed, mend = (
                2 * self.games * whole.row_bytes,
                "keep fewer or smaller outcomes, or run fewer games",
            )
            check_memory(f"holding the results of {self.games:,} games", needed, mend, on_host=True)
            cluster.require_shared(folder)
            solvers = functools.cache(functools.partial(self._solver, width))

            def solve(store: Store, partitionable: bool, spans: Sequence[range]) -> Iterator[Columns]:
                strategy = store.manifest["settings"].get("strategy", self.strategy)
                return solvers(strategy, partitionable)(spans, store.effort)

            def share(store: Store) -> range:
                return range(process, store.n_chunks, jax.process_count())

            def open_and_check() -> bool:
                store = locks.enter_context(writing(folder, manifest, process, self.strategy == "auto"))
                if chunk_size not in (None, kept := store.manifest["chunk_size"]):
                    width_is = "what a device solves at a time is set by width (--width)"
                    warnings.warn(f"this study keeps its files of {kept:,} games; {width_is}", stacklevel=2)
                held.update(running.read_share(store, share(store)))
                return stream_of(store, held, whole, functools.partial(solve, store))

            def solve_share() -> int:
                solver = functools.partial(solve, store, partitionable)
                running.fill(store, share(store), held, solver, False if process else progress)
                return sum(int(np.count_nonzero(~columns["converged"])) for columns in held.values())

            partitionable = all(cluster.from_every_process(open_and_check))
            cluster.from_every_process(
                lambda: process or Store.open(folder).grown_to(self.games, manifest["compile"]).n_chunks
            )
            store = Store.open(folder)
            unconverged = sum(cluster.from_every_process(solve_share))
        if unconverged:
            message = f"{unconverged:,} of {self.games:,} games did not converge; see the status column"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        load = functools.partial(gather, store, held)
        known = store.manifest | {name: manifest[name] for name in manifest.keys() & {"one_game"}}
        return StudyResults(known, load if jax.process_count() > 1 else load().copy), unconverged

    def _manifest(self, chunk_size: int | None) -> dict[str, Any]:
        whole = self._whole
        settings = settings_of(self.games, self.seed, self._source, self.parameters, self._cast, whole)
        job = max(part.job(self.games // len(whole.parts)) for part in whole.parts).times(
            whole.recorder.cost()
        )
        manifest = {
            "settings": settings,
            "columns": rows.column_order(whole.columns, [*settings.get("labels", ()), *whole.parts[0].kinds]),
            "chunk_size": self._file_size() if chunk_size is None else whole_number("chunk_size", chunk_size),
            "compile": effort_for(job),
        }
        if not (isinstance(self._source, Traced) and self._source.ignores_its_key()):
            return manifest
        warnings.warn(
            "the source ignores its key, so this study plays one network, which counts as one draw. A source "
            "is traced once, and what it draws from NumPy or networkx is then frozen; use from_seeds",
            stacklevel=outside_stackjax(),
        )
        return manifest | {"one_game": True}

    def _solver(
        self, width: int | None, strategy: str, partitionable: bool
    ) -> Callable[..., Iterator[Columns]]:
        recorder = self._whole.recorder
        options = tuple((dict(recorder.options) | {"strategy": strategy}).items())
        return self._whole.solver(
            dataclasses.replace(recorder, options=options), partitionable, self.games, width
        )

    @functools.cached_property
    def _source(self) -> Traced | Hosted:
        return source_of(self.source)

    @functools.cached_property
    def _cast(self) -> Cast:
        policies = {
            name: as_policy(each) for name, each in self._compared.items() if not isinstance(each, str)
        }
        return unplaced(cast_of(self.world, policies, self.parameters))

    @property
    def _compared(self) -> dict[str, Any]:
        """A policy for each name, or the name again for a baseline."""
        asked: Any = BASELINES * self.compare if isinstance(self.compare, bool) else self.compare
        asked = [asked] if isinstance(asked, str) else asked
        if not isinstance(asked, Mapping):
            if callable(asked) or not all(isinstance(name, str) for name in asked):
                raise ValueError('a policy to compare needs a name, as in compare={"mine": policy}')
            asked = {name: name for name in asked}
        for name, each in asked.items():
            if isinstance(each, str):
                one_of("each of compare", each, (*BASELINES, "equilibrium"))
            is_free = (
                isinstance(name, str)
                and name.isidentifier()
                and name[0] != "_"
                and name not in ("d", "equilibrium")
            )
            if name != each if isinstance(each, str) else not is_free:
                raise ValueError(
                    f"compare cannot call that {name!r}: a baseline keeps its name, and a policy's has "
                    "letters, digits and _, and is not d or equilibrium"
                )
        return dict(asked)

    @functools.cached_property
    def _whole(self) -> Whole:
        parts = parts_of(self._source, self.seed, self.parameters, self._cast)
        tol, max_iter = choose_stopping(parts[0].examples[0].x0.dtype, self.method, self.tol, self.max_iter)
        options = {
            "method": self.method,
            "tol": float(tol),
            "max_iter": int(max_iter),
            "strategy": self.strategy,
        }
        baselines = tuple(name for name in BASELINES if isinstance(self._compared.get(name), str))
        kept = (self.outcomes, self.gradients, baselines, self.trajectories, self.equilibria)
        return Whole(parts, rows.Recorder(*kept, tuple(options.items())))

    def _file_size(self) -> int:
        """A few rounds' work, or less if that is a large file or every process would not get some."""
        whole = self._whole
        rounds = (
            whole.launcher(game, Rows(part.drawing, whole.recorder), self.games, None).plan.round_size
            for part in whole.parts
            for game in part.examples
        )
        size = min(_ROUNDS_IN_A_FILE * min(rounds) * len(whole.parts), max(1, _FILE_BYTES // whole.row_bytes))
        return size if jax.process_count() == 1 else min(size, -(-self.games // jax.process_count()))

    def __repr__(self) -> str:
        source = self.source if isinstance(self.source, RandomGames) else repr(self.source).partition("\n")[0]
        source = (
            f"a list of {len(self._source.games):,} games" if isinstance(self._source, Listed) else source
        )
        facts = {name: getattr(self, name) or None for name in ("parameters", "outcomes", "gradients")}
        facts["compare"] = list(self._compared) or None
        return printout(
            f"Study: {self.games:,} games from seed {self.seed}",
            source=source,
            **facts,
            strategy=self.strategy,
        )
