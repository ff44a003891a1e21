"""A game together with the user's names for its agents."""

import dataclasses
from typing import TYPE_CHECKING

from stackjax.model.game import Game

if TYPE_CHECKING:
    from stackjax.files.graph import Graph


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A game, and the user's ids for its agents in the order of its arrays."""

    game: Game
    follower_ids: list[str]
    leader_ids: list[str]
    description: str  # what was understood, for a person to read
    graph: "Graph | None" = None
