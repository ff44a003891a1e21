"""Waves of observed opinion, from a long table, a wide one or a bare matrix."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stackjax.files.games.opinions import answers
from stackjax.files.graphs.graph import Graph
from stackjax.files.graphs.matrices import load_matlab, load_numpy
from stackjax.files.graphs.node_tables import match_rows, node_file, read_node_table
from stackjax.files.tables.accounts import describe
from stackjax.files.tables.signatures import binary_format
from stackjax.files.tables.table import Table, as_codes, as_id, frame_table
from stackjax.files.tables.text import some
from stackjax.numerics.arrays import has_ids

_UNEVEN = 1.25  # the ratio of two intervals between waves that is more than months or years differ by


def read_waves(
    graph: Graph,
    source: Any,
    *,
    column: Any = None,
    id_column: Any = None,
    words: Any = None,
    missing: Any = None,
    encoding: str | None = None,
    welcome: bool = False,
) -> tuple[Graph, np.ndarray]:
    """The graph with its notes, and (waves, nodes) with NaN for gaps. `welcome` adds those with no tie."""
    known = dataclasses.replace(graph, notes=list(graph.notes))
    table, in_order = _as_table(known, source, column, encoding)
    found = match_rows(
        known, table, "none" if in_order else id_column, None if in_order else column, complete=False
    )
    graph, table, roles, agents = found
    if len(graph.ids) > len(known.ids) and not welcome:
        raise ValueError(
            f"{table.name} has ids that are no agents: {some(sorted(set(graph.ids) - set(known.ids)))}"
        )
    who, times, values = answers(graph, table, roles, agents, words, as_codes(missing), timed=True)
    moments, wave = np.unique(times, return_inverse=True)
    if len(moments) < 2:
        raise ValueError(
            f"{table.name} holds one wave ({describe(table, roles)}); "
            "give a column for each wave, or one of times"
        )
    if (again := pd.Series(wave * len(graph.ids) + who).duplicated().to_numpy()).any():
        row = again.argmax()
        raise table.error(
            row % len(agents), f"{graph.ids[who[row]]!r} has a second opinion in wave {wave[row] + 1}"
        )
    if np.diff(moments).max() > _UNEVEN * np.diff(moments).min():
        warnings.warn(
            f"the waves of {table.name} are unevenly spaced in time, but each counts as one step",
            stacklevel=3,
        )
    waves = np.full((len(moments), len(graph.ids)), np.nan)
    waves[wave, who] = values
    graph.notes.append(
        f"{len(waves)} waves in {table.name} ({describe(table, roles)}); gaps: {np.isnan(waves).sum():,}"
    )
    return graph, waves


def _as_table(graph: Graph, source: Any, variable: Any, encoding: str | None) -> tuple[Table, bool]:
    """With a row for each node or answer; and whether it is an array, which has no ids."""
    name = "the array"
    if isinstance(source, pd.DataFrame):
        if (
            len(source.columns) > 1
            and graph.index(as_id(source.index[0])) is None
            and None not in graph.indices(list(map(as_id, source.columns)))
        ):
            source = source.T.set_axis(range(len(source)), axis=1)  # it had a column for each agent
        labelled = (
            source.index.name is None
            and has_ids(source.index.to_series())
            and pd.api.types.is_integer_dtype(source.index)
        )
        unnamed = labelled and all(
            isinstance(label, int) or str(label)[-1:].isdigit() for label in source.columns
        )
        return read_node_table(source.rename_axis("id") if unnamed else source, encoding, graph), False
    if isinstance(source, str | os.PathLike):
        if (kind := binary_format(*(file := node_file(Path(source))))) not in ("npy", "mat"):
            return read_node_table(file, encoding, graph), False
        arrays = (load_numpy if kind == "npy" else load_matlab)(*file)
        if len(arrays) != 1 and variable not in arrays:
            raise ValueError(f"{source} holds {some(list(arrays))}; name the waves with --column")
        name, source = str(source), arrays.get(variable, next(iter(arrays.values())))
    matrix, size = np.asarray(source), len(graph.ids)
    if matrix.ndim != 2 or size not in matrix.shape:
        raise ValueError(
            f"{name} has shape {matrix.shape}; give a row for each of the {size:,} nodes, "
            "and a column for each wave"
        )
    if matrix.shape == (size, size):
        warnings.warn(f"{name} is square, and its rows were taken for the nodes", stacklevel=4)
    frame = pd.DataFrame(matrix if len(matrix) == size else matrix.T)
    return frame_table(frame.set_axis([f"wave {k + 1}" for k in frame.columns], axis=1), name), True
