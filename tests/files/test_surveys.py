"""A reading accounts for the whole file: the faults that were met, and others of their kinds."""

import numpy as np
import pytest

import stackjax as sj
from stackjax.cli import main
from tests.files.test_column_roles import CASES
from tests.files.test_graph_files import read  # noqa: F401
from tests.files.test_load_game import opinions_of


def ties(graph, matrix=None):
    """Like "ab bc:2": each arc, with its weight unless that is 1."""
    entries = (graph.matrix if matrix is None else matrix).tocoo()
    arcs = zip(entries.row, entries.col, entries.data, strict=True)
    return " ".join(
        sorted(f"{graph.ids[a]}{graph.ids[b]}" + f":{w:g}" * bool(w != 1) for a, b, w in arcs if w)
    )


@pytest.mark.parametrize(
    ("name", "options", "expected", "note"),
    [
        ("gdf/gephi.gdf", {}, "12 23:2", "GDF"),
        ("gdf/tags.gdf", {"edges": "listens"}, "#tax#vote #votenews news#tax", "GDF"),
        ("gdf/upper.gdf", {}, "ab", "GDF"),
        ("graphml-nested/g.graphml", {}, "ab ba bc", "GraphML"),
        ("matrix-header/m.csv", {}, "id1id2 id1id3 id2id1 id3id2 id3id4 id4id3", "as a matrix"),
        ("missing-code/m.dat", {"missing": []}, "01 02 10 14 20:9 21:9 23:9 24:9 32 34 40 43", "as a matrix"),
        ("missing-code/m.dat", {"missing": 9}, "01 02 10 14 32 34 40 43", "read as no edge: 4"),
        ("nominations/survey.csv", {}, "12 13 21 31 32 34 43", "nobody: 'NA'"),
        (
            "nominations/survey.csv",
            {"format": "adjlist", "header": True},
            "12 13 21 31 32 34 43",
            "nominations",
        ),
        ("nominations/zeros.csv", {}, "12 13 21 32 34 43", "nobody: '0'"),
        ("pajek/relations.net", {"variable": "dislikes"}, "12 31", "only 'dislikes'"),
        ("pajek/project.paj", {}, "ab bc", "Pajek"),
        ("pajek/titled.net", {}, "12 21 23 32", "a title"),
        (
            "tie-words/signs.csv",
            {"signed": True, "edges": "listens"},
            "ab bc:-1 ca cd da:-1",
            "sign = column 'relation'",
        ),
        ("tie-words/pairs.csv", {}, "13 14:2 21 23:2 24 41:2 43", "every ordered pair"),
        (
            "tie-words/fractions.csv",
            {"edges": "listens"},
            "ab:0.5 bc:0.25 ca:0.75",
            "weight = column 'trust'",
        ),
        ("ucinet/order.dl", {}, "ab bc", "DL"),
        ("ucinet/labels.dl", {}, "AnaBo BoCy", "DL"),
        ("ucinet/states.dl", {}, "NMTX TXNY", "DL"),
        ("ucinet/lonely.dl", {}, "AnaBo BoCy", "no name or tie"),
        ("ucinet/waves.dl", {"variable": "esteem"}, "12 13 21 31", "only 'esteem'"),
    ],
)
def test_networks_that_were_misread(name, options, expected, note):
    graph = sj.read_graph(CASES / name, **options)
    assert ties(graph) == expected
    assert graph.weighted == (":" in expected)
    assert note in "\n".join(graph.notes)


@pytest.mark.parametrize(
    ("name", "snapshots", "expected"),
    [
        ("spells/spells.csv", 3, ["12", "12 23", "12 31"]),
        ("spells/spells.csv", True, ["12", "12 23", "12 31"]),
        ("spells/spells.gexf", 3, ["ab", "ab bc", "ab ca"]),
        ("spells/dates.csv", True, ["ab", "bc", "ca"]),
        ("ucinet/waves.dl", True, ["12 23", "12 13 21 31"]),
    ],
)
def test_time_that_was_misread(name, snapshots, expected):
    graph = sj.read_graph(CASES / name, snapshots=snapshots, edges="listens")
    assert [ties(graph, step) for step in graph.snapshots] == expected


@pytest.mark.parametrize(
    ("network", "opinions", "options", "expected"),
    [
        ("gdf/gephi.gdf", "opinion", {}, [0.5, -0.5, 0.1]),
        ("gdf/upper.gdf", "first vote", {}, [1, 0]),
        ("pajek/project.paj", "opinion", {}, [0.5, -0.5, 0.1]),
        ("total-row/e.csv", CASES / "total-row/o.csv", {}, [0.2, 0.4, 0.9]),
        *(
            ("wave-table/e.csv", CASES / "wave-table" / name, options, [3, 2, 2, 1])
            for name, options in (
                ("waves.dat", {"column": 1}),
                ("waves.dat", {"reduce": "first"}),
                ("named.csv", {"reduce": "first"}),
            )
        ),
        ("wave-table/e.csv", CASES / "wave-table/named.csv", {"reduce": "last"}, [3, 2, 3, 2]),
    ],
)
def test_opinions_that_were_misread(network, opinions, options, expected):
    assert list(opinions_of(sj.load_game(CASES / network, opinions, "none", **options)).values()) == expected


