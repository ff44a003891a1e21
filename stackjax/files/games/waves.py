"""Waves of observed opinion, from a long table, a wide one or a bare matrix."""

import contextlib
import dataclasses
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackjax.files.games.opinions import answers
from stackjax.files.graphs.graph import Graph
from stackjax.files.graphs.matrices import load_matlab, load_numpy
from stackjax.files.graphs.node_tables import match_rows, node_file, read_node_table
from stackjax.files.tables.accounts import describe
from stackjax.files.tables.names import is_identifier, is_row_number, series, word
from stackjax.files.tables.signatures import binary_format
from stackjax.files.tables.table import MONTH, Table, as_codes, as_id, frame_table
from stackjax.files.tables.text import some
from stackjax.numerics.inputs import has_labels

_UNEVEN = 1.25  # the ratio of two intervals between waves that is more than months or years differ by
_STAGES = {
    name: place
    for place, names in enumerate(
        (
            "pre pretest before baseline start initial",
            "mid during",
            "post posttest after end final",
            "followup",
        )
    )
    for name in names.split()
}


class Waves(NamedTuple):
    graph: Graph  # with its notes
    values: np.ndarray  # (waves, nodes), with NaN for gaps
    table: Table
    agents: np.ndarray  # of its rows


def read_waves(
    graph: Graph,
    source: Any,
    *,
    waves: Any = None,
    time_column: Any = None,
    column: Any = None,
    id_column: Any = None,
    words: Any = None,
    missing: Any = None,
    encoding: str | None = None,
    welcome: bool = False,
    aside: Sequence[str] = (),
) -> Waves:
    """Read a table of waves for this graph's agents.

    `welcome` adds the people who have no tie. The columns in `aside` hold no ids, times or opinions.
    """
    known = dataclasses.replace(graph, notes=list(graph.notes))
    table, in_order = (
        (source, False) if isinstance(source, Table) else _as_table(known, source, column, encoding)
    )
    named = waves.split(",") if isinstance(waves, str) else list(waves or ())
    named, order = (named, []) if time_column is None else ([], [str(label).strip() for label in named])
    if named and len({table.choose(name) for name in named}) < max(len(named), 2):
        raise ValueError("--waves names two or more different columns of a wide table")
    said = {f"wave {k}": table.choose(name) for k, name in enumerate(named, 1)}
    said |= {} if time_column is None else {"time": table.choose(time_column)}
    used = {f"label {k}": table.choose(name) for k, name in enumerate(aside, 1)}
    said |= used
    id_column = "none" if in_order else _likely_ids(known, table, said) if id_column is None else id_column
    graph, table, roles, agents = match_rows(
        known, table, id_column, None if in_order else column, True, False, said
    )
    if len(graph.ids) > len(known.ids) and not welcome:
        strangers = sorted(set(graph.ids) - set(known.ids))
        raise ValueError(f"{table.name} has ids that are not in the network: {some(strangers)}")
    wide = [table.header[i] for role, i in roles.items() if role.startswith("wave")] if table.header else []
    if wide and not (named or _are_in_order(wide)):
        raise ValueError(
            f"{table.name}: {some(wide, 8)} may not all be waves; name the waves in order with --waves. "
            "If each answer has a row, name the times with --time-column"
        )
    if time_column is not None:
        table = _with_ordered_labels(table, roles["time"], agents, order, graph.notes)
    who, times, values = answers(graph, table, roles, agents, words, as_codes(missing), timed=True)
    moments, wave = np.unique(times, return_inverse=True)
    if len(moments) < 2:
        raise ValueError(
            f"{table.name} holds one wave ({describe(table, roles)}); name a column for each wave with "
            "--waves, or one of times with --time-column. If it has no ids, pass --id-column none"
        )
    if time_column is None and len(moments) > 2 * np.bincount(who).max():
        raise ValueError(
            f"{table.name} has {len(moments):,} different times ({describe(table, roles)}), and nobody "
            "answered at half of them; name the column that numbers the waves with --time-column"
        )
    if all(len(re.findall(r"\d+", name)) == 1 for name in wide) and len(series(wide)) == 1:
        spaced = np.diff([float(re.findall(r"\d+", name)[0]) for name in wide])
    else:
        spaced = np.diff(moments)
    if (again := pd.Series(wave * len(graph.ids) + who).duplicated().to_numpy()).any():
        row = again.argmax()
        raise table.error(
            row % len(agents), f"{graph.ids[who[row]]!r} has a second opinion in wave {wave[row] + 1}"
        )
    if np.abs(spaced).max() > _UNEVEN * np.abs(spaced).min():
        warnings.warn(
            f"the waves of {table.name} are unevenly spaced in time, but each counts as one step",
            stacklevel=3,
        )
    found = np.full((len(moments), len(graph.ids)), np.nan)
    found[wave, who] = values
    account = describe(table, roles | used)
    graph.notes.append(f"{len(found)} waves in {table.name} ({account}); gaps: {np.isnan(found).sum():,}")
    return Waves(graph=graph, values=found, table=table, agents=agents)


