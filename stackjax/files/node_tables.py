"""Tables with a row for each agent, or for each of its opinions."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from stackjax.files.dialect import is_number, word
from stackjax.files.tables import Table, frame_table, read_table
from stackjax.files.text import decode, read_bytes

ID_NAMES = ["id", "node", "nodeid", "agent", "agentid", "user", "userid", "vertex", "name", "label"]
OPINION_NAMES = [
    "opinion",
    "opinions",
    "x0",
    "initialopinion",
    "value",
    "stance",
    "leaning",
    "belief",
    "attitude",
    "score",
]
TIME_NAMES = ["time", "timestamp", "date", "datetime", "step", "t"]


def read_node_table(
    source: Any, encoding: str | None, notes: list[str], ids: Collection[str], data: bytes | None = None
) -> Table:
    if isinstance(source, pd.DataFrame):
        has_ids = any(word(str(name)) in ID_NAMES[:-2] for name in source.columns)
        counts_rows = pd.api.types.is_integer_dtype(source.index) and source.index.name is None
        if not has_ids and (source.shape[1] == 1 or not counts_rows):
            source = source.rename_axis("id").reset_index()
        return frame_table(source)
    known = set(ids)

    def is_header(cells: list[str]) -> bool:
        if len(cells) < 2 or not any(cells[1:]) or cells[0] in known:
            return False
        if cells == ["", "0"]:  # what pandas calls an unnamed series
            return True
        named = any(word(cell) in ID_NAMES + OPINION_NAMES for cell in cells)
        return named and (word(cells[0]) in ID_NAMES or not any(map(is_number, cells)))

    path = Path(source)
    text = decode(path, read_bytes(path) if data is None else data, encoding, notes)
    return read_table(path, text, is_header, notes, known)


def id_column(table: Table, taken: int | None = None) -> int:
    """The column that the header names as the ids, or else the first one that is free."""
    if (named := table.find(ID_NAMES)) is not None:
        return named
    others = (taken, table.find(OPINION_NAMES), table.find(TIME_NAMES))
    free = [column for column in range(len(table.columns)) if column not in others]
    if not free:
        raise ValueError(f"{table.name} has no column of ids; add one called id")
    return free[0]
