"""Any network comes back from any format, and a damaged file never gives another in silence."""

import numpy as np
import pytest

from tests.files.test_graph_files import read  # noqa: F401
from tests.files.test_surveys import ties


def _rows(rows, gap=","):
    return [gap.join(map(str, row)) for row in rows]


def _written(W, ids):
    """For each shape: the lines before the rows, the rows, those after, what parts cells, and its flags."""
    n = len(W)
    arcs = [(a, b) for a, b in zip(*np.nonzero(W), strict=True)]
    named = [(ids[a], ids[b]) for a, b in arcs]
    most = max(2, W.sum(1).max())
    chosen = [[ids[b] for b in np.flatnonzero(row)] for row in W]
    labelled = [[name, *row] for name, row in zip(ids, W, strict=True)]
    numbered = [(a + 1, b + 1) for a, b in arcs]
    vertices = [f"*Vertices {n}", *(f'{i + 1} "{name}"' for i, name in enumerate(ids))]
    nodes = "".join(f'<node id="{name}"/>' for name in ids)
    edges = [f'<edge source="{a}" target="{b}"/>' for a, b in named]
    shapes = {
        f"nominations {mark}": (
            ["id," + ",".join(f"friend{k + 1}" for k in range(most))],
            _rows([name, *row, *[mark] * (most - len(row))] for name, row in zip(ids, chosen, strict=True)),
            [],
            ",",
        )
        for mark in ("", "NA", ".", "0", "-99")
    }
    return shapes | {
        "edges": (["# Directed graph", f"# Nodes: {n} Edges: {len(arcs)}"], _rows(named, "\t"), [], "\t"),
        "pairs": (
            ["ego,alter,tie"],
            _rows((ids[a], ids[b], W[a, b]) for a in range(n) for b in range(n) if a != b),
            [],
            ",",
        ),
        "matrix": (["," + ",".join(ids)], _rows(labelled), [], ","),
        "block": ([",".join(ids)], _rows(W), [], ","),
        "totals": (
            ["," + ",".join(ids) + ",Total"],
            _rows([*row, sum(row[1:])] for row in labelled),
            _rows([["Total", *W.sum(0), W.sum()]]),
            ",",
        ),
        "gdf": (
            ["nodedef>name VARCHAR", *ids, "edgedef>node1,node2,directed BOOLEAN"],
            _rows((*arc, "true") for arc in named),
            [],
            ",",
        ),
        "pajek": ([*vertices, f"*Arcs {len(arcs)}"], _rows(((*arc, 1) for arc in numbered), " "), [], " "),
        "pajek matrix": ([*vertices, "*Matrix"], _rows(W, " "), [], " "),
        "dl": ([f"dl n={n} labels embedded data:", " ".join(ids)], _rows(labelled, " "), [], " "),
        "dl list": (
            [f"dl n={n} format=edgelist1 labels: {','.join(ids)}", "data:"],
            _rows(((*arc, 1) for arc in numbered), " "),
            [],
            " ",
        ),
        "graphml": (
            [f'<graphml><graph edgedefault="directed" parse.edges="{len(arcs)}">{nodes}'],
            edges,
            ["</graph></graphml>"],
            " ",
        ),
        "gexf": (
            [f'<gexf><graph defaultedgetype="directed"><nodes>{nodes}</nodes><edges count="{len(arcs)}">'],
            edges,
            ["</edges></graph></gexf>"],
            " ",
        ),
    }


@pytest.mark.parametrize("seed", range(25))
def test_a_random_network_comes_back_and_damage_never_gives_another_in_silence(read, seed):  # noqa: F811
    rng = np.random.default_rng(seed)
    n = rng.integers(4, 8)
    W = np.maximum(
        (rng.random((n, n)) < 0.25) * (1 - np.eye(n, dtype=int)), np.roll(np.eye(n, dtype=int), 1, 1)
    )
    W[1, 0] = 0  # so that it is directed
    ids = [str(i + 1) for i in range(n)] if seed % 2 else list("abcdefg"[:n])
    expected = sorted(ids[a] + ids[b] for a, b in zip(*np.nonzero(W), strict=True))
    for shape, (head, rows, foot, gap) in _written(W, ids).items():
        whole = read("\n".join([*head, *rows, *foot]))
        assert ties(whole).split() == expected, shape
        for damaged in (rows[:-1], [f"{row}{gap}{rng.integers(20, 60)}" for row in rows]):
            try:
                graph = read("\n".join([*head, *damaged, *foot]))
            except ValueError:
                continue
            # A list that states no count cannot know of a lost row, but may then lack only that row's ties.
            shorter = (
                len(damaged) < len(rows)
                and shape in ("gdf", "dl list")
                and ties(graph).split() == expected[:-1]
            )
            noted = (
                len(damaged) < len(rows)
                and set(ties(graph).split()) < set(expected)
                and graph.notes != whole.notes
            )
            # A column more is a weight, or makes the first one R's row names. The notes say which.
            notes = " ".join(graph.notes)
            arcs = [tie.split(":")[0] for tie in ties(graph).split()]
            wider = (
                arcs == expected and "weight = column 3" in notes
            ) or "named but not a respondent" in notes
            assert ties(graph).split() == expected or shorter or noted or wider, (shape, damaged, notes)
