"""A network under the user's ids, and the matching of other tables' ids to it."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse

from stackjax.files.listing import natural_order, some
from stackjax.files.text import composed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A network under the user's ids, before any agent is made a leader."""

    ids: list[str]
    matrix: scipy.sparse.csr_array  # [a, b] is how much a listens to b
    directed: bool
    weighted: bool
    repeats: int  # rows that were merged into another
    attributes: dict[str, dict[str, Any]]  # name → id → value
    notes: list[str]  # each choice that the reader had to make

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
        for key in ("id", "label"):
            aliases = {str(alias): positions[name] for name, alias in (self.attribute(key) or {}).items()}
            if len(aliases) == len(self.ids) and all(
                positions.get(alias, i) == i for alias, i in aliases.items()
            ):
                positions |= aliases
        return {composed(name): i for name, i in positions.items() if not name.isascii()} | positions

    def index(self, name: str) -> int | None:
        found = self._positions.get(name)
        return self._positions.get(composed(name)) if found is None else found

    def attribute(self, name: str) -> dict[str, Any] | None:
        """An attribute by its exact name, or else by its name in any case."""
        return self.attributes.get(name) or next(
            (v for key, v in self.attributes.items() if key.casefold() == name.casefold()), None
        )

    def with_agents(self, extra: list[str]) -> "Graph":
        """The graph with more agents, who have no edges. Sorted ids stay sorted."""
        if not extra:
            return self
        ids, matrix = [*self.ids, *extra], self.matrix.copy()
        matrix.resize((len(ids), len(ids)))
        if (np.diff(natural_order(self.ids)) > 0).all():
            order = natural_order(ids)
            ids, matrix = [ids[i] for i in order], matrix[order][:, order]
        return dataclasses.replace(self, ids=ids, matrix=matrix)

    def describe(self) -> str:
        kind = "directed" if self.directed else "undirected"
        kind += ", weighted" if self.weighted else ", unweighted"
        return (
            f"{len(self.ids):,} nodes, {self.n_edges:,} {'arcs' if self.directed else 'edges'} ({kind}); "
            f"repeats merged: {self.repeats:,}, self loops: {self.self_loops:,}, isolated: {self.isolated:,}"
        )

    def __repr__(self) -> str:
        return f"<Graph: {self.describe()}>"


def match_ids(graph: Graph, names: list[str], source: str, what: str) -> tuple[Graph, np.ndarray]:
    """The graph with any new ids as isolated agents, and each name's index in it. No node may be left out."""
    known = {graph.index(name) for name in names}
    extra = [name for name in names if graph.index(name) is None]
    if missing := [name for i, name in enumerate(graph.ids) if i not in known]:
        strangers = f", and it has {some(extra)}, which the network does not" if extra else ""
        raise ValueError(
            f"{source} has no {what} for {len(missing):,} of the network's nodes "
            f"({some(missing)}){strangers}; "
            + (_counting_hint(graph.ids, names) or "ids must match as text, and every node needs one")
        )
    ids = [name if (i := graph.index(name)) is None else graph.ids[i] for name in names]
    if extra:
        hint = _counting_hint(graph.ids, names)
        note = f"in {source} but in no edge, and kept as isolated: {some(extra)}" + (
            f"; check whether {hint}" if hint else ""
        )
        graph = dataclasses.replace(graph, notes=[*graph.notes, note]).with_agents(extra)
    return graph, np.array([graph.index(name) for name in ids], np.intp)


def _counting_hint(ours: list[str], theirs: list[str]) -> str | None:
    if not all(name.isdecimal() for name in (*ours, *theirs)):
        return None
    ours_from, theirs_from = min(map(int, ours)), min(map(int, theirs), default=-1)
    if {ours_from, theirs_from} != {0, 1}:
        return None
    return (
        f"the network counts from {ours_from} and this counts from {theirs_from}; if so, renumber one of them"
    )
