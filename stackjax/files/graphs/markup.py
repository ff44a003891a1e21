"""GraphML and GEXF. networkx refuses mixed edges, older namespaces and faults in unused attributes."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from stackjax.files.graphs.listing import Listing, Request
from stackjax.files.graphs.records import Attributes, Edge, from_records
from stackjax.files.tables.accounts import check_count
from stackjax.files.tables.packing import MAX_DEPTH, too_deep

_TRUTHS = {"true": True, "1": True, "false": False, "0": False}
_DIRECTED = {"directed": True, "dir": True, "undirected": False, "mutual": False, "sim": False, "dou": False}
_TYPES: dict[str, Any] = {"boolean": lambda text: _TRUTHS[text.strip().lower()]}
_TYPES |= dict.fromkeys(("int", "integer", "long"), int) | dict.fromkeys(("float", "double"), float)
Declared = dict[str | None, tuple[str, str | None]]  # an attribute's key → its name and type


def declared_encoding(data: bytes) -> str | None:
    """What an XML declaration says. One that is legible as ASCII cannot be right about UTF-16."""
    found = re.match(rb"(?i)\s*<\?xml[^>]*encoding=[\"'](?!utf-16|utf-32)([\w.-]+)", data[:200])
    return found[1].decode() if found else None


def read_xml(path: Path, text: str, request: Request) -> Listing:
    root = _parse(path, re.sub(r"^(\s*)<\?xml[^>]*\?>", r"\1", text))  # its encoding has been undone
    if root.tag not in ("graphml", "gexf"):
        raise ValueError(f"{path} is XML with the root <{root.tag}>; stackjax reads GraphML and GEXF")
    if len(graphs := root.findall("graph")) != 1:
        raise ValueError(f"{path} holds {len(graphs)} <graph> elements; keep one to a file")
    if root.find(".//hyperedge") is not None:
        raise ValueError(f"{path} has hyperedges; give edges between two nodes")
    for tag, keys in (("node", {"id"}), ("edge", {"source", "target"})):
        if not all(keys <= element.attrib.keys() for element in root.iter(tag)):
            raise ValueError(f"{path}: every <{tag}> needs {' and '.join(sorted(keys))}")
    twice = [
        name for name, count in Counter(node.get("id") for node in root.iter("node")).items() if count > 1
    ]
    if twice:
        raise ValueError(f"{path}: two nodes have the id {twice[0]!r}")
    for tag in ("node", "edge"):
        for holder, key in (
            *((each, f"parse.{tag}s") for each in root.iter("graph")),
            *((each, "count") for each in root.iter(f"{tag}s")),
        ):
            if holder.get(key, "").isdecimal():
                check_count(
                    path, f"{tag}s", holder.get(key), len(holder.findall(tag)), len(list(holder.iter(tag)))
                )
    if root.tag == "graphml":
        return from_records(str(path), "GraphML", *_graphml(root, graphs[0]), request)
    return from_records(str(path), "GEXF", *_gexf(graphs[0], request), request)


def _parse(path: Path, text: str) -> Element:
    """The tree, without namespaces. Deep nesting and entities are refused as they come."""
    parser = expat.ParserCreate()
    builder = TreeBuilder()
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise too_deep(path, parser.CurrentLineNumber)
        builder.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    def entity(*_: Any) -> None:
        line = parser.CurrentLineNumber
        raise ValueError(f"{path}, line {line}: XML entities can expand without limit, and are not read")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(
            f"{path}, line {error.lineno}: not valid XML ({expat.ErrorString(error.code)})"
        ) from None
    return builder.close()


def _values(declared: Declared, texts: list[tuple[str | None, str | None]]) -> Attributes:
    """A value that is not of its type stays text, and is a fault only if it is used."""
    values = {}
    for key, text in texts:
        name, kind = declared.get(key, (str(key), None))
        if text is not None and text.strip():
            try:
                values[name] = _TYPES.get(kind or "", str)(text)
            except (ValueError, KeyError):
                values[name] = text
    return values


def _graphml(root: Element, graph: Element) -> tuple[dict[str, Attributes], list[Edge], bool | None]:
    keys = root.findall("key")
    declared: Declared = {
        k.get("id"): (k.get("attr.name", k.get("id", "")), k.get("attr.type")) for k in keys
    }
    defaults = {
        tag: [(k.get("id"), k.findtext("default")) for k in keys if k.get("for", "all") in (tag, "all")]
        for tag in ("node", "edge")
    }

    def values(element: Element) -> Attributes:
        found = _values(
            declared, defaults[element.tag] + [(d.get("key"), d.text) for d in element.findall("data")]
        )
        label = element.findtext("data//NodeLabel")  # yEd's
        return found | {"label": label} if label else found

    def edges_in(graph: Element, outer: bool | None) -> Iterator[Edge]:
        """A graph inside a node or an edge has a default direction of its own."""
        directed = _DIRECTED.get(graph.get("edgedefault", ""), outer)
        for e in graph.findall("edge"):
            yield Edge(
                tail=e.get("source"),
                head=e.get("target"),
                attributes=values(e),
                directed=_TRUTHS.get(e.get("directed", "").lower(), directed),
            )
        for inner in graph.findall("*/graph"):
            yield from edges_in(inner, directed)

    nodes = {node.attrib["id"]: values(node) for node in graph.iter("node")}
    return nodes, list(edges_in(graph, None)), _DIRECTED.get(graph.get("edgedefault", ""))


def _gexf(graph: Element, request: Request) -> tuple[dict[str, Attributes], list[Edge], bool | None]:
    declared: dict[str, Declared] = {"node": {}, "edge": {}}
    defaults: dict[str, list[Any]] = {"node": [], "edge": []}
    for group in graph.findall("attributes"):
        tag = "edge" if group.get("class") == "edge" else "node"
        for key in group.findall("attribute"):
            name = "weight" if key.get("id") == "weight" else key.get("title", key.get("id", ""))
            declared[tag][key.get("id")] = (name, key.get("type"))
            defaults[tag].append((key.get("id"), key.findtext("default")))

    def values(element: Element, *own: str) -> Attributes:
        texts = [(name, element.get(name)) for name in own]
        listed = [(v.get("for", v.get("id")), v.get("value")) for v in element.findall("attvalues/attvalue")]
        known = declared[element.tag]
        return _values(known, defaults[element.tag]) | _values({}, texts) | _values(known, listed)  # type: ignore[arg-type]

    if "dynamic" in (graph.get("mode"), graph.get("type")):
        request.notes.append("the graph is dynamic: an attribute that changes has its last listed value")
    default = _DIRECTED.get(graph.get("defaultedgetype", ""))
    edges = [
        Edge(
            tail=e.get("source"),
            head=e.get("target"),
            attributes=values(e, "weight"),
            directed=_DIRECTED.get(e.get("type", ""), default),
            spells=_spells(e),
        )
        for e in graph.iter("edge")
    ]
    return {node.attrib["id"]: values(node, "label") for node in graph.iter("node")}, edges, default


def _spells(edge: Element) -> tuple[tuple[str, str], ...]:
    """An edge's spells. GEXF writes them on the edge, below it, or in a list like <[1, 2]; [4, 5]>."""
    spells = []
    for each in edge.findall("spells/spell") + edge.findall("slices/slice") or [edge]:
        start, end = (
            each.get(key) or each.get(f"{key}open") or each.get("timestamp", "") for key in ("start", "end")
        )
        spells += [(start, end)] if start or end else []
    spells += re.findall(r"[\[(]\s*([^,]+?)\s*,\s*([^\])]+?)\s*[\])]", edge.get("intervals", ""))
    return (*spells, *((time, time) for time in re.findall(r"[^<>\[\],;\s]+", edge.get("timestamps", ""))))
