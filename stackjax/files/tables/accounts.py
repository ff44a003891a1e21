"""The rule for every reader: a reading must account for each row, column and section of its source.

Each is used, or is left out and reported. What could change the network is never left out unasked, a count
that the source states must hold, and where two readings pass, the user chooses.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stackjax.files.tables import names
from stackjax.files.tables.dialect import is_number
from stackjax.files.tables.evidence import Evidence
from stackjax.files.tables.table import Table

_FEW_WORDS = 8  # in a column that sorts ties into kinds
_MOST_MARGINS = 3  # rows of totals and means
_SUMMARY = re.compile(r"|(grand|row|col|column|sub)?(totals?|sums?|means?|averages?|avg)|all|overall|σ")


def two_readings(source: str, readings: Mapping[str, str]) -> ValueError:
    """Each reading, under the flag that chooses it."""
    return ValueError(f"{source} could be {', or '.join(readings.values())}; pass {' or '.join(readings)}")


def check_count(source: Any, what: str, stated: Any, found: int, *also_right: int) -> None:
    if stated is not None and int(stated) not in (found, *also_right):
        raise ValueError(
            f"{source} says that it has {int(stated):,} {what}, and has {found:,}; "
            "restore what is lost, or correct the count"
        )


def describe(table: Table, roles: Mapping[str, int]) -> str:
    parts = [f"{role} = {table.title(column)}" for role, column in sorted(roles.items(), key=lambda r: r[1])]
    unused = [table.title(i) for i in range(len(table.columns)) if i not in roles.values()]
    return "; ".join(filter(None, [_few(parts), (f"not used: {_few(unused)}" if unused else "")]))


def _few(parts: list[str]) -> str:
    return ", ".join(parts[:8]) + (f" and {len(parts) - 8} more" if len(parts) > 8 else "")


def check_unused(
    table: Table, roles: Mapping[str, int], wants_signs: bool, chosen: bool, notes: list[str]
) -> None:
    """Report or refuse an edge list's unused columns. Those `chosen` to be left out are only noted."""
    for column in sorted(set(range(len(table.columns))) - set(roles.values())):
        seen = Evidence(table, column)
        title = table.title(column)
        if names.is_identifier(seen.name) or names.is_time(seen.name) or seen.is_date:
            continue
        flag = f"--weight {seen.name.lstrip('#')}"
        kinds = not seen.is_numeric and 1 < len(seen.distinct) <= _FEW_WORDS
        if not chosen and "weight" not in roles and seen.changes_ties:
            readings = {
                flag: f"edges of which {title} says which are ties or foes",
                "--weight none": "plain edges",
            }
            raise two_readings(table.name, readings)
        if not chosen and (names.word(seen.name) in names.SIGNS or (wants_signs and kinds)):
            raise ValueError(
                f"{table.name}: {title} could say which ties are foes, but its values are not all signs like "
                "+, -, friend or enemy; rewrite them so, or leave it out with --columns or --weight none"
            )
        if seen.is_numeric and (seen.values < 0).any():
            notes.append(f"{title} holds negative values, and is not used")


def _values(table: Table) -> np.ndarray:
    return np.array([table.rough_numbers(column) for column in range(len(table.columns))]).T


def _sums_up(body: np.ndarray, margin: np.ndarray, may_be_means: bool) -> bool:
    """Whether each number in `margin` is the sum, or each the mean, of its column, to the digits shown."""
    given = np.isfinite(margin) & np.isfinite(body).any(0)
    digits = np.array([len(f"{value:.10f}".rstrip("0").partition(".")[2]) for value in margin[given]])
    sums = np.nansum(body[:, given], 0)
    slack = np.where(digits, 0.51 * 10.0**-digits, 1e-9)
    options = [sums, *([sums / np.isfinite(body[:, given]).sum(0)] if may_be_means else [])]
    return bool(given.any()) and any((np.abs(option - margin[given]) <= slack).all() for option in options)


def without_total_rows(table: Table, ids: int, is_agent: Callable[[str], bool], notes: list[str]) -> Table:
    """A table of agents, without last rows that name no agent and sum up the others."""
    labels = table.part(slice(-_MOST_MARGINS - 1, None)).texts(ids).tolist()
    for count in range(min(_MOST_MARGINS, len(table.lines) - 2), 0, -1):
        if any(map(is_agent, labels[-count:])):
            continue
        values = np.delete(_values(table), ids, 1)
        body = values[:-count]
        numbered = is_number(labels[-count - 1])

        def is_total(label: str, row: np.ndarray, body: np.ndarray = body, numbered: bool = numbered) -> bool:
            # On a short scale an agent's opinion can be the others' sum by chance, so more must show it.
            odd = bool(_SUMMARY.fullmatch(names.word(label))) or (numbered and not is_number(label))
            outside = (np.abs(row) > np.fmax.reduce(np.abs(body), 0)).any()
            return _sums_up(body, row, odd) and bool(odd or (outside and not numbered))

        if all(map(is_total, labels[-count:], values[-count:])):
            notes.append(
                f"in {table.name}, {', '.join(map(repr, labels[-count:]))} sums up the rows "
                "above, and is not an agent"
            )
            return table.part(slice(-count))
    return table


def without_margins(table: Table, notes: list[str]) -> Table:
    """A matrix without a last row or column of its sums. Any other table is returned as it is."""
    rows = len(table.lines)
    width = len(table.columns)
    if min(rows, width) < 3 or abs(rows - width) > 2:
        return table
    values = _values(table)
    for labelled, row, column in ((a, b, c) for b, c in ((1, 1), (1, 0), (0, 1)) for a in (1, 0)):
        size = rows - row
        entries = values[:, labelled:]
        if (
            size < 3
            or size != width - labelled - column
            or not np.nansum(np.abs(block := entries[:size, :size]))
        ):
            continue
        margins = ([(block, entries[-1, :size])] if row else []) + (
            [(block.T, entries[:size, -1])] if column else []
        )
        corner = entries[-1, -1] if row and column else np.nan
        if all(_sums_up(*pair, False) for pair in margins) and not abs(
            corner - np.nansum(block)
        ) > 0.01 * abs(corner):
            notes.append(
                f"the last {'row and the last column' if row and column else 'row' if row else 'column'} of "
                f"{table.name} held totals, and no ties"
            )
            return table.part(slice(size)).with_columns(range(width - column))
    return table
