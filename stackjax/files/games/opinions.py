"""Opinions from a table, a node attribute, a mapping, an array or a seed."""

import dataclasses
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackjax.files.graphs.graph import Graph, match_ids
from stackjax.files.graphs.matrices import load_matlab, load_numpy
from stackjax.files.graphs.node_tables import match_rows, node_file, read_node_table
from stackjax.files.tables.accounts import describe
from stackjax.files.tables.names import word
from stackjax.files.tables.packing import MissingFileError
from stackjax.files.tables.signatures import binary_format
from stackjax.files.tables.table import GAPS, Table, as_id, is_like_a_code
from stackjax.files.tables.text import some
from stackjax.model.random_games import OPINIONS, key_from, random_opinions
from stackjax.numerics.inputs import one_of

REDUCTIONS = ("mean", "first", "last")
_FAR_OUT = 1.5  # times the size of any other answer, at which a 9 or a -99 looks like a code


class Opinions(NamedTuple):
    graph: Graph  # with any agents that only the opinions name
    values: np.ndarray  # one for each agent
    origin: str
    table: Table | None = None  # where they came from one, and each row's agent
    agents: np.ndarray | None = None
    is_drawn: bool = False


def read_opinions(
    graph: Graph,
    source: Any,
    column: str | int | None,
    id_column: str | int | None,
    reduce: str | None,
    words: Any,
    seed: int,
    encoding: str | None,
    missing: tuple[str, ...],
) -> Opinions:
    one_of("reduce", reduce or "mean", REDUCTIONS)
    if (
        isinstance(source, str)
        and source in ("random", *OPINIONS)
        and graph.attribute(source) is None
        and not Path(source).is_file()
    ):
        kind = "uniform" if source == "random" else source
        values = np.asarray(random_opinions(key_from(seed), len(graph.ids), kind))
        return Opinions(graph=graph, values=values, origin=f"random ({kind}, seed {seed})", is_drawn=True)

    graph = dataclasses.replace(graph, notes=list(graph.notes))
    table = _as_table(graph, source, column, encoding)
    if table.lines.dtype == object:  # from `_pairs`
        names, (codes,) = table.ids(0)
        graph, positions = match_ids(graph, names, table.name, "opinion")
        roles = {"opinion": 1}
        agents = positions[codes]
        origin = table.name
    else:
        graph, table, roles, agents = match_rows(graph, table, id_column, column)
        origin = f"{table.name} ({describe(table, roles)})"
    if "opinion" not in roles and reduce is None:
        commas = ", or decimal commas without quotes" if table.delimiter == "," else ""
        detail = f" ({', '.join(table.header)})" if table.header else commas
        mend = "say which holds the opinions with --column, or take them for waves with --reduce"
        raise table.error(0, f"there are {len(table.columns)} columns{detail}; {mend}")
    who, times, values = answers(graph, table, roles, agents, words, missing, reduce in ("first", "last"))
    seen = ~np.isnan(values)
    counts = np.bincount(who[~np.isnan(values)], minlength=len(graph.ids))
    if not counts.all():
        row = np.argmax(counts[agents] == 0)
        place = roles.get("opinion", roles.get("wave 1", 0))
        _numbers(table.part(slice(row, row + 1)), place, _word_map(words))  # names an empty cell or a mark
        raise table.error(
            row, f"{graph.ids[agents[row]]!r} has only a missing answer, and every node needs an opinion"
        )
    if not seen.all():
        graph.notes.append(f"missing answers in {table.name}, passed over: {np.sum(~seen):,}")
    if len(who) > len(graph.ids):
        origin += f", the {reduce or 'mean'} of each node's"
    who = who[seen]
    times = times[seen]
    values = values[seen]
    if reduce in ("first", "last"):
        order = np.argsort(times, kind="stable")[:: 1 if reduce == "first" else -1]
        return Opinions(
            graph=graph,
            values=values[order][np.unique(who[order], return_index=True)[1]],
            origin=origin,
            table=table,
            agents=agents,
        )
    return Opinions(
        graph=graph, values=np.bincount(who, values) / counts, origin=origin, table=table, agents=agents
    )


