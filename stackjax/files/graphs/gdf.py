"""GUESS's GDF: a table of nodes and one of edges, under typed headers."""

import re
from pathlib import Path

from stackjax.files.graphs.listing import Listing, Request
from stackjax.files.graphs.records import Attributes, Edge, from_records

# Each cell has its own kind of quote, or none. A quote closes only before a comma or the line's end.
_CELL = re.compile(r"""\s*(?:(['"])((?:\\.|\1\1|.)*?)\1\s*|([^,]*))(?:,|$)""")
_TYPES = (
    "varchar|char|text|string|blob|bool|boolean|tinyint|smallint|int|integer|bigint|long|float|double|real"
)
_COLUMN = re.compile(
    rf"(?is)(.*?)(?:\s+(?:{_TYPES}|date|datetime|timestamp)\s*(?:\(.*\))?)?(?:\s+default\s+(.*))?"
)


def read_gdf(path: Path, text: str, request: Request) -> Listing:
    nodes: dict[str, Attributes] = {}
    edges: list[Edge] = []
    section = ""
    header = list[str]()
    defaults = Attributes()
    skipped = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if start := re.match(r"(?i)(node|edge)def>(.*)", line):
            declared = re.findall(r"""(?:'[^']*'|"[^"]*"|\([^)]*\)|[^,])+""", start[2])
            columns = [found for column in declared if (found := _COLUMN.fullmatch(column.strip()))]
            section = start[1].lower()
            header = [_name(column[1]) for column in columns]
            defaults = {_name(column[1]): column[2].strip("'\"") for column in columns if column[2]}
            continue
        cells = _cells(line)
        ends = 1 if section == "node" else 2
        if not section or not line or (line[0] == "#" and (len(cells) != len(header) or line[1:2] in " #")):
            skipped += [str(number)] if line else []
            continue
        fault = (
            ("an id is missing" if len(cells) < ends or not all(cells[:ends]) else "")
            or (
                f"this row has more than the {len(header)} cells of its header"
                if any(cells[len(header) :])
                else ""
            )
            or (
                f"the node {cells[0]!r} is listed a second time"
                if section == "node" and cells[0] in nodes
                else ""
            )
        )
        if fault:
            raise ValueError(f"{path}, line {number}: {fault}")
        data = defaults | {name: cell for name, cell in list(zip(header, cells, strict=False))[ends:] if cell}
        if section == "node":
            nodes[cells[0]] = data
        else:
            said = data.pop("directed", "false" if "directed" in header else None)
            edges.append(
                Edge(
                    tail=cells[0],
                    head=cells[1],
                    attributes=data,
                    directed=said.lower() in ("true", "1") if said else None,
                )
            )
    if skipped:
        request.notes.append(
            f"skipped as titles or comments: line {', '.join(skipped[:5])}"
            + (" and more" if len(skipped) > 5 else "")
        )
    return from_records(str(path), "GDF", nodes, edges, None, request)


def _name(text: str) -> str:
    name = text.strip("'\"")
    return "directed" if name.lower() == "directed" else name


def _cells(line: str) -> list[str]:
    found = list(_CELL.finditer(line))
    return [
        re.sub(rf"[\\{cell[1]}]{cell[1]}", cell[1], cell[2]).strip() if cell[1] else cell[3].strip()
        for cell in found[: -1 if len(found) > 1 and not line.endswith(",") else None]
    ]
