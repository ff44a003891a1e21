"""A game together with the user's names for its agents."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from stackjax.model.game import Game

if TYPE_CHECKING:
    from stackjax.files.graphs.graph import Graph


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A game, and the user's ids for its agents in the order of its arrays."""

    game: Game
    follower_ids: list[str]
    leader_ids: list[str]
    description: str  # what was understood, for a person to read
    graph: "Graph | None" = None
    _column: Callable[[str], np.ndarray] | None = dataclasses.field(default=None, repr=False)

    @property
    def ids(self) -> list[str]:
        """The followers', and then the leaders'."""
        return self.follower_ids + self.leader_ids

    def follower_values(self, name: str) -> np.ndarray:
        """A number for each follower, from a column beside the opinions or from a node attribute."""
        if self._column is None:
            raise ValueError(f"this game was not read from data, so it has no column {name!r}")
        return self._column(name)
