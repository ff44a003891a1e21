"""Covariates: from the user's tables to columns of numbers, and from those to a well-conditioned design."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackjax.numerics.inputs import as_real, refuse_labels

_MOST_LEVELS = 50
_ROUND_OFF = 1e-10  # of a column's size, or of the greatest singular value


def covariates_of(table: Any, sizes: Sequence[int]) -> dict[str, np.ndarray]:
    """The covariates as columns of numbers, from one table or from a list with one for each group."""
    if table is None:
        return {}
    is_listed = isinstance(table, list | tuple) and len(table) == len(sizes) and not np.isscalar(table[0])
    parts = [_columns(each) for each in (table if is_listed else [table])]
    for group, (part, size) in enumerate(zip(parts, sizes if is_listed else [sum(sizes)], strict=True)):
        whose = f" of group {group}" if is_listed else ""
        if odd := part.keys() ^ parts[0].keys():
            raise ValueError(
                f"the covariates of every group need the same columns, and {min(odd)} is in only one of "
                f"groups 0 and {group}"
            )
        for name, column in part.items():
            gaps = int(column.isin([np.inf, -np.inf]).sum() + column.isna().sum())
            if len(column) != size or gaps:
                raise ValueError(
                    f"the covariate {name}{whose} needs a finite number or a category for each of "
                    f"{size:,} followers; it has shape {column.shape}, and gaps: {gaps}"
                )
    found: dict[str, np.ndarray] = {}
    for name in parts[0]:
        found |= _as_numbers(name, [part[name] for part in parts])
    return found


def _columns(table: Any) -> dict[str, pd.Series]:
    if hasattr(table, "to_frame"):
        table = table.to_frame(table.name or "x1")
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        rows: np.ndarray = np.ma.filled(np.ma.asarray(table, float), np.nan)
        table = {f"x{k}": column for k, column in enumerate(rows.reshape(len(rows), -1).T, 1)}

    def series(name: Any, column: Any) -> pd.Series:
        if np.ndim(column) != 1:
            raise ValueError(
                f"the covariate {name} has shape {np.shape(column)}; give one value for each follower"
            )
        index = getattr(column, "index", None)
        if not (isinstance(index, pd.RangeIndex) and index.step == 1):  # as a group's slice of a table has
            refuse_labels(f"the covariate {name}", column)
        is_pandas = isinstance(
            column, pd.Series | pd.api.extensions.ExtensionArray | np.ma.MaskedArray | list
        )
        return pd.Series(column if is_pandas else np.asarray(column)).infer_objects()

    return {str(name): series(name, table[name]) for name in table}


def _as_numbers(name: str, parts: list[pd.Series]) -> dict[str, np.ndarray]:
    """A category gets a dummy for each level but its first, unless its numbers can be taken as amounts."""
    values = pd.Series(np.concatenate([part.to_numpy(object) for part in parts])).infer_objects()
    kinds = [part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    are_numbers = pd.api.types.is_numeric_dtype(values)
    if are_numbers and (all(kind.ordered for kind in kinds) or values.nunique() < 3):
        return {name: np.asarray(as_real(f"the covariate {name}", values.to_numpy()), float)}
    if not kinds and (
        pd.to_numeric(values, errors="coerce").notna().any() or not values.map(type).eq(str).all()
    ):
        raise ValueError(
            f"the covariate {name} is neither all numbers nor all words; "
            "convert it to numbers, or to a pandas category"
        )
    present = set(values)
    listed = [level for kind in kinds for level in kind.categories] + sorted(present, key=str)
    reference, *others = [level for level in dict.fromkeys(listed) if level in present]
    if not 0 < len(others) < _MOST_LEVELS:
        raise ValueError(
            f"the category {name} has {1 + len(others):,} levels, and needs from 2 to {_MOST_LEVELS}"
        )
    return {f"{name}[{level} vs {reference}]": (values == level).to_numpy(float) for level in others}


class Design(NamedTuple):
    """The covariates, centred and whitened, so that a search sees no units and no collinearity."""

    columns: np.ndarray  # (followers, covariates)
    means: np.ndarray  # of the covariates
    to_slopes: np.ndarray  # from coefficients of the columns to the covariates' own

    @property
    def distance_to_zero(self) -> float:
        """The Mahalanobis distance from the covariates' means to 0."""
        return float(np.linalg.norm(self.means @ self.to_slopes))

    @classmethod
    def of(cls, covariates: Mapping[str, np.ndarray]) -> "Design":
        raw = np.transpose(list(covariates.values()))
        means = raw.mean(0)
        varies = raw.std(0) > _ROUND_OFF * np.abs(means)
        scales = np.where(varies, raw.std(0), np.where(means == 0, 1, np.abs(means)))
        standard = np.where(varies, (raw - means) / scales, 0)
        _, sizes, axes = np.linalg.svd(standard / np.sqrt(len(raw)), full_matrices=False)
        # A direction with no spread is left as it is, and is then found to be unidentified.
        stretches = 1 / np.where(sizes > _ROUND_OFF * sizes[0], sizes, 1)
        whitening = axes.T @ (stretches[:, None] * axes)  # the symmetric one changes the columns least
        return cls(columns=standard @ whitening, means=means, to_slopes=whitening / scales[:, None])
