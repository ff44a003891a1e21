"""How a delimited file is laid out: its comments, delimiter, title and header."""

import csv
import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path

from stackjax.files.tables.names import are_a_pair, is_default_header
from stackjax.files.tables.text import line_at

SPACES = " "  # stands for any run of spaces and tabs
_SAMPLE_LINES = 300
_TITLE_LINES = 10
_COMMENT = re.compile(r'^[ \t]*(?:[#%]|//|"# ).*', re.MULTILINE)
_NUMBER = re.compile(r"[+\-−]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?")


@dataclasses.dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: list[str] | None
    comments: list[str]
    body: str  # the rows, with comments blanked so that lines keep their numbers
    first_line: int
    columns: int  # in use, going by the header or by most rows
    widest: int  # counting empty cells at the ends of rows
    sample: list[list[str]]  # the first rows, any title and header among them
    text: str  # all of those rows


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # one enormous cell, as a wide row is under the wrong delimiter
        cells = [line]
    return [cell.strip() for cell in cells]


def _used(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _sample(text: str) -> list[re.Match[str]]:
    return list(itertools.islice(re.finditer(r'^[ \t,;|"]*[^\s,;|"].*', text, re.MULTILINE), _SAMPLE_LINES))


def sniff(
    path: Path,
    text: str,
    is_header: Callable[[list[str]], bool],
    ids: Collection[str],
    notes: list[str],
    has_header: bool | None = None,
) -> Dialect:
    """Work out the layout. `is_header` knows the column names, and `ids` are agents already known."""
    declared = re.match(r'"?sep=(.)"?(?=\n)', text)  # Excel's own hint
    text = text[declared.end() :] if declared else text
    marked = any(mark in text for mark in "#%") or "//" in text
    lines = [match[0] for match in _sample(_COMMENT.sub("", text) if marked else text)]
    if not lines:  # every row may begin with a hashtag
        lines = [match[0] for match in _sample(text) if re.match(r"#[^\s#].*[,;\t ]#?\S", match[0])]
    if not lines:
        raise ValueError(f"{path} holds no rows")
    delimiter = declared[1] if declared else _delimiter(lines)
    cells = [_split(line, delimiter) for line in reversed(lines)]
    used = Counter(map(_used, cells))
    is_rectangular = len(set(map(len, cells))) == 1
    columns = max(used) if is_rectangular else used.most_common(1)[0][0]  # empty last cells are then gaps
    comments: list[str] = []
    if marked:
        text = _blank_comments(path, text, delimiter, columns, is_header, ids, comments)

    sample = _sample(text)
    rows = [_split(match[0], delimiter) for match in sample]
    start: int
    header: list[str] | None
    if has_header is not False and _lacks_corner(rows, sample[-1][0]):
        start = 1
        header = ["", *rows[0]]
    elif has_header is not None:
        start, header = (1, rows[0]) if has_header else (0, None)
    else:
        start, header = _find_header(rows, columns, is_header)
    for match in sample[: start - (header is not None)]:
        comments.append(match[0])
        notes.append(
            f"line {line_at(text, match.start())} of {path.name} ({match[0][:40]!r}) was skipped as a title"
        )
    if start == len(rows):
        raise ValueError(f"{path} holds no rows of two or more columns below its header or title")
    if (
        header is None and comments and has_header is None
    ):  # SNAP and NumPy put the header in the last comment
        names = _split(comments[-1].lstrip("#%/ \t"), delimiter)
        header = names if _used(names) == columns and is_header(names) else None
    elif header is not None and not is_header(header) and not has_header:
        notes.append(
            f"line {line_at(text, sample[start - 1].start())} of {path.name} was read as a header: "
            f"{', '.join(header)[:60]}"
        )
    if header is not None:
        columns = _used(header)
    position = sample[start].start()
    widest = max(columns, *map(len, rows[start:]))
    return Dialect(
        delimiter=delimiter,
        header=header and header[:columns],
        comments=comments,
        body=text[position:],
        first_line=line_at(text, position),
        columns=columns,
        widest=widest,
        sample=[row[: _used(row)] for row in rows],
        text=text,
    )


def _lacks_corner(rows: list[list[str]], last_line: str) -> bool:
    """Whether the header is one cell short, as when R's write.table gives its row names no header."""
    header = rows[0]
    body = rows[1:]
    if not body or any(_used(row) != len(header) + 1 for row in body):
        return False
    names = [row[0] for row in body]
    counted = len(body) > 1 and names == [str(i + 1) for i in range(len(body))] and not is_number(header[0])
    quoted = last_line.startswith('"') and len(set(names)) == len(names) and all(header)
    return counted or quoted or (names == header[: len(names)] and len(header) > 2)


def _delimiter(lines: list[str]) -> str:
    def splits(delimiter: str) -> list[bool]:
        return [sum(map(bool, _split(line, delimiter))) > 1 for line in lines]

    spaced = [_split(line, SPACES) for line in lines[len(lines) // 2 :]]
    regular = len({len(cells) for cells in spaced}) == 1 and len(spaced[0]) > 1
    decimal_commas = (
        regular
        and all(is_number(cells[-1]) and "," not in "".join(cells[:-1]) for cells in spaced)
        and (len(spaced[0]) > 2 or is_number(spaced[0][0]))
    )
    for delimiter in "\t;,|":
        found = splits(delimiter)
        if not any(found) or 2 * sum(found) < len(found) - 1:
            continue
        rows = lines[found.index(True) :]
        if delimiter == "\t" and regular and len({_used(_split(row, "\t")) for row in rows}) > 1:
            return SPACES if len({len(_split(row, SPACES)) for row in rows}) == 1 else "\t"  # a mix of both
        return SPACES if delimiter == "," and decimal_commas else delimiter
    return SPACES


def _blank_comments(
    path: Path,
    text: str,
    delimiter: str,
    columns: int,
    is_header: Callable[[list[str]], bool],
    ids: Collection[str],
    comments: list[str],
) -> str:
    """Blank the comments, but keep rows whose first id merely starts like one, as a hashtag does."""
    if re.search(r"\S[ \t]+#[ \t]", text):  # a comment at the end of a row
        text = re.sub(r'(?m)^([^"#%\n]*[^\s"#%])[ \t]+#[ \t].*', r"\1", text)
    gap = r"[ \t]+" if delimiter == SPACES else rf'{re.escape(delimiter)} *"?'
    tagged = re.search(rf"(?m)^#?[^#%\s].*?{gap}#[^\s#]", text) if re.search(rf"{gap}#[^\s#]", text) else None
    first_row = next((match[0] for match in _sample(_COMMENT.sub("", text))), "#")
    rows_begin = text.find(first_row)

    def blank(match: re.Match[str]) -> str:
        cells = _split(match[0], delimiter)
        name = re.fullmatch(r"[#%]([^\s#%].*)", cells[0])
        if name and _used(cells) == columns and not is_header([name[1], *cells[1:]]):
            if cells[0] in ids or (tagged and cells[0][0] == "#"):
                return match[0]
            if not ids and not is_number(name[1]) and not is_number(_split(first_row, delimiter)[0]):
                raise ValueError(
                    f"{path}, line {line_at(text, match.start())}: {cells[0]!r} could be an id or a comment; "
                    f"put the id in quotes, or a space after {cells[0][0]}"
                )
        if match.start() < rows_begin + len(first_row) or len(comments) < _TITLE_LINES:
            comments.append(match[0].strip())
        return ""

    return _COMMENT.sub(blank, text)


def _find_header(
    rows: list[list[str]], columns: int, is_header: Callable[[list[str]], bool]
) -> tuple[int, list[str] | None]:
    """The index of the first row of data, and the header above it if there is one."""
    if columns == 1 and max(map(_used, rows)) == 1:  # only the other file can tell
        return 0, None
    body = [
        row
        for row in rows[min(_TITLE_LINES, len(rows) // 2) :]
        if _used(row) == columns and not is_header(row)
    ]
    numeric = [i for i in range(columns) if body and all(is_number(row[i]) for row in body)]
    named = next((index for index, row in enumerate(rows[:_TITLE_LINES]) if is_header(row)), None)
    header = None
    later = Counter(cell for row in body for cell in set(row))
    for index, row in enumerate(rows[:_TITLE_LINES]):
        fits = _used(row) == columns
        # A column's name, unlike an id, does not come back in the rows below.
        own = any(row is other for other in body)
        is_new = not any(later[cell] > own for cell in row if cell)
        usual = fits and (is_default_header(row) or (named is None and len(rows) > 2 and are_a_pair(row)))
        if index == named or (usual and (not row[0] or _unique(row, rows))):
            return index + 1, row
        if fits and numeric and is_new and not any(is_number(row[i]) for i in numeric):
            header = row
        elif _used(row) > 1 and (fits or (named is None and is_number(row[0]))):
            if named == index + 1 == 1:  # one line above a header is its title, whatever it looks like
                continue
            return index, header
        else:
            header = None
    return min(len(rows), _TITLE_LINES), header


def _unique(row: list[str], rows: list[list[str]]) -> bool:
    return set(row).isdisjoint(cell for other in rows if other is not row for cell in other)
