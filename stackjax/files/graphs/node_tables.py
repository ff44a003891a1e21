"""Tables with a row for each agent, or for each of its opinions, matched to a graph."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stackjax.files.graphs.graph import Graph, match_ids
from stackjax.files.tables import names
from stackjax.files.tables.accounts import without_total_rows
from stackjax.files.tables.delimited import read_table
from stackjax.files.tables.dialect import is_number, sniff
from stackjax.files.tables.names import word
from stackjax.files.tables.node_roles import node_roles
from stackjax.files.tables.packing import Member
from stackjax.files.tables.roles import Roles
from stackjax.files.tables.sheets import open_members, read_parquet
from stackjax.files.tables.signatures import binary_format, text_format
from stackjax.files.tables.table import Table, frame_table
from stackjax.files.tables.text import decode, some

NODE_TABLE = re.compile(r"(?i)node|vert|attr|opinion|agent|people")


def node_file(path: Path) -> Member:
    """The file, or the member of an archive or workbook that its name marks as the nodes'."""
    members = open_members(path)
    for pattern in (re.compile(""), re.compile("(?i)opinion"), NODE_TABLE):
        if len(found := [member for member in members if pattern.search(member.path.name)]) == 1:
            return found[0]
    raise ValueError(f"{path} holds {some([m.path.name for m in members])}; unpack it, and name one table")


def read_node_table(source: Any, encoding: str | None, graph: Graph) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "the frame")
    path, data = node_file(Path(source)) if isinstance(source, str | os.PathLike) else source
    if (kind := binary_format(path, data)) == "parquet":
        return _from_frame(read_parquet(path, data), str(path))
    if kind or (kind := text_format(path, text := decode(path, data, encoding))):
        raise ValueError(f"{path} is not a table but {kind}; give rows of ids and values")
    known = set(graph.ids)
    id_names = ["index", *names.IDS, *names.LABELS]

    def is_header(cells: list[str]) -> bool:
        if len(cells) < 2 or not any(cells[1:]) or cells[0] in known:
            return False
        named = any(word(cell) in id_names + names.OPINIONS for cell in cells)
        return named and (word(cells[0]) in id_names or not any(map(is_number, cells)))

    table = read_table(path, sniff(path, text, is_header, known, graph.notes))
    if table.header:
        return table
    if len(table.lines) == 1 and len(table.columns) == len(known) > 1:  # a row vector
        cells = np.array(table.row(0), object)
        return dataclasses.replace(table, columns=[cells], lines=table.lines.repeat(len(cells)))
    if len(table.lines) > 1 and _starts_with_header(table, graph):
        graph.notes.append(
            f"line {table.lines[0]} of {path.name} was read as a header: {', '.join(table.row(0))[:60]}"
        )
        return table.under_first_row()
    return table


def _starts_with_header(table: Table, graph: Graph) -> bool:
    """Whether a first row that could be data is one too many for the graph."""
    first = table.row(0)
    counted = first == list(map(str, range(len(first))))  # pandas' names for unnamed columns
    if len(first) == 1:
        return len(table.lines) == len(graph.ids) + 1 and (counted or not is_number(first[0]))
    if not counted:
        words = not any(map(is_number, first)) and all(graph.index(cell) is None for cell in first)
        return (
            words and first[-1] not in table.texts(len(first) - 1)[1:] and len(table.lines) > len(graph.ids)
        )
    rest = table.part(slice(1, None)).ids(0)[0]
    once_each = len(rest) == len(table.lines) - 1
    return graph.index("0") is None or (once_each and "0" in rest)


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    counts_rows = pd.api.types.is_integer_dtype(frame.index) and frame.index.name is None
    has_ids = any(word(str(column)) in names.IDS for column in frame.columns)
    if not has_ids and (frame.shape[1] == 1 or not counts_rows):
        frame = frame.rename_axis("" if counts_rows else "id").reset_index()
    return frame_table(frame, name)


def match_rows(
    graph: Graph,
    table: Table,
    id_column: Any,
    column: Any = None,
    opinions: bool = True,
    complete: bool = True,
    said: Roles | None = None,
) -> tuple[Graph, Table, Roles, np.ndarray]:
    """The graph with agents that only the table names, the agents' rows, the roles, and each row's agent."""

    def covers(column: int) -> bool:
        try:
            ids = table.ids(column)[0]
        except ValueError:
            return False
        return len(ids) >= len(graph.ids) and graph.counted_like(ids).is_covered_by(ids)

    roles = node_roles(table, len(graph.ids), covers, id_column, column, opinions, said)
    if "id" in roles:
        known = graph.counted_like([str(i + 1) for i in range(len(graph.ids))])  # a matrix may count from 1
        table = without_total_rows(
            table,
            roles["id"],
            lambda name: graph.index(name) is not None or known.index(name) is not None,
            graph.notes,
        )
        ids, (codes,) = table.ids(roles["id"])
        graph, positions = match_ids(graph, ids, table.name, "opinion" if opinions else "row", complete)
        return graph, table, roles, positions[codes]
    if len(table.lines) != len(graph.ids):
        raise ValueError(
            f"{table.name} has {len(table.lines):,} rows and no ids; add a column of ids, or give one row "
            f"for each of the {len(graph.ids):,} nodes, in order"
        )
    note = f"{table.name} has no ids, so its rows were read in the graph's order: {some(graph.ids)}"
    return dataclasses.replace(graph, notes=[*graph.notes, note]), table, roles, np.arange(len(graph.ids))


def with_node_table(graph: Graph, source: Any, id_column: Any, encoding: str | None) -> Graph:
    table = read_node_table(source, encoding, graph)
    graph, table, roles, agents = match_rows(graph, table, id_column, opinions=False)
    if (again := pd.Series(agents).duplicated().to_numpy()).any():
        raise table.error(
            again.argmax(), f"the node {graph.ids[agents[again.argmax()]]!r} is listed a second time"
        )
    attributes = dict(graph.attributes)
    for column in sorted(set(range(len(table.columns))) - set(roles.values())):
        values = zip(agents, table.texts(column), strict=True)
        name = table.header[column] if table.header else str(column + 1)
        attributes[name] = {graph.ids[i]: value for i, value in values if value}
    ids = f", id = {table.title(roles['id'])}" if "id" in roles else ""
    return dataclasses.replace(
        graph, attributes=attributes, notes=[*graph.notes, f"node table: {table.name}{ids}"]
    )
