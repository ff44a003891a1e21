"""Networks from tables: edge lists, matrices and adjacency lists."""

import contextlib
import csv
import dataclasses
import re
from pathlib import Path

import numpy as np
import scipy.sparse

from stackjax.files.graphs.listing import Listing, Request, Spells
from stackjax.files.graphs.nominations import from_nominations
from stackjax.files.tables import kinds, names
from stackjax.files.tables.accounts import check_count, check_unused, describe, without_margins
from stackjax.files.tables.delimited import read_table
from stackjax.files.tables.dialect import SPACES, Dialect, is_number, sniff
from stackjax.files.tables.evidence import SIGN_WORDS
from stackjax.files.tables.roles import KONECT, Roles, edge_roles
from stackjax.files.tables.table import GAPS, Table

_DICT_OF_DATA = re.compile(r"\S \{('.*)?\}$", re.MULTILINE)  # how networkx ends each row
_IGNORE = "; --weight none ignores this column, and --missing names a mark for no answer"


def read_text(path: Path, text: str, request: Request) -> Listing:
    if _DICT_OF_DATA.search(text[:10_000]):
        text = _with_data_as_columns(text)
    notes: list[str] = []
    if request.format == "adjlist" and request.header:  # columns with names hold nominations
        request = dataclasses.replace(request, format="nominations")
    listed = request.format == "adjlist"
    dialect = sniff(path, text, names.heads_edges, (), notes, False if listed else request.header)
    undecided = request.format is None and request.columns is None and request.weight is None
    first = dialect.sample[0]
    if not listed and request.header is None and _has_numbered_header(dialect):
        notes = []
        dialect = sniff(path, text, names.heads_edges, (), notes, True)  # its rows may be of any length
        notes.append(f"the first line of {path.name} was read as a header: {', '.join(first)[:60]}")
    elif request.format == "nominations" and not dialect.header:
        dialect = dataclasses.replace(dialect, columns=dialect.widest)
    elif listed or (undecided and kinds.is_adjacency_list(path, dialect)):
        return _adjacency_list(dialect, request)
    request.notes += notes
    return from_table(read_table(path, dialect), request)


def _has_numbered_header(dialect: Dialect) -> bool:
    """Whether the first row is like id, friend1, friend2, while the rows below are not."""
    first, *rows = dialect.sample
    below = {stem for row in rows for stem in names.series(row)}
    return (
        len(first) > 2
        and not any(set(first) & set(row) for row in rows)
        and any(
            len(first) - 1 in columns and 0 not in columns and stem not in below
            if stem
            else first[1:] == [str(k) for k in range(1, dialect.widest)] and not is_number(first[0]) and rows
            for stem, columns in names.series(first).items()
        )
    )


def _with_data_as_columns(text: str) -> str:
    pair = re.compile(r"'(\w+)': (?:np\.\w+\()?([-+.\w]+)")
    keys = list(dict.fromkeys(key for key, _ in pair.findall(text)))[:20]

    def cells(data: re.Match[str]) -> str:
        values = dict(pair.findall(data[0]))
        return "".join(f" {values.get(key, 1)}" for key in keys)

    rows = re.sub(r" \{.*\}$", cells, text, flags=re.MULTILINE)
    return f"source target {' '.join(keys)}\n{rows}" if keys else rows


def _adjacency_list(dialect: Dialect, request: Request) -> Listing:
    index: dict[str, int] = {}
    tails: list[int] = []
    heads: list[int] = []
    text = dialect.text.replace("\t", " ") if dialect.delimiter == SPACES else dialect.text
    for row in csv.reader(text.split("\n"), delimiter=dialect.delimiter, skipinitialspace=True):
        if cells := [cell.strip() for cell in row if cell.strip()]:
            node, *others = (
                index.setdefault(name, len(index)) for name in (cells[0].removesuffix(":"), *cells[1:])
            )
            tails += [node] * len(others)
            heads += others
    request.notes.append("read as an adjacency list: each row is a node, and then its neighbours")
    directed = _direction_in(dialect.comments)
    return Listing(
        ids=list(index),
        tails=np.array(tails, np.intp),
        heads=np.array(heads, np.intp),
        weights=None,
        directed=directed,
        ordered=False,
    )


