"""What each column of an edge list is for, by the evidence of the header and the values.

Where two readings are plausible and give different games, these functions refuse, and name the flag.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from stackjax.files.tables import names
from stackjax.files.tables.evidence import Evidence, evidence
from stackjax.files.tables.names import word
from stackjax.files.tables.table import Table

Roles = dict[str, int]  # role → column
EDGE_ROLES = ("source", "target", "weight", "sign", "time", "end", "direction")
_UNUSED = ("", "other", "skip", "row", "id")
KONECT = re.compile(r"%\s*(sym|asym|bip)\b[ \t]*(\w*)")


def edge_roles(table: Table, columns: Any, weight: str | int | None) -> Roles:
    if len(table.columns) < 2:
        raise ValueError(f"{table.name} has one column; an edge list needs the two ends of each edge")
    if columns is not None:
        roles = _given(table, columns)
        if weight is not None:
            roles.pop("weight", None)
        return roles if weight in (None, "none") else roles | {"weight": table.choose(weight)}
    seen = evidence(table)
    if konect := table.comments and KONECT.match(table.comments[0]):
        if konect[1] == "bip":
            raise ValueError(
                f"{table.name} is bipartite ('% bip'), so its two columns count different things; "
                "give a network of agents"
            )
        roles = dict(zip(("source", "target", "weight", "time"), range(len(seen)), strict=False))
        if konect[2] == "unweighted" or weight is not None:
            roles.pop("weight", None)
        return roles if weight in (None, "none") else roles | {"weight": table.choose(weight)}
    source = table.find(names.SOURCES)
    target = table.find(names.TARGETS)
    if source is not None and target is not None:
        return attribute_roles(table, {"source": source, "target": target}, weight)
    return _with_unnamed_ends(table, seen, weight)


def _given(table: Table, columns: Any) -> Roles:
    """The roles that --columns gives: as role=COLUMN pairs, a role for each column, or a list of columns."""
    items = [item.strip() for item in columns.split(",")] if isinstance(columns, str) else columns
    if not isinstance(items, Mapping):
        items = list(map(str, items))
        in_header = set(items) <= set(table.header or ())
        if all("=" in item for item in items):
            items = dict(item.split("=", 1) for item in items)
        elif all(word(item) in (*EDGE_ROLES, *_UNUSED) for item in items):
            used = [(i, item) for i, item in enumerate(items, 1) if word(item) not in _UNUSED]
            items = {word(item): item if in_header else i for i, item in used}
        elif len(items) <= 3:
            items = dict(zip(EDGE_ROLES, items, strict=False))
    if not isinstance(items, Mapping) or not {"source", "target"} <= items.keys() <= set(EDGE_ROLES):
        raise ValueError(
            f"--columns needs a source and a target, like source=u,target=v or time,source,target; "
            f"the roles are {', '.join(EDGE_ROLES)} and other; got {columns!r}"
        )
    roles = {role: table.choose(column) for role, column in items.items()}
    if len(set(roles.values())) < len(roles):
        raise ValueError(f"--columns gives one column of {table.name} two roles: {columns!r}")
    return roles


def _with_unnamed_ends(table: Table, seen: list[Evidence], weight: str | int | None) -> Roles:
    chosen = (
        table.find(names.WEIGHTS) if weight is None else None if weight == "none" else table.choose(weight)
    )
    free = [i for i in range(len(seen)) if i not in (chosen, table.find(names.DIRECTIONS))]

    def set_aside(test: Callable[[int], bool]) -> None:
        for i in [i for i in free if test(i)][: max(0, len(free) - 2)]:
            free.remove(i)

    # In s,t and start,end the first two columns are ends, whatever else such names mean.
    ends = ([word(column.name) for column in seen[:2]] == ["start", "end"]) or word(seen[1].name) == "t"
    set_aside(lambda i: i == 0 and names.is_row_number(seen[i].name) and word(seen[1].name) != "y")
    set_aside(lambda i: (names.is_time(seen[i].name) and not (ends and i < 2)) or seen[i].is_date)
    set_aside(lambda i: word(seen[i].name) in ("id", "index", *names.SIGNS))
    roles: Roles = {}
    if len(free) > 2 and (role := _leading_role(table, [seen[i] for i in free], weight is None)):
        roles[role] = free.pop(0)
    unexplained = [i for i in free[2:] if seen[i].is_numeric and not seen[i].like_times]
    if len(free) < 2 or (len(unexplained) > (chosen is None) and weight is None):
        raise ValueError(
            f"{table.name} has {len(seen)} columns and no header that says which is which; name them with "
            "--columns, like source,target,weight,other, or pass --format matrix or --format adjlist"
        )
    roles |= {"source": free[0], "target": free[1]}
    if not table.header and weight is None and len(free) == 3 and seen[free[2]].like_times:
        raise table.error(
            0,
            f"{table.title(free[2])} could hold weights or times; pass --weight {free[2] + 1}, "
            "or --columns source,target,time",
        )
    return attribute_roles(table, roles, weight)


def _leading_role(table: Table, columns: list[Evidence], seeks_weight: bool) -> str | None:
    """What the first of three unnamed columns is, if the other two are the ends."""
    first, second, third, *more = columns
    if names.are_a_pair([first.name, second.name]) or not (second.could_be_ids and third.could_be_ids):
        return None
    apart = first.overlap(second) == 0
    joined = second.overlap(third)
    weighted = more and seeks_weight and joined > 0.3 and len(first.cells) > 2
    if first.counts_rows and (weighted or not third.is_numeric):
        return "row number"
    if apart and joined and first.like_times and not third.like_times:
        return "time"
    if not third.is_numeric:
        rival = joined > first.overlap(second)
    elif first.counts_rows:  # as a source, each node would have exactly one edge, as in a ring or a tree
        loopless = all(a != b for a, b in zip(second.cells, third.cells, strict=True))
        rival = loopless and joined > 0.5 and 2 < len(second.distinct) < len(second.cells)
    else:
        rival = apart and joined > 0.3 and len(first.distinct) > 2 and len(third.distinct) > 1
    if rival or (not third.is_numeric and first.overlap(third) > first.overlap(second)):
        raise ValueError(
            f"{table.name}: its first row could be the edge {first.cells[0]!r} → {second.cells[0]!r}, "
            f"or one to {third.cells[0]!r}; give each column's role with --columns, "
            f"like source,target,{'weight' if third.is_numeric else 'other'} or other,source,target"
        )
    return None


def attribute_roles(table: Table, roles: Roles, weight: str | int | None) -> Roles:
    """Add the roles of what a table, or a graph's edges, hold beside the ends."""
    roles = dict(roles)
    seen = evidence(table)

    def free(test: Callable[[Evidence], bool]) -> list[int]:
        return [i for i, column in enumerate(seen) if i not in roles.values() and test(column)]

    def assign(role: str, columns: Sequence[int | None]) -> None:
        if role not in roles and columns and columns[0] is not None and columns[0] not in roles.values():
            roles[role] = columns[0]

    def is_quantity(column: Evidence) -> bool:
        other = names.is_identifier(column.name) or names.is_time(column.name)
        return not other and column.is_numeric and not column.like_times

    if weight != "none":
        assign("weight", [table.find(names.WEIGHTS) if weight is None else table.choose(weight)])
    if (kind := table.find(names.DIRECTIONS)) is not None and not seen[kind].is_sign:
        assign("direction", [kind])
    assign("time", free(lambda column: names.is_time(column.name) and not names.is_end(column.name)))
    assign("end" if "time" in roles else "time", free(lambda column: names.is_end(column.name)))
    assign(
        "time",
        free(lambda column: column.is_date or (column.like_times and not names.is_identifier(column.name))),
    )
    if weight == "none":
        return roles
    assign("sign", free(lambda column: column.is_sign and not names.is_identifier(column.name)))
    quantities = [] if "weight" in roles else free(is_quantity)
    if len(quantities) == 1:
        assign("weight", quantities)
    return roles
