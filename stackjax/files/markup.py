"""GML, GraphML and GEXF, which networkx parses, and networkx graphs themselves."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.parsers import expat

import networkx as nx
import numpy as np

from stackjax.files.listing import Listing, some
from stackjax.files.tables import as_id
from stackjax.files.text import MAX_DEPTH, line_at

_GML_TOKEN = re.compile(
    r'"[^"]*"|#.*|[\[\]]|\bdirected\s+"?(\d)"?|(?<![\w.])([+-]?\d+)([eE][+-]?\d+)|\b(label|name)\s+(\d+)(?![\w.])'
)


def from_networkx(graph: nx.Graph, name: str, weight: str | int | None, labelled: bool = False) -> Listing:
    """With `labelled`, the nodes are mere numbers, and their labels are the ids if those are distinct."""
    ids = list(map(as_id, graph))
    nodes = [graph.graph.get("node_default", {}) | data for _, data in graph.nodes(data=True)]
    labels = [as_id(data["label"]) for data in nodes if data.get("label", "") != ""]
    if labelled and len(set(labels)) == len(ids):
        ids, nodes = labels, [data | {"id": number} for data, number in zip(nodes, ids, strict=True)]
    attributes: dict[str, dict[str, Any]] = {}
    for agent, data in zip(ids, nodes, strict=True):
        for key, value in data.items():
            attributes.setdefault(str(key), {})[agent] = value

    index, default = {node: i for i, node in enumerate(graph)}, graph.graph.get("edge_default", {})
    edges = [(index[tail], index[head], default | data) for tail, head, data in graph.edges(data=True)]
    tails, heads = np.array([edge[:2] for edge in edges], np.intp).reshape(-1, 2).T
    keys = {str(key).casefold(): key for *_, data in edges for key in data}
    if weight not in (None, "none") and str(weight).casefold() not in keys:
        raise ValueError(
            f"the edges of {name} have no attribute {weight!r}; they have {some(list(keys)) or 'none'}"
        )
    usual = keys.get("weight", keys.get("value"))
    key = None if weight == "none" else keys[str(weight).casefold()] if weight else usual
    try:
        weights = None if key is None else np.array([float(data.get(key, 1)) for *_, data in edges])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name}: the edge attribute {key!r} is not a number ({error}); --weight none ignores it"
        ) from None
    return Listing(ids, tails, heads, weights, graph.is_directed(), attributes)


def _parse(path: Path, kind: str, parser: Callable[[], nx.Graph]) -> nx.Graph:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return parser()
    except Exception as error:  # networkx lets malformed input surface as almost any exception
        cause = re.sub(r"at \((\d+), \d+\)", r"on line \1", str(error))[:200]
        raise ValueError(f"{path} is not valid {kind}: {cause}") from None


def _too_deep(path: Path, line: int) -> ValueError:
    return ValueError(f"{path}, line {line}: nested past the limit of {MAX_DEPTH} levels")


def read_gml(path: Path, text: str, weight: str | int | None) -> Listing:
    depth, directed = 0, None

    def mend(token: re.Match[str]) -> str:
        nonlocal depth, directed
        depth += (token[0] == "[") - (token[0] == "]")
        if depth > MAX_DEPTH:
            raise _too_deep(path, line_at(text, token.start()))
        if token[0] == "[" and depth == 1:  # networkx refuses repeated edges unless it is told of them
            return "[ directed 1 multigraph 1 "
        if token[1] and depth == 1:
            directed = token[1] != "0"
        if token[2]:  # networkx would read 1e-3 as the number 1 and a key e
            return f"{token[2]}.0{token[3]}"
        return f'{token[4]} "{token[5]}"' if token[4] else token[0]

    mended = _GML_TOKEN.sub(mend, text)
    listing = from_networkx(
        _parse(path, "GML", lambda: nx.parse_gml(mended.split("\n"), label=None)),
        str(path),
        weight,
        labelled=True,
    )
    listing.directed = directed
    return listing


def read_xml(path: Path, text: str, weight: str | int | None) -> Listing:
    text = re.sub(r"^(\s*)<\?xml[^>]*\?>", r"\1", text)  # the encoding that it declares has been undone
    root = _check_xml(path, text)
    if root == "graphml":
        graph = _parse(path, "GraphML", lambda: nx.parse_graphml(text, force_multigraph=True))
    elif root == "gexf":
        # networkx knows the versions by exact namespace, but nodes and edges are alike in all of them.
        text = re.sub(r'xmlns=(["\'])[^"\']*gexf\.net[^"\']*\1', 'xmlns="http://www.gexf.net/1.2draft"', text)
        graph = _parse(path, "GEXF", lambda: nx.read_gexf(io.BytesIO(text.encode())))
    else:
        raise ValueError(f"{path} is XML with the root <{root}>; stackjax reads GraphML and GEXF")
    return from_networkx(graph, str(path), weight)


def _check_xml(path: Path, text: str) -> str:
    """Refuse deep nesting and entities before any tree is built. Returns the root's name."""
    parser, open_tags, roots = expat.ParserCreate(), [], []

    def start(tag: str, _: Any) -> None:
        open_tags.append(tag)
        if len(open_tags) > MAX_DEPTH:
            raise _too_deep(path, parser.CurrentLineNumber)
        if len(open_tags) == 1 or (len(open_tags) == 2 and tag == "graph"):
            roots.append(tag.rpartition(":")[2])
        if len(roots) > 2:
            raise ValueError(
                f"{path}, line {parser.CurrentLineNumber}: a second graph begins; keep one to a file"
            )

    def entity(*_: Any) -> None:
        raise ValueError(
            f"{path}, line {parser.CurrentLineNumber}: XML entities can expand without limit, "
            "and are not read"
        )

    parser.StartElementHandler, parser.EntityDeclHandler = start, entity
    parser.EndElementHandler = lambda _: open_tags.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(
            f"{path}, line {error.lineno}: not valid XML ({expat.ErrorString(error.code)})"
        ) from None
    return roots[0]
