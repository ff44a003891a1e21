"""Parsing delimited text into a table, by the fastest way that loses nothing."""

import dataclasses
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stackjax.files.tables.dialect import SPACES, Dialect
from stackjax.files.tables.table import Table

_LONGEST_SHORT_CELL = 40


def read_table(path: Path, dialect: Dialect) -> Table:
    data = dialect.body.encode()
    columns = _integers(data, dialect) or _short_cells(data, dialect) or _cells(path, data, dialect)
    lines = dialect.first_line + np.arange(len(columns[0]))
    table = Table(
        name=str(path),
        header=dialect.header,
        columns=columns,
        lines=lines,
        comments=dialect.comments,
        delimiter=dialect.delimiter,
    )
    if columns[0].dtype != object:
        return table

    if b'"' in data and len(lines) < data.rstrip(b"\n").count(b"\n") + 1:  # quoted cells span lines
        breaks = [sum(cell.count("\n") for cell in row) for row in zip(*columns, strict=True)]
        lines[1:] += np.cumsum(breaks)[:-1]
    for column in range(dialect.columns, len(columns)):
        if (extra := table.texts(column) != "").any():
            raise table.error(extra.argmax(), _too_many(dialect))
    # Only a row whose first cell is blank or a column's name can be an empty row or a repeated header.
    first = columns[0]
    header = dialect.header or [""]
    padded = np.fromiter(map(str.isspace, first), bool, len(first))
    kept = np.ones(len(first), bool)
    for row in np.flatnonzero(padded | (first == "") | (first == header[0])):
        cells = [column[row].strip() for column in columns[: dialect.columns]]
        kept[row] = any(cells) and cells != header
    return dataclasses.replace(
        table, columns=[c if kept.all() else c[kept] for c in columns[: dialect.columns]], lines=lines[kept]
    )


def _too_many(dialect: Dialect) -> str:
    mend = f"put quotes round a cell that holds {dialect.delimiter!r}"
    mend += ", or pass --format adjlist if each row lists a node's neighbours"
    return f"this row has more than the {dialect.columns} cells of the others; {mend}"


def _parse_csv(data: bytes, dialect: Dialect, width: int, dtype: Any) -> list[np.ndarray]:
    frame = pd.read_csv(
        io.BytesIO(data),
        sep=r"\s+" if dialect.delimiter == SPACES else dialect.delimiter,
        names=range(width),
        dtype=dtype,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return [frame[column].to_numpy() for column in range(width)]


def _integers(data: bytes, dialect: Dialect) -> list[np.ndarray] | None:
    """The columns as integers, which is much faster, if every cell would print back as it was written."""
    if dialect.widest != dialect.columns or data.translate(
        None, b"0123456789\n\t " + dialect.delimiter.encode()
    ):
        return None
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    digits = (codes >= ord("0")) & (codes <= ord("9"))
    if (~digits[:-2] & (codes[1:-1] == ord("0")) & digits[2:]).any():  # "007"
        return None
    try:
        columns = _parse_csv(data.rstrip(), dialect, dialect.columns, np.int64)
    except (ValueError, OverflowError):
        return None
    return columns if all(column.dtype == np.int64 for column in columns) else None


def _short_cells(data: bytes, dialect: Dialect) -> list[np.ndarray] | None:
    """The columns as fixed-width bytes, which makes no Python objects, if every row is plain and full."""
    if dialect.widest != dialect.columns or b'"' in data:
        return None
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    ends = (codes == ord("\n")) | (codes == ord(dialect.delimiter))
    if (longest := np.diff(np.flatnonzero(ends)).max() - 1) > _LONGEST_SHORT_CELL:
        return None
    dtype = f"S{-(-longest // 8) * 8}"
    try:
        columns = [np.asarray(c, dtype) for c in _parse_csv(data.rstrip(), dialect, dialect.columns, dtype)]
    except ValueError:
        return None
    header_again = dialect.header and (columns[0] == dialect.header[0].encode()).any()
    return None if header_again or any((column == b"").any() for column in columns) else columns


def _cells(path: Path, data: bytes, dialect: Dialect) -> list[np.ndarray]:
    try:
        return _parse_csv(data, dialect, dialect.widest, object)
    except pd.errors.ParserError as error:
        if found := re.search(r"fields in line (\d+)", str(error)):
            raise ValueError(
                f"{path}, line {dialect.first_line + int(found[1]) - 1}: {_too_many(dialect)}"
            ) from None
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            raise ValueError(
                f"{path}, line {dialect.first_line + int(found[1])}: a quote is not closed"
            ) from None
        raise ValueError(f"{path} cannot be read as a table: {error}") from None
