"""Nomination tables: a row for each respondent, and columns for those whom they name."""

import re

import numpy as np

from stackjax.files.graphs.listing import Listing, Request
from stackjax.files.tables import names
from stackjax.files.tables.accounts import two_readings, without_total_rows
from stackjax.files.tables.dialect import SPACES
from stackjax.files.tables.evidence import Evidence, evidence
from stackjax.files.tables.table import GAPS, Table, as_plain_number, to_float
from stackjax.files.tables.text import some

_MOST_COLUMNS = 200  # that are looked through, which spares a large matrix
_OF_NAMING = re.compile("friend|alter|nom|choice|peer|contact|advi[sc]|neighbo|target")


def from_nominations(table: Table, request: Request) -> Listing | None:
    """Read a table of nominations, or return None if it is not one. Other columns become attributes."""
    asked = request.format == "nominations"
    header = table.header or []
    if not asked and (not 2 < len(table.columns) <= _MOST_COLUMNS or names.heads_edges(header)):
        return None
    may_lift = not header and request.header is None and _first_row_stands_apart(table)
    if may_lift and (listing := from_nominations(table.under_first_row(), request)):
        request.notes.append(f"line {table.lines[0]} was read as a header: {', '.join(table.row(0))[:60]}")
        return listing
    seen = evidence(table)
    own = table.find(names.IDS + names.SOURCES) or int(
        len(header) > 2
        and names.is_row_number(header[0])
        and seen[1].tells_rows_apart
        and not re.search(r"\d", header[1])
    )
    if not asked and len(seen[own].distinct) < len(seen[own].cells):
        if table.find(names.IDS) == own and any(map(_OF_NAMING.search, names.series(header))):
            raise two_readings(
                f"{table.name}, in which {table.title(own)} repeats,",
                {"--format nominations": "nominations", "--format edgelist": "an edge list"},
            )
        return None
    if not (columns := _naming_columns(table, seen, own, request)):
        return None

    table = without_total_rows(
        table, own, lambda name: any(name in seen[i].distinct for i in columns), request.notes
    )
    cells = np.array([list(map(as_plain_number, table.texts(column))) for column in (own, *columns)], object)
    respondents = list(dict.fromkeys(cells[0]))
    if "" in respondents:
        raise table.error(np.argmax(cells[0] == ""), f"the id is missing in {table.title(own)}")
    nobody = _marks_for_nobody(set(cells[1:].ravel()), set(respondents), request)
    choices, rows = np.nonzero(~np.isin(cells[1:], list(nobody)))
    others = sorted(set(cells[1:][choices, rows]) - set(respondents))
    place = {name: i for i, name in enumerate(respondents + others)}
    tails, heads = (
        np.array([place[name] for name in ends], np.intp)
        for ends in (cells[0][rows], cells[1:][choices, rows])
    )
    titles = ", ".join(map(table.title, columns[:8]))
    request.notes.append(f"read as nominations: {table.title(own)} listens to those named in {titles}")
    if marks := sorted(nobody - {""}):
        request.notes.append(f"read as nobody: {some(marks)}")
    if others:
        request.notes.append(
            f"named but not a respondent, and kept as an agent: {some(others)}; if it is a code for "
            "nobody, pass it to --missing"
        )
    attributes = {
        table.name_of(column): {
            name: cell for name, cell in zip(cells[0], table.texts(column), strict=True) if cell
        }
        for column in range(len(seen))
        if column not in (own, *columns)
    }
    return Listing(
        ids=list(place),
        tails=tails,
        heads=heads,
        weights=None,
        directed=True,
        attributes=attributes,
        ordered=False,
    )


def _first_row_stands_apart(table: Table) -> bool:
    """Whether the first row is a header, in that it holds words that occur in no other row."""
    first = set(table.row(0))
    if len(table.lines) < 3 or not np.isnan(list(map(to_float, first))).all():
        return False
    return all(first.isdisjoint(table.part(slice(1, 1000)).texts(i)) for i in range(len(table.columns)))


