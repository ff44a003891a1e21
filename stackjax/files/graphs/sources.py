"""Which reader a source needs, and which member of an archive is the network."""

import dataclasses
import os
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from stackjax.files.graphs import matrices, records, tabular
from stackjax.files.graphs.gdf import read_gdf
from stackjax.files.graphs.gml import read_gml
from stackjax.files.graphs.listing import Listing, Request
from stackjax.files.graphs.markup import declared_encoding, read_xml
from stackjax.files.graphs.node_tables import NODE_TABLE
from stackjax.files.graphs.pajek import read_pajek
from stackjax.files.graphs.ucinet import read_dl
from stackjax.files.tables.packing import MAX_MARKUP_BYTES, Member, check_size
from stackjax.files.tables.sheets import open_members, read_parquet
from stackjax.files.tables.signatures import binary_format, text_format
from stackjax.files.tables.table import as_id, frame_table
from stackjax.files.tables.text import decode, some

_TABLES = ("edgelist", "matrix", "adjlist", "nominations")
_READERS = {
    "gml": read_gml,
    "graphml": read_xml,
    "gexf": read_xml,
    "pajek": read_pajek,
    "dl": read_dl,
    "gdf": read_gdf,
    "json": records.read_json,
    "mtx": matrices.read_matrix_market,
}
FORMATS = (*_TABLES, *_READERS)
_NETWORK = re.compile(r"(?i)\.(gml|graphml|gexf|net|paj|dl|gdf|mtx|mat)$|edge|link|arcs|adjacen|^out\.")


def read_listing(source: Any, request: Request) -> tuple[Listing, Member | None]:
    """The network, and the node table that its archive or workbook holds beside it."""
    if isinstance(source, str | os.PathLike):
        network, nodes = _choose(Path(source), open_members(Path(source)), request)
        return _from_file(*network, request), nodes
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "the frame", request), None
    if "networkx" in sys.modules and isinstance(source, sys.modules["networkx"].Graph):
        return records.from_networkx(source, request), None
    if scipy.sparse.issparse(source) or hasattr(source, "__array__"):
        matrix = source if scipy.sparse.issparse(source) else np.asarray(source)
        return matrices.from_matrix(matrix, "the array", request), None
    raise ValueError(
        f"the network is a {type(source).__name__}; "
        "give a path, a networkx graph, a matrix or a frame of edges"
    )


def _choose(path: Path, members: list[Member], request: Request) -> tuple[Member, Member | None]:
    if len(members) == 1:
        return members[0], None
    likely = [member for member in members if _NETWORK.search(member.path.name)]
    tables = [member for member in members if member not in likely and NODE_TABLE.search(member.path.name)]
    if request.variable is not None:
        choices = [m for m in members if m.path.match(request.variable) or m.path.stem == request.variable]
        request.variable = None
    else:
        choices = likely or [member for member in members if member not in tables]
    if len(choices) != 1:
        held = some([member.path.relative_to(path) for member in members], 10)
        raise ValueError(f"{path} holds {held}; name the network's with --variable")
    request.notes.append(f"the network is {choices[0].path}; --variable names another member")
    tables = [member for member in tables if member is not choices[0]]
    return choices[0], min(tables, key=lambda member: "node" not in member.path.name.lower(), default=None)


def _from_frame(frame: pd.DataFrame, name: str, request: Request) -> Listing:
    same_labels = len(frame) and list(map(as_id, frame.index)) == list(map(as_id, frame.columns))
    if same_labels and request.format != "edgelist" and not request.columns:
        is_numeric = all(map(pd.api.types.is_numeric_dtype, frame.dtypes))  # nullable ones would give objects
        matrix = frame.to_numpy(float, na_value=np.nan) if is_numeric else frame.to_numpy()
        listing = matrices.from_matrix(matrix, name, request)
        return dataclasses.replace(listing, ids=list(map(as_id, frame.index)))
    return tabular.from_table(frame_table(frame, name), dataclasses.replace(request, header=True))


def _from_file(path: Path, data: bytes, request: Request) -> Listing:
    match binary_format(path, data):
        case "npy":
            return matrices.from_variables(path, matrices.load_numpy(path, data), 0, request)
        case "mat":
            return matrices.from_variables(path, matrices.load_matlab(path, data), 1, request)
        case "parquet":
            return _from_frame(read_parquet(path, data), f"{path} (Parquet)", request)
    text = decode(path, data, request.encoding or declared_encoding(data))
    kind = request.format or text_format(path, text)
    if kind is None or kind in _TABLES:
        return tabular.read_text(path, text, request)
    if request.columns is not None:
        raise ValueError(
            f"{path} is not a table, so --columns does not apply; --weight names an edge attribute"
        )
    check_size(path, len(data), None if kind == "mtx" else MAX_MARKUP_BYTES)
    return (read_xml if kind == "xml" else _READERS[kind])(path, text, request)
