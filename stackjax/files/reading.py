"""`read_graph`: any source as one directed listening matrix, with an account of what was understood."""

import dataclasses
import os
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse

from stackjax.files.graph import Graph, match_ids
from stackjax.files.listing import Listing, natural_order
from stackjax.files.node_tables import id_column, read_node_table
from stackjax.files.sources import read_listing
from stackjax.model.arrays import one_of
from stackjax.model.limits import check_sizes

DIRECTIONS = ("undirected", "listens", "influences")


def read_graph(
    source: Any,
    *,
    edges: str | None = None,
    weight: str | int | None = None,
    nodes: Any = None,
    variable: str | None = None,
    encoding: str | None = None,
) -> Graph:
    """Read a network from a file, a networkx graph, a square matrix or a frame of edges.

    Args:
        edges: "listens" (an arc a → b means that a listens to b), "influences" (b listens to a) or
            "undirected". By default the source is believed, and one that does not say is undirected.
        weight: the column or edge attribute that holds the weights, or "none".
        nodes: a node table, such as Gephi's, whose columns become attributes.
        variable: the matrix to use from a .mat or .npz file.
        encoding: the code page of a text file that is not Unicode.
    """
    if edges is not None:
        one_of("edges", edges, DIRECTIONS)
    notes: list[str] = []
    name = str(source) if isinstance(source, str | os.PathLike) else "the network"
    listing = read_listing(source, weight, variable, encoding, notes)
    if weight == "none":
        listing.weights = None
    _check(listing, name)
    if not listing.ordered:  # so that the order of the rows changes nothing
        order = natural_order(listing.ids)
        rank = np.argsort(order)
        listing.ids = [listing.ids[i] for i in order.tolist()]
        listing.tails, listing.heads = rank[listing.tails], rank[listing.heads]
    graph = _merge(listing, _direction(listing.directed, edges, notes), edges == "influences", notes)
    return graph if nodes is None else _with_node_table(graph, nodes, encoding)


def _check(listing: Listing, name: str) -> None:
    if not listing.ids:
        raise ValueError(f"{name} has no nodes")
    check_sizes(agents=len(listing.ids), edges=len(listing.tails))
    if listing.ordered and len(set(listing.ids)) < len(listing.ids):
        raise ValueError(
            f"{name} has two nodes that both read {Counter(listing.ids).most_common(1)[0][0]!r} as text; "
            "rename one"
        )
    if listing.weights is not None and (bad := ~np.isfinite(listing.weights) | (listing.weights < 0)).any():
        row = int(bad.argmax())
        edge = f"{listing.ids[listing.tails[row]]!r} → {listing.ids[listing.heads[row]]!r}"
        raise ValueError(
            f"{name}: the edge {edge} has weight {listing.weights[row]}; "
            "weights must be finite and not negative"
        )


def _direction(stated: bool | np.ndarray | None, edges: str | None, notes: list[str]) -> bool | np.ndarray:
    if stated is None:
        if edges is None:
            notes.append(
                "no direction is stated, so edges run both ways; "
                "--edges listens or influences makes them arcs"
            )
        return edges in ("listens", "influences")
    if edges == "undirected" and np.any(stated):
        notes.append("the source is directed, and its arcs were made to run both ways as asked")
        return False
    if edges in ("listens", "influences") and not np.any(stated):
        notes.append(f"the source says that it is undirected, so --edges {edges} changes nothing")
    return stated


def _merge(listing: Listing, directed: bool | np.ndarray, reverse: bool, notes: list[str]) -> Graph:
    """Repeats of an unweighted edge count once, and those of a weighted one add up."""
    tails, heads = (listing.heads, listing.tails) if reverse else (listing.tails, listing.heads)
    weighted, shape = listing.weights is not None, (len(listing.ids),) * 2
    weights = np.ones(len(tails)) if listing.weights is None else listing.weights
    if zeros := np.count_nonzero(weights == 0):
        notes.append(f"edges of weight 0 dropped: {zeros:,}")

    def summed(rows: Any) -> scipy.sparse.csr_array:
        rows = rows & (weights > 0)
        return scipy.sparse.csr_array((weights[rows], (tails[rows], heads[rows])), shape=shape)

    arcs, listed = summed(directed), summed(np.logical_not(directed))
    mirrored = listed.T.tocsr()
    both_ways = listed.maximum(mirrored)
    if weighted:
        shared = (
            listed.multiply(mirrored.astype(bool)) - mirrored.multiply(listed.astype(bool))
        ).count_nonzero()
        if shared:
            both_ways = listed + mirrored - scipy.sparse.diags_array(listed.diagonal())
            notes.append("some pairs stand both ways with different weights, so the two ways were added up")
        if arcs.nnz + listed.nnz < len(tails) - zeros:
            notes.append("the weights of repeated rows were added up")
    matrix = arcs + both_ways
    if not weighted:
        matrix.data[:] = 1
    repeats = len(tails) - zeros - arcs.nnz - (both_ways.nnz + np.count_nonzero(both_ways.diagonal())) // 2
    return Graph(
        listing.ids, matrix, bool(np.any(directed)), weighted, int(repeats), listing.attributes, notes
    )


def _with_node_table(graph: Graph, nodes: Any, encoding: str | None) -> Graph:
    table = read_node_table(nodes, encoding, graph.notes, graph.ids)
    key = id_column(table)
    names, (rows,) = table.ids(key)
    if len(names) < len(rows):
        row = np.setdiff1d(np.arange(len(rows)), np.unique(rows, return_index=True)[1])[0]
        raise table.error(row, f"the node {names[rows[row]]!r} is listed a second time")
    graph, positions = match_ids(graph, names, table.name, "row")
    attributes = dict(graph.attributes)
    for column in set(range(len(table.columns))) - {key}:
        values = zip(positions[rows], table.texts(column), strict=True)
        attributes[table.header[column] if table.header else str(column + 1)] = {
            graph.ids[i]: v for i, v in values if v
        }
    return dataclasses.replace(graph, attributes=attributes)
