"""What a table of a network is: an edge list, a matrix or an adjacency list. `roles` takes it from there."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from stackjax.files.tables import names
from stackjax.files.tables.accounts import two_readings
from stackjax.files.tables.dialect import Dialect, is_number
from stackjax.files.tables.evidence import Evidence, evidence
from stackjax.files.tables.table import GAPS, Table, as_plain_number, to_float


def is_adjacency_list(path: Path, dialect: Dialect) -> bool:
    """A row for each node, and rows of many lengths. With only two lengths it may be a damaged edge list."""
    rows = dialect.sample
    if any(names.heads_edges(row) for row in rows[:10]):
        return False
    if ".adjlist" in path.suffixes or any(comment.startswith("# GMT ") for comment in dialect.comments):
        return True  # networkx's own
    cells = [cell for row in rows for cell in row]
    plain = all(cells) and not any(is_number(cell) and to_float(cell) % 1 for cell in cells)
    return plain and len(set(map(len, rows))) > 2 and len({row[0] for row in rows}) == len(rows)


def as_matrix(table: Table, asked: bool, may_lift: bool) -> tuple[Table, list[str] | None] | None:
    """The table of entries and the nodes' labels, if it is a matrix.

    With `may_lift`, a first row that was taken for data may be the header after all.
    """
    if table.header and names.heads_edges(table.header) and not asked and table.row(0)[0] not in table.header:
        return None
    if not table.header and may_lift and len(table.lines) > 1 and _first_row_labels(table, asked):
        table = table.under_first_row()
    size = len(table.lines)
    spare = len(table.columns) - len(table.lines)
    if spare in (0, 1) and size:
        entries = dataclasses.replace(table, columns=table.columns[spare:], header=None)
        across = table.header[spare:] if table.header else None
        down = [as_plain_number(cell) for cell in table.texts(0)] if spare else None
        if asked or _shows_a_matrix(table, entries, across, down):
            return _in_order(entries, across, down)
    labels = set(table.header[1:]) & set(table.part(slice(100)).texts(0)) if table.header else set()
    if len(labels) > 1 and not any(map(is_number, labels)):
        raise ValueError(
            f"{table.name} looks like a matrix, but its rows and columns differ in their labels, or it holds "
            "text; correct it, or pass --format edgelist"
        )
    if asked:
        raise ValueError(
            f"{table.name} has {size:,} rows of {len(table.columns):,} cells; a matrix is square"
        )
    return None


def _first_row_labels(table: Table, asked: bool) -> bool:
    rows = len(table.lines)
    width = len(table.columns)
    if rows not in (width, width + 1):
        return False
    first = table.row(0)
    counted = first in ([str(i + start) for i in range(width)] for start in (0, 1))
    if rows == width:  # with a corner, which is no entry
        if width > 3 and is_number(first[0]) and _heads_bits(table):
            cause = (
                "this looks like the header of a matrix that is not square; if it is a row, pass --header no"
            )
            raise table.error(0, cause)
        return not is_number(first[0]) and width > 2 and set(first[1:]) == set(table.texts(0)[1:])
    if len(set(first)) < width:
        return False
    return asked or width > 3 or (width == 3 and counted and not _could_be_edges(evidence(table)))


def _heads_bits(table: Table) -> bool:
    """The first row counts upwards, over columns of 0s and 1s."""
    columns = np.array([column.values for column in evidence(table)[:-1][:10]])
    return bool((np.diff(columns[:, 0]) == 1).all() and np.isin(columns[:, 1:], (0, 1)).all())


def _could_be_edges(columns: list[Evidence]) -> bool:
    """Whether the first two columns hold whole ids, with no repeated pair and no self-loop."""
    pairs = list(zip(columns[0].cells, columns[1].cells, strict=True))
    tidy = len(set(pairs)) == len(pairs) and all(a != b for a, b in pairs)
    return tidy and columns[0].could_be_ids and columns[1].could_be_ids


def _shows_a_matrix(table: Table, entries: Table, across: list[str] | None, down: list[str] | None) -> bool:
    size = len(entries.lines)
    columns = evidence(entries)[:10]
    strays = [np.isnan(column.values) & ~np.isin(column.cells, GAPS) for column in columns]
    if size < 2 or np.sum(strays) > (size > 3):  # in a large one, a stray word is a fault to name
        return False
    if down is not None:
        if len(set(down)) < size:
            return False
        if across is not None:
            return set(map(_mangled, down)) == set(map(_mangled, across)) or (
                names.is_default_header(across) and (size > 3 or not _could_be_edges(columns))
            )
        return size > 2 and not _could_be_edges(evidence(table))
    values = np.array([column.values for column in columns]).T
    if size > 3:  # unless names, or times, show it to be a few edges
        timed = any(names.is_time(name) for name in across or ()) or any(c.like_times for c in columns)
        return not timed
    if np.isnan(values).any():  # as R leaves a diagonal
        return bool((np.isnan(values) == np.eye(size, dtype=bool)).all())
    if not (columns[0].is_whole and columns[1].is_whole):
        return True
    symmetric = np.array_equal(values, values.T)
    hollow = not values.diagonal().any()
    if size == 2 or not (symmetric or hollow or np.isin(values, (0, 1)).all()):
        return False
    if _could_be_edges(columns) and not (symmetric and hollow):
        raise two_readings(
            table.name, {"--format matrix": "a 3 x 3 matrix", "--format edgelist": "3 edges with weights"}
        )
    return True


def _mangled(label: str) -> str:
    """A label without what R's data frames change, which turn 7 into X7 and a space into a dot."""
    return re.sub(r"^X(?=\d)|\W", "", as_plain_number(label)).casefold()


def _in_order(
    entries: Table, across: list[str] | None, down: list[str] | None
) -> tuple[Table, list[str] | None]:
    """The columns in the order of the rows."""
    size = len(entries.lines)
    unlabelled = across is None or names.is_default_header(across) or across == list(map(str, range(size)))
    if down is None or across is None or (unlabelled and set(down) != set(across)):
        return entries, down or (None if unlabelled else across)
    if set(down) != set(across):
        across = list(map(_mangled, across))
        wanted = list(map(_mangled, down))
    else:
        wanted = down
    if sorted(across) != sorted(wanted) or len(set(across)) < size:
        raise ValueError(f"{entries.name}: a matrix needs the same labels on its rows and columns, each once")
    place = {label: i for i, label in enumerate(across)}
    return dataclasses.replace(entries, columns=[entries.columns[place[label]] for label in wanted]), down


def under_counted_header(table: Table, notes: list[str]) -> Table:
    """pandas heads unnamed columns 0,1 or 0,1,2, which could as well be an edge."""
    width = len(table.columns)
    if table.header or table.delimiter not in (",", "\t", ";") or table.comments or len(table.lines) < 2:
        return table
    if table.row(0) != list(map(str, range(width))):
        return table
    body = table.part(slice(1, None))
    decimals = width > 2 and all("." in cell for cell in body.part(slice(100)).texts(2))
    floats = all("." in cell for cell in body.row(0)[:2])
    strangers = all({"0", "1", "2"}.isdisjoint(rows.ids(0, 1)[0]) for rows in (body.part(slice(1000)), body))
    if decimals or floats or strangers:
        notes.append(
            f"line {table.lines[0]} was read as pandas' default header; --header no makes it an edge"
        )
        return table.under_first_row()
    notes.append(
        f"line {table.lines[0]} was read as an edge; if it is pandas' default header, pass --header yes"
    )
    return table
