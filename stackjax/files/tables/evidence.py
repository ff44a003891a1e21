"""What a table's first rows show about each column."""

import functools
import re

import numpy as np
import pandas as pd

from stackjax.files.tables import names
from stackjax.files.tables.table import GAPS, MONTH, Table, as_plain_number, to_float

_SAMPLE = 2000
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}|\d\d?:\d\d")
_TIMESTAMPS = (1e8, 1e14)
_YEARS = (1900, 2100)
_FRIENDLY = "+ pos positive friend friends friendly ally like likes trust support agree"
_HOSTILE = "- − neg negative enemy enemies foe hostile rival dislike dislikes distrust oppose disagree"
SIGN_WORDS = dict.fromkeys(_FRIENDLY.split(), 1) | dict.fromkeys(_HOSTILE.split(), -1) | {"neutral": 0}


class Evidence:
    def __init__(self, table: Table, column: int) -> None:
        self._table = table
        self._column = column
        self.name = table.name_of(column)

    @functools.cached_property
    def cells(self) -> list[str]:
        sample = self._table.part(slice(_SAMPLE)).texts(self._column)
        return [as_plain_number(cell) for cell in sample]

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The cells as numbers, with NaN where one is not a number."""
        return np.array([to_float(cell) for cell in self.cells])

    @functools.cached_property
    def distinct(self) -> set[str]:
        return set(self.cells)

    @property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers. A stray word should get an error, and not drop the column."""
        given = np.array([cell not in GAPS for cell in self.cells], bool)
        return bool(given.any() and 2 * np.isfinite(self.values[given]).sum() >= given.sum())

    @property
    def is_whole(self) -> bool:
        return bool((self.values % 1 == 0).all())

    @property
    def could_be_ids(self) -> bool:
        return self.is_whole or not self.is_numeric

    @property
    def tells_rows_apart(self) -> bool:
        """Whether nearly all cells are distinct, as ids are."""
        return self.could_be_ids and len(self.distinct) > 0.8 * len(self.cells)

    @property
    def counts_rows(self) -> bool:
        offsets = self.values - np.arange(len(self.values))
        return len(offsets) > 1 and offsets[0] in (0, 1) and bool((offsets == offsets[0]).all())

    @property
    def is_date(self) -> bool:
        return all(_DATE.match(cell) or MONTH.match(cell) for cell in self.distinct)

    @property
    def like_times(self) -> bool:
        """Whether the values look like years, or like seconds since 1970."""
        low = self.values.min(initial=np.inf)
        high = self.values.max(initial=-np.inf)
        years = self.is_whole and _YEARS[0] <= low <= high <= _YEARS[1]
        return bool(_TIMESTAMPS[0] < low <= high < _TIMESTAMPS[1] or years)

    @property
    def is_sign(self) -> bool:
        signs = {SIGN_WORDS.get(cell.casefold(), to_float(cell)) for cell in self.distinct}
        if names.word(self.name) in names.SIGNS:
            return self.is_numeric or signs <= {-1, 0, 1}
        return (
            -1 in signs and signs <= ({-1, 1} if self.is_numeric else {-1, 0, 1}) and self.distinct != {"-"}
        )

    @property
    def changes_ties(self) -> bool:
        """Whether this column, as a weight, would make some ties negative or say which rows are ties."""
        if not self.is_numeric:
            return False
        return bool((self.values < 0).any() or set(pd.unique(self.values)) == {0, 1})

    def overlap(self, other: "Evidence") -> float:
        """The share of ids that two columns have in common, as the two ends of edges do."""
        return len(self.distinct & other.distinct) / max(len(self.distinct), len(other.distinct))


def evidence(table: Table) -> list[Evidence]:
    return [Evidence(table, column) for column in range(len(table.columns))]
