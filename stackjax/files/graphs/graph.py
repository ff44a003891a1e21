"""A network under the user's ids, and the matching of other tables' ids to it."""

import dataclasses
import functools
from collections import Counter
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import scipy.sparse

from stackjax.files.graphs.listing import natural_order
from stackjax.files.tables.text import composed, some
from stackjax.migrations.pickles import public


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A network under the user's ids, before any agent is made a leader."""

    ids: list[str]
    matrix: scipy.sparse.csr_array  # [a, b] is how much a listens to b
    directed: bool
    weighted: bool
    repeats: int  # rows that were merged into another
    attributes: dict[str, dict[str, Any]]  # name → id → value
    notes: list[str]  # what was understood, and each choice that the reader had to make
    snapshots: tuple[scipy.sparse.csr_array, ...] = ()  # a matrix for each step, if the ties change
    unlabelled: bool = False  # the ids are mere positions

    @property
    def self_loops(self) -> int:
        return int(np.count_nonzero(self.matrix.diagonal()))

    @property
    def n_edges(self) -> int:
        return self.matrix.nnz if self.directed else (self.matrix.nnz + self.self_loops) // 2

    @property
    def isolated(self) -> int:
        heard = np.bincount(self.matrix.indices, minlength=len(self.ids))
        return int(np.count_nonzero(heard + np.diff(self.matrix.indptr) == 0))

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        """Each id's index. A node's other name counts too, where it cannot be taken for an id."""
        positions = {name: i for i, name in enumerate(self.ids)}
        for key in ("id", "label", "name"):
            aliases = {str(alias): positions[name] for name, alias in (self.attribute(key) or {}).items()}
            if len(aliases) == len(self.ids) and all(
                positions.get(alias, i) == i for alias, i in aliases.items()
            ):
                positions |= aliases
        return {composed(name): i for name, i in positions.items() if not name.isascii()} | positions

    @functools.cached_property
    def _by_number(self) -> dict[Decimal | None, int]:
        """Ids by their value, where no other id has the same."""
        pairs = {(_number(name), i) for name, i in self._positions.items()}
        counts = Counter(number for number, _ in pairs)
        return {number: i for number, i in pairs if number is not None and counts[number] == 1}

    def _spelt(self, name: str) -> int | None:
        found = self._positions.get(name)
        return self._positions.get(composed(name)) if found is None else found

    def index(self, name: str) -> int | None:
        return self.indices([name])[0]

    def indices(self, names: list[str]) -> list[int | None]:
        """Each distinct name's index. Another spelling of a number matches, if it merges no two names."""
        found = [self._spelt(name) for name in names]
        numbers = {
            k: number for k, i in enumerate(found) if i is None and (number := _number(names[k])) is not None
        }
        if numbers:
            others = {k: self._by_number.get(number) for k, number in numbers.items()}
            claims = Counter([*found, *others.values()])
            found = [others[k] if k in others and claims[others[k]] == 1 else i for k, i in enumerate(found)]
        return found

    def is_covered_by(self, names: list[str]) -> bool:
        return len(set(self.indices(names)) - {None}) == len(self.ids)

    def counted_like(self, names: list[str]) -> "Graph":
        """An unlabelled matrix counts from 1 if the other file does."""
        if not self.unlabelled or set(names) != set(ids := [str(i + 1) for i in range(len(self.ids))]):
            return self
        notes = [*self.notes, "the matrix's nodes count from 1 after all, as the other file's ids do"]
        return dataclasses.replace(self, ids=ids, notes=notes, unlabelled=False)

    def attribute(self, name: str) -> dict[str, Any] | None:
        """An attribute by its exact name, or else by its name in any case."""
        return self.attributes.get(name) or next(
            (v for key, v in self.attributes.items() if key.casefold() == name.casefold()), None
        )

    def with_agents(self, extra: list[str]) -> "Graph":
        """The graph with more agents, who have no edges. Sorted ids stay sorted."""
        if not extra:
            return self
        ids = [*self.ids, *extra]
        order = natural_order(ids) if (np.diff(natural_order(self.ids)) > 0).all() else np.arange(len(ids))

        def widened(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
            matrix = matrix.copy()
            matrix.resize((len(ids), len(ids)))
            return matrix[order][:, order]

        snapshots = tuple(map(widened, self.snapshots))
        return dataclasses.replace(
            self, ids=[ids[i] for i in order], matrix=widened(self.matrix), snapshots=snapshots
        )

    def describe(self) -> str:
        kind = "directed" if self.directed else "undirected"
        kind += ", weighted" if self.weighted else ", unweighted"
        return (
            f"{len(self.ids):,} nodes, {self.n_edges:,} {'arcs' if self.directed else 'edges'} ({kind}); "
            f"repeats merged: {self.repeats:,}, self loops: {self.self_loops:,}, isolated: {self.isolated:,}"
        )

    def __repr__(self) -> str:
        return f"<Graph: {self.describe()}>"


def match_ids(
    graph: Graph, names: list[str], source: str, what: str, complete: bool = True
) -> tuple[Graph, np.ndarray]:
    """The graph with new ids as isolated agents, and each name's index. `complete` demands every agent."""
    graph = graph.counted_like(names)
    found = graph.indices(names)
    known = set(found)
    extra = [name for name, i in zip(names, found, strict=True) if i is None]
    missing = [name for i, name in enumerate(graph.ids) if i not in known]
    if missing and (
        complete or len(missing) == len(graph.ids) or (extra and _counting_hint(graph.ids, names))
    ):
        strangers = f", and it has {some(extra)}, which the network does not" if extra else ""
        raise ValueError(
            f"{source} has no {what} for {len(missing):,} of the network's nodes "
            f"({some(missing)}){strangers}; "
            + (_counting_hint(graph.ids, names) or "every node needs one, and --id-column names the ids")
        )
    ids = [name if i is None else graph.ids[i] for name, i in zip(names, found, strict=True)]
    respelt = [
        name for name, i in zip(names, found, strict=True) if i is not None and graph._spelt(name) is None
    ]
    if respelt:
        note = f"ids in {source} were matched as numbers, not as text: {some(respelt)}"
        graph = dataclasses.replace(graph, notes=[*graph.notes, note])
    if extra:
        hint = _counting_hint(graph.ids, names)
        note = f"in {source} but in no edge, and kept as isolated: {some(extra)}" + (
            f"; check whether {hint}" if hint else ""
        )
        graph = dataclasses.replace(graph, notes=[*graph.notes, note]).with_agents(extra)
    return graph, np.array([graph._spelt(name) for name in ids], np.intp)


def _number(name: str) -> Decimal | None:
    try:
        number = Decimal(name)
    except InvalidOperation:
        return None
    return number if number.is_finite() and "_" not in name else None


def _counting_hint(ours: list[str], theirs: list[str]) -> str | None:
    if not all(name.isdecimal() for name in (*ours, *theirs)):
        return None
    ours_from = min(map(int, ours))
    theirs_from = min(map(int, theirs), default=-1)
    if {ours_from, theirs_from} != {0, 1}:
        return None
    header = ", or pass --header yes if the network's first row, 0,1, is a header" if theirs_from else ""
    counts = f"the network counts from {ours_from} and this counts from {theirs_from}"
    return f"{counts}; if so, renumber one of them{header}"