def from_table(table: Table, request: Request) -> Listing:
    konect = KONECT.match(table.comments[0]) if table.comments else None
    as_edges = (
        konect or request.format == "edgelist" or request.columns or request.weight not in (None, "none")
    )
    asked = request.format == "matrix"
    if not (asked or as_edges) and (nominations := from_nominations(table, request)):
        return nominations
    if asked or not as_edges:
        table = without_margins(table, request.notes)
    if (asked or not as_edges) and (matrix := kinds.as_matrix(table, asked, request.header is None)):
        return _matrix(*matrix, request)
    if request.header is None:
        table = kinds.under_counted_header(table, request.notes)
    roles = edge_roles(table, request.columns, request.weight)
    ids, (tails, heads) = table.ids(roles["source"], roles["target"])
    _check_stated_count(table, tails, heads)
    if (
        not as_edges
        and len(table.columns) > 2
        and len(tails) > 2
        and set(ids) <= {"0", "1"}
        and _all_bits(table)
    ):
        raise ValueError(
            f"{table.name} holds only 0s and 1s, like a matrix, but has {len(tails):,} rows of "
            f"{len(table.columns):,} cells; correct it, or pass --format edgelist"
        )
    if konect:
        directed: bool | np.ndarray | None = konect[1] == "asym"
    elif "direction" not in roles or (directed := stated_direction(table, roles["direction"])) is None:
        directed = _direction_in(table.comments)
        roles.pop("direction", None)
    request.notes.append(f"read as an edge list: {describe(table, roles)}")
    if not table.header and table.delimiter and request.header is None and len(tails) > 1:
        first = [tails[0], heads[0]]
        if not ids[tails[0]].isdigit() and not np.isin([tails[1:], heads[1:]], first).any():
            request.notes.append(
                f"line {table.lines[0]} was read as an edge; if it is a header, pass --header yes"
            )
    weights, spells = weights_and_spells(table, roles, request, tails == heads)
    return Listing(ids, tails, heads, weights, directed, ordered=False, spells=spells)


def _all_bits(table: Table) -> bool:
    return all(set(table.texts(column)) <= {"0", "1", *GAPS} for column in range(len(table.columns)))


def _check_stated_count(table: Table, tails: np.ndarray, heads: np.ndarray) -> None:
    """SNAP's "# Nodes: 3 Edges: 2", or KONECT's second line. Either may count an edge once or both ways."""
    comments = "\n".join(table.comments)
    stated = re.search(r"(?im)^\W*nodes: \d+\s+edges: (\d+)\s*$", comments) or re.match(
        r"%\s*a?sym.*\n%\s*(\d+) \d+ \d+\s*$", comments, re.MULTILINE
    )
    if stated and int(stated[1]) != len(tails):
        pairs = len(np.unique(np.sort([tails, heads], 0), axis=1).T)
        check_count(table.name, "edges", stated[1], len(tails), pairs, 2 * pairs)


def weights_and_spells(
    table: Table, roles: Roles, request: Request, loops: np.ndarray
) -> tuple[np.ndarray | None, Spells | None]:
    def numbers(table: Table, column: int) -> np.ndarray:
        """A list of all pairs often leaves the diagonal blank. Any other gap needs the user's word."""
        with contextlib.suppress(ValueError):
            if not request.missing:
                return table.numbers(column)
        missing_values = table.missing_values(column, request.missing, ()) | (
            loops & table.missing_values(column)
        )
        if missing_values.any():
            request.notes.append(
                f"missing answers in {table.title(column)} read as no edge: {missing_values.sum():,}"
            )
        return np.nan_to_num(
            table.with_gaps(column, missing_values, lambda rest, column: rest.numbers(column, _IGNORE))
        )

    weights = numbers(table, roles["weight"]) if "weight" in roles else None
    if (column := roles.get("sign")) is not None:
        signs = numbers(table.rewritten(column, lambda cell: SIGN_WORDS.get(cell.casefold(), cell)), column)
        weights = signs if weights is None else np.where(signs < 0, -np.abs(weights), weights * (signs > 0))
    foes = weights is not None and bool((weights < 0).any())
    if weights is not None and foes and not request.signed:
        raise table.error(
            np.argmax(weights < 0),
            f"the weight is {weights[weights < 0][0]:g}; weights and signs must not be negative, "
            "unless --signed makes those ties foes; "
            f"see {table.title(roles.get('sign', roles.get('weight', 0)))}",
        )
    chosen = request.columns is not None or request.weight == "none"
    check_unused(table, roles, request.signed and not foes and "sign" not in roles, chosen, request.notes)
    if not (request.timed and "time" in roles):
        return weights, None
    starts = ends = (
        table.times(roles["time"]) if "end" not in roles else spell_ends(table, roles["time"], -np.inf)
    )
    return weights, Spells(
        rows=np.arange(len(starts)),
        starts=starts,
        ends=spell_ends(table, roles["end"], np.inf) if "end" in roles else ends,
    )


