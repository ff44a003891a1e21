"""UCINET's DL: networks as full or half matrices, edge lists or node lists."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import scipy.sparse

from stackjax.files.graphs.listing import Listing, Request, one_layer
from stackjax.files.graphs.tabular import from_entries
from stackjax.files.tables.packing import parsing
from stackjax.files.tables.table import GAPS
from stackjax.model.validation import check_sizes

_TOKEN = re.compile(r"""\"([^"]*)"|([^\s,]+)""")
_SHORT = {"fm": "fullmatrix", "el1": "edgelist1", "nl1": "nodelist1", "uh": "upperhalf", "lh": "lowerhalf"}
_ALIASES = _SHORT | {"full": "fullmatrix", "edgelist": "edgelist1", "nodelist": "nodelist1"}
# A list of labels runs to the next phrase, so that a label like NM is not taken for a setting.
_PHRASE = re.compile(
    r"""(?i)"[^"]*"|\b(?:(row|col|column|matrix|level)\s+)?labels\s*(embedded\s*:?|:)|\b(?=(?:format|diagonal)\s*=)"""
)
Entries = list[tuple[int, int, float]]


def read_dl(path: Path, text: str, request: Request) -> Listing:
    with parsing(path, "cannot be read as UCINET DL"):
        if len(parts := re.split(r"(?i)\bdata\s*:", text, maxsplit=1)) < 2:
            raise ValueError("it has no 'data:' line")
        settings, labels, embedded = _header(parts[0])
        size = int(settings.get("n") or settings.get("nr", "0"))
        count = int(settings.get("nm", 1))
        form = settings.get("format", "fullmatrix")
        form = _ALIASES.get(form, form)
        if int(settings.get("nc", size)) != size:
            raise ValueError("it holds two kinds of node; export a square network")
        check_sizes(agents=size, horizon=count)
        for kind, listed in labels.items():
            if len(set(listed)) != len(listed) or len(listed) != (count if kind == "matrix" else size):
                raise ValueError(
                    f"it has {len(set(listed))} distinct {kind} labels, and n = {size}, nm = {count}"
                )
        if form in ("edgelist1", "nodelist1"):
            blocks = re.split(r"(?m)^\s*[!|]\s*$", parts[1])
            blocks = blocks[:-1] if len(blocks) > count and not blocks[-1].strip() else blocks
            if len(blocks) != count:
                raise ValueError(
                    f"it has {len(blocks)} lists of ties, parted by lines of !, and nm = {count}"
                )
            ids, layers = _lists(
                blocks, form == "edgelist1", size, labels.get("row") or labels.get("col", []), bool(embedded)
            )
        elif form in _SHORT.values():
            ids, layers = _matrices(
                _tokens(parts[1]), form, (count, size), labels, embedded, settings.get("diagonal") != "absent"
            )
        else:
            raise ValueError(f"its format is {form}; stackjax reads {', '.join(_SHORT.values())}")
    request.notes.append(f"read as UCINET DL ({form})")
    if 0 < len(ids) < size:
        request.notes.append(
            f"n = {size}, but only {len(ids)} nodes are named; any other has no name or tie, and is left out"
        )
    if missing_values := sum(np.isnan(weight) for entries in layers for *_, weight in entries):
        request.notes.append(f"missing entries read as no edge: {missing_values:,}")
    names = labels.get("matrix") or [str(number + 1) for number in range(count)]
    return one_layer(
        path,
        "matrices",
        {name: _listing(entries, ids, size) for name, entries in zip(names, layers, strict=True)},
        request,
    )


def _tokens(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in _TOKEN.findall(text)]


def _header(head: str) -> tuple[dict[str, str], dict[str, list[str]], set[str]]:
    """The settings, the lists of labels by kind, and the kinds that are embedded in the data."""
    phrases = [phrase for phrase in _PHRASE.finditer(head) if not phrase[0].startswith('"')]
    rest = head[: phrases[0].start()] if phrases else head
    labels: dict[str, list[str]] = {}
    embedded: set[str] = set()
    for phrase, end in zip(phrases, [*(phrase.start() for phrase in phrases[1:]), len(head)], strict=False):
        kind = (phrase[1] or "").lower()
        body = head[phrase.end() : end]
        kinds = {"": ["row", "col"], "column": ["col"], "level": ["matrix"]}.get(kind, [kind])
        if phrase[2] == ":":
            labels |= dict.fromkeys(kinds, _tokens(body))
        else:
            rest = f"{rest} {body}"
            embedded = embedded | set(kinds if phrase[2] else ())
    return dict(re.findall(r"\b(n[rcm]?|format|diagonal)\b[\s=,]*(\w+)", rest.lower())), labels, embedded


