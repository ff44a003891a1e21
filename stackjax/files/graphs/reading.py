"""`read_graph`: any source as one directed listening matrix, with an account of what was understood."""

import dataclasses
import os
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse

from stackjax._caller import naming_arguments
from stackjax.files.graphs.codes import settle_codes
from stackjax.files.graphs.graph import Graph
from stackjax.files.graphs.listing import Listing, Request, natural_order
from stackjax.files.graphs.node_tables import with_node_table
from stackjax.files.graphs.snapshots import cut_into_steps
from stackjax.files.graphs.sources import FORMATS, read_listing
from stackjax.files.tables.table import as_codes, says_none
from stackjax.files.tables.text import note_on_near_duplicates
from stackjax.model.validation import check_sizes
from stackjax.numerics.inputs import one_of

DIRECTIONS = ("undirected", "listens", "influences")


@naming_arguments()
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
    missing: Any = None,
) -> Graph:
    """Read a network from a file, a networkx graph, a square matrix or a data frame of edges.

    Args:
        source: a path, a networkx graph, a matrix or a pandas data frame.
        edges: what an arc a → b means. With "listens", a listens to b, and with "influences", b listens to a.
            "undirected" means both. By default a directed source means "listens", and a source that states no
            direction is undirected.
        weight: the column or edge attribute that holds the weights, or "none".
        nodes: a node table, such as Gephi's, whose columns become attributes.
        variable: which to read, if the file holds several matrices, relations, sheets or archive members.
        encoding: the code page of a text file that is not Unicode.
        format: "edgelist", "matrix", "adjlist", "nominations", or a graph format such as "gml". By default it
            is recognised from the content.
        columns: the roles of an edge list's columns, like "time,source,target" or {"source": "u", "target":
            "v"}.
        header: whether a table's first row names its columns.
        id_column: the node table's column of ids.
        signed: whether to allow negative weights, which reverse the speaker's opinion.
        snapshots: make a time-varying network from the edges' times. True gives a step for each distinct
            time, and a number gives that many steps.
        missing: one or more codes that mark a missing answer, in a matrix, a column of weights or a
            nomination. A matrix with a whole row of a usual code is refused without this. An empty list says
            that there are no codes.

    Returns:
        A graph. It has the nodes' `ids`, the sparse `matrix` of who listens to whom, and the nodes'
        `attributes`. Its `notes` say how the source was understood, and `describe()` gives its size.

    Examples:
        >>> sj.read_graph(pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"]})).ids
        ['a', 'b', 'c']
    """
    if edges is not None:
        one_of("edges", edges, DIRECTIONS)
    if format is not None:
        one_of("format", format, FORMATS)
    request = Request(
        format=format,
        columns=columns,
        header=header,
        weight=weight,
        variable=variable,
        encoding=encoding,
        signed=signed,
        timed=snapshots is not False,
        missing=as_codes(missing),
        has_no_other_codes=says_none(missing),
    )
    name = str(source) if isinstance(source, str | os.PathLike) else "the network"
    listing, bundled = read_listing(source, request)
    notes = request.notes
    if weight == "none":
        listing.weights = None
    settle_codes(listing, name, request)
    _check(listing, name, signed)
    notes += note_on_near_duplicates(listing.ids, "ids")
    if not listing.ordered:  # so that the order of the rows changes nothing
        order = natural_order(listing.ids)
        rank = np.argsort(order)
        listing.ids = [listing.ids[i] for i in order.tolist()]
        listing.tails = rank[listing.tails]
        listing.heads = rank[listing.heads]
    listing.directed = _direction(
        _shown_direction(listing, notes) if edges is None else listing.directed, edges, notes
    )
    if snapshots is False:
        graph = _merge(listing, edges == "influences", notes)
    else:
        graph = _over_time(
            listing, cut_into_steps(listing, snapshots, name, notes), edges == "influences", notes
        )
    if nodes is not None:
        return with_node_table(graph, nodes, id_column, encoding)
    if bundled is not None:
        try:
            return with_node_table(graph, bundled, id_column, encoding)
        except ValueError as error:  # nobody asked for it
            notes.append(f"{bundled.path} was not used as a node table: {error}")
    return graph


def _shown_direction(listing: Listing, notes: list[str]) -> bool | np.ndarray | None:
    """A list of every ordered pair is directed if its values differ by direction, said or not."""
    size = len(listing.ids)
    weights = listing.weights
    pairs = size * (size - 1)
    if listing.directed is not None or weights is None or size < 3 or 4 * len(weights) < 3 * pairs:
        return listing.directed
    matrix, listed = (
        scipy.sparse.csr_array((values, (listing.tails, listing.heads)), shape=(size, size)).toarray()
        for values in (weights, np.ones(len(weights)))
    )
    lacking = np.count_nonzero((listed == 0) & ~np.eye(size, dtype=bool))
    if (
        not ((matrix != matrix.T) & (listed * listed.T > 0)).any()
        or 4 * lacking > pairs
        or (lacking and weights.all())
    ):
        return None
    but = f" but {lacking:,}" if lacking else ""
    notes.append(
        f"every ordered pair{but} is listed, with values that differ by direction, so the rows are arcs"
    )
    return True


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
            "weights must be finite, and not negative unless --signed makes those ties foes"
            "; --missing names a code for no answer"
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


def _over_time(listing: Listing, parts: list[Listing], reverse: bool, notes: list[str]) -> Graph:
    """A row repeats only within its step, and a friend who turns foe is still a tie."""
    whole = _merge(listing, reverse, [])
    steps = [_merge(part, reverse, []) for part in parts]
    notes += dict.fromkeys(note for step in steps for note in step.notes)
    sizes = sum(abs(step.matrix) for step in steps)
    return dataclasses.replace(
        whole,
        matrix=whole.matrix + (sizes - whole.matrix.astype(bool).multiply(sizes)),
        repeats=sum(step.repeats for step in steps),
        notes=notes,
        snapshots=tuple(step.matrix for step in steps),
    )


def _merge(listing: Listing, reverse: bool, notes: list[str]) -> Graph:
    """Repeats of an unweighted edge count once, and those of a weighted one add up."""
    tails, heads = (listing.heads, listing.tails) if reverse else (listing.tails, listing.heads)
    weighted = listing.weights is not None
    shape = (len(listing.ids),) * 2
    directed = np.asarray(listing.directed)
    weights = np.ones(len(tails)) if listing.weights is None else listing.weights
    if zeros := np.count_nonzero(weights == 0):
        notes.append(f"edges of weight 0 dropped: {zeros:,}")

    def summed(rows: Any) -> scipy.sparse.csr_array:
        rows = rows & (weights != 0)
        return scipy.sparse.csr_array((weights[rows], (tails[rows], heads[rows])), shape=shape)

    arcs = summed(directed)
    listed = summed(np.logical_not(directed))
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
            notes.append("some pairs are listed in both orders with different weights, which were added up")
        if arcs.nnz + listed.nnz < len(tails) - zeros:
            notes.append("the weights of repeated rows were added up")
    matrix = arcs + both_ways if arcs.nnz else both_ways
    if not weighted:
        matrix.data[:] = 1
    repeats = len(tails) - zeros - arcs.nnz - (both_ways.nnz + np.count_nonzero(both_ways.diagonal())) // 2
    return Graph(
        ids=listing.ids,
        matrix=matrix,
        directed=bool(directed.any()),
        weighted=weighted,
        repeats=int(repeats),
        attributes=listing.attributes,
        notes=notes,
        unlabelled=listing.unlabelled,
    )