def _likely_ids(graph: Graph, table: Table, said: dict[str, int]) -> int | str | None:
    """The column that most likely holds the ids. Waves may lack some agents, so it need not cover all."""
    if not table.header:  # a row for each node, whose first cell repeats, is a row of answers
        is_bare = len(table.lines) == len(graph.ids) > len(set(table.texts(0)))
        return "none" if is_bare and "time" not in said else None
    fitting = [
        i + 1
        for i, name in enumerate(table.header)
        if i not in said.values()
        and is_identifier(name)
        and not is_row_number(name)
        and None not in graph.indices(list(set(table.texts(i))))
    ]
    return fitting[0] if len(fitting) == 1 and str(fitting[0]) not in table.header else None


def _are_in_order(titles: list[str]) -> bool:
    """Whether these names alone show them to be waves."""
    stages = [_STAGES.get(word(title), np.nan) for title in titles]
    return list(series(titles).values()) == [list(range(len(titles)))] or bool((np.diff(stages) > 0).all())


def _with_ordered_labels(
    table: Table, column: int, agents: np.ndarray, order: list[str], notes: list[str]
) -> Table:
    """Replace times that are words by their places in the user's order, or else in the likeliest one."""
    texts = table.texts(column)
    labels = list(dict.fromkeys(texts))
    if not order:
        with contextlib.suppress(ValueError):
            table.times(column)
            return table
        numbered = [[labels[i] for i in each] for each in series(labels).values() if len(each) == len(labels)]
        staged = sorted(labels, key=lambda label: _STAGES.get(word(label), 0))
        fullest = list(dict.fromkeys([*texts[agents == np.bincount(agents).argmax()], *labels]))
        numbers = [[int(digits) for digits in re.findall(r"\d+", label)] for label in labels]
        if numbered and max(map(len, numbers)) == 1 and not MONTH.match(labels[0]):
            order = numbered[0]
        elif not any(numbers) and _are_in_order(staged):
            order = staged
        elif not any(numbers) and fullest != sorted(fullest):  # rows sorted as text show no order in time
            order = fullest
        notes.append(f"the waves of {table.name} are taken in this order: {some(order, 12)}")
    if sorted(order) != sorted(labels):
        raise ValueError(
            f"{table.name} has the times {some(labels, 12)}; list each once, in order, with --waves"
        )
    return table.rewritten(column, lambda label: str(order.index(label)))


def _as_table(graph: Graph, source: Any, variable: Any, encoding: str | None) -> tuple[Table, bool]:
    """The source as a table, and whether it was an array, which has no ids."""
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
            and has_labels(source.index.to_series())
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
        name = str(source)
        source = arrays.get(variable, next(iter(arrays.values())))
    source = np.ma.filled(source.astype(float), np.nan) if isinstance(source, np.ma.MaskedArray) else source
    matrix = np.asarray(source)
    size = len(graph.ids)
    if matrix.ndim != 2 or size not in matrix.shape:
        raise ValueError(
            f"{name} has shape {matrix.shape}; give a row for each of the {size:,} nodes, "
            "and a column for each wave"
        )
    if matrix.shape == (size, size):
        warnings.warn(f"{name} is square, and its rows were taken for the nodes", stacklevel=4)
    frame = pd.DataFrame(matrix if len(matrix) == size else matrix.T)
    return frame_table(frame.set_axis([f"wave {k + 1}" for k in frame.columns], axis=1), name), True
