"""Pajek's networks and projects. networkx's reader merges equal labels, and drops what it does not know."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stackjax.files.graphs.listing import Listing, Request, one_layer
from stackjax.files.graphs.records import timed_spells
from stackjax.files.tables.accounts import check_count
from stackjax.files.tables.dialect import is_number
from stackjax.files.tables.text import some
from stackjax.model.validation import check_sizes

_TOKEN = re.compile(r'"([^"]*)"|(\[[^\]]*\]|\S+)')
_TIES = ("arcs", "edges", "arcslist", "edgeslist", "matrix")
_VALUES = ("partition", "vector")


@dataclasses.dataclass
class _Section:
    kind: str
    words: list[str]  # the rest of its first line
    line: int
    rows: list[tuple[int, list[str]]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class _Network:
    name: str
    labels: list[str]
    first_mode: int  # vertices, if there are two kinds
    relations: dict[str, list[tuple[int, int, float, bool, Any]]] = dataclasses.field(default_factory=dict)
    titles: dict[str, str] = dataclasses.field(default_factory=dict)  # of the relations, by number

    def vertex(self, token: str) -> int:
        if not token.isdecimal() or not 1 <= int(token) <= len(self.labels):
            raise ValueError(f"{token!r} is not a vertex number from 1 to {len(self.labels)}")
        return int(token) - 1


def read_pajek(path: Path, text: str, request: Request) -> Listing:
    request.notes.append("read as Pajek")
    networks: list[_Network] = []
    values: dict[str, list[str]] = {}
    owner = _Section(kind="network", words=[], line=0)  # of the next *Vertices
    for section in _sections(text):
        if section.kind == "vertices" and owner.kind == "network":
            networks.append(_vertices(path, " ".join(owner.words) or f"network {len(networks) + 1}", section))
        elif section.kind in _TIES and networks:
            _add_ties(path, networks[-1], section, request)
        elif section.kind == "vertices" and owner.kind in _VALUES:
            name = re.sub(r"(?i)\.(clu|vec)$", "", " ".join(owner.words)) or owner.kind
            values[name] = [token for _, tokens in section.rows for token in tokens]
            check_count(
                f"{path}, line {section.line}: *{owner.kind} {name}",
                "values",
                _size(path, section),
                len(values[name]),
            )
        elif section.kind in _TIES or (section.kind == owner.kind == "vertices"):
            raise ValueError(
                f"{path}, line {section.line}: expected one *Vertices line before the ties, with their number"
            )
        elif section.kind not in ("network", "vertices", *_VALUES) or (
            section.rows and section.kind != "vertices"
        ):
            request.notes.append(
                f"line {section.line}: not used: "
                + (f"the section *{section.kind}" if section.kind else "a title")
            )
        owner = section if section.kind and section.kind not in _TIES else owner
    if not networks:
        raise ValueError(f"{path} has no *Vertices line of a network")
    layers = {
        " ".join(
            ([network.name] if len(networks) > 1 else [])
            + ([network.titles.get(key, key)] if len(network.relations) > 1 else [])
        ): _listing(path, network, rows, request)
        for network in networks
        for key, rows in (network.relations or {"": []}).items()
    }
    listing = one_layer(path, "relations or networks", layers, request)
    listing.attributes |= {
        name: dict(zip(listing.ids, each, strict=True))
        for name, each in values.items()
        if len(each) == len(listing.ids)
    }
    if unused := [name for name, each in values.items() if len(each) != len(listing.ids)]:
        request.notes.append(f"not used, as they are of another size: {some(unused)}")
    return listing


def _sections(text: str) -> list[_Section]:
    sections: list[_Section] = []
    for number, line in enumerate(text.split("\n"), 1):
        tokens = [quoted or bare for quoted, bare in _TOKEN.findall(line)]
        if line.lstrip().startswith("*"):
            sections.append(_Section(kind=tokens[0][1:].lower(), words=tokens[1:], line=number))
        elif tokens and not line.lstrip().startswith(("%", "#")):
            sections = sections or [_Section(kind="", words=[], line=number)]
            sections[-1].rows.append((number, tokens))
    return sections


def _size(path: Path, section: _Section) -> int:
    if not section.words or not all(word.isdecimal() for word in section.words[:1]):
        raise ValueError(
            f"{path}, line {section.line}: expected one *Vertices line, with the number of vertices"
        )
    with _on_line(path, section.line):
        check_sizes(agents=int(section.words[0]))
    return int(section.words[0])


def _vertices(path: Path, name: str, section: _Section) -> _Network:
    labels = [str(i + 1) for i in range(_size(path, section))]
    mode = "".join(section.words[1:2])
    network = _Network(name=name, labels=labels, first_mode=int(mode) if mode.isdecimal() else 0)
    listed = set()
    for number, tokens in section.rows:
        with _on_line(path, number):
            if (vertex := network.vertex(tokens[0])) in listed:
                raise ValueError(f"vertex {tokens[0]} is listed a second time")
        listed.add(vertex)
        labels[vertex] = tokens[1] if len(tokens) > 1 and tokens[1] else tokens[0]
    return network


def _add_ties(path: Path, network: _Network, section: _Section, request: Request) -> None:
    relation = "1"
    directed = not section.kind.startswith("edges")
    size = len(network.labels)
    if named := re.match(r":\s*(\d+)\s*(.*)", " ".join(section.words)):
        relation = named[1]
        network.titles[named[1]] = named[2] or network.titles.get(named[1], named[1])
    elif section.kind in ("arcs", "edges") and "".join(section.words).isdecimal():
        check_count(
            f"{path}, line {section.line}: *{section.kind}", "rows", section.words[0], len(section.rows)
        )
    if section.kind == "matrix":
        check_count(
            f"{path}, line {section.line}: the matrix", "rows", network.first_mode or size, len(section.rows)
        )
    for row, (number, tokens) in enumerate(section.rows):
        own = re.fullmatch(r"(\d+):", tokens[0])  # a row may name its own relation
        ties = network.relations.setdefault(own[1] if own else relation, [])
        tokens = tokens[bool(own) :]
        with _on_line(path, number):
            if section.kind == "matrix" and len(tokens) == size - network.first_mode:
                ties += [
                    (row, network.first_mode + i, float(token), not network.first_mode, ())
                    for i, token in enumerate(tokens)
                    if float(token)
                ]
            elif section.kind.endswith("list"):
                ties += [
                    (network.vertex(tokens[0]), network.vertex(token), 1.0, directed, ())
                    for token in tokens[1:]
                ]
            elif (
                section.kind != "matrix"
                and len(tokens) > 1
                and not (len(tokens) > 3 and is_number(tokens[2]) and is_number(tokens[3]))
            ):
                spells = _spells(tokens.pop()) if tokens[-1].startswith("[") else ()
                weighted = len(tokens) > 2 and not tokens[2].isalpha()
                ties.append(
                    (
                        network.vertex(tokens[0]),
                        network.vertex(tokens[1]),
                        float(tokens[2]) if weighted else 1.0,
                        directed,
                        spells,
                    )
                )
                if (
                    len(tokens) > 2 + weighted
                    and (note := "not used: how the ties are drawn and labelled") not in request.notes
                ):
                    request.notes.append(note)
            else:
                raise ValueError(f"this row does not fit the section *{section.kind}")


def _spells(times: str) -> tuple[tuple[str, str], ...]:
    """The spells in a list like [1-3,5,7-*], whose ranges include their ends."""
    ranges = (part.split("-") for part in times.strip("[]").replace(" ", "").split(","))
    return tuple((ends[0], "" if ends[-1] == "*" else str(int(ends[-1]) + 1)) for ends in ranges)


def _listing(
    path: Path, network: _Network, rows: list[tuple[int, int, float, bool, Any]], request: Request
) -> Listing:
    tails, heads, weights, directed = np.array([row[:4] for row in rows], float).reshape(-1, 4).T
    labels = network.labels
    numbers = [str(i + 1) for i in range(len(network.labels))]
    ids = labels if len(set(labels)) == len(labels) else numbers
    return Listing(
        ids=ids,
        tails=tails.astype(np.intp),
        heads=heads.astype(np.intp),
        weights=None if (weights == 1).all() else weights,
        directed=directed == 1 if 0 < directed.sum() < len(directed) else bool(directed.any()),
        attributes={"id": dict(zip(ids, numbers, strict=True)), "label": dict(zip(ids, labels, strict=True))},
        is_matrix=True,  # or a list, in which a row of codes would be no less suspect
        spells=timed_spells(str(path), [row[4] for row in rows], request)
        if any(row[4] for row in rows)
        else None,
    )


@contextlib.contextmanager
def _on_line(path: Path, number: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}, line {number}: {error}") from None
