"""Adjacency matrices: in memory, and as Matrix Market, MATLAB and NumPy files."""

import contextlib
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from stackjax.files.edge_lists import from_table
from stackjax.files.listing import Listing, some
from stackjax.files.tables import frame_table
from stackjax.files.text import MAX_DEPTH, check_size
from stackjax.model.limits import check_sizes

_USUAL_NAMES = ("a", "adj", "adjacency", "w", "network", "graph")


def from_matrix(
    matrix: Any, name: str, notes: list[str], first_id: int = 0, directed: bool | None = None
) -> Listing:
    """Entry [a, b] is the arc a → b. Symmetric means undirected; two or three columns list edges."""
    shape = matrix.shape
    if not scipy.sparse.issparse(matrix) and len(shape) == 2 and shape[0] != shape[1] and shape[1] in (2, 3):
        return from_table(frame_table(pd.DataFrame(matrix), name), None, notes)
    if len(shape) != 2 or shape[0] != shape[1] or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} is a {matrix.dtype} array of shape {shape}; give a real square matrix, or rows of edges"
        )
    check_sizes(agents=shape[0])
    entries = (
        scipy.sparse.coo_array(matrix, dtype=float)
        if scipy.sparse.issparse(matrix)
        else scipy.sparse.coo_array(matrix.astype(float))
    )
    if directed is None:
        rows = entries.tocsr()
        directed = bool((rows != rows.T).nnz)
    kept = (entries.data != 0) & (directed or entries.row >= entries.col)
    weights = entries.data[kept]
    ids = [str(first_id + i) for i in range(shape[0])]
    return Listing(
        ids, entries.row[kept], entries.col[kept], None if (weights == 1).all() else weights, directed
    )


@contextlib.contextmanager
def _parsing(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # SciPy and NumPy let malformed input surface as almost any exception
        raise ValueError(f"{path} cannot be read as {kind}: {str(error)[:200]}") from None


def read_matrix_market(path: Path, text: str, notes: list[str]) -> Listing:
    data = re.sub(r"^\s*%+MatrixMarket", "%%MatrixMarket", text, flags=re.IGNORECASE).encode() + b"\n"
    if bad := re.search(rb"(?m)^(?![ \t]*%)[^\n]*?([^-+.\deE\s])", data):  # SciPy would read 0,5 as 0
        line = data.count(b"\n", 0, bad.start()) + 1
        raise ValueError(f"{path}, line {line}: only numbers with decimal points can stand here")
    with _parsing(path, "Matrix Market"):
        rows, columns, entries, _, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
        check_sizes(agents=max(rows, columns), edges=entries)
        if field != "complex":  # a file that says "integer" and holds 0.5 would be truncated
            data = re.sub(rb"(?i)^(%%.*?)integer", rb"\1real", data)
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(data), spmatrix=False))
    return from_matrix(matrix, str(path), notes, 1, symmetry != "symmetric")


def read_matlab(path: Path, data: bytes, variable: str | None, notes: list[str]) -> Listing:
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{path} is a MATLAB 7.3 file, which SciPy cannot read; save it with -v7")
    with _parsing(path, "a MATLAB file"):
        for _, shape, kind in scipy.io.whosmat(io.BytesIO(data)):
            check_size(path, 0 if kind in ("sparse", "logical") else 8 * int(np.prod(shape, dtype=object)))
        variables = dict(_flatten(scipy.io.loadmat(io.BytesIO(data), simplify_cells=True, spmatrix=False)))
    return _from_variables(path, variables, variable, 1, notes)


def _flatten(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    if prefix.count(".") > MAX_DEPTH:
        raise ValueError(f"its structs are nested past the limit of {MAX_DEPTH} levels")
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif hasattr(value, "shape"):
            yield prefix + name, value


def load_numpy(path: Path, data: bytes) -> dict[str, Any]:
    with _parsing(path, "a NumPy file"):
        if not data.startswith(b"PK"):
            return {path.stem: np.load(io.BytesIO(data), allow_pickle=False)}
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        check_size(path, sum(member.file_size for member in members))
        if not all(member.filename.endswith(".npy") for member in members):
            raise ValueError("it is a zip archive or a workbook; unpack it, or save the sheet as CSV")
        arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
        if not {"format", "shape", "data"} <= arrays.keys():
            return arrays
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return {path.stem: matrix}


def read_numpy(path: Path, data: bytes, variable: str | None, notes: list[str]) -> Listing:
    return _from_variables(path, load_numpy(path, data), variable, 0, notes)


def _from_variables(
    path: Path, variables: dict[str, Any], wanted: str | None, first_id: int, notes: list[str]
) -> Listing:
    """Pick the network among a file's arrays. Vectors with a value for each agent become attributes."""
    short = {name: name.rpartition(".")[2] for name in variables}
    tables = [name for name, value in variables.items() if value.ndim == 2 and min(value.shape) > 1]
    if wanted is not None:
        choices = [name for name in variables if wanted in (name, short[name])]
    else:
        square = [name for name in tables if len(set(variables[name].shape)) == 1]
        choices = [name for name in square if short[name].lower() in _USUAL_NAMES] or square or tables
    if len(choices) != 1:
        raise ValueError(
            f"{path} holds {some(list(variables), 10) or 'no arrays'}; "
            "name the network's matrix with --variable"
        )
    if len(tables) > 1:
        notes.append(f"the network is the variable {choices[0]}")
    listing = from_matrix(variables[choices[0]], f"{path} ({choices[0]})", notes, first_id)
    for name, value in variables.items():
        if listing.ordered and isinstance(value, np.ndarray) and value.squeeze().shape == (len(listing.ids),):
            unique = list(short.values()).count(short[name]) == 1
            listing.attributes[short[name] if unique else name] = dict(
                zip(listing.ids, value.ravel().tolist(), strict=True)
            )
    return listing
