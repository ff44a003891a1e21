"""What a table is and what each column is for: the faults that were met, and each way to overrule."""

import numpy as np
import pytest

import stackjax as sj
from tests import ROOT
from tests.files.test_graph_files import arcs, read  # noqa: F401
from tests.files.test_load_game import opinions_of

CASES = ROOT / "tests/samples" / "files"


@pytest.mark.parametrize(
    ("name", "nodes", "edges", "weighted"),
    [
        ("adjacency-list/g.adjlist", 4, 5, False),
        ("default-header-as-data/r.csv", 3, 3, False),
        ("default-header-as-data/p.csv", 3, 3, False),
        ("format-not-named/g.json", 2, 1, False),
        ("format-not-named/g.gexf.zip", 3, 1, False),
        ("format-not-named/g.dl", 3, 3, False),
        ("format-not-named/g.csv.xz", 2, 1, False),
        ("gdf-as-edges/g.gdf", 3, 2, False),
        ("gexf-dynamic-or-mixed/dyn.gexf", 3, 2, False),
        ("gexf-dynamic-or-mixed/mixed.gexf", 3, 3, False),
        ("gexf-old-namespace/g.gexf", 3, 2, False),
        ("graphml-strength/g.graphml", 3, 2, True),
        ("graphml-strength/g.csv", 3, 2, True),
        ("matrix-csv/ids.csv", 4, 4, False),
        ("matrix-csv/named.csv", 4, 4, False),
        ("matrix-csv/three.csv", 3, 6, True),
        ("tie-or-sign-ignored/dyads.csv", 3, 2, True),
        ("time-column/first.csv", 3, 3, False),
        ("time-column/last.csv", 3, 3, False),
    ],
)
def test_networks_that_were_misread(name, nodes, edges, weighted):
    graph = sj.read_graph(CASES / name)
    assert (len(graph.ids), graph.n_edges, graph.weighted, graph.self_loops) == (nodes, edges, weighted, 0)
    assert any(note.startswith("read as") for note in graph.notes)


@pytest.mark.parametrize(
    ("folder", "network", "opinions", "ids", "values"),
    [
        ("default-header-as-data", "e.csv", "o.csv", "0123", [-1, 0.2, 0.4, -0.5]),
        ("igraph-names", "g.graphml", "o.csv", ["n0", "n1", "n2"], [-1, 0.2, 1]),
        ("netzschleuder-nodes", "edges.csv", "numbers.csv", "0123", [-1, 0.2, 0.4, 1]),
        ("netzschleuder-nodes", "edges.csv", "words.csv", "0123", [-1, 0.2, 0.4, 1]),
        ("opinion-vector-text", "e.csv", "o.txt", "0123", [-1, 0.2, 0.4, 1]),
        ("opinions-row-index", "e.csv", "o.csv", "1234", [-1, 0.2, 0.4, 1]),
        ("opinions-row-index", "e0.csv", "o0.csv", "0123", [-1, 0.2, 0.4, 1]),
    ],
)
def test_opinions_that_went_to_the_wrong_agents(folder, network, opinions, ids, values):
    case = sj.load_game(CASES / folder / network, CASES / folder / opinions)
    assert opinions_of(case) == dict(zip(ids, values, strict=True))


