"""Adjacency matrices: in memory, and as Matrix Market, MATLAB and NumPy files."""

import dataclasses
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from stackjax.files.graphs.listing import Listing, Request, one_layer
from stackjax.files.graphs.tabular import from_entries, from_table
from stackjax.files.tables.packing import MAX_DEPTH, check_size, parsing
from stackjax.files.tables.table import frame_table
from stackjax.files.tables.text import some
from stackjax.model.validation import check_sizes

_USUAL_NAMES = ("a", "adj", "adjacency", "w", "network", "graph")


def from_matrix(
    matrix: Any, name: str, request: Request, first_id: int = 0, directed: bool | None = None
) -> Listing:
    """A square matrix, or two or three columns that list edges."""
    shape = matrix.shape
    dense = not scipy.sparse.issparse(matrix)
    if len(shape) == 3 and shape[1] in (shape[0], shape[2]):
        # Where either could be, steps are the last axis of MATLAB's arrays, and the first of NumPy's.
        axis = 2 if shape[0] == shape[1] and (shape[1] != shape[2] or first_id) else 0
        request.notes.append(
            f"read {name} as {shape[axis]} matrices along its {'last' if axis else 'first'} axis"
        )
        quiet = dataclasses.replace(request, notes=[], format="matrix")
        steps = np.moveaxis(matrix if dense else matrix.toarray(), axis, 0)
        layers = {
            str(k): from_matrix(step, name, quiet, first_id, directed) for k, step in enumerate(steps, 1)
        }
        return one_layer(name, "matrices", layers, request, named=False)
    listed = (
        request.format == "edgelist"
        or request.columns
        or (shape[:1] != shape[1:] and shape[-1:] in ((2,), (3,)))
    )
    if dense and len(shape) == 2 and listed:
        return from_table(
            frame_table(pd.DataFrame(matrix), name), dataclasses.replace(request, format="edgelist")
        )
    if len(shape) != 2 or shape[0] != shape[1] or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} is a {matrix.dtype} array of shape {shape}; give a real square matrix, or rows of edges"
        )
    check_sizes(agents=shape[0])
    request.notes.append(f"read {name} as a matrix: the entry in row a and column b is the arc a → b")
    return from_entries(matrix.astype(float) if dense else matrix, first_id, directed)


def read_matrix_market(path: Path, text: str, request: Request) -> Listing:
    data = re.sub(r"^\s*%+MatrixMarket", "%%MatrixMarket", text, flags=re.IGNORECASE).encode() + b"\n"
    if bad := re.search(rb"(?m)^(?![ \t]*%)[^\n]*?([^-+.\deE\s])", data):  # SciPy would read 0,5 as 0
        line = data.count(b"\n", 0, bad.start()) + 1
        raise ValueError(f"{path}, line {line}: only numbers with decimal points can stand here")
    with parsing(path, "cannot be read as Matrix Market"):
        rows, columns, entries, _, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
        check_sizes(agents=max(rows, columns), edges=entries)
        if field != "complex":  # a file that says "integer" and holds 0.5 would be truncated
            data = re.sub(rb"(?i)^(%%.*?)integer", rb"\1real", data)
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(data), spmatrix=False))
    return from_matrix(matrix, f"{path} (Matrix Market)", request, 1, symmetry != "symmetric")


def load_matlab(path: Path, data: bytes) -> dict[str, Any]:
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{path} is a MATLAB 7.3 file (HDF5), which SciPy cannot read; save it with -v7")
    with parsing(path, "cannot be read as a MATLAB file"):
        for _, shape, kind in scipy.io.whosmat(io.BytesIO(data)):
            check_size(path, 0 if kind in ("sparse", "logical") else 8 * int(np.prod(shape, dtype=object)))
        return dict(_flatten(scipy.io.loadmat(io.BytesIO(data), simplify_cells=True, spmatrix=False)))


def _flatten(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    if prefix.count(".") > MAX_DEPTH:
        raise ValueError(f"its structs are nested past the limit of {MAX_DEPTH} levels")
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif hasattr(value, "shape"):
            yield prefix + name, value


def load_numpy(path: Path, data: bytes) -> dict[str, Any]:
    with parsing(path, "cannot be read as a NumPy file"):
        if not data.startswith(b"PK"):
            return {path.stem: np.load(io.BytesIO(data), allow_pickle=False)}
        arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
        if not {"format", "shape", "data"} <= arrays.keys():
            return arrays
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return {path.stem: matrix}


def from_variables(path: Path, variables: dict[str, Any], first_id: int, request: Request) -> Listing:
    """Pick the network among a file's arrays. Vectors with a value for each agent become attributes."""
    short = {name: name.rpartition(".")[2] for name in variables}
    tables = [name for name, value in variables.items() if value.ndim in (2, 3) and min(value.shape) > 1]
    if (wanted := request.variable) is not None:
        choices = [name for name in variables if wanted in (name, short[name])]
    else:
        square = [name for name in tables if len(set(variables[name].shape)) < variables[name].ndim]
        choices = [name for name in square if short[name].lower() in _USUAL_NAMES] or square or tables
    if len(choices) != 1:
        raise ValueError(
            f"{path} holds {some(list(variables), 10) or 'no arrays'}; "
            "name the network's matrix with --variable"
        )
    listing = from_matrix(
        variables[choices[0]], f"{path} ({choices[0]})", dataclasses.replace(request, variable=None), first_id
    )
    if unused := [name for name in tables if name != choices[0]]:
        request.notes.append(f"not used: {some(unused)}; --variable names another matrix")
    for name, value in variables.items():
        if listing.ordered and isinstance(value, np.ndarray) and value.squeeze().shape == (len(listing.ids),):
            unique = list(short.values()).count(short[name]) == 1
            listing.attributes[short[name] if unique else name] = dict(
                zip(listing.ids, value.ravel().tolist(), strict=True)
            )
    return listing
