"""Tables of text, from delimited files or pandas frames, with errors that name the line."""

import dataclasses
import io
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stackjax.files.dialect import SPACES, Dialect, is_number, sniff, word
from stackjax.files.text import composed

_LONGEST_SHORT_CELL = 40
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}


def as_id(value: Any) -> str:
    """An id as text. A whole float loses its ".0", since arrays of edges often hold weights too."""
    if isinstance(value, float | np.floating) and value.is_integer():
        if abs(value) > 2 ** (np.finfo(type(value)).nmant + 1):
            raise ValueError(
                f"the id {value} is too large to be exact as a float; give ids as text or integers"
            )
        return str(int(value))
    return value.decode() if isinstance(value, bytes) else str(value)


def _factorize(cells: np.ndarray, sort: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """As `pd.factorize`. Bytes are told apart eight at a time, as integers, and come back as text."""
    if cells.dtype.kind != "S":
        return pd.factorize(cells, sort=sort)
    first, *others = np.ascontiguousarray(cells).view(np.uint64).reshape(len(cells), -1).T
    codes = pd.factorize(first)[0]
    for words in others:
        codes = pd.factorize(codes * len(cells) + pd.factorize(words)[0])[0]
    examples = np.empty(codes.max() + 1, np.intp)
    examples[codes] = np.arange(len(cells))
    return codes, np.array([value.decode() for value in cells[examples].tolist()], object)


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    header: list[str] | None
    columns: list[np.ndarray]  # of text or bytes as written, or of numbers where that loses nothing
    lines: np.ndarray  # each row's line in the file
    comments: list[str] = dataclasses.field(default_factory=list)
    delimiter: str | None = None  # None for a frame

    def error(self, row: Any, cause: str) -> ValueError:
        return ValueError(f"{self.name}, {'line' if self.delimiter else 'row'} {self.lines[row]}: {cause}")

    def title(self, column: int) -> str:
        return f"column {self.header[column]!r}" if self.header else f"column {column + 1}"

    def find(self, words: Collection[str]) -> int | None:
        """The column named by the earliest of `words` that the header holds."""
        names = [word(name) for name in self.header or ()]
        wanted = next((name for name in words if name in names), None)
        if wanted is not None and names.count(wanted) > 1:
            raise ValueError(
                f"{self.name}: its header has more than one column called {wanted!r}; rename one"
            )
        return None if wanted is None else names.index(wanted)

    def choose(self, column: str | int) -> int:
        """A column by its name, or by its number counting from 1."""
        if self.header and column in self.header:
            return self.header.index(str(column))
        if isinstance(column, str) and (found := self.find([word(column)])) is not None:
            return found
        if str(column).isdecimal() and 1 <= int(column) <= len(self.columns):
            return int(column) - 1
        names = ", ".join(self.header) if self.header else f"1 to {len(self.columns)}"
        raise ValueError(f"{self.name} has no column {column!r}; its columns are {names}")

    def ids(self, *columns: int) -> tuple[list[str], np.ndarray]:
        """The distinct ids in these columns, and for each column the index of every row's id."""
        parts = [self.columns[column] for column in columns]
        if len({part.dtype for part in parts}) > 1:
            parts = [part.astype(object) for part in parts]
        codes, values = _factorize(np.concatenate(parts), sort=parts[0].dtype.kind in "iu")
        if values.dtype.kind in "iu":
            return list(map(str, values.tolist())), codes.reshape(len(columns), -1)
        texts = [value.strip() for value in values] if self.delimiter else list(map(as_id, values))
        texts.append("")  # a missing value's code, -1, finds this
        if not "".join(texts).isascii():
            spellings: dict[str, str] = {}
            texts = [spellings.setdefault(composed(text), text) for text in texts]
        merged, names = pd.factorize(np.array(texts, object))
        codes = merged[codes]
        broken = np.array([not name or ("\n" in name and bool(self.delimiter)) for name in names])
        if (bad := broken[codes]).any():
            column, row = divmod(int(bad.argmax()), len(self.lines))
            cause = "a quote is not closed" if names[codes[bad.argmax()]] else "the id is missing"
            raise self.error(row, f"{cause} in {self.title(columns[column])}")
        return list(names[:-1]), codes.reshape(len(columns), -1)

    def texts(self, column: int) -> np.ndarray:
        codes, values = _factorize(self.columns[column])
        return np.array([*(as_id(value).strip() for value in values), ""], object)[codes]

    def numbers(self, column: int, advice: str = "") -> np.ndarray:
        """A column as finite floats, with decimal commas understood where they are unambiguous."""
        cells = self.columns[column]
        try:
            values = cells.astype(float)
            # Python reads 1_0 as ten, and among semicolons 1.234 may be over a thousand.
            plain = cells.dtype.kind not in "OS" or (self.delimiter != ";" and not _has_underscore(cells))
        except (TypeError, ValueError):
            plain = False
        if not plain:
            codes, texts = pd.factorize(self.texts(column))
            values = np.array(self._parse(list(texts), codes))[codes]
        if (bad := ~np.isfinite(values)).any():
            cell = as_id(cells[bad.argmax()]).strip()
            raise self.error(
                bad.argmax(),
                f"{self.title(column)} "
                + (f"holds {cell!r}, not a finite number{advice}" if cell else "is empty"),
            )
        return values

    def _parse(self, texts: list[str], codes: np.ndarray) -> list[float]:
        commas, points = ([text for text in texts if mark in text and is_number(text)] for mark in ",.")
        unusual, mark = (points, ".") if self.delimiter == ";" else (commas, ",")
        grouped = [text for text in unusual if _THOUSANDS[mark].fullmatch(text)]
        if grouped and ((commas and points) or len(grouped) == len(unusual)):
            row = np.argmax(codes == texts.index(grouped[0]))
            raise self.error(
                row,
                f"in {grouped[0]!r} the {mark!r} could mark decimals or thousands; "
                "write it without separators, or add a trailing 0",
            )
        return [_to_float(text) for text in texts]


def _has_underscore(cells: np.ndarray) -> bool:
    return b"_" in cells.tobytes() if cells.dtype.kind == "S" else "_" in "".join(map(str, cells))


def _to_float(text: str) -> float:
    try:
        return float(text.replace("−", "-").replace(",", ".")) if is_number(text) else np.nan
    except ValueError:
        return np.nan


def frame_table(frame: pd.DataFrame, name: str = "the frame") -> Table:
    named = not all(isinstance(label, int | np.integer) for label in frame.columns)
    columns = [frame.iloc[:, i].to_numpy() for i in range(frame.shape[1])]
    return Table(name, list(map(str, frame.columns)) if named else None, columns, np.arange(len(frame)))


def read_table(
    path: Path, text: str, is_header: Callable[[list[str]], bool], notes: list[str], ids: Collection[str] = ()
) -> Table:
    dialect = sniff(path, text, is_header, ids, notes)
    data = dialect.body.encode()
    columns = _integers(data, dialect) or _short_cells(data, dialect) or _cells(path, data, dialect)
    lines = dialect.first_line + np.arange(len(columns[0]))
    table = Table(str(path), dialect.header, columns, lines, dialect.comments, dialect.delimiter)
    if columns[0].dtype != object:
        return table

    if b'"' in data and len(lines) < data.rstrip(b"\n").count(b"\n") + 1:  # quoted cells span lines
        breaks = [sum(cell.count("\n") for cell in row) for row in zip(*columns, strict=True)]
        lines[1:] += np.cumsum(breaks)[:-1]
    for column in range(dialect.columns, len(columns)):
        if (extra := table.texts(column) != "").any():
            raise table.error(extra.argmax(), _too_many(dialect))
    # Only a row whose first cell is blank or a column's name can be an empty row or a repeated header.
    first, header = columns[0], dialect.header or [""]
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
