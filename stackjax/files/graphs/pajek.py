"""Pajek .net files. networkx's reader merges equal labels, drops mixed sections and skips bad weights."""

import re
from pathlib import Path

import numpy as np

from stackjax.files.graphs.listing import Listing, Request
from stackjax.model.limits import check_sizes

_TOKEN = re.compile(r'"([^"]*)"|(\S+)')


def read_pajek(path: Path, text: str, request: Request) -> Listing:
    request.notes.append("read as Pajek")
    labels: list[str] = []
    rows: list[tuple[int, int, float, bool]] = []
    section, matrix_row = "", 0

    def vertex(token: str) -> int:
        if not token.isdecimal() or not 1 <= int(token) <= len(labels):
            raise ValueError(f"{token!r} is not a vertex number from 1 to {len(labels)}")
        return int(token) - 1

    for number, line in enumerate(text.split("\n"), 1):
        tokens = [quoted or bare for quoted, bare in _TOKEN.findall(line)]
        if not tokens or line.lstrip().startswith(("%", "#")):
            continue
        try:
            if tokens[0].startswith("*"):
                section, matrix_row = tokens[0][1:].lower(), 0
                if section == "vertices":
                    if labels or len(tokens) < 2:
                        raise ValueError("expected one *Vertices line, with the number of vertices")
                    check_sizes(agents=int(tokens[1]))
                    labels = [str(i + 1) for i in range(int(tokens[1]))]
            elif section == "vertices":
                labels[vertex(tokens[0])] = tokens[1] if len(tokens) > 1 and tokens[1] else tokens[0]
            elif section in ("arcs", "edges") and len(tokens) > 1:
                weight = float(tokens[2]) if len(tokens) > 2 and not tokens[2].isalpha() else 1.0
                rows.append((vertex(tokens[0]), vertex(tokens[1]), weight, section == "arcs"))
            elif section in ("arcslist", "edgeslist"):
                rows += [
                    (vertex(tokens[0]), vertex(token), 1.0, section == "arcslist") for token in tokens[1:]
                ]
            elif section == "matrix" and len(tokens) == len(labels) > matrix_row:
                rows += [
                    (matrix_row, i, float(token), True) for i, token in enumerate(tokens) if float(token)
                ]
                matrix_row += 1
            else:
                raise ValueError(f"this row does not fit the section *{section}")
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None

    tails, heads, weights, directed = np.array(rows, float).reshape(-1, 4).T
    numbers = [str(i + 1) for i in range(len(labels))]
    ids = labels if len(set(labels)) == len(labels) else numbers
    return Listing(
        ids,
        tails.astype(np.intp),
        heads.astype(np.intp),
        None if (weights == 1).all() else weights,
        directed == 1 if 0 < directed.sum() < len(directed) else bool(directed.any()),
        {"id": dict(zip(ids, numbers, strict=True)), "label": dict(zip(ids, labels, strict=True))},
    )
