"""A study's results: loading, export and statistics."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from stackjax._caller import option
from stackjax.analysis.compare import paired_change
from stackjax.analysis.outcomes import no_shared_cost
from stackjax.analysis.statistics import mean_interval
from stackjax.files.stored.archives import atomic
from stackjax.files.stored.spreadsheets import inert
from stackjax.migrations.pickles import public
from stackjax.model.printing import brief, printout
from stackjax.numerics.inputs import has_labels, one_of
from stackjax.studies.columns import (
    CAMP_SHARE,
    leader_in,
)
from stackjax.studies.rivals import Rivals
from stackjax.studies.store import Columns

if TYPE_CHECKING:  # running a study needs no pandas, which is slow to import
    import pandas as pd

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_MOST_GROUPS = 12  # different numbers, past which a column is grouped by its quantiles
_QUANTILE_GROUPS = 5

GroupBy: TypeAlias = "str | pd.Series | Sequence[str | pd.Series]"


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StudyResults:
    """A study's results, with a row for each game. `results["leader_cost"]` gives one column.

    Games that did not converge keep their rows, and the statistics count them. With one policy, they are
    left out of its means. Where policies are compared, one failure makes a policy's mean NaN, since leaving
    it out would reward failing where the cost is high; `where` picks the games to compare on.
    """

    manifest: dict[str, Any]
    _load: Callable[[], Columns] = dataclasses.field(repr=False)

    @functools.cached_property
    def arrays(self) -> Columns:
        """The columns, which are read on first use, since most processes of a cluster never look."""
        columns = self._load()
        if self.manifest.get("one_game") and not self.is_random:
            columns["draw"] = np.zeros_like(columns["draw"])
        return columns

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def __len__(self) -> int:
        return len(self["game"])

    def where(self, keep: Any = None, /, **values: Any) -> "StudyResults":
        """The results of some of the games, to summarise, compare or draw.

        Args:
            keep: true for each game to keep: an array, or a pandas Series on the index of `to_frame()`.
            values: keep only the games in which each of these columns has this value, or one of a list.

        Returns:
            A `StudyResults` with those rows.

        Examples:
            >>> results = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])}).run("sweep", width=4)
            >>> len(results.where(results["converged"] & (results["R"] > 1))), len(results.where(R=0.5))
            (2, 1)
        """
        kept = np.ones(len(self), bool) if keep is None else self._for_each_game("where", keep)
        if kept.dtype != bool:
            raise ValueError(
                f'where takes true or false for each game, like results["R"] > 1; got {kept.dtype}'
            )
        for name, value in values.items():
            one_of("a column for where", name, self._scalars)
            column = self[name]
            matches = np.isin(column, np.asarray(value, column.dtype if column.dtype.kind == "f" else None))
            if not matches.any():
                raise ValueError(
                    f"no game has {name} = {value}; there are {brief(np.unique(column).tolist())}"
                )
            kept = kept & matches
        if not kept.any():
            raise ValueError(f"where keeps none of the {len(self):,} games")
        return StudyResults(self.manifest, {name: each[kept] for name, each in self.arrays.items()}.copy)

    @property
    def _scalars(self) -> list[str]:
        return [name for name, column in self.arrays.items() if column.ndim == 1]

    def _for_each_game(self, name: str, values: Any) -> np.ndarray:
        """The user's values in the order of the rows. A Series is matched to them by the games' numbers."""
        if has_labels(values) or (hasattr(values, "reindex") and len(values) != len(self)):
            if not (values.index.is_unique and np.isin(self["game"], values.index).all()):
                raise ValueError(
                    f"the index of the Series for {name} must hold each game's number once, as that of "
                    "to_frame() does; or pass its .to_numpy() if its order is right"
                )
            values = values.loc[self["game"]]
        if (values := np.asarray(values)).shape != (len(self),):
            raise ValueError(f"{name} has shape {values.shape}, and the study has {len(self):,} games")
        return values

    @property
    def unconverged(self) -> int:
        """How many games did not converge."""
        return int(np.count_nonzero(~self["converged"]))

    @property
    def outcomes(self) -> list[str]:
        return [name for name, role in self.manifest["roles"].items() if role == "outcome"]

    @property
    def policies(self) -> list[str]:
        """The kinds of leader that played. The paper's are "equilibrium"."""
        others = self.manifest["settings"]["compare"]
        return [
            *(name for name in others if name == "passive"),
            "equilibrium",
            *(name for name in others if name != "passive"),
        ]

    def by_policy(self, outcome: str) -> dict[str, np.ndarray]:
        """An outcome's column under each kind of leader, with NaN where that one failed."""
        if len(self.policies) == 1:
            raise ValueError("this study has no other leaders to compare; run one with " + option("compare"))
        one_of("outcome", outcome, self._compared)
        return {
            name: self._solved(outcome if name == "equilibrium" else f"{name}_{outcome}")
            for name in self.policies
        }

    def _solved(self, name: str) -> np.ndarray:
        """A column with NaN in each failed run. That of a compared policy is stored so."""
        column = self[name]
        is_anothers = any(name == f"{policy}_{each}" for policy in self.policies for each in self._compared)
        if is_anothers or not self.unconverged:
            return column
        return np.where(self["converged"].reshape(-1, *[1] * (column.ndim - 1)), column, np.nan)

    def differences(self, outcome: str) -> dict[str, np.ndarray]:
        """The paired differences in an outcome between each two policies, game by game."""
        columns = self.by_policy(outcome)
        return {f"{b} - {a}": columns[b] - columns[a] for a, b in itertools.combinations(columns, 2)}

    def cost_to_rank_by(self, outcome: str | None) -> str:
        """The outcome if there is one, or else the leaders' cost if they share it."""
        if outcome is None and self.rivals.exist:
            choices = [f'outcome="{name}"' for name in self.rivals.costs] or ["an outcome of your own"]
            raise no_shared_cost(choices, 'outcome="leader_cost"')
        return outcome or "leader_cost"

    def ranking(self, outcome: str | None = None, *, by_cell: bool = True) -> "pd.DataFrame":
        """Rank the compared policies by an outcome's mean. A policy that failed in any game has no rank.

        Args:
            outcome: the name of a column. The least mean ranks first, except for a camp's share of the
                followers. The default is "leader_cost", which rivals do not share.
            by_cell: whether to rank each combination of the grids by itself.

        Returns:
            A data frame with a row for each policy. `behind` is its mean paired difference from the first. If
            the 95% interval from `behind_low` to `behind_high` holds 0, the two cannot be told apart.
            `failed` counts the games in which the policy gave no finite outcome.
        """
        outcome = self.cost_to_rank_by(outcome)
        columns = self.by_policy(outcome)
        if self[outcome].ndim > 1:
            raise ValueError(f"{outcome} is an array for each game, and only a scalar can rank policies")
        sign = -1 if leader_in(outcome, CAMP_SHARE) is not None else 1
        rows = {}
        for cell, games in self.cells(by_cell).items():
            own = {name: self.statistics(column, games) for name, column in columns.items()}
            means = {name: sign * each["mean"] for name, each in own.items()}
            order = sorted(own, key=lambda name: np.nan_to_num(means[name], nan=np.inf))
            for name in order:
                behind = self.paired_statistics(outcome, sign * (columns[name] - columns[order[0]]), games)
                ahead = sum(mean < means[name] for mean in means.values())
                rows[(*cell, name)] = {
                    "rank": np.nan if np.isnan(means[name]) else 1 + ahead,
                    **{key: own[name][key] for key in ("mean", "ci_low", "ci_high")},
                    "behind": behind["mean"],
                    "behind_low": behind["ci_low"],
                    "behind_high": behind["ci_high"],
                    "failed": own[name]["left_out"],
                }
        return _frame(rows, [*self._cell_levels(by_cell), "policy"])

    @functools.cached_property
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
        return [*settings["sweeps"], *(["agents"] if settings["labels"] and np.ptp(self["agents"]) else [])]

    def target(self, games: Any = slice(None)) -> float | None:
        """The target of these games, or None if they differ."""
        targets = np.unique(self["target"][games])
        return float(targets[0]) if len(targets) == 1 else None

    @property
    def rivals(self) -> Rivals:
        return Rivals(self.manifest["settings"], self.arrays)

    @property
    def is_random(self) -> bool:
        """Whether draws differ. They do not for one game over grids alone."""
        settings = self.manifest["settings"]
        one_game = "game" in settings["source"] or self.manifest.get("one_game", False)
        has_shocks = (
            settings["world"]
            or settings["policies"]
            or "model_error" in settings["sweeps"] | settings["fixed"]
        )
        return not one_game or len(self.grids) < len(settings["sweeps"]) or bool(has_shocks)

    def to_frame(self) -> "pd.DataFrame":
        """A data frame with a row for each game. An array gets a column for each entry, like `mean[3]`."""
        import pandas as pd

        columns = {
            entry: values for name, column in self.arrays.items() for entry, values in _entries(name, column)
        }
        return pd.DataFrame(columns).set_index("game")

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `to_frame()` as a CSV file. An existing file is replaced only with `overwrite`."""
        with atomic(Path(path), overwrite) as file:
            frame = self.to_frame()
            if "name" in self.manifest["settings"]["labels"]:
                frame["name"] = frame["name"].map(inert)
            frame.to_csv(file)

    def summary(
        self, *, by_cell: bool = False, outcomes: Sequence[str] | None = None, by: "GroupBy | None" = None
    ) -> "pd.DataFrame":
        """Each outcome's mean, with its 95% confidence interval and its quantiles.

        `left_out` counts the games that did not converge, or whose outcome is not finite. If policies are
        compared, any such game makes that row NaN. Games that share a random network are not independent, so
        each network counts once in the interval. If nothing in the study is random, there is no interval.

        Args:
            by_cell: whether each combination of the grids gets rows of its own.
            outcomes: the names of the outcomes. By default all are summarised.
            by: what to group the games by: one or more scalar columns, or a pandas Series with a value for
                each game. One with over 12 different numbers is cut into quintiles.

        Returns:
            A data frame with a row for each group and outcome.
        """
        names = self.outcomes if outcomes is None else outcomes
        columns = {
            (entry,): functools.partial(self.statistics, values, failed=_failed(column))
            for name, column in zip(names, map(self._solved, names), strict=True)
            for entry, values in _entries(name, column)
        }
        table = self._table(columns, ["outcome"], by_cell, by)
        return table if table.index.nlevels > 1 else table.rename_axis(None)

    def comparison(
        self, *, by_cell: bool = False, outcomes: Sequence[str] | None = None, by: "GroupBy | None" = None
    ) -> "pd.DataFrame":
        """As `summary`, but of the paired differences between the compared policies."""
        columns = {
            (entry, pair): functools.partial(
                self.paired_statistics, name, values, failed=_failed(differences)
            )
            for name in self._compared or [""]
            if outcomes is None or name in outcomes
            for pair, differences in self.differences(name).items()
            for entry, values in _entries(name, differences)
        }
        return self._table(columns, ["outcome", "pair"], by_cell, by)

    def _cell_levels(self, by_cell: bool) -> list[str]:
        return self.grids if by_cell else []

    def cells(self, by_cell: bool = True) -> dict[Any, Any]:
        """The rows of each combination of the grids; or all rows, as one."""
        return self._groups({name: self._as_asked(name) for name in self._cell_levels(by_cell)})

    def _as_asked(self, name: str) -> np.ndarray:
        """A grid's values as they were given, and not as float32 rounds them."""
        column = self[name]
        return column.astype(str).astype(float) if column.dtype.kind == "f" else column

    def _groups(self, keys: Mapping[str, Any]) -> dict[Any, Any]:
        """The rows of each combination of these keys. Games whose key is NaN are a group too."""
        import pandas as pd

        if not keys:
            return {(): slice(None)}
        groups = pd.DataFrame(keys).groupby(list(keys), observed=True, dropna=False)
        return {group: rows.index.to_numpy() for group, rows in groups}

    def _keys(self, by: "GroupBy | None") -> dict[str, Any]:
        import pandas as pd

        keys = {}
        for each in [] if by is None else [by] if isinstance(by, str | pd.Series) else by:
            if isinstance(each, pd.Series):
                name = str(each.name or "group")
                values = self._for_each_game("by", each)
            else:
                one_of("by", each, self._scalars)
                name = each
                values = self._as_asked(each)
            is_measured = values.dtype.kind in "fiu" and name not in self.grids
            is_cut = is_measured and len(np.unique(values)) > _MOST_GROUPS
            keys[name] = pd.qcut(values, _QUANTILE_GROUPS, duplicates="drop") if is_cut else values
        return keys

    def _table(
        self,
        columns: Mapping[Any, Callable[[Any], Any]],
        levels: list[str],
        by_cell: bool,
        by: "GroupBy | None",
    ) -> "pd.DataFrame":
        """Each of `columns` gives its statistics over some games."""
        keys = self._keys(self._cell_levels(by_cell)) | self._keys(by)
        rows = {
            (*group, *key): statistics(games)
            for group, games in self._groups(keys).items()
            for key, statistics in columns.items()
        }
        return _frame(rows, [*keys, *levels])

    def paired_statistics(
        self, outcome: str, difference: np.ndarray, games: Any, failed: np.ndarray | None = None
    ) -> dict[str, float]:
        """`statistics` of a difference in an outcome."""
        operands = [self[outcome][games][self["converged"][games]]]
        return self._statistics(
            difference, games, failed, lambda values, draws: paired_change(values, operands, draws)[1:]
        )

    def statistics(
        self, column: np.ndarray, games: Any = slice(None), failed: np.ndarray | None = None
    ) -> dict[str, float]:
        """A row of `summary`, for a value of each game; over all games, or those that `games` picks.

        Where policies are compared, a game has `failed` by default if its value is not finite.
        """
        return self._statistics(column, games, failed, mean_interval)

    def _statistics(
        self,
        column: np.ndarray,
        games: Any,
        failed: np.ndarray | None,
        interval: Callable[[np.ndarray, np.ndarray], Sequence[float]],
    ) -> dict[str, float]:
        column = column[games]
        counted = np.isfinite(column)
        if len(self.policies) == 1:
            used = counted = counted & self["converged"][games]
        else:
            used = counted & ~np.any(~counted if failed is None else failed[games])
        values = column[used].astype(float)
        low, high = interval(column[used], self["draw"][games][used]) if self.is_random else (np.nan, np.nan)
        return {
            "mean": values.mean() if len(values) else np.nan,
            "ci_low": low,
            "ci_high": high,
            **{
                name: np.quantile(values, share) if len(values) else np.nan
                for name, share in QUANTILES.items()
            },
            "left_out": int(np.count_nonzero(~counted)),
        }

    def __repr__(self) -> str:
        title = f"StudyResults: {len(self):,} games, of which {self.unconverged:,} did not converge"
        swept = ", ".join(self.manifest["settings"]["sweeps"]) or "nothing"
        return printout(
            title,
            swept=swept,
            outcomes=", ".join(self.outcomes),
            strategy=self.manifest["settings"]["strategy"],
            mixed="; ".join(self.manifest.get("mixed", ())) or None,
        )


def _frame(rows: Mapping[Any, Any], levels: list[str]) -> "pd.DataFrame":
    import pandas as pd

    index = pd.MultiIndex.from_tuples(list(rows), names=levels)
    return pd.DataFrame(list(rows.values()), index if index.nlevels > 1 else index.get_level_values(0))


def _failed(column: np.ndarray) -> np.ndarray:
    """The games with no finite value. Part of an array is NaN where a game is shorter than others."""
    return ~np.isfinite(column).reshape(len(column), -1).any(1)


def _entries(name: str, column: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for index in np.ndindex(column.shape[1:]):
        yield name + "".join(f"[{i}]" for i in index), column[(slice(None), *index)]
