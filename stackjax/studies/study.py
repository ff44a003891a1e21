"""`Study`: many random games, solved in chunks and streamed to a folder."""

import contextlib
import copy
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stackjax._caller import option, outside_stackjax, worded
from stackjax._warnings import ConvergenceWarning
from stackjax.migrations.pickles import public
from stackjax.model.game import Game
from stackjax.model.printing import printout
from stackjax.model.random_games import RandomGames
from stackjax.model.sources import Batch, Listed, Source, Traced, source_of
from stackjax.model.validation import check_sizes
from stackjax.model.world import World
from stackjax.numerics.inputs import one_of, whole_number
from stackjax.numerics.pytrees import fields_of, set_fields
from stackjax.runtime.memory import check_memory
from stackjax.runtime.meshes import outside_mesh, unplaced
from stackjax.simulation.baselines import BASELINES
from stackjax.simulation.policies import as_policy
from stackjax.solvers.options import choose_config, choose_stopping
from stackjax.studies import distributed, record
from stackjax.studies.columns import CAMP_COST, leader_of, of_leader
from stackjax.studies.design import StudyPlan, configurations_of
from stackjax.studies.keywords import keywords_of, without_keywords
from stackjax.studies.loading import gather
from stackjax.studies.manifest import settings_of
from stackjax.studies.results import StudyResults
from stackjax.studies.resume import first_difference
from stackjax.studies.runner import RowProgram
from stackjax.studies.sampler import Scenario, scenario_of
from stackjax.studies.signals import ending_on_sigterm
from stackjax.studies.store import Columns, Store, fill, read_share, writing
from stackjax.studies.sweeps import Sweep

