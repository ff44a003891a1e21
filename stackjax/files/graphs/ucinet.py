"""UCINET's DL: one network, as a full or half matrix, an edge list or a node list."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import scipy.sparse

from stackjax.files.graphs.listing import Listing, Request
from stackjax.files.graphs.tabular import from_entries
from stackjax.files.tables.packing import parsing
from stackjax.model.limits import check_sizes

_TOKEN = re.compile(r"""\"([^"]*)"|([^\s,]+)""")
_SHORT = {"fm": "fullmatrix", "el1": "edgelist1", "nl1": "nodelist1", "uh": "upperhalf", "lh": "lowerhalf"}
_LABELS = r"(?ims)^\s*(?:row\s+)?labels\s*:(.*?)(?=^\s*(?:\w+\s+)?labels\b|\Z)"
Entries = list[tuple[int, int, float]]


def read_dl(path: Path, text: str, request: Request) -> Listing:
    with parsing(path, "cannot be read as UCINET DL"):
        if len(parts := re.split(r"(?i)\bdata\s*:", text, maxsplit=1)) < 2:
            raise ValueError("it has no 'data:' line")
        head, data = parts

        def setting(name: str, default: str) -> str:
            found = re.search(rf"(?i)\b{name}\b\s*=?\s*(\w+)", head)
            return found[1].lower() if found else default

        size, form = int(setting("n", setting("nr", "0"))), setting("format", "fullmatrix")
        if setting("nm", "1") != "1" or int(setting("nc", str(size))) != size:
            raise ValueError("it holds several matrices, or two kinds of node; export one square network")
        check_sizes(agents=size)
        listed = re.search(_LABELS, head)
        index = {label: i for i, label in enumerate(_tokens(listed[1]) if listed else [])}
        embedded, form = bool(re.search(r"(?i)\bembedded\b", head)), _SHORT.get(form, form)
        if form in ("edgelist1", "nodelist1"):
            entries = _listed(data, form == "edgelist1", size, index if embedded else None)
        elif form in _SHORT.values():
            cells = _tokens(data)
            if embedded:
                index, cells = {label: i for i, label in enumerate(cells[:size])}, cells[size:]
            entries = _matrix(cells, form, size, embedded, setting("diagonal", "present") == "present")
        else:
            raise ValueError(f"its format is {form}; stackjax reads {', '.join(_SHORT.values())}")
        if len(index) > size or (index and len(index) < size and not embedded):
            raise ValueError(f"it has {len(index)} distinct labels, and n = {size}")
    tails, heads, weights = np.array(entries, float).reshape(-1, 3).T
    ends, shape = (tails.astype(np.intp), heads.astype(np.intp)), (len(index) or size,) * 2
    matrix = scipy.sparse.csr_array((weights, ends), shape=shape)
    listing = from_entries(matrix.astype(bool) if (weights == 1).all() else matrix, 1)
    request.notes.append(f"read as UCINET DL ({form})")
    return dataclasses.replace(listing, ids=list(index) or listing.ids)


def _tokens(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in _TOKEN.findall(text)]


def _listed(data: str, weighted: bool, size: int, index: dict[str, int] | None) -> Entries:
    def node(token: str) -> int:
        if index is not None:
            return index.setdefault(token, len(index))
        if not token.isdecimal() or not 1 <= int(token) <= size:
            raise ValueError(f"{token!r} is not a node number from 1 to {size}")
        return int(token) - 1

    entries: Entries = []
    for row in filter(None, map(_tokens, data.split("\n"))):
        tail = node(row[0])
        weight = float(row[2]) if weighted and len(row) > 2 else 1.0
        entries += [(tail, node(token), weight) for token in (row[1:2] if weighted else row[1:])]
    return entries


def _matrix(cells: list[str], form: str, size: int, labelled: bool, diagonal: bool) -> Entries:
    expected = size * (size - 1) // (1 if form == "fullmatrix" else 2) + size * (diagonal + labelled)
    if len(cells) != expected:
        raise ValueError(f"its matrix has {len(cells):,} entries, where n = {size} needs {expected:,}")
    entries: Entries = []
    values = iter(cells)
    for row in range(size):
        if labelled:
            next(values)
        columns = range(row if form == "upperhalf" else 0, row + 1 if form == "lowerhalf" else size)
        entries += [(row, c, w) for c in columns if (diagonal or c != row) and (w := float(next(values)))]
    return entries if form == "fullmatrix" else entries + [(b, a, w) for a, b, w in entries if a != b]
