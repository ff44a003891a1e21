"""Opinions from a table, a node attribute, a mapping, an array or a seed."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stackjax.files.dialect import word
from stackjax.files.graph import Graph, match_ids
from stackjax.files.listing import some
from stackjax.files.matrices import load_numpy
from stackjax.files.node_tables import ID_NAMES, OPINION_NAMES, TIME_NAMES, id_column, read_node_table
from stackjax.files.sources import NUMPY_MARKS
from stackjax.files.tables import Table, as_id
from stackjax.files.text import MissingFileError, read_bytes
from stackjax.model.arrays import one_of
from stackjax.model.families import OPINIONS, key_from, random_opinions

REDUCTIONS = ("mean", "first", "last")


def read_opinions(
    graph: Graph,
    source: Any,
    column: str | int | None,
    reduce: str,
    words: Any,
    seed: int,
    encoding: str | None,
) -> tuple[Graph, np.ndarray, str]:
    """The graph with any agents that only the opinions name, an opinion for each agent, and their origin."""
    one_of("reduce", reduce, REDUCTIONS)
    if (
        isinstance(source, str)
        and source in ("random", *OPINIONS)
        and graph.attribute(source) is None
        and not Path(source).is_file()
    ):
        kind = "uniform" if source == "random" else source
        return (
            graph,
            np.asarray(random_opinions(key_from(seed), len(graph.ids), kind)),
            f"random ({kind}, seed {seed})",
        )

    graph = dataclasses.replace(graph, notes=list(graph.notes))
    table = _as_table(graph, source, column, encoding)
    key, value = (0, 1) if table.header == ["id", "opinion"] else _columns(table, column)
    names, (codes,) = table.ids(key)
    values = _values(table, value, _word_map(words))
    graph, positions = match_ids(graph, names, table.name, "opinion")
    agents = positions[codes]
    origin = table.name if table.header == ["id", "opinion"] else f"{table.name}, {table.title(value)}"
    if len(agents) > len(graph.ids):
        origin += f" (the {reduce} of each node's)"
    if reduce == "mean":
        return graph, np.bincount(agents, values) / np.bincount(agents), origin
    order = _chronology(table, key, value)[:: 1 if reduce == "first" else -1]
    return graph, values[order][np.unique(agents[order], return_index=True)[1]], origin


def _pairs(name: str, ids: Any, values: Any) -> Table:
    columns = [np.fromiter(items, object) for items in (ids, values)]
    return Table(
        name, ["id", "opinion"], columns, np.array([f"for {as_id(agent)!r}" for agent in columns[0]], object)
    )


def _as_table(graph: Graph, source: Any, column: str | int | None, encoding: str | None) -> Table:
    name = "the opinions"
    if isinstance(source, str) and (attribute := graph.attribute(source)) is not None:
        return _pairs(f"the attribute {source!r}", attribute.keys(), attribute.values())
    if isinstance(source, Mapping | pd.Series):
        return _pairs(name, source.keys(), (value for _, value in source.items()))
    if isinstance(source, pd.DataFrame):
        return read_node_table(source, encoding, graph.notes, graph.ids)
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source)).exists():
            raise MissingFileError(
                f"there is no file {source}, and no node attribute of that name (the network has "
                f"{some(list(graph.attributes), 10) or 'none'}); 'random' draws opinions"
            )
        if not (data := read_bytes(path)).startswith(NUMPY_MARKS):
            return read_node_table(path, encoding, graph.notes, graph.ids, data)
        arrays = load_numpy(path, data)
        if len(arrays) != 1 and column not in arrays:
            raise ValueError(f"{path} holds {some(list(arrays))}; name the opinions with --column")
        name, source = str(path), arrays.get(str(column), next(iter(arrays.values())))
    if np.squeeze(source).shape != (len(graph.ids),):
        raise ValueError(
            f"{name} have shape {np.shape(source)}; give one for each of the {len(graph.ids):,} nodes, "
            "in order"
        )
    return _pairs(name, graph.ids, np.ravel(source).tolist())


def _columns(table: Table, column: str | int | None) -> tuple[int, int]:
    """The columns of the ids and of the opinions."""
    value = table.find(OPINION_NAMES) if column is None else table.choose(column)
    key = id_column(table, value)
    if value is None:
        rest = [
            i
            for i in range(len(table.columns))
            if i != key and not (table.header and word(table.header[i]) in ("", *ID_NAMES, *TIME_NAMES))
        ]
        if not table.header and len(rest) == 2 and len(set(table.columns[key])) < len(table.lines):
            rest = rest[1:]  # node, time, opinion
        if len(rest) != 1:
            names = (
                f" ({', '.join(table.header)})"
                if table.header
                else ", or decimal commas without quotes" * (table.delimiter == ",")
            )
            raise table.error(
                0,
                f"there are {len(table.columns)} columns{names}; say which holds the opinions with --column",
            )
        value = rest[0]
    if value == key:
        raise ValueError(f"{table.name}: {table.title(key)} holds the ids; choose another with --column")
    return key, value


def _word_map(words: Any) -> dict[str, float]:
    try:
        pairs = (
            [item.rsplit("=", 1) for item in words.split(",")]
            if isinstance(words, str)
            else (words or {}).items()
        )
        return {as_id(text).strip(): float(str(number).replace("−", "-")) for text, number in pairs}
    except (AttributeError, ValueError):
        raise ValueError(f"words must map text to numbers, like 'l=-1,n=0,c=1'; got {words!r}") from None


def _values(table: Table, column: int, words: dict[str, float]) -> np.ndarray:
    if words:
        folded = {text.casefold(): number for text, number in words.items()}
        codes, texts = pd.factorize(table.texts(column))
        meanings = [words.get(text, folded.get(text.casefold(), text)) for text in texts]
        cells = np.array(meanings, object)[codes]
        table = dataclasses.replace(
            table, columns=[cells if i == column else c for i, c in enumerate(table.columns)]
        )
    return table.numbers(column, "; --words maps words to numbers, like l=-1,n=0,c=1")


def _chronology(table: Table, key: int, value: int) -> np.ndarray:
    """The rows in order of their time column, or of the file if there is none."""
    time = 1 if not table.header and (key, value, len(table.columns)) == (0, 2, 3) else table.find(TIME_NAMES)
    if time is None or time == value:
        return np.arange(len(table.lines))
    try:
        times = table.numbers(time)
    except ValueError:
        dates = pd.to_datetime(table.texts(time), format="ISO8601", errors="coerce", utc=True)
        if dates.isna().any():
            row = dates.isna().argmax()
            raise table.error(
                row,
                f"cannot order by the time {table.texts(time)[row]!r}; use numbers or dates like 2024-01-31",
            ) from None
        times = dates.asi8
    return np.argsort(times, kind="stable")
