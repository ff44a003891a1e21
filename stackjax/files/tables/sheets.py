"""Workbooks and Parquet, through pandas and the optional extra `tables`."""

import importlib.util
import io
import re
import zipfile
from pathlib import Path

import pandas as pd

from stackjax.files.tables.packing import MAX_MARKUP_BYTES, Member, check_size, parsing, unpack
from stackjax.files.tables.signatures import binary_format


def open_members(path: Path) -> list[Member]:
    """A file's members, as `unpack` gives them, with each sheet of a workbook as a CSV file."""
    return [
        member
        for file in unpack(path)
        for member in (
            _sheets(*file) if file.data[:2] == b"PK" and binary_format(*file) == "xlsx" else [file]
        )
    ]


def _require(path: Path, kind: str, library: str) -> None:
    if importlib.util.find_spec(library) is None:
        raise ValueError(
            f"{path} is {kind}, which needs {library}: install the extra stackjax[tables], "
            "with pip install '.[tables]' in its folder"
        )


def _sheets(path: Path, data: bytes) -> list[Member]:
    _require(path, "an Excel workbook", "openpyxl")
    with parsing(path, "cannot be read as a workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(path, sum(entry.file_size for entry in archive.infolist()), MAX_MARKUP_BYTES)
        for name in archive.namelist():  # one far cell would make pandas fill all that lies before it
            rows = columns = 0
            for cell in re.finditer(rb' r="([A-Z]{0,3})(\d+)"', archive.read(name)):
                rows = max(rows, int(cell[2]))
                columns = max(columns, len(cell[1]))
            check_size(path, rows * 26**columns, MAX_MARKUP_BYTES)
        frames = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
    texts = {name: frame.to_csv(header=False, index=False) for name, frame in frames.items() if frame.size}
    if not texts:
        raise ValueError(f"{path} holds no rows")
    return [Member(path / name, f"\ufeffsep=,\n{text}".encode()) for name, text in texts.items()]


def read_parquet(path: Path, data: bytes) -> pd.DataFrame:
    _require(path, "Parquet", "pyarrow")
    import pyarrow.parquet

    with parsing(path, "cannot be read as Parquet"):
        facts = pyarrow.parquet.read_metadata(io.BytesIO(data))
        stored = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        check_size(path, max(stored, 8 * facts.num_rows * facts.num_columns))
        return pd.read_parquet(io.BytesIO(data))
