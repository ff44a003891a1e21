"""Tables of text, from delimited files or pandas frames, with errors that name the line."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Collection, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from stackjax.files.tables.dialect import is_number
from stackjax.files.tables.names import word
from stackjax.files.tables.text import composed

_FLOAT_ID = re.compile(r"-?\d+(\.0+|(\.\d+)?e[+-]\d\d)")  # as NumPy, pandas, R and MATLAB write whole numbers
GAPS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "None", "null", "NULL", "-", ".")
_FRACTION = re.compile(r"([+-]?\d+) ?[/⁄] ?([1-9]\d{0,2})|([+-]?[\d.]+) ?%")  # longer, it could be a year
MONTH = re.compile(
    r"(?i)(?=.*(?<!\d)\d{4}\b).*(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|"
    r"aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)(?![a-z])"
)
_TOTALS = ("total", "totals", "sum", "grandtotal")
_TRUTHS = {"true": 1.0, "false": 0.0}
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


def as_text(value: Any) -> str:
    """A cell that need not be an id."""
    return f"{value:.0f}" if isinstance(value, float | np.floating) and value.is_integer() else as_id(value)


def _factorize(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`pd.factorize`, with integers sorted. Bytes are compared eight at a time, and become text."""
    integers = cells.dtype.kind in "iu"
    if integers and len(cells) and cells.min() >= 0 and cells.max() < len(cells):  # a table beats hashing
        present = np.zeros(len(cells), bool)
        present[cells] = True
        return (np.cumsum(present) - 1)[cells], np.flatnonzero(present)
    if cells.dtype.kind != "S":
        return pd.factorize(cells, sort=integers)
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

    def name_of(self, column: int) -> str:
        return self.header[column] if self.header else f"#{column + 1}"

    def part(self, rows: slice | np.ndarray) -> "Table":
        return dataclasses.replace(self, columns=[c[rows] for c in self.columns], lines=self.lines[rows])

    def with_columns(self, kept: Iterable[int]) -> "Table":
        kept = list(kept)
        return dataclasses.replace(
            self,
            header=self.header and [self.header[i] for i in kept],
            columns=[self.columns[i] for i in kept],
        )

    def row(self, index: int) -> list[str]:
        return [as_text(column[index]).strip() for column in self.columns]

    def under_first_row(self) -> "Table":
        """The same table, with its first row as the header."""
        return dataclasses.replace(self.part(slice(1, None)), header=self.row(0))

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
        codes, values = _factorize(np.concatenate(parts))
        if values.dtype.kind in "iu":
            return list(map(str, values.tolist())), codes.reshape(len(columns), -1)
        texts = [value.strip() for value in values] if self.delimiter else list(map(as_id, values))
        if self.delimiter and (whole := _as_whole_numbers(texts, codes.reshape(len(columns), -1))):
            texts = whole
        texts.append("")  # a missing value's code, -1, finds this
        if not "".join(texts).isascii():
            spellings: dict[str, str] = {}
            texts = [spellings.setdefault(composed(text), text) for text in texts]
        merged, names = pd.factorize(np.array(texts, object))
        codes = merged[codes]
        broken = np.array([not name or ("\n" in name and bool(self.delimiter)) for name in names])
        if (bad := broken[codes]).any():
            column, row = divmod(int(bad.argmax()), len(self.lines))
            raise self.error(row, self._fault_of_id(row, columns[column]))
        return list(names[:-1]), codes.reshape(len(columns), -1)

    def _fault_of_id(self, row: int, column: int) -> str:
        cells = self.row(row)
        if "\n" in cells[column]:
            return (
                f"the id in {self.title(column)} runs over a line break; remove the break, or mend the quotes"
            )
        if row == len(self.lines) - 1 and any(word(cell) in _TOTALS for cell in cells):
            return "this last row holds totals, and no ids; delete it"
        return f"the id is missing in {self.title(column)}"

    def texts(self, column: int) -> np.ndarray:
        codes, values = _factorize(self.columns[column])
        return np.array([*(as_text(value).strip() for value in values), ""], object)[codes]

    def rewritten(self, column: int, meaning: Callable[[str], Any]) -> "Table":
        codes, texts = pd.factorize(self.texts(column))
        cells = np.array([meaning(text) for text in texts], object)[codes]
        return dataclasses.replace(
            self, columns=[cells if i == column else c for i, c in enumerate(self.columns)]
        )

    def missing_values(
        self, column: int, codes: Collection[str] = (), marks: Collection[str] = GAPS
    ) -> np.ndarray:
        """Which cells hold no answer: one of the usual `marks`, or of the user's `codes` in any spelling."""
        places, texts = pd.factorize(self.texts(column))
        numbers = {number for code in codes if np.isfinite(number := to_float(code))}
        return np.array(
            [text in marks or text in codes or to_float(text) in numbers for text in texts], bool
        )[places]

    def with_gaps(
        self, column: int, missing_values: np.ndarray, read: Callable[["Table", int], np.ndarray]
    ) -> np.ndarray:
        """What `read` makes of the other cells, and NaN in the gaps."""
        values = np.full(len(missing_values), np.nan)
        if not missing_values.all():
            values[~missing_values] = read(self.part(~missing_values), column)
        return values

    def rough_numbers(self, column: int) -> np.ndarray:
        """A column as numbers, with NaN for whatever is not one."""
        if self.columns[column].dtype.kind in "iuf":
            return self.columns[column].astype(float)
        places, texts = pd.factorize(self.texts(column))
        return np.array([to_float(text) for text in texts])[places]

    def times(self, column: int) -> np.ndarray:
        """Numbers, or dates as seconds. 01/02/2024 is refused: either number could be the month."""
        if self.columns[column].dtype.kind != "M":
            with contextlib.suppress(ValueError):
                return self.numbers(column)
        places, texts = pd.factorize(self.texts(column))
        form = "mixed" if all(MONTH.match(text) for text in texts) else "ISO8601"
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)[places]
        if dates.isna().any():
            row = dates.isna().argmax()
            raise self.error(
                row,
                f"cannot order by the time {texts[places[row]]!r}; use numbers, "
                "or dates like 2024-01-31 or 31 Jan 2024",
            )
        return (dates - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy()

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
            cell = as_text(cells[bad.argmax()]).strip()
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
        return [to_float(text) for text in texts]


def _has_underscore(cells: np.ndarray) -> bool:
    return b"_" in cells.tobytes() if cells.dtype.kind == "S" else "_" in "".join(map(str, cells))


def _as_whole_numbers(texts: list[str], columns: np.ndarray) -> list[str] | None:
    """Ids like 1.0e+00 as plain integers, if all are whole and no column spells one number in two ways."""
    joined = "".join(texts)
    if ("." not in joined and "e+" not in joined) or not all(map(is_number, texts)):
        return None
    whole = [as_plain_number(text) for text in texts]
    if not all(text.lstrip("-").isdecimal() for text in whole):
        return None
    used = [np.unique(column) for column in columns]
    return whole if all(len({whole[i] for i in codes}) == len(codes) for codes in used) else None


def as_plain_number(text: str) -> str:
    if _FLOAT_ID.fullmatch(text) and (number := Decimal(text)) == int(number):
        return str(int(number))
    return text


def to_float(text: str) -> float:
    try:
        if is_number(text):
            return float(text.replace("−", "-").replace(",", "."))
        if parts := _FRACTION.fullmatch(text):
            return float(parts[3]) / 100 if parts[3] else int(parts[1]) / int(parts[2])
        return _TRUTHS.get(text.casefold(), np.nan)
    except ValueError:
        return np.nan


def _listed(missing: Any) -> list[str]:
    codes = missing.split(",") if isinstance(missing, str) else np.ravel(missing).tolist()
    return [as_text(code).strip() for code in codes]


def as_codes(missing: Any) -> tuple[str, ...]:
    """The user's codes for no answer, from one, a list, or text like "-99,99"."""
    return () if missing is None else tuple(_listed(missing))


def says_none(missing: Any) -> bool:
    """Whether the user says that no other number is a code."""
    return missing is not None and (not _listed(missing) or "none" in _listed(missing))


def is_like_a_code(value: float) -> bool:
    return bool(re.fullmatch(r"-?9+|-?9+[78]", f"{value:g}"))


def frame_table(frame: pd.DataFrame, name: str = "the frame") -> Table:
    if frame.columns.nlevels > 1:
        raise ValueError(f"{name} has several levels of column names; flatten them")
    named = not all(isinstance(label, int | np.integer) for label in frame.columns)
    columns = [frame.iloc[:, i].to_numpy() for i in range(frame.shape[1])]
    return Table(
        name=name,
        header=list(map(str, frame.columns)) if named else None,
        columns=columns,
        lines=np.arange(len(frame)),
    )
