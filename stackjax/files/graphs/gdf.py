"""GUESS's GDF: a table of nodes and one of edges, under typed headers."""

import csv
import re
from pathlib import Path

from stackjax.files.graphs.listing import Listing, Request
from stackjax.files.graphs.records import Attributes, Edge, from_records
from stackjax.files.tables.packing import parsing


def read_gdf(path: Path, text: str, request: Request) -> Listing:
    nodes: dict[str, Attributes] = {}
    edges: list[Edge] = []
    section, header, defaults = "", list[str](), Attributes()
    for number, line in enumerate(text.split("\n"), 1):
        if start := re.match(r"\s*(node|edge)def>(.*)", line, re.IGNORECASE):
            section, columns = start[1].lower(), [column.split() or [""] for column in start[2].split(",")]
            header = [words[0].strip("'\"") for words in columns]
            defaults = {
                name: words[-1].strip("'\"")
                for name, words in zip(header, columns, strict=True)
                if words[-2:-1] in (["default"], ["DEFAULT"])
            }
        elif section and line.strip() and not line.startswith("#"):
            quote = re.search(r"""(?:^|,)\s*(['"])""", line)
            with parsing(path, f"is not valid GDF on line {number}"):
                cells = next(csv.reader([line], quotechar=quote[1] if quote else '"', skipinitialspace=True))
            cells, ends = [cell.strip() for cell in cells], 1 if section == "node" else 2
            if len(cells) < ends or not all(cells[:ends]):
                raise ValueError(f"{path}, line {number}: an id is missing")
            data = defaults | {
                name: cell for name, cell in list(zip(header, cells, strict=False))[ends:] if cell
            }
            if section == "node":
                nodes[cells[0]] = data
            else:
                said = data.pop("directed", "false" if "directed" in header else None)
                edges.append(Edge(cells[0], cells[1], data, said.lower() in ("true", "1") if said else None))
    return from_records(str(path), "GDF", nodes, edges, None, request)
