"""The names of a study's columns."""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # running a study needs no pandas, which is slow to import
    pass

BOOKKEEPING = ("game", "draw", "converged", "status", "iterations")
PARAMETER_COLUMNS = ("Q", "R", "epsilon", "target", "aims")  # every study has those that are scalars
# With rivals, each of these is followed by a leader's number, from 1.
AIM = "aim_of_leader_"
LEADER_COST = "cost_of_leader_"
CAMP_COST = "camp_cost_of_leader_"
CAMP_SHARE = "camp_share_of_leader_"


def newer_inputs(settings: Mapping[str, Any], columns: Iterable[str]) -> list[str]:
    """Columns of parameters whose names any other study may give to an outcome of the user's."""
    per_leader = [name for name in settings["sweeps"] if leader_of(name) is not None]
    aims = [name for name in columns if name.startswith(AIM) and settings["outcomes"] == "default"]
    return [*(["openness"] if settings.get("fixed_openness") else []), *per_leader, *aims]


def leader_of(parameter: str) -> int | None:
    """The index of the leader that a parameter like R_of_leader_1 names."""
    found = re.fullmatch(r"R_of_leader_(\d+)", parameter)
    if found and not int(found[1]):
        raise ValueError(f"there is no {parameter}: a study's columns count the leaders from 1")
    return int(found[1]) - 1 if found else None
