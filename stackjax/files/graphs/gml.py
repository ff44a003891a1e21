"""GML. networkx's reader refuses repeated edges, and any odd value in an attribute that is not used."""

import html
import re
from pathlib import Path
from typing import Any

from stackjax.files.graphs.listing import Listing, Request
from stackjax.files.graphs.records import Attributes, Edge, by_attribute, from_records
from stackjax.files.tables.packing import MAX_DEPTH, too_deep
from stackjax.files.tables.text import line_at

_TOKEN = re.compile(r'"[^"]*"?|#.*|[\[\]]|[^\s"\[\]]+')
Block = list[tuple[str, Any]]


def read_gml(path: Path, text: str, request: Request) -> Listing:
    def fault(cause: str) -> ValueError:
        return ValueError(f"{path} is not valid GML: {cause}")

    graphs = _blocks(_parse(path, text), "graph")
    if len(graphs) != 1:
        raise fault(f"it holds {len(graphs)} graphs; keep one to a file")
    said = _scalars(graphs[0]).get("directed")
    directed = None if said is None else str(said) != "0"
    nodes: dict[Any, Attributes] = {}
    for number, node in enumerate(map(_scalars, _blocks(graphs[0], "node"))):
        if (key := node.pop("id", None)) is None or key in nodes:
            raise fault(f"node {number} has no id of its own")
        nodes[key] = node
    edges = []
    for number, edge in enumerate(map(_scalars, _blocks(graphs[0], "edge"))):
        for end in ("source", "target"):
            if edge.get(end) not in nodes:
                raise fault(f"edge {number} has the undefined {end} {edge.get(end)}")
        edges.append(Edge(tail=edge.pop("source"), head=edge.pop("target"), attributes=edge, directed=None))
    listing = from_records(str(path), "GML", nodes, edges, None, request)
    listing.directed = directed
    # igraph's ids are only positions, which must not be taken for names that are numbers too.
    numbered = 'Creator "igraph' in text[:200] and all(
        str(node.get("name")).isdecimal() for node in nodes.values()
    )
    return by_attribute(listing, "label") or (by_attribute(listing, "name") if numbered else None) or listing


def _parse(path: Path, text: str) -> Block:
    blocks: list[Block] = [[]]
    key = None
    for token in _TOKEN.finditer(text):
        word = token[0]
        if word[0] == "#":
            continue
        if word == "[" and key is not None:
            blocks.append([])
            blocks[-2].append((key, blocks[-1]))
            if len(blocks) > MAX_DEPTH + 1:
                raise too_deep(path, line_at(text, token.start()))
        elif word == "]" and len(blocks) > 1:
            blocks.pop()
        elif word in "[]" or (key is None and word[0] == '"'):
            raise ValueError(
                f"{path} is not valid GML: unexpected {word[:20]} on line {line_at(text, token.start())}"
            )
        elif key is not None:
            blocks[-1].append((key, _value(key, word)))
        else:
            key = word
            continue
        key = None
    if len(blocks) > 1:
        raise ValueError(f"{path} is not valid GML: it ends before its brackets close")
    return blocks[0]


def _value(key: str, word: str) -> Any:
    if word[0] == '"':
        return re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), word.strip('"'))
    for kind in () if key in ("label", "name") else (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    return word


def _blocks(block: Block, name: str) -> list[Block]:
    return [value for key, value in block if key == name and isinstance(value, list)]


def _scalars(block: Block) -> Attributes:
    return {key: value for key, value in block if not isinstance(value, list)}
