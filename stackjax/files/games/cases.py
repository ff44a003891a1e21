"""A game together with the user's names for its agents."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from stackjax._caller import naming_arguments
from stackjax.migrations.pickles import public
from stackjax.model.game import Game
from stackjax.numerics.inputs import as_real

if TYPE_CHECKING:
    import pandas as pd

    from stackjax.files.graphs.graph import Graph


_MOST_LINES = 8  # of a description, in a printout


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A game that was read from data, with your own ids for its agents.

    `load_game` makes one. Its example defines the `case` of the other examples.

    Attributes:
        game: the game, ready to solve.
        follower_ids: the followers' ids, in the order of the game's arrays.
        leader_ids: the leaders' ids, likewise.
        description: how the input was understood, in words.
        graph: the network as it was read, before any agent was made a leader.

    Examples:
        >>> case.follower_ids, case.leader_ids
        (['a', 'b', 'c'], ['L', 'R'])
    """

    game: Game
    follower_ids: list[str]
    leader_ids: list[str]
    description: str  # what was understood, for a person to read
    graph: "Graph | None" = None
    _column: Callable[[str], np.ndarray] | None = dataclasses.field(default=None, repr=False)

    @property
    def ids(self) -> list[str]:
        """All the agents' ids, with the followers first."""
        return self.follower_ids + self.leader_ids

    def follower_values(self, name: str) -> np.ndarray:
        """Read a number for each follower, from a column of the opinions' table or from a node attribute.

        Args:
            name: the name of the column or attribute.

        Returns:
            The numbers, (N,), in the order of `follower_ids`.

        Examples:
            >>> case.follower_values("opinion")
            array([ 0.8,  0.5, -0.2])
        """
        if self._column is None:
            raise ValueError(f"this game was not read from data, so it has no column {name!r}")
        return self._column(name)

    def align(self, values: Any) -> np.ndarray:
        """Put values that are labelled by id into the order of the game's arrays.

        Args:
            values: a pandas Series or a mapping, with a number for every follower. Leaders' are left out.

        Returns:
            (N,), in the order of `follower_ids`.

        Examples:
            >>> case.align({"c": 3.0, "a": 1.0, "b": 2.0})
            array([1., 2., 3.])
        """
        from stackjax.files.tables.table import as_id
        from stackjax.files.tables.text import some

        if not hasattr(values, "items") or getattr(values, "ndim", 1) != 1:
            raise ValueError(
                f"align takes a pandas Series or a mapping from ids, got {type(values).__name__}"
            )
        graph = self._network()
        names = [as_id(name) for name, _ in values.items()]
        ids = [None if i is None else graph.ids[i] for i in graph.indices(names)]
        if twice := [name for name, count in Counter(ids).items() if name is not None and count > 1]:
            raise ValueError(f"there are several values for {some(twice)}")
        given = {name: value for name, (_, value) in zip(ids, values.items(), strict=True)}
        strangers = [name for name, found in zip(names, ids, strict=True) if found is None]
        if missing := [name for name in self.follower_ids if name not in given]:
            others = f"; {some(strangers)} match no agent" if strangers else ""
            raise ValueError(
                f"there is no value for {len(missing):,} of the followers: {some(missing, 20)}{others}"
            )
        if strangers:
            warnings.warn(f"left out, as they match no agent: {some(strangers)}", stacklevel=2)
        return np.asarray(as_real("values", [given[name] for name in self.follower_ids]), float)

    @naming_arguments()
    def observed(self, source: Any, *, leaders: bool = False, **reading: Any) -> np.ndarray:
        """Read several waves of opinion, for `fit`.

        Args:
            source: a file or a data frame. It may be long, with rows of id, time and opinion, or wide, with a
                column for each wave. A matrix without ids has a row for each node, in the order of the
                graph's ids.
            leaders: whether to add the leaders' answers, as last columns.
            reading: `waves` names the columns of a wide table, in order. `time_column` names the times of a
                long one. `column`, `id_column`, `words`, `missing` and `encoding` are as for `load_game`.

        Returns:
            The answers, (waves, N), in the order of `follower_ids`, with NaN where one is missing.

        Examples:
            >>> case.observed(pd.DataFrame({"id": ["b", "a"], "wave1": [0.5, 0.8], "wave2": [0.4, None]}))
            array([[0.8, 0.5, nan],
                   [nan, 0.4, nan]])
        """
        from stackjax.files.games.waves import read_waves

        known = self._network()
        graph, waves, *_ = read_waves(known, source, **reading)
        known.notes[:] = graph.notes
        place = {name: i for i, name in enumerate(known.ids)}
        everyone = waves[:, [place[name] for name in self.ids]]
        voiced = everyone[:, len(self.follower_ids) :]
        if not leaders and (np.fmax.reduce(voiced) > np.fmin.reduce(voiced)).any():
            message = (
                "a leader's opinion changes between waves, and is left out; leaders=True keeps it, for fit"
            )
            warnings.warn(message, stacklevel=2)
        return everyone if leaders else everyone[:, : len(self.follower_ids)]

    def to_frame(self, result: Any) -> "pd.DataFrame":
        """Turn a result into a tidy data frame, with the agents' ids in its first column.

        Args:
            result: a run, a steady state, social power, a sensitivity or an intervention of this game. A
                result of another game gets a warning, except social power, where that cannot be detected.

        Returns:
            A data frame with a row for each agent. A run has a row for each agent and step, and a change of
            weights has one for each tie.

        Examples:
            >>> list(case.to_frame(sj.solve(case.game)).columns)
            ['id', 'role', 'step', 'opinion', 'openness', 'move']
        """
        from stackjax.files.games.frames import mismatch, tidy

        frame = tidy(result, self.follower_ids, self.leader_ids)
        if differing := mismatch(result, self.game):
            warnings.warn(
                f"this result's {differing} are not this case's. If it is another case's, with other leaders "
                "or another order of agents, its rows are under the wrong ids; use that case's to_frame",
                stacklevel=2,
            )
        return frame

    def _network(self) -> "Graph":
        """The graph that was read, or else one of these ids with no ties."""
        import scipy.sparse

        from stackjax.files.graphs.graph import Graph

        return self.graph or Graph(
            ids=self.ids,
            matrix=scipy.sparse.csr_array((len(self.ids),) * 2),
            directed=False,
            weighted=False,
            repeats=0,
            attributes={},
            notes=[],
        )

    def __repr__(self) -> str:
        sizes = repr(self.game).partition("\n")[0].removeprefix("Game: ")
        lines = self.description.split("\n")
        more = (
            [f"and {len(lines) - _MOST_LINES} more notes in description"] if len(lines) > _MOST_LINES else []
        )
        return "\n  ".join([f"Case: {sizes}", *lines[:_MOST_LINES], *more])
