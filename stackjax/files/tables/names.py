"""What columns are called, by people and by the tools that write them."""

import re
from collections.abc import Sequence


def word(name: str) -> str:
    """A column name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", name).casefold()


def _ends(stems: str, others: str) -> list[str]:
    return [stem + end for stem in stems.split() for end in ("", "id", "node", "nodeid")] + others.split()


# Each list is in order of preference.
SOURCES = _ends(
    "source from src listener follower", "node1 id1 user1 vertex1 nodea sender ego tail endnodes1"
)
TARGETS = _ends(
    "target to dst dest destination speaker followee",
    "node2 id2 user2 vertex2 nodeb receiver alter head endnodes2",
)
WEIGHTS = ["weight", "weights", "edgeweight", "value", "strength", "count", "w", "wt"]
SIGNS = ["sign", "signs", "edgesign", "polarity", "valence"]
DIRECTIONS = ["type", "directed"]
IDS = ["id", "node", "nodeid", "agent", "agentid", "user", "userid", "vertex"]
LABELS = ["name", "label"]
OPINIONS = "opinion opinions x0 initialopinion value stance leaning belief attitude score".split()  # noqa: SIM905

_TIME = re.compile(
    r"\w*(time|timestamp|date|createdat)s?|(time|date)\w*|(year|month|week|day|hour|wave|period|round|step)s?"
    r"|t|ts|snapshot|epoch"
)
_OF_A_SPELL = r"(time|date|year|wave|valid|t)?(%s)(s|ed|ing)?(time|date|year|wave|at|on)?"
_START = re.compile(
    _OF_A_SPELL % "start|onset|begin|since" + "|from(time|date|year)|(time|date|year|valid)from"
)
_END = re.compile(
    _OF_A_SPELL % "end|terminus|stop|until|finish" + "|to(time|date|year)|(time|date|year|valid)to"
)
_NOT_TIMES = re.compile(r"\w*(candidate|update|mandate|times)")


def is_time(name: str) -> bool:
    timelike = _TIME.fullmatch(word(name)) or _START.fullmatch(word(name)) or is_end(name)
    return bool(timelike) and not _NOT_TIMES.fullmatch(word(name))


def is_end(name: str) -> bool:
    """Whether this name is for the end of a spell, which is the time during which a tie lasts."""
    return bool(_END.fullmatch(word(name)))


def series(header: Sequence[str]) -> dict[str, list[int]]:
    """The columns that differ only in a number, like wave1 and wave2: by what they share, in its order."""
    found: dict[str, list[tuple[list[int], int]]] = {}
    for column, name in enumerate(header):
        if numbers := re.findall(r"\d+", name):
            found.setdefault(word(re.sub(r"\d+(st|nd|rd|th)?", "", name)), []).append(
                (list(map(int, numbers)), column)
            )
    return {stem: [column for _, column in sorted(each)] for stem, each in found.items() if len(each) > 1}


def is_row_number(name: str) -> bool:
    """Whether pandas, R, readr or MATLAB would give this name to a column of row numbers."""
    return bool(
        re.fullmatch(r"|Unnamed: \d+(\.\d+)?|X(\.\d+)?|\.\.\.1|(?i:row[ ._]?(names?|id|number)?)", name)
    )


def is_identifier(name: str) -> bool:
    """Whether this name is for an id or a label, and not for a quantity."""
    known = ("id", "edgeid", "eid", "index", "key", "networkxkey", "label", "name", "layer")
    return is_row_number(name) or word(name) in known or bool(re.search(r"([\W_](?i:id)|[a-z]I[dD])$", name))


def heads_edges(cells: Sequence[str]) -> bool:
    words = set(map(word, cells))
    if len(cells) > 2 and list(series(cells).values()) == [
        list(range(len(cells)))
    ]:  # id1, id2, id3 are agents
        return False
    return bool(words.intersection(SOURCES) and words.intersection(TARGETS))


def are_a_pair(cells: Sequence[str]) -> bool:
    """Whether the names pair up, like u and v or person1 and person2. Ids can too, so it proves little."""
    pair = " ".join(map(word, cells[:2]))
    return pair in ("u v", "i j", "s t", "x y") or bool(re.fullmatch(r"(\D{3,})(1 \1[2]|a \1b|i \1j)", pair))


def is_default_header(cells: Sequence[str]) -> bool:
    """V1, V2 from R, Var1, Var2 from MATLAB, and anything over a column of row numbers."""
    if len(cells) > 1 and not cells[0] and all(cells[1:]):
        return True
    return len(cells) > 1 and any(
        all(cell == f"{stem}{i}" for i, cell in enumerate(cells, 1)) for stem in ("V", "X", "Var", "Column")
    )
