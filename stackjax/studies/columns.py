"""The names and roles of a study's columns."""

import re
from collections.abc import Collection

BOOKKEEPING = ("game", "draw", "converged", "status", "iterations")
PARAMETER_COLUMNS = ("Q", "R", "epsilon", "target", "aims")  # every study has those that are scalars
# Only games that have these get their columns, so in any other study an outcome may take the name.
OPTIONAL_PARAMETERS = ("openness", "polarization_weight", "disagreement_weight")
# With rivals, each of these has a column for each leader.
AIM = "aims"
LEADER_COST = "leader_costs"
CAMP_COST = "camp_cost"
CAMP_SHARE = "camp_share"

Roles = dict[str, str]  # of each column, in order: "bookkeeping", "input" or "outcome"


def of_leader(stem: str, leader: int) -> str:
    return f"{stem}[{leader}]"


def leader_in(name: str, *stems: str) -> int | None:
    """The leader's index in a name like camp_cost[0], if that has one of these stems."""
    found = re.fullmatch(r"(\w+)\[(0|[1-9]\d*)\]", name)
    return int(found[2]) if found and found[1] in stems else None


def leader_of(parameter: str) -> int | None:
    """The index of the leader that a parameter like R[0] names."""
    return leader_in(parameter, "R")


def roles_of(names: Collection[str], inputs: Collection[str]) -> Roles:
    """Bookkeeping comes first, then inputs, then outcomes, and last their derivatives."""
    roles = dict.fromkeys(BOOKKEEPING, "bookkeeping")
    roles |= {name: "input" for name in inputs if name in names and name not in roles}
    outcomes = sorted(set(names) - roles.keys(), key=lambda name: (name.startswith("d_"), name))
    return roles | dict.fromkeys(outcomes, "outcome")