def _weight(token: str) -> float:
    return np.nan if token in GAPS else float(token)


def _lists(
    blocks: list[str], weighted: bool, size: int, ids: list[str], embedded: bool
) -> tuple[list[str], list[Entries]]:
    layers = [list(filter(None, map(_tokens, block.split("\n")))) for block in blocks]
    if weighted and (long := [row for rows in layers for row in rows if len(row) > 3]):
        raise ValueError(f"the row {' '.join(long[0])!r} has more than two nodes and a value")
    named = list(
        dict.fromkeys(
            [
                *ids,
                *(
                    token
                    for rows in layers
                    for row in rows
                    for token in row[: 2 if weighted else None]
                    if embedded
                ),
            ]
        )
    )
    # To UCINET a label's case is nothing, but other writers of DL tell by it: n shows which this is.
    key = str if len(named) == size else str.casefold
    ids = list({key(name): name for name in reversed(named)}.values())
    ids.sort(key={name: i for i, name in enumerate(named)}.__getitem__)
    if len(ids) > size:
        raise ValueError(f"it has {len(ids)} distinct labels, and n = {size}")
    place = {key(name): i for i, name in enumerate(ids)}

    def node(token: str) -> int:
        if not embedded and not (token.isdecimal() and 1 <= int(token) <= size):
            raise ValueError(f"{token!r} is not a node number from 1 to {size}")
        return place[key(token)] if embedded else int(token) - 1

    def entries(row: list[str]) -> Entries:
        weight = _weight(row[2]) if weighted and len(row) > 2 else 1.0
        return [(node(row[0]), node(token), weight) for token in (row[1:2] if weighted else row[1:])]

    return ids, [[entry for row in rows for entry in entries(row)] for rows in layers]


def _matrices(
    cells: list[str],
    form: str,
    shape: tuple[int, int],
    labels: dict[str, list[str]],
    embedded: set[str],
    diagonal: bool,
) -> tuple[list[str], list[Entries]]:
    count, size = shape
    each = size * (size - 1) // (1 if form == "fullmatrix" else 2) + size * (
        diagonal + len(embedded & {"row", "col"})
    )
    if len(cells) != count * each:
        raise ValueError(
            f"its data have {len(cells):,} entries, where n = {size} and nm = {count} need {count * each:,}"
        )
    values = iter(cells)
    ids = labels.get("row") or labels.get("col", [])
    layers = []
    for _ in range(count):
        across = [next(values) for _ in range(size)] if "col" in embedded else labels.get("col", [])
        down = [] if "row" in embedded else labels.get("row", [])
        entries = []
        for row in range(size):
            down = [*down, next(values)] if "row" in embedded else down
            columns = range(row if form == "upperhalf" else 0, row + 1 if form == "lowerhalf" else size)
            entries += [
                (row, c, w) for c in columns if (diagonal or c != row) and (w := _weight(next(values)))
            ]
        ids = ids or across or down
        rows, columns_at = (
            _places(own or other or ids, ids, size) for own, other in ((down, across), (across, down))
        )
        entries = [(rows[row], columns_at[column], weight) for row, column, weight in entries]
        layers.append(
            entries if form == "fullmatrix" else entries + [(b, a, w) for a, b, w in entries if a != b]
        )
    return ids, layers


def _places(labels: list[str], ids: list[str], size: int) -> list[int]:
    """The index of each label. Rows and columns have their own labels, which may differ in order."""
    key = str if set(labels) == set(ids) else str.casefold
    place = {key(name): i for i, name in enumerate(ids)}
    if ids and (len(place) < size or set(map(key, labels)) != place.keys()):
        raise ValueError("its rows and columns need the same labels, each once; export a square network")
    return [place[key(label)] for label in labels] or list(range(size))


def _listing(entries: Entries, ids: list[str], size: int) -> Listing:
    tails, heads, weights = np.nan_to_num(
        np.array(entries, float).reshape(-1, 3), posinf=np.inf, neginf=-np.inf
    ).T
    matrix = scipy.sparse.csr_array(
        (weights, (tails.astype(np.intp), heads.astype(np.intp))), shape=(len(ids) or size,) * 2
    )
    listing = from_entries(matrix.astype(bool) if (weights == 1).all() else matrix, 1)
    return dataclasses.replace(listing, ids=ids or listing.ids)