# At most: a kill loses a file's work.
_ROUNDS_IN_A_FILE = 4
_FILE_BYTES = 2**26
_CAMPS = "camps"  # among the named outcomes; rivals have these in any case


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A Monte-Carlo study, which solves many games and stores a row of outcomes for each.

    Game i depends only on these settings and on i, so a study can be resumed, grown or moved to another
    machine.

    Attributes:
        source: the games. It may be `RandomGames`, any traceable function from a key to a `Game`, or
            `from_seeds(make)` for plain Python. It may also be one `Game`, a batch, or a list or dict of
            games of any sizes.
        games: how many games to solve in all. If the grids have c combinations, each network is played c
            times.
        seed: the random seed.
        parameters: changes to each game, by the names of `Game`'s arguments. These also take a `Grid`,
            `Uniform` or `LogUniform`: Q, R, epsilon, target, aims, openness, polarization_weight and
            disagreement_weight; a family's reach, mixing and rewiring; a world's numbers; `model_error`; and
            `R[0]` and so on, which set one leader's R. These take a `Grid`: horizon, lookahead and objective;
            and a family's agents, leaders, degree and network. A keyword argument of your own source takes a
            value, a grid or a range.
        outcomes: what to record of each run. Names of measures are added to the usual outcomes.
            A function replaces the usual outcomes. It must be traceable, take a run or a run and its game,
            and return an array of a fixed shape or a dict of those.
        world: the `World` in which every game is played.
        compare: other leaders to play each game under. True means "passive" and "anticipating" leaders, and a
            list picks from those two. A dict gives policies by name, and its values may be those two words
            too.
        gradients: the scalar parameters in which to differentiate each outcome: any of Q, R, epsilon, target,
            aims, openness, polarization_weight, disagreement_weight, and `R[0]` and so on.
        trajectories: whether to also record, at every step, `mean_opinion`, its standard deviation `spread`,
            `leader_opinions`, `mean_openness` and `cost_to_go`.
        equilibria: whether to also record the largest number of `equilibria` that was found at any step.
        method, tol, max_iter, strategy: as for `solve`. With the strategy "auto", a study that began in JAX
            resumes in JAX.

    Examples:
        >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])})
        >>> print(study.run("sweep", width=4)["leader_cost"][0].round(4))
        0.7193
    """

    source: Any
    games: int
    seed: int = 0
    _: dataclasses.KW_ONLY
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    outcomes: record.Outcomes = None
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
        set_fields(self, parameters=unplaced(copy.deepcopy(dict(self.parameters))), gradients=gradients)
        if not callable(self.outcomes) and self.outcomes is not None:
            named = (self.outcomes,) if isinstance(self.outcomes, str) else tuple(self.outcomes)
            set_fields(self, outcomes=named)
        for name in self.gradients:
            if leader_of(name) is None:
                one_of("a differentiated parameter", name, record.DIFFERENTIABLE)
        with outside_mesh():
            self._check()

    def __getstate__(self) -> dict[str, Any]:
        return fields_of(self)

    def _check(self) -> None:
        if self.games < (cells := self._plan.cells):
            raise ValueError(f"games is {self.games}, but the grids have {cells} combinations; raise it")
        if isinstance(listed := self._source, Listed | Batch) and self.games > (most := cells * listed.count):
            raise ValueError(
                f"games is {self.games:,}, but there are {listed.count:,} networks, and {cells:,} "
                f"combinations of the grids to play on each; make it {most:,}"
            )
        for game in (game for configuration in self._plan.configurations for game in configuration.examples):
            choose_config(game, self.method, strategy=self.strategy)

    def game(self, index: int) -> Game:
        """Rebuild one game of the study, to look at it or solve it alone.

        Args:
            index: its row in the results.

        Returns:
            The game.

        Examples:
            >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])})
            >>> print(study.game(2).R)
            2.0
        """
        if whole_number("index", index, 0) >= self.games:
            raise ValueError(f"index is {index}, but the study has only {self.games} games")
        with outside_mesh():
            return self._plan.game(index)

    def run(
        self,
        out: str | os.PathLike[str],
        *,
        chunk_size: int | None = None,
        width: int | None = None,
        progress: bool | None = None,
        mix: bool = False,
    ) -> StudyResults:
        """Solve the games that the folder `out` does not hold yet, and return all the results.

        If the folder holds the same study with fewer games, that study grows. Under `jax.distributed`, every
        process calls this with the same shared folder.

        Args:
            out: the study's folder.
            chunk_size: the number of games in each file. It changes no result, and a resumed study keeps its
                own.
            width: the number of games that a device solves at a time. By default it suits the device and its
                memory.
            progress: whether to show a progress bar. By default one is shown on a terminal or in a notebook.
            mix: whether to go on even if a sample of the stored rows comes out differently now. The manifest
                then records that.

        Returns:
            A `StudyResults`, as `load_study` gives.

        Examples:
            >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])})
            >>> len(study.run("sweep", width=4))
            4
        """
        return self.fill(Path(out), chunk_size, width, progress, mix)[0]

    def fill(
        self, folder: Path, chunk_size: int | None, width: int | None, progress: bool | None, mix: bool
    ) -> tuple[StudyResults, int]:
        """`run`, with the number of games that did not converge, which no process has to read for."""
        # A copy has traced nothing, so it sees the user's functions and arrays as they are now.
        return dataclasses.replace(self)._fill(folder, chunk_size, width, progress, mix)

    def _fill(
        self, folder: Path, chunk_size: int | None, width: int | None, progress: bool | None, mix: bool
    ) -> tuple[StudyResults, int]:
        process = jax.process_index()
        held = dict[int, Columns]()
        width = None if width is None else whole_number("width", width)
        farewell = (
            f"stackjax: terminated; the finished chunks are kept in {folder}. "
            "Run the same study again to resume"
        )
        with ending_on_sigterm(farewell), outside_mesh(), contextlib.ExitStack() as locks:
            manifest = self._manifest(chunk_size)
            plan = self._plan
            # Joining the chunks holds one column twice, and a summary makes a copy of it.
            needed = 2 * self.games * plan.row_bytes
            mend = "keep fewer or smaller outcomes, or run fewer games"
            check_memory(f"holding the results of {self.games:,} games", needed, mend, on_host=True)
            distributed.require_shared(folder)
            solvers = functools.cache(functools.partial(self._solver, width))

            def solve(store: Store, spans: Sequence[range], jitter: float = 0) -> Iterator[Columns]:
                began_in_jax = store.manifest["settings"]["strategy"] == "jax"
                strategy = "jax" if began_in_jax and self.strategy == "auto" else plan.recorder.strategy
                return solvers(strategy)(spans, jitter)

            def share(store: Store) -> range:
                return range(process, store.n_chunks, jax.process_count())

            def open_and_check() -> None:
                store = locks.enter_context(writing(folder, manifest, process, self.strategy == "auto"))
                store = store.grown_to(self.games)
                if chunk_size not in (None, kept := store.manifest["chunk_size"]):
                    width_is = f"what a device solves at a time is set by {option('width')}"
                    warnings.warn(f"this study keeps its files of {kept:,} games; {width_is}", stacklevel=2)
                held.update(read_share(store, share(store)))
                solve_again = functools.partial(solve, store)
                if difference := first_difference(store.manifest["settings"], held, plan, solve_again):
                    if not mix:
                        raise ValueError(
                            f"nothing was added to {folder}, because this study now gives other rows: "
                            f"{difference}. Run it in a new folder, or pass {worded('mix=True', '--mix')} "
                            "to keep the old rows beside new ones"
                        )
                    store.record_mixing(difference)

            def solve_share() -> int:
                solver = functools.partial(solve, store)
                fill(store, share(store), held, solver, False if process else progress)
                return sum(int(np.count_nonzero(~columns["converged"])) for columns in held.values())

            distributed.from_every_process(open_and_check)
            store = Store.open(folder).grown_to(self.games)
            unconverged = sum(distributed.from_every_process(solve_share))
            distributed.from_every_process(lambda: None if process else store.record_growth())
            stored_manifest = (store if process else Store.open(folder)).manifest
        if unconverged:
            message = f"{unconverged:,} of {self.games:,} games did not converge; see the status column"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        load = functools.partial(gather, store, held)
        known = stored_manifest | {name: manifest[name] for name in manifest.keys() & {"one_game"}}
        return StudyResults(known, load if jax.process_count() > 1 else load().copy), unconverged

    def _manifest(self, chunk_size: int | None) -> dict[str, Any]:
        plan = self._plan
        settings = settings_of(self.games, self.seed, self._source, self.parameters, self._scenario, plan)
        roles = plan.roles([*settings["labels"], *settings["sweeps"]])
        manifest = {
            "settings": settings,
            "columns": list(roles),
            "roles": roles,
            "chunk_size": self._file_size() if chunk_size is None else whole_number("chunk_size", chunk_size),
        }
        source = plan.configurations[0].source
        if not (isinstance(source, Traced) and source.ignores_its_key()):
            return manifest
        warnings.warn(
            "the source ignores its key, so this study plays one network, which counts as one draw. A source "
            "is traced once, and what it draws from NumPy or networkx is then frozen; use from_seeds",
            stacklevel=outside_stackjax(),
        )
        return manifest | {"one_game": True}

    def _solver(self, width: int | None, strategy: str) -> Callable[..., Iterator[Columns]]:
        recorder = self._plan.recorder
        options = tuple((dict(recorder.options) | {"strategy": strategy}).items())
        return self._plan.solver(dataclasses.replace(recorder, options=options), self.games, width)

    @functools.cached_property
    def _source(self) -> Source:
        return source_of(self.source, "Study")

    @functools.cached_property
    def _scenario(self) -> Scenario:
        policies = {
            name: as_policy(each) for name, each in self._compared.items() if not isinstance(each, str)
        }
        return unplaced(scenario_of(self.world, policies, without_keywords(self._source, self.parameters)))

    @property
    def _compared(self) -> dict[str, Any]:
        """A policy for each name, or the name again for a baseline."""
        asked: Any = self.compare
        if isinstance(asked, bool):
            asked = BASELINES if asked else ()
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
    def _plan(self) -> StudyPlan:
        configurations = configurations_of(self._source, self.seed, self.parameters, self._scenario)
        tol, max_iter = choose_stopping(
            configurations[0].examples[0].x0.dtype, self.method, self.tol, self.max_iter
        )
        options = {
            "method": self.method,
            "tol": float(tol),
            "max_iter": int(max_iter),
            "strategy": choose_config(
                configurations[0].examples[0], self.method, strategy=self.strategy
            ).strategy,
        }
        baselines = tuple(name for name in BASELINES if isinstance(self._compared.get(name), str))
        outcomes = self.outcomes
        asks_for_camps = False
        if outcomes is not None and not callable(outcomes):
            asks_for_camps = _CAMPS in outcomes
            outcomes = tuple(name for name in outcomes if name != _CAMPS)
        recorder = record.Recorder(
            outcomes=outcomes,
            gradients=self.gradients,
            baselines=baselines,
            trajectories=self.trajectories,
            equilibria=self.equilibria,
            options=tuple(options.items()),
            taken=tuple(
                sorted(n for n in keywords_of(self._source) if isinstance(self.parameters.get(n), Sweep))
            ),
        )
        plan = StudyPlan(configurations, recorder)
        if asks_for_camps and of_leader(CAMP_COST, 0) not in plan.columns:
            raise ValueError(f'the outcome "{_CAMPS}" needs an aim for each leader, and 2 leaders or more')
        return plan

    def _file_size(self) -> int:
        """A few rounds' work, or less if that is a large file or every process would not get some."""
        plan = self._plan
        rounds = (
            plan.launcher(
                game, RowProgram(configuration.sampler, plan.recorder), self.games, None
            ).plan.round_size
            for configuration in plan.configurations
            for game in configuration.examples
        )
        size = min(
            _ROUNDS_IN_A_FILE * min(rounds) * len(plan.configurations), max(1, _FILE_BYTES // plan.row_bytes)
        )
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
