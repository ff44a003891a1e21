"""`Study`: many random games, solved in chunks and streamed to a folder."""

import dataclasses
import functools
import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from stackjax._warnings import ConvergenceWarning
from stackjax.model.arrays import one_of, whole_number
from stackjax.model.families import RandomGames, key_from
from stackjax.model.game import Game, require_single
from stackjax.model.limits import check_memory, check_sizes
from stackjax.model.results import Solution
from stackjax.solvers.batch import Schedule, choose_schedule, map_games
from stackjax.solvers.equilibrium import solve
from stackjax.solvers.options import choose_route, choose_stopping
from stackjax.studies import fingerprints, rows
from stackjax.studies.results import SWEEPABLE, StudyResults, load_study
from stackjax.studies.store import Store, writing
from stackjax.studies.sweeps import Grid, Sweep, Uniform

_PAPER_WORK = 96 * 20**2  # agents × horizon², which the time of a solve follows
_CHUNK_GAMES = {"cpu": 1024, "accelerator": 32768}  # of the paper's size


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A Monte-Carlo study. Game i depends only on these settings and on i.

    Attributes:
        source: a `RandomGames`, any traceable function from a key to a `Game`, or one `Game` for all.
        games: how many to solve. With grids of c combinations, each c games in a row share a network.
        parameters: changes to each game, by the names of `Game`'s arguments. Q, R, epsilon and target
            also take a `Grid`, `Uniform` or `LogUniform`.
        outcomes: a traceable function from a solution to a scalar or a dict of scalars.
        gradients: those of Q, R, epsilon and target in which to differentiate every float outcome.
        method, tol, max_iter: as for `solve`.
    """

    source: Game | Callable[[Array], Game]
    games: int
    seed: int = 0
    _: dataclasses.KW_ONLY
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    outcomes: Callable[[Solution], Any] | None = None
    gradients: Sequence[str] = ()
    method: str = "auto"
    tol: float | None = None
    max_iter: int | None = None

    def __post_init__(self) -> None:
        check_sizes(games=whole_number("games", self.games))
        gradients = (self.gradients,) if isinstance(self.gradients, str) else tuple(self.gradients)
        vars(self).update(parameters=dict(self.parameters), gradients=gradients)
        for name in (*self._sweeps, *self.gradients):
            one_of("a swept or differentiated parameter", name, SWEEPABLE)
        if self.games < self._cells:
            raise ValueError(
                f"games is {self.games}, but the grids have {self._cells} combinations; raise it"
            )
        choose_route(self._example, self.method)
        self._check_parameters()

    def game(self, index: int) -> Game:
        """Rebuild one game of the study, to look at it or solve it alone."""
        if whole_number("index", index, 0) >= self.games:
            raise ValueError(f"index is {index}, but the study has only {self.games} games")
        return self._build_alone(np.uint32(index), self._shared)

    def run(
        self, out: str | os.PathLike[str], *, chunk_size: int | None = None, progress: bool | None = None
    ) -> StudyResults:
        """Solve whatever the folder `out` still lacks, and return all the results.

        Under `jax.distributed`, every process calls this with the same shared folder.

        Args:
            chunk_size: games in each file. It changes no result, and a resumed study keeps its own.
            progress: whether to show a bar; by default only on a terminal.
        """
        columns = self._columns
        size = min(
            self.games, self._chunk_size() if chunk_size is None else whole_number("chunk_size", chunk_size)
        )
        check_memory(f"a chunk of {size:,} games", 32 * size * len(columns), "lower chunk_size")
        process, processes = jax.process_index(), jax.process_count()
        with writing(Path(out), self._settings(), columns, size, process) as store:
            self._fill(store, range(process, store.n_chunks, processes), False if process else progress)
            for chunk in range(store.n_chunks if processes > 1 else 0):
                while store.read(chunk) is None:
                    time.sleep(0.2)  # jax.distributed ends this process if the chunk's owner dies
        results = load_study(out)
        if results.unconverged:
            message = (
                f"{results.unconverged:,} of {self.games:,} games did not converge; see the status column"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return results

    def _fill(self, store: Store, chunks: range, progress: bool | None) -> None:
        missing = [chunk for chunk in chunks if store.read(chunk) is None]
        for path in filter(Path.exists, map(store.path, missing)):
            warnings.warn(f"{path} is damaged, and is being solved again", stacklevel=3)
        size = store.manifest["chunk_size"]
        schedule = choose_schedule(self._example, choose_route(self._example, self.method), size)
        total, to_do = (sum(len(store.games_in(chunk)) for chunk in group) for group in (chunks, missing))
        with tqdm(
            total=total,
            initial=total - to_do,
            unit="game",
            disable=None if progress is None else not progress,
        ) as bar:
            for chunk in missing:
                games = store.games_in(chunk)
                # The last chunk repeats its last game, so that one compilation serves every chunk.
                indices = np.minimum(games.start + np.arange(size), games[-1]).astype(np.uint32)
                solved = jax.device_get(self._solve_chunk(indices, self._shared, schedule))
                numbering = {"game": np.array(games), "draw": np.array(games) // self._cells}
                store.write(
                    chunk, numbering | {name: column[: len(games)] for name, column in solved.items()}
                )
                bar.update(len(games))

    @functools.cached_property
    def _sweeps(self) -> dict[str, Sweep]:
        """In a fixed order, so that the order of `parameters` changes nothing."""
        return {
            name: value
            for name, value in sorted(self.parameters.items())
            if isinstance(value, Grid | Uniform)
        }

    @property
    def _fixed(self) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if name not in self._sweeps}

    @property
    def _cells(self) -> int:
        return math.prod(len(sweep.values) for sweep in self._sweeps.values() if isinstance(sweep, Grid))

    @functools.cached_property
    def _shared(self) -> tuple[np.ndarray, Game | None]:
        """What all games have in common, passed as an argument so that it is stored once."""
        game = self.source if isinstance(self.source, Game) else None
        return np.asarray(jax.random.key_data(key_from(self.seed))), game

    @functools.cached_property
    def _example(self) -> Game:
        return jax.eval_shape(self._build, np.uint32(0), self._shared)

    @functools.cached_property
    def _build_alone(self) -> Callable[..., Game]:
        return jax.jit(self._build)

    @functools.cached_property
    def _solve_chunk(self) -> Callable[..., dict[str, Array]]:
        def solve_chunk(indices: Array, shared: Any, schedule: Schedule) -> dict[str, Array]:
            return map_games(self._row, indices, shared, schedule)

        return jax.jit(solve_chunk, static_argnums=2)

    def _build(self, index: Array, shared: Any) -> Game:
        key_data, game = shared
        draw, cell = jnp.divmod(index, self._cells)
        key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl="threefry2x32"), draw)
        game_key, *parameter_keys = jax.random.split(key, 1 + len(SWEEPABLE))
        game = self.source(game_key) if callable(self.source) else game
        require_single(game, "a study's source gives or")
        values = self._fixed
        for name, sweep in self._sweeps.items():
            if isinstance(sweep, Grid):
                cell, position = jnp.divmod(cell, len(sweep.values))
                values[name] = jnp.asarray(sweep.values)[position]
            else:
                values[name] = sweep.draw(parameter_keys[SWEEPABLE.index(name)])
        return game.replace(**values)

    def _row(self, index: Array, shared: Any) -> rows.Row:
        solver = functools.partial(solve, method=self.method, tol=self.tol, max_iter=self.max_iter)
        return rows.record(self._build(index, shared), solver, self.outcomes, self.gradients)

    @functools.cached_property
    def _columns(self) -> list[str]:
        return rows.column_order(["game", "draw", *jax.eval_shape(self._row, np.uint32(0), self._shared)])

    def _check_parameters(self) -> None:
        """Try each sweep's extremes on a concrete game, since under `jit` nothing could raise."""
        if self.parameters:
            first = self.source(key_from(self.seed)) if callable(self.source) else self.source
            ends = {n: s.values if isinstance(s, Grid) else (s.low, s.high) for n, s in self._sweeps.items()}
            for end in (np.min, np.max):
                first.replace(**self._fixed, **{name: end(values) for name, values in ends.items()})

    def _chunk_size(self) -> int:
        """A few seconds' work, evened out so that the last chunk wastes little."""
        base = _CHUNK_GAMES["cpu" if jax.default_backend() == "cpu" else "accelerator"]
        scale = min(1, _PAPER_WORK / (self._example.n_regular * self._example.horizon**2))
        chunks = -(-self.games // (max(1, int(base * scale)) * jax.local_device_count()))
        return -(-self.games // (-(-chunks // jax.process_count()) * jax.process_count()))

    def _settings(self) -> dict[str, Any]:
        example, source = self._example, self.source
        described: dict[str, Any]
        if isinstance(source, RandomGames):
            described = dataclasses.asdict(source)
        elif isinstance(source, Game):
            described = {"game": fingerprints.digest(*jax.tree.leaves(source))}
        else:
            described = {"function": fingerprints.function_digest(source, key_from(0))}
        outcomes = self.outcomes and fingerprints.function_digest(
            functools.partial(rows.measure, self.outcomes), jax.eval_shape(solve, example)
        )
        tol, max_iter = choose_stopping(example.x0.dtype, self.method, self.tol, self.max_iter)
        return {
            "games": int(self.games),
            "seed": int(self.seed),
            "source": described,
            "horizon": example.horizon,
            "objective": example.objective if isinstance(example.objective, str) else "matrix",
            "bracket": example.bracket,
            "fixed": {name: _describe(value) for name, value in self._fixed.items()},
            "sweeps": {
                name: {"kind": type(s).__name__, **dataclasses.asdict(s)} for name, s in self._sweeps.items()
            },
            "outcomes": outcomes or "default",
            "gradients": sorted(self.gradients),
            "method": self.method,
            "tol": float(tol),
            "max_iter": int(max_iter),
            "dtype": example.x0.dtype.name,
        }


def _describe(value: Any) -> Any:
    """A fixed parameter for the manifest: itself if it is short, or else its digest."""
    leaves = jax.tree.leaves(value)
    if sum(map(np.size, leaves)) > 16:
        return fingerprints.digest(*leaves)
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), value)
