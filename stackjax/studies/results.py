"""A study's results: loading, export and statistics."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from stackjax.files.stored.archives import atomic
from stackjax.numerics.arrays import one_of
from stackjax.studies.store import Columns, Store

BOOKKEEPING = ("game", "draw", "converged", "status", "iterations")
SWEEPABLE = ("Q", "R", "epsilon", "target")
BASELINES = ("passive", "anticipating")
QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


@dataclasses.dataclass(frozen=True, eq=False)
class StudyResults:
    """One row a game, converged or not. `results["leader_cost"]` is a column."""

    manifest: dict[str, Any]
    _load: Callable[[], Columns] = dataclasses.field(repr=False)

    @functools.cached_property
    def arrays(self) -> Columns:
        """Read on first use, since in a cluster most processes never look."""
        return self._load()

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def __len__(self) -> int:
        return len(self["game"])

    @property
    def unconverged(self) -> int:
        return int(np.count_nonzero(~self["converged"]))

    @property
    def outcomes(self) -> list[str]:
        inputs = (*BOOKKEEPING, *SWEEPABLE, *self.manifest["settings"]["sweeps"])
        return [name for name in self.arrays if name not in inputs]

    def differences(self, outcome: str) -> dict[str, np.ndarray]:
        """For each two kinds of leader that played, the first's outcome less the second's, game by game."""
        if not (played := self.manifest["settings"].get("compare")):
            raise ValueError(
                "this study has no other leaders to compare; run one with compare=True (--compare)"
            )
        one_of("outcome", outcome, self._compared)
        columns = {leaders: self[f"{leaders}_{outcome}"] for leaders in played} | {
            "equilibrium": self[outcome]
        }
        order = [leaders for leaders in ("passive", "equilibrium", "anticipating") if leaders in columns]
        return {f"{b} - {a}": columns[b] - columns[a] for a, b in itertools.combinations(order, 2)}

    @property
    def _compared(self) -> list[str]:
        return [name for name in self.outcomes if any(f"{kind}_{name}" in self.arrays for kind in BASELINES)]

    def comparison(self) -> pd.DataFrame:
        """As `summary`, for the paired differences between kinds of leader, by outcome and pair."""
        rows = {
            (outcome, pair): self.statistics(values)
            for outcome in self._compared or [""]
            for pair, values in self.differences(outcome).items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["outcome", "pair"])

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.arrays).set_index("game")

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        with atomic(Path(path), overwrite) as file:
            self.to_frame().to_csv(file)

    def summary(self) -> pd.DataFrame:
        """For each outcome: the mean, its 95% confidence interval, quantiles, and the games left out.

        Games that did not converge, or whose outcome is not finite, are left out and counted. Games of
        one draw share a network, so the interval counts draws, not games, as independent.
        """
        return pd.DataFrame.from_dict(
            {name: self.statistics(self[name]) for name in self.outcomes}, orient="index"
        )

    def statistics(self, column: np.ndarray) -> dict[str, float]:
        """A row of `summary`, for any value of each game."""
        used = self["converged"] & np.isfinite(column)
        values, draws = column[used].astype(float), self["draw"][used]
        mean, margin, quantiles = np.nan, np.nan, [np.nan] * len(QUANTILES)
        if len(values):
            mean, quantiles = values.mean(), list(np.quantile(values, list(QUANTILES.values())))
        if (count := np.count_nonzero(np.bincount(draws))) > 1:
            spread = np.sum(np.bincount(draws, values - mean) ** 2) * count / (count - 1)
            margin = scipy.special.stdtrit(count - 1, 0.975) * np.sqrt(spread) / len(values)
        statistics = {"mean": mean, "ci_low": mean - margin, "ci_high": mean + margin}
        return (
            statistics | dict(zip(QUANTILES, quantiles, strict=True)) | {"left_out": len(self) - len(values)}
        )


def load_study(folder: str | os.PathLike[str], *, partial: bool = False) -> StudyResults:
    """Load a study. Missing or damaged chunks are an error, unless `partial` asks for what there is."""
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