def _marks_for_nobody(named: set[str], respondents: set[str], request: Request) -> set[str]:
    """The usual marks, the user's codes, and numbers like 0, -99 or 999 that lie outside the ids."""
    highest = np.nanmax([0, *map(to_float, respondents)])
    codes = set(map(to_float, request.missing))

    def is_code(cell: str) -> bool:
        return (
            cell in GAPS
            or to_float(cell) <= 0
            or bool(re.fullmatch(r"9+[6-9]?", cell) and int(cell) > highest + 1)
        )

    asked = {cell for cell in named if cell in request.missing or to_float(cell) in codes - {np.nan}}
    return asked | set(filter(is_code, named - respondents))


def _naming_columns(table: Table, seen: list[Evidence], own: int, request: Request) -> list[int]:
    respondents = seen[own].distinct
    others = [i for i in range(len(seen)) if i != own]
    if len(table.lines) > len(seen[own].cells):
        respondents = set(map(as_plain_number, table.texts(own)))
    nobody = _marks_for_nobody(set().union(*(seen[i].distinct for i in others)), respondents, request)

    def fits(columns: list[int], share: float) -> bool:
        """Whether these columns mostly name respondents, and seldom twice in a row as a matrix would."""
        rows = [
            [cell for cell in row if cell not in nobody]
            for row in zip(*(seen[i].cells for i in columns), strict=True)
        ]
        named = [cell for row in rows for cell in row]
        repeats = sum(len(row) - len(set(row)) for row in rows)
        known = sum(cell in respondents for cell in named)
        whole = not seen[own].is_whole or all(to_float(cell) % 1 == 0 for cell in set(named))
        return (
            whole
            and len(set(named)) > 1
            and known >= share * len(named)
            and repeats <= (1 - share) * len(named) / 10
        )

    def names_self(columns: list[int]) -> bool:
        return any(a == b for i in columns for a, b in zip(seen[own].cells, seen[i].cells, strict=True))

    def has_gaps(columns: list[int]) -> bool:
        return any(seen[i].distinct & nobody - {"0"} for i in columns)  # 0 could be an end of an edge

    header = table.header or []
    labels_columns = {
        as_plain_number(name).removeprefix("X") for name in header
    } >= respondents  # as a matrix
    series = {
        stem: each for stem, each in names.series(header).items() if own not in each and fits(each, 0.5)
    }
    if request.variable is not None and series:
        series = {
            stem: each for stem, each in series.items() if stem == names.word(request.variable)
        } or series
    if len(series) > 1:
        raise two_readings(table.name, {f"--variable {stem}": f"nominations of {stem!r}" for stem in series})
    if request.format == "nominations":
        return next(iter(series.values()), others)
    if naming := [each for stem, each in series.items() if _OF_NAMING.search(stem)]:
        return naming[0]
    # As a header that is one short.
    shifted = own == 1 and not header[0] and seen[0].counts_rows and table.delimiter != SPACES
    for stem, each in names.series(header).items():
        if (
            _OF_NAMING.search(stem)
            and own not in each
            and not labels_columns
            and (len(each) > 2 or has_gaps(each) or shifted)
        ):
            raise ValueError(
                f"{table.name} has columns for {stem!r}, but few of those named are in {table.title(own)}; "
                "check that the header fits the rows, or pass --format nominations"
            )
    if labels_columns or (header and (names.is_row_number(header[own]) or names.is_default_header(header))):
        return []
    for columns in series.values():
        if len(columns) != len(table.lines) and (len(columns) > 2 or has_gaps(columns)):
            return columns
        others = columns  # as in id, person1, person2, which could be numbered edges; or a square, a matrix
    if not fits(others, 1) or names_self(others) or table.find(names.WEIGHTS) is not None:
        return []
    if not series and (not seen[own].is_numeric or has_gaps(others)):
        return others
    if len(table.lines) < 4 or any(
        len(seen[i].distinct) < 2 for i in others
    ):  # too little to rival the usual reading
        return []
    first = seen[own].cells[0]
    rival = "matrix" if len(others) > 2 and len(table.lines) in (len(others), len(seen)) else "edgelist"
    readings = {"--format nominations": f"nominations, in which {first!r} names the others in its row"}
    raise two_readings(
        table.name,
        readings | {f"--format {rival}": "a weighted matrix" if rival == "matrix" else "an edge list"},
    )
