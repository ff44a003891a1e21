"""`load_game`: from a network, opinions and a choice of leaders to a game."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stackjax.files.cases import Case
from stackjax.files.graph import Graph
from stackjax.files.leaders import choose_leaders
from stackjax.files.listing import some
from stackjax.files.opinions import read_opinions
from stackjax.files.reading import read_graph
from stackjax.model.game import Game
from stackjax.model.network import Network


def load_game(
    graph: Any,
    opinions: Any,
    leaders: Any = "auto",
    *,
    column: str | int | None = None,
    reduce: str = "mean",
    words: str | Mapping[Any, float] | None = None,
    seed: int = 0,
    edges: str | None = None,
    encoding: str | None = None,
    **parameters: Any,
) -> Case:
    """Build a game from data as it is. The leaders stop listening to others.

    Args:
        graph: anything that `read_graph` takes, or its result.
        opinions: a table (a file or a frame), a node attribute's name, a mapping from ids, an array in
            the order of the graph's ids, or "random", "leaning" or "polarised".
        leaders: ids; "attribute=value"; "auto", the agent with the most listeners on each side of the
            target; or "sources", all who listen to nobody.
        column: the table's column of opinions, by name or counting from 1.
        reduce: "mean", "first" or "last", for a node with several opinions.
        words: numbers for opinions given as words, as a mapping or like "l=-1,n=0,c=1".
        seed: for random opinions.
        edges, encoding: as for `read_graph`.
        parameters: passed to `Game`.
    """
    if not isinstance(graph, Graph):
        graph = read_graph(graph, edges=edges, encoding=encoding)
    elif edges is not None:
        raise ValueError("this graph has been read already; pass edges to read_graph instead")
    graph, values, origin = read_opinions(graph, opinions, column, reduce, words, seed, encoding)
    leading = choose_leaders(graph, values, float(parameters.get("target", 0.0)), leaders)
    following = np.setdiff1d(np.arange(len(graph.ids)), leading)
    network = Network.from_matrix(graph.matrix[following][:, np.concatenate([following, leading])])
    game = Game(network, values[following], values[leading], **parameters)

    follower_ids, leader_ids = ([graph.ids[i] for i in group.tolist()] for group in (following, leading))
    cast = f"opinions from {values.min():.4g} to {values.max():.4g}: {origin}; leaders: {some(leader_ids)}"
    lines = [graph.describe(), cast, *(f"note: {note}" for note in graph.notes)]
    return Case(game, follower_ids, leader_ids, "\n".join(lines), graph)