def spell_ends(table: Table, column: int, open_end: float) -> np.ndarray:
    is_open = table.missing_values(
        column, marks=(*GAPS, "NaT", "Inf", "inf", "-Inf", "-inf", "Infinity", "-Infinity")
    )
    return np.where(is_open, open_end, table.with_gaps(column, is_open, Table.times))


def _matrix(entries: Table, labels: list[str] | None, request: Request) -> Listing:
    columns = []
    missing_values = 0
    for label, cells in zip(labels or range(len(entries.lines)), entries.columns, strict=True):
        one = dataclasses.replace(entries, header=[str(label)], columns=[cells])
        try:
            values = one.numbers(0)
        except ValueError:
            blank = one.missing_values(0, request.missing)
            missing_values += blank.sum()
            values = np.nan_to_num(one.with_gaps(0, blank, Table.numbers))
        columns.append(scipy.sparse.csc_array(values[:, None]))
    listing = from_entries(scipy.sparse.hstack(columns))
    ids = "labelled" if labels else "with no labels, so its nodes count from 0"
    request.notes.append(f"read as a matrix, {ids}: the entry in row a and column b is the arc a → b")
    if missing_values:
        request.notes.append(f"empty or NA entries read as no edge: {missing_values:,}")
    return dataclasses.replace(listing, ids=labels or listing.ids, unlabelled=not labels)


def from_entries(matrix: scipy.sparse.sparray, first_id: int = 0, directed: bool | None = None) -> Listing:
    """Entry [a, b] is the arc a → b. Symmetric means undirected."""
    entries = scipy.sparse.coo_array(matrix, dtype=float)
    if directed is None:
        rows = entries.tocsr()
        directed = bool((rows != rows.T).nnz)
    kept = (entries.data != 0) & (directed or entries.row >= entries.col)
    weights = entries.data[kept]
    ids = [str(first_id + i) for i in range(matrix.shape[0])]
    return Listing(
        ids=ids,
        tails=entries.row[kept],
        heads=entries.col[kept],
        weights=None if (weights == 1).all() else weights,
        directed=directed,
        is_matrix=True,
    )


def stated_direction(table: Table, column: int) -> bool | np.ndarray | None:
    yes = ["directed"]
    no = ["undirected", "mutual"]
    if names.word(table.name_of(column)) != "type":
        yes = [*yes, "true", "1", "yes"]
        no = [*no, "false", "0", "no"]
    said = table.rewritten(column, str.casefold).columns[column]
    directed = np.isin(said, yes)
    undirected = np.isin(said, no)
    if (directed | undirected).all():
        return directed if directed.any() and undirected.any() else bool(directed.any())
    if (directed | undirected).any():
        cause = f"{table.title(column)} must say Directed or Undirected, as other rows do"
        raise table.error(np.argmin(directed | undirected), cause)
    return None


def _direction_in(comments: list[str]) -> bool | None:
    for comment in comments:
        said = re.match(r"\W*(un)?directed\b(\W*(false|no|0)\b)?", comment, re.IGNORECASE) or re.search(
            r"(?<!not )(?<!not a )\b(un)?directed( ?)(?:\w+ )?(?:graph|network|edge ?list)()",
            comment,
            re.IGNORECASE,
        )
        if said:
            return bool(said[1]) == bool(said[3])
    return None
