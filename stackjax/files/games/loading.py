"""`load_game`: from a network, opinions and a choice of leaders to a game."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from stackjax._caller import naming_arguments
from stackjax.files.games.cases import Case
from stackjax.files.games.leaders import choose_leaders
from stackjax.files.games.opinions import read_for_each, read_opinions
from stackjax.files.graphs.graph import Graph
from stackjax.files.graphs.reading import read_graph
from stackjax.files.tables.table import as_codes
from stackjax.files.tables.text import some
from stackjax.model.game import Game
from stackjax.model.network import Network
from stackjax.model.notes import excluding_bounds

_READING = ("format", "columns", "header", "weight", "signed", "snapshots", "variable", "nodes")


@naming_arguments()
def load_game(
    graph: Any,
    opinions: Any,
    leaders: Any = "auto",
    *,
    column: str | int | None = None,
    reduce: str | None = None,
    words: str | Mapping[Any, float] | None = None,
    seed: int = 0,
    edges: str | None = None,
    encoding: str | None = None,
    id_column: str | int | None = None,
    missing: Any = None,
    **parameters: Any,
) -> Case:
    """Build a game from a network and its agents' opinions, as files, data frames or a networkx graph.

    Print the result's `description` to check how the input was understood.

    Args:
        graph: anything that `read_graph` takes, or its result.
        opinions: a table, as a file or a data frame; the name of a node attribute; a mapping from ids; or an
            array in the order of the graph's ids. "random", "leaning" or "polarised" draws them.
        leaders: their ids, or "attribute=value". "auto" takes the agent with the most listeners on each side
            of the target. "sources" takes all who listen to nobody, and "none" takes nobody. An agent who is
            made a leader stops listening to others.
        column: the table's column of opinions, by its name or counting from 1.
        reduce: "mean", "first" or "last", for a node with several rows or waves. Several rows are averaged by
            default.
        words: numbers for opinions that are given as words, as a mapping or as text like "l=-1,n=0,c=1".
        seed: the random seed for drawn opinions.
        id_column: the table's column of ids, or "none" if its rows are in the order of the graph's ids.
        missing: one or more codes that mark a missing answer, among the opinions and in the network.
        edges, encoding, format, columns, header, weight, signed, snapshots, variable, nodes: as for
            `read_graph`.
        parameters: passed to `Game`. `epsilon` and `openness` may each name a column of the table or a node
            attribute.

    Returns:
        A `Case`, which holds the game, its agents' ids and the description.

    Examples:
        >>> pairs = ["ab", "aL", "ba", "bc", "cb", "cL", "cR"]
        >>> edges = pd.DataFrame(map(list, pairs), columns=["source", "target"])
        >>> opinions = {"a": 0.8, "b": 0.5, "c": -0.2, "L": -1, "R": 1}
        >>> case = sj.load_game(edges, opinions, ["L", "R"], edges="listens", horizon=4)
        >>> case.follower_ids
        ['a', 'b', 'c']
    """
    reading = {name: parameters.pop(name) for name in _READING if name in parameters}
    if not isinstance(graph, Graph):
        graph = read_graph(graph, edges=edges, encoding=encoding, missing=missing, **reading)
    elif late := sorted(reading.keys() - {"signed"}) + (["edges"] if edges is not None else []):
        raise ValueError(f"this graph has been read already; pass {late[0]} to read_graph instead")
    found = read_opinions(
        graph, opinions, column, id_column, reduce, words, seed, encoding, as_codes(missing)
    )
    graph, values, origin = found[:3]
    if found.is_drawn and parameters.get("target") is None:  # by chance, all may lie on one side of 0
        parameters["target"] = 0.0
    leading = choose_leaders(graph, values, float(parameters.get("target") or 0.0), leaders)
    following = np.setdiff1d(np.arange(len(graph.ids)), leading)
    for_followers = partial(read_for_each, found, wanted=following)
    for parameter in ("epsilon", "openness"):
        name = parameters.get(parameter)
        if isinstance(name, str) and (parameter, name) != ("openness", "degree"):
            parameters[parameter] = for_followers(name)
            origin = f"{origin}; {parameter}: {name!r}"

    def block(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        return matrix[following][:, np.concatenate([following, leading])]

    signed = reading.get(
        "signed", any((matrix.data < 0).any() for matrix in (graph.matrix, *graph.snapshots))
    )
    network = Network.from_matrix(list(map(block, graph.snapshots)) or block(graph.matrix), signed=signed)
    game = Game(network, values[following], values[leading], **parameters)

    follower_ids, leader_ids = ([graph.ids[i] for i in group.tolist()] for group in (following, leading))
    named = some(leader_ids) or "none"
    cast = f"opinions from {values.min():.4g} to {values.max():.4g}: {origin}; leaders: {named}"
    notes = [*graph.notes, excluding_bounds(game, leader_ids)]
    lines = [graph.describe(), cast, *(f"note: {note}" for note in notes if note)]
    return Case(
        game=game,
        follower_ids=follower_ids,
        leader_ids=leader_ids,
        description="\n".join(lines),
        graph=graph,
        _column=for_followers,
    )
