"""`read_graph`: any source as one directed listening matrix, with an account of what was understood."""

import dataclasses
import os
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse

from stackjax.files.graphs.graph import Graph
from stackjax.files.graphs.listing import Listing, Request, natural_order
from stackjax.files.graphs.node_tables import with_node_table
from stackjax.files.graphs.sources import FORMATS, read_listing
from stackjax.model.limits import check_sizes
from stackjax.numerics.arrays import one_of, whole_number

DIRECTIONS = ("undirected", "listens", "influences")


def read_graph(
    source: Any,
    *,
    edges: str | None = None,
    weight: str | int | None = None,
    nodes: Any = None,
    variable: str | None = None,
    encoding: str | None = None,
    format: str | None = None,
    columns: Any = None,
    header: bool | None = None,
    id_column: str | int | None = None,
    signed: bool = False,
    snapshots: bool | int = False,
) -> Graph:
    """Read a network from a file, a networkx graph, a square matrix or a frame of edges.

    Args:
        edges: "listens" (an arc a → b means that a listens to b), "influences" (b listens to a) or
            "undirected". By default the source is believed, and one that does not say is undirected.
        weight: the column or edge attribute that holds the weights, or "none".
        nodes: a node table, such as Gephi's, whose columns become attributes.
        variable: the matrix to use from a .mat or .npz file, or the member of an archive or workbook.
        encoding: the code page of a text file that is not Unicode.
        format: "edgelist", "matrix", "adjlist" or a graph format, in place of what the content shows.
        columns: an edge list's roles, like "time,source,target" or {"source": "u", "target": "v"}.
        header: whether a table's first row names its columns.
        id_column: the node table's column of ids.
        signed: allow negative weights, which make foes.
        snapshots: cut the rows by their times: True for a step at each distinct time, or a number of steps.
    """
    if edges is not None:
        one_of("edges", edges, DIRECTIONS)
    if format is not None:
        one_of("format", format, FORMATS)
    request = Request(format, columns, header, weight, variable, encoding, signed, snapshots is not False)
    name = str(source) if isinstance(source, str | os.PathLike) else "the network"
    (listing, bundled), notes = read_listing(source, request), request.notes
    if weight == "none":
        listing.weights = None
    _check(listing, name, signed)
    if not listing.ordered:  # so that the order of the rows changes nothing
        order = natural_order(listing.ids)
        rank = np.argsort(order)
        listing.ids = [listing.ids[i] for i in order.tolist()]
        listing.tails, listing.heads = rank[listing.tails], rank[listing.heads]
    listing.directed = _direction(listing.directed, edges, notes)
    graph = _merge(listing, edges == "influences", notes)
    if snapshots is not False:
        parts = _snapshots(listing, snapshots, name, notes)
        graph = dataclasses.replace(
            graph, snapshots=tuple(_merge(part, edges == "influences", []).matrix for part in parts)
        )
    if nodes is not None:
        return with_node_table(graph, nodes, id_column, encoding)
    if bundled is not None:
        try:
            return with_node_table(graph, bundled, id_column, encoding)
        except ValueError as error:  # nobody asked for it
            notes.append(f"{bundled.path} was not used as a node table: {error}")
    return graph


def _check(listing: Listing, name: str, signed: bool) -> None:
    if not listing.ids:
        raise ValueError(f"{name} has no nodes")
    check_sizes(agents=len(listing.ids), edges=len(listing.tails))
    if listing.ordered and len(set(listing.ids)) < len(listing.ids):
        raise ValueError(
            f"{name} has two nodes that both read {Counter(listing.ids).most_common(1)[0][0]!r} as text; "
            "rename one"
        )
    if (
        listing.weights is not None
        and (bad := ~np.isfinite(listing.weights) | ((listing.weights < 0) & (not signed))).any()
    ):
        row = int(bad.argmax())
        edge = f"{listing.ids[listing.tails[row]]!r} → {listing.ids[listing.heads[row]]!r}"
        raise ValueError(
            f"{name}: the edge {edge} has weight {listing.weights[row]}; "
            "weights must be finite, and not negative unless --signed (signed=True) makes those ties foes"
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


def _merge(listing: Listing, reverse: bool, notes: list[str]) -> Graph:
    """Repeats of an unweighted edge count once, and those of a weighted one add up."""
    tails, heads = (listing.heads, listing.tails) if reverse else (listing.tails, listing.heads)
    weighted, shape = listing.weights is not None, (len(listing.ids),) * 2
    directed = np.asarray(listing.directed)
    weights = np.ones(len(tails)) if listing.weights is None else listing.weights
    if zeros := np.count_nonzero(weights == 0):
        notes.append(f"edges of weight 0 dropped: {zeros:,}")

    def summed(rows: Any) -> scipy.sparse.csr_array:
        rows = rows & (weights != 0)
        return scipy.sparse.csr_array((weights[rows], (tails[rows], heads[rows])), shape=shape)

    arcs, listed = summed(directed), summed(np.logical_not(directed))
    mirrored = listed.T.tocsr()
    both_ways = listed.maximum(mirrored)
    if (listed.data < 0).any():
        both_ways = listed + (mirrored - mirrored.multiply(listed.astype(bool)))
    if weighted:
        shared = (
            listed.multiply(mirrored.astype(bool)) - mirrored.multiply(listed.astype(bool))
        ).count_nonzero()
        if shared:
            both_ways = listed + mirrored - scipy.sparse.diags_array(listed.diagonal())
            notes.append("some pairs stand both ways with different weights, so the two ways were added up")
        if arcs.nnz + listed.nnz < len(tails) - zeros:
            notes.append("the weights of repeated rows were added up")
    matrix = arcs + both_ways if arcs.nnz else both_ways
    if not weighted:
        matrix.data[:] = 1
    repeats = len(tails) - zeros - arcs.nnz - (both_ways.nnz + np.count_nonzero(both_ways.diagonal())) // 2
    facts = (bool(directed.any()), weighted, int(repeats))
    return Graph(listing.ids, matrix, *facts, listing.attributes, notes, unlabelled=listing.unlabelled)


def _snapshots(listing: Listing, count: bool | int, name: str, notes: list[str]) -> list[Listing]:
    """A listing for each distinct time, or for each of `count` equal spans of time."""
    if listing.times is None:
        raise ValueError(f"{name} has no column of times to cut it by; name one with --columns")
    times = listing.times - listing.times.min()
    if count is True:
        step, spans = np.unique(times, return_inverse=True)[1], "one for each distinct time"
        count = int(step.max()) + 1
    else:
        count, spans = whole_number("snapshots", count), "equal spans of time"
        step = np.minimum(times * float(count) // (times.max() or 1), count - 1).astype(np.intp)
    check_sizes(horizon=count)
    sizes = np.bincount(step, minlength=count)
    notes.append(f"cut into {count:,} snapshots, {spans}, of {sizes.min():,} to {sizes.max():,} rows")
    by_row: dict[str, Any] = {
        key: value for key, value in vars(listing).items() if isinstance(value, np.ndarray)
    }
    return [
        dataclasses.replace(listing, **{key: value[rows] for key, value in by_row.items()})
        for rows in np.split(np.argsort(step, kind="stable"), np.cumsum(sizes)[:-1])
    ]
