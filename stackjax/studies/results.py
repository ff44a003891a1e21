"""A study's results: loading, export and statistics."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stackjax.analysis.statistics import mean_interval
from stackjax.files.stored.archives import atomic
from stackjax.files.stored.spreadsheets import inert
from stackjax.model.printing import printout
from stackjax.numerics.arrays import one_of
from stackjax.studies.store import Columns, Store

BOOKKEEPING = ("game", "draw", "converged", "status", "iterations")
SWEEPABLE = ("Q", "R", "epsilon", "target", "aims")
BASELINES = ("passive", "anticipating")
QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StudyResults:
    """One row a game, converged or not. `results["leader_cost"]` is a column."""

    manifest: dict[str, Any]
    _load: Callable[[], Columns] = dataclasses.field(repr=False)

    @functools.cached_property
    def arrays(self) -> Columns:
        """Read on first use, since in a cluster most processes never look."""
        columns = self._load()
        if self.manifest.get("one_game") and not self.is_random:
            columns["draw"] = np.zeros_like(columns["draw"])
        return columns

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def __len__(self) -> int:
        return len(self["game"])

    @property
    def unconverged(self) -> int:
        return int(np.count_nonzero(~self["converged"]))

    @property
    def outcomes(self) -> list[str]:
        settings = self.manifest["settings"]
        inputs = (*BOOKKEEPING, *SWEEPABLE, *settings["sweeps"], *settings.get("labels", ()))
        return [name for name in self.arrays if name not in inputs]

    @property
    def policies(self) -> list[str]:
        """The kinds of leader that played. The paper's are "equilibrium"."""
        others = self.manifest["settings"].get("compare", [])
        return [
            *(name for name in others if name == "passive"),
            "equilibrium",
            *(name for name in others if name != "passive"),
        ]

    def by_policy(self, outcome: str) -> dict[str, np.ndarray]:
        """An outcome's column under each kind of leader."""
        if len(self.policies) == 1:
            raise ValueError("this study has no other leaders to compare; run one with compare (--compare)")
        one_of("outcome", outcome, self._compared)
        return {
            name: self[outcome if name == "equilibrium" else f"{name}_{outcome}"] for name in self.policies
        }

    def differences(self, outcome: str) -> dict[str, np.ndarray]:
        """For each two kinds of leader that played, the first's outcome less the second's, game by game."""
        columns = self.by_policy(outcome)
        return {f"{b} - {a}": columns[b] - columns[a] for a, b in itertools.combinations(columns, 2)}

    def ranking(self, outcome: str = "leader_cost", *, by_cell: bool = True) -> pd.DataFrame:
        """The policies by an outcome's mean, least first, over the games in which none of them failed.

        `behind` is the mean paired difference from the first. Where its interval holds 0, the two are not
        told apart. With `by_cell`, each combination of the grids is ranked by itself.
        """
        columns, rows = self.by_policy(outcome), {}
        if self[outcome].ndim > 1:
            raise ValueError(f"{outcome} is an array for each game, and only a scalar can rank policies")
        failed = np.where(np.isfinite(list(columns.values())).all(0), 0, np.nan)
        for cell, games in self.cells(by_cell).items():
            own = {name: self.statistics(column + failed, games) for name, column in columns.items()}
            order = sorted(own, key=lambda name: own[name]["mean"])
            for name in order:
                behind = self.statistics(
                    columns[name] - columns[order[0]] + failed, games, is_difference=True
                )
                rows[(*cell, name)] = {
                    "rank": 1 + sum(each["mean"] < own[name]["mean"] for each in own.values()),
                    **{key: own[name][key] for key in ("mean", "ci_low", "ci_high")},
                    "behind": behind["mean"],
                    "behind_low": behind["ci_low"],
                    "behind_high": behind["ci_high"],
                    "failed": int(
                        np.sum(
                            ~(self["converged"] if name == "equilibrium" else np.isfinite(columns[name]))[
                                games
                            ]
                        )
                    ),
                    "left_out": own[name]["left_out"],
                }
        return _frame(rows, [*self.grids * by_cell, "policy"])

    @property
    def _compared(self) -> list[str]:
        others = [name for name in self.policies if name != "equilibrium"]
        return [
            name
            for name in self.outcomes
            if others and all(f"{kind}_{name}" in self.arrays for kind in others)
        ]

    @property
    def grids(self) -> list[str]:
        """The parameters that were swept over a grid."""
        return [
            name for name, sweep in self.manifest["settings"]["sweeps"].items() if sweep["kind"] == "Grid"
        ]

    @property
    def axes(self) -> list[str]:
        """What outcomes can be drawn against: the swept parameters, and the size of a list's games."""
        settings = self.manifest["settings"]
        return [*settings["sweeps"], *["agents"] * bool("labels" in settings and np.ptp(self["agents"]))]

    def target(self, games: Any = slice(None)) -> float | None:
        """That of these games, if they have one and the same."""
        targets = np.unique(self["target"][games])
        return float(targets[0]) if len(targets) == 1 else None

    def aims(self, games: Any = slice(None)) -> Any:
        """Those of these games, if they have the same."""
        if "aims" not in self.arrays:
            fixed = self.manifest["settings"]["fixed"].get("aims")
            return None if isinstance(fixed, str) else fixed  # too many, and so a digest
        found = np.unique(self["aims"][games])
        return None if len(found) != 1 else np.array(str(found[0]).split(","), float)

    @property
    def is_random(self) -> bool:
        """False for one game over grids alone, where a further draw is a mere repeat."""
        settings = self.manifest["settings"]
        one_game = "game" in settings["source"] or self.manifest.get("one_game", False)
        has_shocks = {"world", "policies", "model_error"} & {
            *settings,
            *settings["sweeps"],
            *settings["fixed"],
        }
        return not one_game or len(self.grids) < len(settings["sweeps"]) or bool(has_shocks)

    def to_frame(self) -> pd.DataFrame:
        """A row for each game. An array has a column for each entry, like `mean_opinion[3]`."""
        columns = {
            entry: values for name, column in self.arrays.items() for entry, values in _entries(name, column)
        }
        return pd.DataFrame(columns).set_index("game")

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        with atomic(Path(path), overwrite) as file:
            frame = self.to_frame()
            if "name" in self.manifest["settings"].get("labels", ()):
                frame["name"] = frame["name"].map(inert)
            frame.to_csv(file)

    def summary(self, *, by_cell: bool = False, outcomes: Sequence[str] | None = None) -> pd.DataFrame:
        """For each outcome: the mean, its 95% confidence interval, quantiles, and the games left out.

        Games that did not converge, or whose outcome is not finite, are left out and counted. Games of one
        draw share a network, so the interval counts draws, not games, as independent; where nothing is
        random there is none. With `by_cell`, each combination of the grids has rows of its own.
        """
        names = self.outcomes if outcomes is None else outcomes
        columns = {(entry,): values for name in names for entry, values in _entries(name, self[name])}
        table = self._table(columns, ["outcome"], by_cell)
        return table if by_cell and self.grids else table.rename_axis(None)

    def comparison(self, *, by_cell: bool = False, outcomes: Sequence[str] | None = None) -> pd.DataFrame:
        """As `summary`, for the paired differences between kinds of leader, by outcome and pair."""
        columns = {
            (entry, pair): values
            for name in self._compared or [""]
            if outcomes is None or name in outcomes
            for pair, differences in self.differences(name).items()
            for entry, values in _entries(name, differences)
        }
        return self._table(columns, ["outcome", "pair"], by_cell)

    def cells(self, by_cell: bool = True) -> dict[Any, Any]:
        """The rows of each combination of the grids; or all rows, as one."""
        if not (grids := self.grids * by_cell):
            return {(): slice(None)}
        # As they were asked for, and not as float32 rounds them.
        exact = {name: self[name].astype(str).astype(float) for name in grids if self[name].dtype.kind == "f"}
        frame = pd.DataFrame({name: exact.get(name, self[name]) for name in grids})
        return {cell: rows.index.to_numpy() for cell, rows in frame.groupby(grids)}

    def _table(self, columns: Mapping[Any, np.ndarray], levels: list[str], by_cell: bool) -> pd.DataFrame:
        rows = {
            (*cell, *key): self.statistics(column, games, is_difference="pair" in levels)
            for cell, games in self.cells(by_cell).items()
            for key, column in columns.items()
        }
        return _frame(rows, [*self.grids * by_cell, *levels])

    def statistics(
        self, column: np.ndarray, games: Any = slice(None), *, is_difference: bool = False
    ) -> dict[str, float]:
        """A row of `summary`, for any value of each game; over all games, or those that `games` picks."""
        column = column[games]
        used = self["converged"][games] & np.isfinite(column)
        values, mean, quantiles = column[used].astype(float), np.nan, [np.nan] * len(QUANTILES)
        if len(values):
            mean, quantiles = values.mean(), list(np.quantile(values, list(QUANTILES.values())))
        draws, low, high = self["draw"][games][used], np.nan, np.nan
        if self.is_random:
            low, high = mean_interval(column[used], draws, is_difference=is_difference)
        statistics = {"mean": mean, "ci_low": low, "ci_high": high}
        return (
            statistics
            | dict(zip(QUANTILES, quantiles, strict=True))
            | {"left_out": len(column) - len(values)}
        )

    def __repr__(self) -> str:
        title = f"StudyResults: {len(self):,} games, of which {self.unconverged:,} did not converge"
        swept = ", ".join(self.manifest["settings"]["sweeps"]) or "nothing"
        return printout(
            title,
            swept=swept,
            outcomes=", ".join(self.outcomes),
            strategy=self.manifest["settings"].get("strategy"),
        )


