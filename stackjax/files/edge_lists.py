"""Edge lists: SNAP, KONECT, CSV, TSV, Gephi's tables, networkx's own, and pandas frames."""

import re
from pathlib import Path

import numpy as np

from stackjax.files.dialect import word
from stackjax.files.listing import Listing
from stackjax.files.tables import Table, read_table


def _names(stems: str, others: str) -> list[str]:
    return [stem + end for stem in stems.split() for end in ("", "id", "node", "nodeid")] + others.split()


_TAILS = _names("source from src listener follower", "node1 id1 user1 vertex1 nodea sender ego tail")
_HEADS = _names(
    "target to dst dest destination speaker followee", "node2 id2 user2 vertex2 nodeb receiver alter head"
)
WEIGHT_NAMES = ["weight", "weights", "edgeweight", "value", "strength", "count", "w", "wt"]
_KONECT = re.compile(r"%\s*(sym|asym|bip)\b[ \t]*(\w*)")
_DICT_OF_DATA = re.compile(r"\S \{('.*)?\}$", re.MULTILINE)  # how networkx ends each row
_TIMESTAMPS = (1e8, 1e14)


def _is_header(cells: list[str]) -> bool:
    words = set(map(word, cells))
    return bool(words.intersection(_TAILS) and words.intersection(_HEADS))


def read_edge_list(path: Path, text: str, weight: str | int | None, notes: list[str]) -> Listing:
    if _DICT_OF_DATA.search(text[:10_000]):
        weighted = "'weight':" in text

        def weight_of(data: re.Match[str]) -> str:
            found = re.search(r"'weight': (?:np\.\w+\()?([^,)}]+)", data[0])
            return f" {found[1] if found else 1}" if weighted else ""

        text = re.sub(r" \{.*\}$", weight_of, text, flags=re.MULTILINE)
    return from_table(read_table(path, text, _is_header, notes), weight, notes)


def from_table(table: Table, weight: str | int | None, notes: list[str]) -> Listing:
    if len(table.columns) < 2:
        raise ValueError(f"{table.name} has one column; an edge list needs the two ends of each edge")
    konect = _KONECT.match(table.comments[0]) if table.comments else None
    if konect and konect[1] == "bip":
        raise ValueError(
            f"{table.name} is bipartite ('% bip'), so its two columns count different things; "
            "give a network of agents"
        )
    tail, head, kind = table.find(_TAILS), table.find(_HEADS), table.find(["type", "directed"])
    named = table.find(WEIGHT_NAMES) if weight is None else None if weight == "none" else table.choose(weight)
    rest = [i for i in range(len(table.columns)) if i not in (named, kind)]
    if tail is None or head is None:
        if table.header and len(rest) > 2:  # pandas writes an unnamed index first, and Gephi an edge id
            rest = [i for i in rest if word(table.header[i]) not in ("", "id")]
        if len(rest) < 2 or (len(rest) > 2 + (named is None) and not konect and weight is None):
            raise ValueError(
                f"{table.name} has {len(table.columns)} columns and no header that says which is which; "
                "add one (source, target, weight), or, if the first two are the ends, "
                "pass --weight COLUMN or --weight none"
            )
        tail, head = rest[:2]
        if named is None and weight is None and len(rest) > 2 and not (konect and konect[2] == "unweighted"):
            named = _unnamed_weight(table, rest[2], bool(konect), notes)
    if ignored := [table.title(i) for i in rest if i not in (tail, head, named)]:
        notes.append(f"not used: {', '.join(ignored)} (--weight names a column of weights)")

    ids, (tails, heads) = table.ids(tail, head)
    weights = None if named is None else table.numbers(named, "; --weight none ignores this column")
    if weights is not None and (weights < 0).any():
        raise table.error(
            np.argmax(weights < 0), f"the weight is {weights[weights < 0][0]:g}; weights must not be negative"
        )
    if (
        not table.header
        and table.delimiter
        and len(tails) > 10
        and not ids[tails[0]].isdigit()
        and not np.isin([tails[1:], heads[1:]], [tails[0], heads[0]]).any()
    ):
        notes.append(
            f"line {table.lines[0]} was read as an edge; if it is a header, "
            "call its columns source and target"
        )
    directed = konect[1] == "asym" if konect else _stated_direction(table, kind)
    return Listing(ids, tails, heads, weights, directed, ordered=False)


def _unnamed_weight(table: Table, column: int, konect: bool, notes: list[str]) -> int:
    values = table.numbers(column, "; --weight none ignores this column")
    if not konect:
        if _TIMESTAMPS[0] < values.min() <= values.max() < _TIMESTAMPS[1]:
            raise table.error(
                0,
                f"{table.title(column)} could hold weights or times; "
                f"pass --weight {column + 1} or --weight none",
            )
        notes.append(f"{table.title(column)} was read as weights")
    return column


def _stated_direction(table: Table, column: int | None) -> bool | np.ndarray | None:
    if column is not None and table.header:
        yes, no = (("directed",), ("undirected", "mutual"))
        if word(table.header[column]) == "directed":
            yes, no = (*yes, "true", "1", "yes"), (*no, "false", "0", "no")  # type: ignore[assignment]
        kinds = np.array([text.casefold() for text in table.texts(column)], object)
        directed, undirected = np.isin(kinds, yes), np.isin(kinds, no)
        if (directed | undirected).all():
            return directed if directed.any() and undirected.any() else bool(directed.any())
        if (directed | undirected).any():
            raise table.error(
                np.argmin(directed | undirected),
                f"{table.title(column)} must say Directed or Undirected, as other rows do",
            )
    for comment in table.comments:
        said = re.match(r"\W*(un)?directed\b(\W*(false|no|0)\b)?", comment, re.IGNORECASE) or re.search(
            r"(?<!not )(?<!not a )\b(un)?directed( ?)(?:\w+ )?(?:graph|network|edge ?list)()",
            comment,
            re.IGNORECASE,
        )
        if said:
            return bool(said[1]) == bool(said[3])
    return None