def answers(
    graph: Graph,
    table: Table,
    roles: dict[str, int],
    agents: np.ndarray,
    words: Any,
    missing: tuple[str, ...],
    timed: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each answer's agent, time and value, which is NaN for a gap; whether the table is long or wide."""
    columns = [column for role, column in roles.items() if role == "opinion" or role.startswith("wave")]
    known = _word_map(words)
    marks = set(GAPS) - known.keys()
    read = partial(_numbers, words=known)
    values = np.concatenate(
        [table.with_gaps(column, table.missing_values(column, missing, marks), read) for column in columns]
    )
    for code in {np.nanmin(values, initial=0), np.nanmax(values, initial=0)}:
        if is_like_a_code(code) and abs(code) > _FAR_OUT * np.abs(
            values[~np.isnan(values) & (values != code)]
        ).max(initial=0):
            graph.notes.append(
                f"{code:g} in {table.name} is read as an opinion; if it marks a missing answer, "
                f"pass --missing {code:g}"
            )
    times = (
        table.times(roles["time"])
        if timed and "time" in roles
        else np.repeat(np.arange(len(columns)), len(agents))
    )
    return np.tile(agents, len(columns)), times, values


def read_for_each(opinions: Opinions, name: str, wanted: np.ndarray) -> np.ndarray:
    """Another number for each of these agents, from a column beside the opinions or a node attribute."""
    graph = opinions.graph
    table = opinions.table
    agents = opinions.agents
    if table is None or agents is None or (table.find([word(name)]) is None and not name.isdecimal()):
        if (attribute := graph.attribute(name)) is None:
            raise ValueError(f"{name!r} is not a number, a column of the opinions' table or a node attribute")
        ids = [graph.ids[i] for i in wanted]
        return _pairs(
            f"the attribute {name!r}", ids, (attribute.get(agent, "") for agent in ids), name
        ).numbers(1)
    rows = np.isin(agents, wanted)
    values = table.part(rows).numbers(table.choose(name))
    counts = np.bincount(agents[rows])
    if counts.max() > 1:
        graph.notes.append(f"{name} is the mean of each node's rows")
    return np.bincount(agents[rows], values)[wanted] / counts[wanted]


def _pairs(name: str, ids: Any, values: Any, what: str = "opinion") -> Table:
    columns = [np.fromiter(items, object) for items in (ids, values)]
    return Table(
        name=name,
        header=["id", what],
        columns=columns,
        lines=np.array([f"for {as_id(agent)!r}" for agent in columns[0]], object),
    )


def _as_table(graph: Graph, source: Any, column: str | int | None, encoding: str | None) -> Table:
    name = "the opinions"
    if isinstance(source, str) and (attribute := graph.attribute(source)) is not None:
        return _pairs(f"the attribute {source!r}", attribute.keys(), attribute.values())
    if isinstance(source, Mapping | pd.Series):
        return _pairs(name, source.keys(), (value for _, value in source.items()))
    if isinstance(source, pd.DataFrame):
        return read_node_table(source, encoding, graph)
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source)).exists():
            raise MissingFileError(
                f"there is no file {source}, and no node attribute of that name (the network has "
                f"{some(list(graph.attributes), 10) or 'none'}); 'random' draws opinions"
            )
        if (kind := binary_format(*(file := node_file(path)))) not in ("npy", "mat"):
            return read_node_table(file, encoding, graph)
        arrays = (load_numpy if kind == "npy" else load_matlab)(*file)
        graph.notes.append(f"{path} has no ids, so it was read in the graph's order: {some(graph.ids)}")
        if len(arrays) != 1 and column not in arrays:
            raise ValueError(f"{path} holds {some(list(arrays))}; name the opinions with --column")
        name = str(path)
        source = arrays.get(str(column), next(iter(arrays.values())))
    if np.atleast_1d(np.squeeze(source)).shape != (len(graph.ids),):
        raise ValueError(
            f"{name} have shape {np.shape(source)}; give one for each of the {len(graph.ids):,} nodes, "
            "in order"
        )
    return _pairs(name, graph.ids, np.ravel(source).tolist())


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


def _numbers(table: Table, column: int, words: dict[str, float]) -> np.ndarray:
    if words:
        folded = {text.casefold(): number for text, number in words.items()}
        table = table.rewritten(column, lambda text: words.get(text, folded.get(text.casefold(), text)))
    return table.numbers(column, "; --words maps words to numbers, like l=-1,n=0,c=1")