def test_leaders_go_by_igraphs_names():
    assert sj.load_game(CASES / "igraph-names/g.graphml", "random", "kit,max").leader_ids == ["n0", "n2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((CASES / "gdf-as-edges/g.jsonl").read_bytes(), "is JSON Lines"),
        ((CASES / "tie-or-sign-ignored/signed.txt").read_bytes(), "line 4: the weight is -1.*--signed"),
        ("digraph G {\n a -> b;\n}\n", "is DOT"),
        (b"\x89HDF\r\n\x1a\n\0", "is HDF5"),
        ('{"a": ["b"]}', "not in node-link form"),
        ('{"links": ' + "[" * 10**5, "nested past the limit"),
        ("1 2 3\n2 3 1\n3 1 2\n", "--format matrix or --format edgelist"),
        ("0,1,2\n1,1,3\n2,2,3\n3,3,4\n4,4,1\n", "--columns"),
        ("20 1 2\n40 1 3\n40 2 3\n60 3 1\n", "--columns"),
        (",a,b,c\na,0,1,0\nb,1,0,1\n", "looks like a matrix"),
        ("a likes b\nb likes c\nc hates a\n", "--columns"),
        ("source,target,knows,age\na,b,1,30\na,c,0,40\n", "--weight knows or --weight none"),
        ("dl n=2 nm=2\ndata:\n0 1 1 0 0 1 1 0", "several matrices"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_refusals_name_the_format_or_the_flag(read, content, message):  # noqa: F811
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("source,target,trust_value\na,b,2\nb,c,0\n", {}, {"ab": 2}),
        ("source,target,knows\na,b,TRUE\nb,c,FALSE\n", {}, {"ab": 1}),
        ("source,target,post_id,year,met\na,b,7,2001,1500000000\n", {}, {"ab": 1}),
        ("person1,person2\na,b\nb,c\n", {}, {"ab": 1, "bc": 1}),
        ("s,t,cost\na,b,2\nb,c,3\n", {}, {"ab": 2, "bc": 3}),
        ("1500000000 1 2\n1500000020 2 3\n", {}, {"12": 1, "23": 1}),
        ("a b 2 1500000000\nb c 3 1500000001\n", {}, {"ab": 2, "bc": 3}),
        ("source,target,weight,sign\na,b,2,-\nb,c,3,+\n", {"signed": True}, {"ab": -2, "bc": 3}),
        ("a b {'trust': 2, 'kind': 'x'}\n", {}, {"ab": 2}),
        ("1 2 1\n2 3 1\n3 1 1\n", {}, {"12": 1, "23": 1, "31": 1}),
        ("1 2 3\n2 3 1\n3 1 2\n", {"format": "edgelist"}, {"12": 3, "23": 1, "31": 2}),
        ("1 2\n0 3\n", {"format": "matrix"}, {"00": 1, "01": 2, "11": 3}),
        ("a b c\nb c d\n", {"format": "adjlist"}, {"ab": 1, "ac": 1, "bc": 1, "bd": 1}),
        (",a,b\nb,3,NA\na,,2\n", {}, {"ab": 2, "ba": 3}),
        ("20 1 2\n40 1 3\n", {"columns": "time,source,target"}, {"12": 1, "13": 1}),
        ("u,v,k\na,b,2\n", {"columns": "source=v,target=u"}, {"ba": 1}),
        ("u,v,k\na,b,2\n", {"columns": ["v", "u", "k"]}, {"ba": 2}),
        ("0,1\n1,2\n", {}, {"01": 1, "12": 1}),
        ("0,1\n1,2\n", {"header": True}, {"12": 1}),
        ("dl n=3 format=lowerhalf diagonal=absent\nlabels:\na,b,c\ndata:\n2\n0 0\n", {}, {"ab": 2, "ba": 2}),
        ("DL N=3 FORMAT=NODELIST1\nDATA:\n1 2 3\n", {}, {"12": 1, "13": 1}),
        ('{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0}]}', {}, {"ba": 1}),
        ("graph [ node [ id 1 age NaN ] node [ id 2 a_b x ] edge [ source 1 target 2 k 3 ] ]", {}, {"12": 3}),
        (
            '<graphml><key id="k" for="node" attr.type="int"/><graph edgedefault="directed"><node id="a">'
            '<data key="k">x</data></node><edge source="a" target="b" directed="false"/></graph></graphml>',
            {},
            {"ab": 1, "ba": 1},
        ),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_roles_by_evidence_or_as_told(read, content, options, expected):  # noqa: F811
    assert arcs(read(content, edges="listens", **options)) == {tuple(pair): w for pair, w in expected.items()}


def test_numbers_match_in_any_spelling_that_merges_no_two(read):  # noqa: F811
    case = sj.load_game(read("7 8\n"), {"007": 1, "8.0": -1}, "7.0")
    assert opinions_of(case) == {"7": 1, "8": -1}
    assert "matched as numbers" in case.description
    assert opinions_of(sj.load_game(read("7 8\n"), {"007": 2, "7": 1, "8": -1})) == {
        "007": 2,
        "7": 1,
        "8": -1,
    }
    with pytest.raises(ValueError, match="no opinion for 1"):
        sj.load_game(read("7 007\n"), {"7": 1, "07": -1})


def test_two_columns_that_could_be_the_ids_need_a_choice(read, tmp_path):  # noqa: F811
    graph = read("1 2\n")
    table = tmp_path / "opinions.csv"
    table.write_text("seat,pupil,opinion\n1,2,-1\n2,1,1\n")
    with pytest.raises(ValueError, match=r"'seat' and column 'pupil'.*--id-column"):
        sj.load_game(graph, table)
    case = sj.load_game(graph, table, "none", id_column="pupil")
    assert opinions_of(case) == {"1": 1, "2": -1}
    assert "id = column 'pupil'" in case.description
    np.savetxt(table, [1, 2, 3])
    with pytest.raises(ValueError, match="3 rows and no ids"):
        sj.load_game(graph, table)