def _frame(rows: Mapping[Any, Any], levels: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(rows), names=levels)
    return pd.DataFrame(list(rows.values()), index if index.nlevels > 1 else index.get_level_values(0))


def _entries(name: str, column: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for index in np.ndindex(column.shape[1:]):
        yield name + "".join(f"[{i}]" for i in index), column[(slice(None), *index)]


def load_study(folder: str | os.PathLike[str], *, partial: bool = False) -> StudyResults:
    """Load what a study has stored.

    Args:
        folder: where it was run.
        partial: take what there is, where missing or damaged chunks would be an error.

    Returns:
        Columns by name, with `summary()`, `comparison()`, `ranking()`, `to_frame()`, `to_csv(path)` and
        `unconverged`.

    Example:
        >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])})
        >>> results = study.run("sweep", width=4)
        >>> sj.load_study("sweep")["R"].tolist()
        [0.5, 1.0, 2.0, 4.0]
    """
    store = Store.open(Path(folder))
    return StudyResults(store.manifest, gather(store, {}, partial).copy)


def gather(store: Store, held: dict[int, Columns], partial: bool = False) -> Columns:
    """Every row, reading only the chunks that are not `held` already."""
    chunks = [held.pop(chunk, None) or store.read(chunk) for chunk in range(store.n_chunks)]
    lacking = [
        i for i, chunk in enumerate(chunks) if not chunk or len(chunk["game"]) < len(store.games_in(i))
    ]
    found = [chunk for chunk in chunks if chunk]
    if not found or (lacking and not partial):
        raise ValueError(
            f"{len(lacking)} of the {len(chunks)} chunks in {store.folder} are missing or damaged "
            f"(the first is {store.path(lacking[0]).name}); "
            "run the study again to finish it, or load with partial=True"
        )
    return {name: np.concatenate([chunk.pop(name) for chunk in found]) for name in store.manifest["columns"]}
