"""What each column of a table of agents is for, by the evidence of the header, the values and the graph."""

from collections.abc import Callable
from typing import Any

from stackjax.files.tables import names
from stackjax.files.tables.evidence import Evidence, evidence
from stackjax.files.tables.names import word
from stackjax.files.tables.roles import Roles
from stackjax.files.tables.table import Table


def node_roles(
    table: Table,
    size: int,
    covers: Callable[[int], bool],
    id_column: Any,
    column: Any = None,
    opinions: bool = True,
    said: Roles | None = None,
) -> Roles:
    """The ids, and the opinions with their times if asked. With no "id", the rows are in the graph's order.

    Several columns of opinions are "wave 1" and so on. The graph has `size` nodes, and `covers` tells
    whether a column names them all. `said` has the roles that the user gave: waves, "time", or any other.
    """
    seen = evidence(table)
    roles = Roles()
    said = said or Roles()
    if id_column not in (None, "none"):
        roles["id"] = table.choose(id_column)
    waves = [i for role, i in said.items() if role.startswith("wave")] or (
        _numbered_waves(table, covers, column, id_column is not None or table.find(names.IDS) is not None)
        if opinions and "time" not in said
        else []
    )
    value = None if waves else table.find(names.OPINIONS) if column is None else table.choose(column)
    if value is not None and value == roles.get("id"):
        raise ValueError(f"{table.name}: {table.title(value)} holds the ids; choose another with --column")
    if opinions and len(seen) == 1:
        return {"opinion": 0}
    taken = {
        value,
        *waves,
        *said.values(),
        *(
            i
            for each in names.series(table.header or ()).values()
            if value in each and not covers(each[0])
            for i in each
        ),
    }
    times = [
        i for i, other in enumerate(seen) if names.is_time(other.name) and i not in (*taken, *roles.values())
    ]
    times = [said["time"]] if "time" in said else times
    free = [i for i in range(len(seen)) if i not in taken and i not in times]
    needs_value = opinions and value is None and not waves
    if (
        id_column is None
        and (key := _ids_among(table, seen, free, covers, needs_value, size if opinions else 0)) is not None
    ):
        roles["id"] = key
    if not opinions:
        return roles
    if value is None and not waves:
        rest = [i for i in free if i != roles.get("id") and not _names_rows(table, seen, i)]
        repeats = "id" in roles and len(set(table.columns[roles["id"]])) < len(table.lines)
        if not table.header and len(rest) == 2 and repeats:
            times = [rest.pop(0)]  # node, time, opinion
        waves = [i for i in rest if seen[i].is_numeric] or rest
        if not waves:
            raise table.error(0, "no column is left for the opinions; name it with --column")
    elif not table.header and len(seen) == 3 and roles.get("id") == 0 and value == 2:
        times = [1]
    if len(waves) > 1:
        return roles | {f"wave {number}": each for number, each in enumerate(waves, 1)}
    return roles | {"opinion": waves[0] if value is None else value} | ({"time": times[0]} if times else {})


def _numbered_waves(table: Table, covers: Callable[[int], bool], column: Any, ids_known: bool) -> list[int]:
    """Columns like wave1, wave2 and so on. `column` may name what they share."""
    header = table.header or []
    found = {stem: each for stem, each in names.series(header).items() if ids_known or not covers(each[0])}
    if column is not None:
        return (
            []
            if word(str(column)) in map(word, header) or str(column).isdecimal()
            else found.get(word(column), [])
        )
    if table.find(names.OPINIONS) is not None or (all(header) and names.is_default_header(header)):
        return []
    if len(found) > 1:
        raise table.error(0, f"there are waves of {' and of '.join(found)}; say which with --column")
    return next(iter(found.values()), [])


def _names_rows(table: Table, seen: list[Evidence], column: int) -> bool:
    name = word(seen[column].name)
    return name in ("index", *names.IDS, *names.LABELS) or _numbers_rows(table, seen, column)


def _numbers_rows(table: Table, seen: list[Evidence], column: int) -> bool:
    if table.header:
        return names.is_row_number(seen[column].name) and column < len(seen) - 1
    return column == 0 and len(seen) > 2 and seen[0].counts_rows


def _ids_among(
    table: Table,
    seen: list[Evidence],
    free: list[int],
    covers: Callable[[int], bool],
    needs_value: bool,
    size: int,
) -> int | None:
    numbering = [i for i in free if _numbers_rows(table, seen, i)]
    others = [i for i in free if i not in numbering]
    if needs_value and len(quantities := [i for i in others if not _names_rows(table, seen, i)]) == 1:
        others.remove(quantities[0])  # it holds the opinions, even if they happen to look like ids
    named = table.find(names.IDS)
    if named is None and table.comments and table.comments[-1].startswith("# index,"):  # Netzschleuder's
        named = 0
    if named is not None and covers(named):
        return named
    fitting = [i for i in others[:20] if covers(i)]
    if len(fitting) > 1 and table.header:
        first = table.texts(fitting[0])
        alike = [i for i in fitting[1:] if seen[i].distinct & seen[fitting[0]].distinct]
        if rivals := [i for i in alike if (table.texts(i) != first).any()]:
            raise ValueError(
                f"{table.name}: both {table.title(fitting[0])} and {table.title(rivals[0])} hold "
                "the network's ids, in different orders; choose with --id-column"
            )
    if fitting:
        return fitting[0]
    if covering := [i for i in numbering if covers(i)]:
        return covering[0]
    unnamed = not table.header or names.is_default_header(table.header)
    if unnamed and len(table.lines) == size and not (free and seen[free[0]].tells_rows_apart):
        return None  # answers on a scale, a row for each node
    for fallback in (named, table.find(names.LABELS), *others[:1]):  # the error will list what is missing
        if fallback is not None:
            return fallback
    return next((i for i in numbering if not seen[i].counts_rows), None)
