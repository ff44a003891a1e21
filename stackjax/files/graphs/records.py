"""Graphs given as nodes and edges with attributes: networkx's, node-link JSON's, and those of markup."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stackjax.files.graphs.listing import Listing, Request, Spells
from stackjax.files.graphs.tabular import spell_ends, weights_and_spells
from stackjax.files.tables.accounts import describe
from stackjax.files.tables.names import word
from stackjax.files.tables.packing import MAX_DEPTH, parsing, too_deep
from stackjax.files.tables.roles import attribute_roles
from stackjax.files.tables.table import Table, as_id
from stackjax.files.tables.text import line_at, some

_MOST_ATTRIBUTES = 64  # of edges, that are looked at: each takes a column
Attributes = dict[str, Any]


class Edge(NamedTuple):
    tail: Any
    head: Any
    attributes: Attributes
    directed: bool | None
    spells: tuple[tuple[str, str], ...] = ()  # each one's start and end, as written


def from_records(
    name: str,
    kind: str,
    nodes: dict[Any, Attributes],
    edges: list[Edge],
    directed: bool | None,
    request: Request,
) -> Listing:
    """Nodes that only an edge names are added. `directed` serves a graph with no edges."""
    index = {node: i for i, node in enumerate(nodes)}
    ends = np.array([[index.setdefault(end, len(index)) for end in edge[:2]] for edge in edges], np.intp)
    ends = ends.reshape(-1, 2)
    ids = list(map(as_id, index))
    if nodes and len(ids) > len(nodes):
        request.notes.append(f"in an edge but not among the nodes, and added: {some(ids[len(nodes) :])}")
    stated: Any = {edge.directed for edge in edges} or {directed}
    both_ways = np.array([not edge.directed and stated != {None} for edge in edges], bool)
    ends[both_ways] = np.sort(ends[both_ways], 1)  # so that a repeat adds up, whichever end comes first
    attributes: dict[str, dict[str, Any]] = {}
    for agent, data in zip(ids, nodes.values(), strict=False):
        for key, value in data.items():
            attributes.setdefault(str(key), {})[agent] = value

    keys = {word(str(key)): key for edge in edges for key in edge.attributes}
    if request.weight not in (None, "none") and word(str(request.weight)) not in keys:
        known = some(list(keys.values())) or "none"
        raise ValueError(f"the edges of {name} have no attribute {request.weight!r}; they have {known}")
    looked_at = sorted(keys, key=lambda key: key not in (word(str(request.weight)), "weight"))[
        :_MOST_ATTRIBUTES
    ]
    columns = [
        np.fromiter((_cell(edge.attributes.get(keys[k])) for edge in edges), object) for k in looked_at
    ]
    rows = np.array(
        [f"for {ids[tail]!r} → {ids[head]!r}" for tail, head in ends.tolist()] if keys else [], object
    )
    table = Table(name=name, header=[str(keys[key]) for key in looked_at], columns=columns, lines=rows)
    roles = attribute_roles(table, {}, request.weight)
    roles.pop("direction", None)
    for column in {roles.get("weight"), roles.get("sign")} - {None}:
        table = table.rewritten(column, lambda cell: cell or 1)  # type: ignore[arg-type]
    request.notes.append(
        f"read as {kind}" + (f": {describe(table, roles).replace('column ', 'attribute ')}" if keys else "")
    )
    weights, spells = weights_and_spells(table, roles, request, ends[:, 0] == ends[:, 1])
    if any(edge.spells for edge in edges):
        spells = timed_spells(name, [edge.spells for edge in edges], request)
    stated = stated.pop() if len(stated) == 1 else ~both_ways
    return Listing(
        ids=ids,
        tails=ends[:, 0],
        heads=ends[:, 1],
        weights=weights,
        directed=stated,
        attributes=attributes,
        spells=spells,
    )


def timed_spells(name: str, of_each_row: list[Any], request: Request) -> Spells | None:
    """A row that has none is always there."""
    if not request.timed:
        request.notes.append("the times of the ties are not used; --snapshots cuts the network by them")
        return None
    listed = [(row, *spell) for row, spells in enumerate(of_each_row) for spell in spells or [("", "")]]
    rows, *times = (np.array(column, object) for column in zip(*listed, strict=True))
    table = Table(
        name=name,
        header=["start", "end"],
        columns=times,
        lines=np.array([f"of edge {row + 1}" for row in rows], object),
    )
    return Spells(
        rows=rows.astype(np.intp), starts=spell_ends(table, 0, -np.inf), ends=spell_ends(table, 1, np.inf)
    )


def _cell(value: Any) -> Any:
    if isinstance(value, np.ndarray) or hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    return "" if value is None else value if isinstance(value, str | int | float) else str(value)


def from_networkx(graph: Any, request: Request) -> Listing:
    node_default, edge_default = (graph.graph.get(f"{part}_default", {}) for part in ("node", "edge"))
    nodes = {node: node_default | data for node, data in graph.nodes(data=True)}
    edges = [
        Edge(tail=a, head=b, attributes=edge_default | data, directed=graph.is_directed())
        for a, b, data in graph.edges(data=True)
    ]
    return from_records("the graph", "a networkx graph", nodes, edges, graph.is_directed(), request)


def by_attribute(listing: Listing, key: str) -> Listing | None:
    """Use this attribute as the ids, if it is distinct for all nodes. The old ids become an attribute."""
    labels = listing.attributes.get(key, {})
    names = {old: as_id(labels[old]) for old in listing.ids if labels.get(old, "") != ""}
    if len(set(names.values())) < len(listing.ids):
        return None
    attributes = {
        key: {names[old]: v for old, v in values.items()} for key, values in listing.attributes.items()
    }
    attributes["id"] = {new: old for old, new in names.items()}
    return dataclasses.replace(listing, ids=list(names.values()), attributes=attributes)


def read_json(path: Path, text: str, request: Request) -> Listing:
    depth = 0
    for token in re.finditer(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', text):
        if (depth := depth + (token[0] in "[{") - (token[0] in "]}")) > MAX_DEPTH:
            raise too_deep(path, line_at(text, token.start()))
    with parsing(path, "is not valid JSON"):
        graph = json.loads(text)
    links = graph.get("links", graph.get("edges")) if isinstance(graph, dict) else None
    if not isinstance(links, list):
        raise ValueError(f"{path} is JSON, but not in node-link form, with a list of nodes and one of links")
    with parsing(path, "is not valid node-link JSON"):
        listed = [node if isinstance(node, dict) else {"id": node} for node in graph.get("nodes", [])]
        ids = [
            as_id(node.pop("id") if "id" in node else node.get("name", i)) for i, node in enumerate(listed)
        ]
        if len(set(ids)) < len(ids):
            raise ValueError("two nodes have one id")
        if not all("source" in link and "target" in link for link in links):
            raise ValueError("each link needs a source and a target")
        ends = [[link.pop("source"), link.pop("target")] for link in links]
        known = set(ids)
        flat = [end for pair in ends for end in pair]
        if not known.issuperset(map(as_id, flat)) and all(
            type(end) is int and 0 <= end < len(ids) for end in flat
        ):
            ends = [[ids[a], ids[b]] for a, b in ends]  # as D3 has them
            request.notes.append("the links name their nodes by position")
    directed = None if graph.get("directed") is None else bool(graph["directed"])
    edges = [
        Edge(tail=as_id(a), head=as_id(b), attributes=link, directed=directed)
        for (a, b), link in zip(ends, links, strict=True)
    ]
    return from_records(
        str(path), "node-link JSON", dict(zip(ids, listed, strict=True)), edges, directed, request
    )