def test_inspect_describes_what_could_not_yet_be_solved(capsys):
    folder = CASES / "one-sided-opinions"
    for flags in (["--opinions", folder / "o.csv"], ["--leaders", "sources"], ["--leaders", "auto"]):
        assert main(["inspect", *map(str, [folder / "e.csv", *flags])]) == 0
        out = capsys.readouterr().out
        assert out.startswith("4 nodes, 4 edges")
        assert "solving will need --target or --leaders" in out


GEXF = (
    '<gexf><graph{}><nodes><node id="a"/><node id="b"/></nodes><edges{}><edge source="a" '
    'target="b">{}</edge></edges></graph></gexf>'
)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (
            "pupil,sex,best_friend_1,best_friend_2\nAna,f,Bo,Cy\nBo,m,.,\nCy,f,Ana,Di\n",
            {},
            "AnaBo AnaCy CyAna CyDi",
        ),
        ("id,friend1,friend2\n1,2,3\n2,1,\n3,4,2\n4,3,\nTotal,10,\n", {}, "12 13 21 32 34 43"),
        (
            "2020,u1,u2\n2021,u3,u4\n2022,u4,u5\n",
            {"columns": "time,source,target", "edges": "listens"},
            "u1u2 u3u4 u4u5",
        ),
        ("id,f1,f2,f3\n1,2,3,4\n2,1\n3,4,2\n4\n", {}, "12 13 14 21 32 34"),
        ("who;first;second\na;b;c\nb;a;\nc;a;b\n", {}, "ab ac ba ca cb"),
        ("id,alter1,alter2\n1,2,-99\n2,3,999\n3,1,2\n", {}, "12 23 31 32"),
        ("id,alter1,alter2\n1,2,7\n2,3,7\n3,1,2\n", {"missing": "7"}, "12 23 31 32"),
        (
            "id,friend1,friend2,advice1,advice2\n1,2,3,3,\n2,1,,3,1\n3,1,,2,\n",
            {"variable": "advice"},
            "13 21 23 32",
        ),
        ("1,2,3\n2,1,0\n3,4,2\n4,3,0\n", {"format": "nominations"}, "12 13 21 32 34 43"),
        ("id,person1,person2\n1,1,2\n2,2,3\n3,3,4\n4,1,4\n", {"edges": "listens"}, "12 14 23 34"),
        (",a,b,c,Total\na,0,1,2,3\nb,1,0,0,1\nc,0,1,0,1\nTotal,1,2,2,5\n", {}, "ab ac:2 ba cb"),
        ("name,a,b,c,sum\na,0,1,1,2\nb,1,0,0,1\nc,0,1,0,1\n", {}, "ab ac ba cb"),
        ("0 1 1 0\n1 0 0 0\n0 1 0 1\n1 0 1 0\n2 2 2 1\n", {}, "01 02 10 21 23 30 32"),
        ("0 1 -9 0\n1 0 0 ?\n0 1 0 1\n0 0 1 0\n", {"missing": "-9,?", "format": "matrix"}, "01 10 21 23 32"),
        ("ego,alter,tie\na,a,NA\na,b,1\na,c,0\nb,a,0\nb,b,NA\nb,c,1\nc,a,0\nc,b,1\nc,c,NA\n", {}, "ab bc cb"),
        (
            "source,target,type,weight\na,b,Ally,2\nb,c,Foe,50%\n",
            {"signed": True, "edges": "listens"},
            "ab:2 bc:-0.5",
        ),
        (
            "source,target,kind\na,b,kin\nb,c,work\n",
            {"signed": True, "columns": "source,target", "edges": "listens"},
            "ab bc",
        ),
        (
            "nodedef>name,'a, b' VARCHAR(8)\n'O'Hara',\"x, "
            "y\"\nb,\nedgedef>node1,node2,directed BOOLEAN DEFAULT true\n'O'Hara',b\n",
            {},
            "O'Harab",
        ),
        ("*Vertices 3 1\n*Matrix\n1 2\n", {}, "12 13:2 21 31:2"),
        ("*Vertices 2\n*Arcs\n1: 1 2 3 c Red\n2: 2 1\n", {"variable": "1"}, "12:3"),
        ("DL N=2\nROW LABELS:\nx y\nCOLUMN LABELS:\nY X\nDATA:\n1 0\n0 .\n", {}, "xy"),
        (
            "dl n=2 nm=2 format=el1 labels embedded: data:\nAna Bo\n!\nBO ana 2\n",
            {"variable": "2"},
            "BoAna:2",
        ),
        (GEXF.format("", "", ""), {"edges": "influences"}, "ba"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_others_of_these_kinds(read, content, options, expected):  # noqa: F811
    assert ties(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ((CASES / "pajek/short.net").read_bytes(), {}, "has 3 rows, and has 2"),
        ((CASES / "pajek/relations.net").read_bytes(), {}, "'likes', 'dislikes'.*--variable"),
        ((CASES / "ucinet/waves.dl").read_bytes(), {}, "'like', 'esteem'.*--variable.*--snapshots"),
        ((CASES / "tie-words/signs.csv").read_bytes(), {}, "--signed.*column 'relation'"),
        (
            "1,2,3\n2,1,0\n3,4,2\n4,3,0\n",
            {},
            "could be nominations.*or an edge list; pass --format nominations or",
        ),
        (
            "id,friend1,friend2,advice1,advice2\n1,2,3,3,\n2,1,,3,1\n3,1,,2,\n",
            {},
            "--variable friend or --variable advice",
        ),
        (
            "source,target,kind\na,b,kin\nb,c,work\n",
            {"signed": True},
            "column 'kind' could say which ties are foes",
        ),
        ("source,target,valence\na,b,warm\nb,c,cold\n", {}, "column 'valence' could say"),
        ("id1,id2,id3\n0,1,1\n1,0,0\n0,1,0\n0,0,1\n", {}, "like a matrix, but has 4 rows of 3 cells"),
        ("id,friend1,friend2\n", {}, "holds no rows"),
        ("# Nodes: 3 Edges: 3\n1 2\n2 3\n", {}, "has 3 edges, and has 2"),
        (GEXF.format("", ' count="2"', ""), {}, "has 2 edges, and has 1"),
        ("nodedef>name,color\na,1,2,3\n", {}, "line 2: this row has more than the 2 cells"),
        ("*Vertices 2\n*Vector v\n*Vertices 2\n1\n", {}, "has 2 values, and has 1"),
        ("source,target,start,end\na,b,3,1\n", {"snapshots": 2}, "ends before it starts"),
        (
            "source,target,time\n" + "".join(f"{i},{i + 1},{i}\n" for i in range(900)),
            {"snapshots": True},
            "900 distinct times.*--snapshots 20",
        ),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_cannot_be_accounted_for_is_refused_with_its_mend(read, content, options, message):  # noqa: F811
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_friend_who_turns_foe_is_still_a_tie_and_no_repeat(read):  # noqa: F811
    graph = read(
        "source,target,weight,time\na,b,1,1\nb,c,1,1\na,b,-1,2\n",
        signed=True,
        snapshots=True,
        edges="listens",
    )
    assert (graph.n_edges, graph.isolated, graph.repeats) == (2, 0, 0)
    assert "added up" not in str(graph.notes)
    assert sj.load_game(graph, [0, 1, -1], "sources").leader_ids == ["c"]


def test_open_spells_several_spells_and_arrays_of_matrices(read):  # noqa: F811
    def steps(graph):
        return [ties(graph, step) for step in graph.snapshots]

    table = (
        'source,target,start_date,end_date\na,b,"Jan 1, '
        '2024",\nb,c,,1 Feb 2024\nc,a,1 March 2024,1 April 2024\n'
    )
    assert steps(read(table, snapshots=True, edges="listens")) == ["ab bc", "ab", "ab ca", "ab"]
    spells = '<spells><spell start="0" end="1"/><spell start="2" end="3"/></spells>'
    assert steps(read(GEXF.format(' defaultedgetype="directed"', "", spells), snapshots=3)) == [
        "ab",
        "",
        "ab",
    ]
    assert steps(read("*Vertices 2\n*Arcs\n1 2 1 [1-2]\n2 1 1 [2,3-*]\n", snapshots=True)) == [
        "12",
        "12 21",
        "21",
    ]
    cube = np.array([[[0, 1], [0, 0]], [[0, 0], [2, 0]], [[0, 0], [0, 0]]])
    for array in (cube, np.moveaxis(cube, 0, 2)):
        assert steps(sj.read_graph(array, snapshots=True)) == ["01", "10:2", ""]
    with pytest.raises(ValueError, match=r"several matrices.*--snapshots"):
        sj.read_graph(cube)


def test_codes_among_opinions_are_pointed_out_and_an_agent_is_no_total(read, tmp_path):  # noqa: F811
    graph = read("a b\nb c\n")
    path = tmp_path / "opinions.csv"
    path.write_text("id,w1,w2\na,1,2\nb,-99,3\nc,2,2\n")
    assert "pass --missing -99" in sj.load_game(graph, path, "none", reduce="first").description
    assert sj.load_game(graph, path, "none", reduce="first", missing=-99).game.x0.tolist() == [1, 3, 2]
    with pytest.raises(ValueError, match="line 3: 'b' has only a missing answer"):
        sj.load_game(graph, path, "none", column="w1", missing=-99)
    path.write_text("id,opinion\na,1\nb,-1\nc,1\nd,1\n")
    assert sj.load_game(graph, path, "none").ids == list("abcd")
