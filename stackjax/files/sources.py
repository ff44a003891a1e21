"""Which reader a source needs. A file is known by its content, whatever it is called."""

import os
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from stackjax.files import matrices
from stackjax.files.edge_lists import from_table, read_edge_list
from stackjax.files.listing import Listing
from stackjax.files.pajek import read_pajek
from stackjax.files.tables import as_id, frame_table
from stackjax.files.text import MAX_MARKUP_BYTES, check_size, decode, read_bytes

NUMPY_MARKS = (b"\x93NUMPY", b"PK\x03\x04")


def read_listing(
    source: Any, weight: str | int | None, variable: str | None, encoding: str | None, notes: list[str]
) -> Listing:
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source), weight, variable, encoding, notes)
    if isinstance(source, pd.DataFrame):
        if len(source) and list(source.index) == list(source.columns):
            listing = matrices.from_matrix(source.to_numpy(), "the frame", notes)
            listing.ids = list(map(as_id, source.index))
            return listing
        return from_table(frame_table(source), weight, notes)
    if "networkx" in sys.modules and isinstance(source, sys.modules["networkx"].Graph):
        from stackjax.files.markup import from_networkx

        return from_networkx(source, "the graph", weight)
    if scipy.sparse.issparse(source) or hasattr(source, "__array__"):
        return matrices.from_matrix(
            source if scipy.sparse.issparse(source) else np.asarray(source), "the array", notes
        )
    raise ValueError(
        f"the network is a {type(source).__name__}; give a path, a networkx graph, "
        "a matrix or a frame of edges"
    )


def _from_file(
    path: Path, weight: str | int | None, variable: str | None, encoding: str | None, notes: list[str]
) -> Listing:
    data = read_bytes(path)
    if data.startswith(NUMPY_MARKS):
        return matrices.read_numpy(path, data, variable, notes)
    if re.match(rb"MATLAB \d\.\d MAT-file", data) or (".mat" in path.suffixes and b"\0" in data[:8]):
        return matrices.read_matlab(path, data, variable, notes)
    size, text = len(data), decode(path, data, encoding, notes)
    del data
    head = text[:100_000]
    if re.match(r"\s*%+MatrixMarket", head, re.IGNORECASE):
        return matrices.read_matrix_market(path, text, notes)
    pajek = re.search(r"(?im)^[ \t]*\*vertices\b", head)
    xml = re.match(r"\s*<(\?xml|!|graphml|gexf)", head)
    gml = re.search(r"(?m)^[ \t]*graph\s*\[", head) or ".gml" in path.suffixes
    if not (pajek or xml or gml):
        return read_edge_list(path, text, weight, notes)
    check_size(path, size, MAX_MARKUP_BYTES)
    if pajek and not xml:
        return read_pajek(path, text)
    from stackjax.files import markup  # networkx is slow to import

    return (markup.read_xml if xml else markup.read_gml)(path, text, weight)
