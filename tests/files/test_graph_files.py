"""Networks as people save them. The fixtures are the byte strings below."""

import gzip
import io
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import stackjax as sj
from stackjax.files.tables import packing

CLEAN = "source,target,weight\n007,NA,0.8\nNA,José,2\nJosé,9007199254740993,1.5\n"
EDGES = {("007", "NA"): 0.8, ("NA", "José"): 2, ("José", "9007199254740993"): 1.5}
ROWS = CLEAN.partition("\n")[2]
SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "an accent written two ways": CLEAN.replace("NA,José", "NA,Jose\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "no last line end": CLEAN.strip(),
    "no header": ROWS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": " " + CLEAN.replace(",", "   "),
    "tabs and spaces": "007\tNA 0.8\nNA\tJosé\t2\nJosé 9007199254740993 1.5\n",
    "padded": CLEAN.replace(",", " , "),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": ROWS.replace(",", " ").replace(".", ","),
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "quoted decimal commas": CLEAN.replace("0.8", '"0,8"').replace("1.5", '"1,5"'),
    "short numbers": CLEAN.replace("0.8", ".8").replace("1.5", "+15e-1"),
    "other order and case": "WEIGHT,To,From\n0.8,NA,007\n2,José,NA\n1.5,9007199254740993,José\n",
    "gephi": "Source,Target,Type,Id,Label,Weight\n" + re.sub(r",([\d.]+)\n", r",Directed,17,,\1\n", ROWS),
    "pandas index": "," + CLEAN.replace("\n", "\n5,", 3),
    "unknown header": "von;nach;Gewicht\n" + ROWS.replace(",", ";"),
    "title": "Who advises whom, 2024\n\n" + CLEAN,
    "title in a sheet": "Who advises whom,,\n,,\n" + CLEAN,
    "title and no header": "A network of advice\n" + ROWS.replace(",", " "),
    "comments": "# a, b\n% c\n" + CLEAN.replace("2\n", "2  # checked\n# 1,2,3\n"),
    "header in a comment": "# weight target source\n0.8 NA 007\n2 José NA\n1.5 9007199254740993 José\n",
    "empty rows": "\n" + CLEAN.replace("2\n", "2\n\n,,\n   \n") + "\n\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "header twice": CLEAN.replace("2\n", "2\nsource,target,weight\n"),
    "networkx": re.sub(r",([\d.]+)\n", r" {'weight': \1}\n", ROWS).replace(",", " "),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "network"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sj.read_graph(path, **options)

    return write_and_read


def arcs(graph):
    entries = graph.matrix.tocoo()
    return {
        (graph.ids[a], graph.ids[b]): w
        for a, b, w in zip(entries.row, entries.col, entries.data, strict=True)
    }


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_network(read, form):
    assert arcs(read(SAVED_AS[form], edges="listens")) == EDGES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("source,target\n", "no rows"),
        ("1\n2\n3\n", "one column|no rows"),
        ("# c\n1 2\n\n2 3\n3\n", "line 5: the id is missing"),
        ("1 2\n2 3\n3 4 5\n4 5\n", "line 3: this row has more"),
        ("1 2\n" * 400 + "3 4 5\n", "line 401: this row has more"),
        ("1 2 1\n2 3 -1\n", "line 2: the weight is -1"),
        ("1,2,1\n2,3,nan\n", "line 2: column 3 holds 'nan'"),
        ("1,2,1\n2,3,1_0\n", "line 2: column 3 holds '1_0'"),
        ("source,target,weight\n1,2,1\n2,3,\n", "line 3: column 'weight' is empty"),
        ("source,target,weight\n1,2,0,5\n", "line 2: this row has more"),
        ("source\ttarget\tweight\na\tb\t1,234\n", "line 2: in '1,234'.*decimals or thousands"),
        ("source;target;weight\na;b;0,5\nb;c;1.234\n", "line 3: in '1.234'"),
        ('source,target\na,b\n"c,d\ne,f\n', "line 3: a quote is not closed"),
        ("1 2 1500000000\n2 3 1500000600\n", "weights or times"),
        ("0 1 0 1\n1 0 1 0\n", "4 columns and no header"),
        ("a,b\n#c,d\n", "line 2: '#c' could be an id or a comment"),
        ("% bip unweighted\n1 1\n", "bipartite"),
        ("é,b\n".encode() + b"\xe9,c\n", "line 2: this is not utf-8"),
        (b"\xe9,c\n" + "é,b\n".encode(), "line 1: this is not utf-8"),
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "damaged gzip"),
        (b"\x89PNG\0\0\0" + b"x" * 99, "not a text file"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "not valid GML.*undefined target"),
        ("graph [ " + "a [ " * 10**5, "nested past the limit"),
        ("<graphml>" + "<a>" * 10**5, "nested past the limit"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "entities"),
        ("<graphml>\n<graph>\n</graphml>", "line 3: not valid XML"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3: '3' is not a vertex"),
        ("*Vertices 99999999999\n", "past the limit"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 0,5\n", "line 3: only numbers"),
        ("%%MatrixMarket matrix coordinate real general\n9999999999 9999999999 1\n1 2 1\n", "past the limit"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(ValueError, match=f"network.*({message})"):
        read(content)


def test_size_limits_count_unpacked_bytes(read, monkeypatch):
    monkeypatch.setattr(packing, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limit"):
        read(gzip.compress(b"1 2\n" * 10**4))


@pytest.mark.parametrize(("ours", "theirs"), [("é", "e\u0301"), ("e\u0301", "é")])
def test_accents_match_however_unicode_writes_them(read, ours, theirs):
    case = sj.load_game(read(f"a {ours}\n"), {"a": 0.5, theirs: 1.0}, leaders=theirs)
    assert (case.follower_ids, case.leader_ids) == (["a"], [ours])


def test_ids_stay_text(read):
    assert read("7 007\n18446744073709551616 7\n").ids == ["007", "18446744073709551616", "7"]
    assert read("10 9\n9007199254740993 9\n").ids == ["9", "10", "9007199254740993"]
    alike = ["12345678", "12345678a", "12345678b", "x2345678a", "é" * 20, "é" * 20 + "x"]
    for ids in (alike[:5], alike):  # on either side of the longest cell that is read as bytes
        assert read("source,target\n" + "".join(f"{name},{ids[0]}\n" for name in ids)).ids == ids
    assert read("#a,#b\n#b,c\n").ids == ["#a", "#b", "c"]
    assert read('"O\'Neil, J.",null\nnull,1.0\n').ids == ["1.0", "O'Neil, J.", "null"]
    assert read("Иван,Ольга\n".encode("cp1251"), encoding="cp1251").ids == ["Иван", "Ольга"]


@pytest.mark.parametrize(
    ("content", "edges", "expected"),
    [
        ("a b\n", None, "ab ba"),
        ("a b\n", "listens", "ab"),
        ("a b\n", "influences", "ba"),
        ("# Directed graph (each unordered pair is saved once)\na b\n", None, "ab"),
        ("# Directed graph\na b\n", "influences", "ba"),
        ("# Directed graph\na b\n", "undirected", "ab ba"),
        ("# Undirected graph: x.txt\na b\n", "listens", "ab ba"),
        ("# directed: false\na b\n", None, "ab ba"),
        ("% asym unweighted\na b 1 1500000000\n", None, "ab"),
        ("% sym unweighted\na b\n", None, "ab ba"),
        ("Source,Target,Type\na,b,Directed\nb,c,Undirected\n", None, "ab bc cb"),
        ('*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n*Arcs\n1 2\n*Edgeslist\n2 3\n', None, "ab bc cb"),
        (
            'graph [ node [ id 1 label "a" ] node [ id 2 label "b" ] edge [ source 2 target 1 ] ]',
            "listens",
            "ba",
        ),
    ],
)
def test_direction(read, content, edges, expected):
    assert arcs(read(content, edges=edges)) == {tuple(pair): 1 for pair in expected.split()}


def test_repeats_are_merged_and_counted(read):
    graph = read("a b\nb a\na b\nc c\n")
    assert arcs(graph) == {("a", "b"): 1, ("b", "a"): 1, ("c", "c"): 1}
    assert (
        graph.describe()
        == "3 nodes, 2 edges (undirected, unweighted); repeats merged: 2, self loops: 1, isolated: 0"
    )
    assert arcs(read("a b 2\nb a 2\n"))["a", "b"] == 2
    assert arcs(read("a b 2\na b 2\n"))["b", "a"] == 4
    assert arcs(read("a b 2\nb a 3\nc c 7\n")) == {("a", "b"): 5, ("b", "a"): 5, ("c", "c"): 7}
    gml = (
        "graph [ directed 1 node [ id 1 ] node [ id 2 ] node [ id 3 ]"
        + " edge [ source 1 target 2 %s ]" * 2
        + " ]"
    )
    assert (read(gml % ("", "")).repeats, read(gml % ("", "")).isolated) == (1, 1)
    assert arcs(read(gml % ("value 1e-3", "value .5"))) == {("1", "2"): 0.501}


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def edge_list(graph, title, delimiter):
    return title + "".join(f"{a}{delimiter}{b}{delimiter}{w}\n" for a, b, w in graph.edges(data="weight"))


def frame(graph):
    return nx.to_pandas_edgelist(graph).assign(Type="Directed" if graph.is_directed() else "Undirected")


MATRIX_FORMS = {
    "matrix market": (1, lambda A: saved(lambda f: scipy.io.mmwrite(f, A))),
    "matlab": (1, lambda A: saved(lambda f: scipy.io.savemat(f, {"s": {"A": A, "x": np.ones(A.shape[0])}}))),
    "npy": (0, lambda A: saved(lambda f: np.save(f, A.toarray()))),
    "npz": (0, lambda A: saved(lambda f: scipy.sparse.save_npz(f, A))),
    "scipy": (0, lambda A: A),
    "numpy": (0, lambda A: A.toarray()),
}
GRAPH_FORMS = {
    "snap": lambda g: edge_list(g, f"# {'Directed' if g.is_directed() else 'Undirected'} graph\n", "\t"),
    "konect": lambda g: edge_list(g, f"% {'asym' if g.is_directed() else 'sym'} posweighted\n", " "),
    "csv": lambda g: frame(g).to_csv(index=False),
    "european csv": lambda g: frame(g).to_csv(sep=";", decimal=",").encode("utf-16"),
    "gml": lambda g: saved(lambda f: nx.write_gml(g, f)),
    "graphml": lambda g: saved(lambda f: nx.write_graphml(g, f)),
    "gexf": lambda g: saved(lambda f: nx.write_gexf(g, f)),
    "pajek": lambda g: saved(lambda f: nx.write_pajek(g, f)),
    "networkx": lambda g: g,
    "frame": frame,
    "adjacency frame": nx.to_pandas_adjacency,
}


@pytest.mark.parametrize("form", [*GRAPH_FORMS, *MATRIX_FORMS])
def test_random_networks_come_back_from_every_form(read, form):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        graph = nx.gnp_random_graph(9, 0.3, seed, directed=seed % 2)
        nx.add_cycle(graph, range(9))
        graph.add_edge(0, 0)
        nx.set_edge_attributes(graph, {edge: float(rng.uniform(0.1, 5)) for edge in graph.edges}, "weight")
        if form in MATRIX_FORMS:
            first, write = MATRIX_FORMS[form]
            names = [str(first + i) for i in range(9)]
            source = write(nx.to_scipy_sparse_array(graph))
        else:
            names = rng.permutation(
                ["007", "7", "NA", "Zoë", "1e3", "=A1", "a&b", "9007199254740993", "-4"]
            ).tolist()
            source = GRAPH_FORMS[form](nx.relabel_nodes(graph, dict(enumerate(names))))
        if isinstance(source, bytes) and seed > 5:
            source = gzip.compress(source)
        found = read(source) if isinstance(source, str | bytes) else sj.read_graph(source)
        assert arcs(found) == {
            (names[a], names[b]): w for a, b, w in graph.to_directed().edges(data="weight")
        }
        assert (found.directed, found.n_edges) == (graph.is_directed(), graph.number_of_edges())


def test_frames_and_arrays_of_edges():
    assert arcs(sj.read_graph(np.array([[1, 2, 0.5], [2, 5, 2]]), edges="listens")) == {
        ("1", "2"): 0.5,
        ("2", "5"): 2,
    }
    with pytest.raises(ValueError, match="row 1: the id is missing"):
        sj.read_graph(pd.DataFrame({"source": ["a", None], "target": ["b", "c"]}))
    with pytest.raises(ValueError, match="both read '1'"):
        sj.read_graph(nx.Graph([(1, "1")]))


def test_a_file_of_several_matrices_needs_a_choice(read):
    data = saved(lambda f: np.savez(f, friends=np.eye(2), foes=np.ones((2, 2))))
    with pytest.raises(ValueError, match="--variable"):
        read(data)
    assert read(data, variable="foes").n_edges == 3
    with pytest.raises(ValueError, match="NumPy file"):
        read(saved(lambda f: np.save(f, np.array([{}], object))))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Zoë"), ("cp1251", "Борис"), ("cp932", "さくら"), ("utf-16-be", "Zdeněk")],
)
def test_an_unmarked_encoding_is_never_guessed(tmp_path, encoding, name):
    (path := tmp_path / "edges.csv").write_bytes(f"source,target\nAda,Ben\nBen,{name}\n".encode(encoding))
    assert sj.read_graph(path, encoding=encoding).ids == ["Ada", "Ben", name]
    with pytest.raises(ValueError, match="--encoding"):
        sj.read_graph(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\nb,c\n".encode("utf-32"), "is UTF-32"),
        (b"a,b\nb,c\nc,Zo\xeb\n", "line 3: this is not utf-8"),
        (
            b'source,target\nAda,"Ben\nBell"\nAda,Cy\n',
            "line 2: the id in column 'target' runs over a line break",
        ),
        (
            b"source,target,weight\nAda,Ben,1\nBen,Cy,2\nCy,Ada,4\nCy,Di,1\nDi,Ed,1\nTotal,,9\n",
            "line 7: .* totals",
        ),
        (b"a container".ljust(512, b"\0") + b"\x00\xd8" * 8, "not a text file"),
    ],
)
def test_a_refusal_names_its_true_cause(tmp_path, content, cause):
    (path := tmp_path / "edges.csv").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        sj.read_graph(path)


def test_load_game_picks_a_relation(tmp_path):
    text = '*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n*Arcs :1 "likes"\n1 2 1\n2 3 1\n*Arcs :2 "asks"\n3 1 1\n'
    (path := tmp_path / "two.net").write_text(text)
    assert sj.load_game(path, "random", "none", variable="likes").graph.n_edges == 2


def test_nullable_frames_and_repeated_entries_are_the_matrices_that_they_stand_for():
    W = (1 - np.eye(3)) / 2
    frame = pd.DataFrame(W, list("abc"), list("abc")).convert_dtypes()
    np.testing.assert_array_equal(sj.read_graph(frame).matrix.toarray(), W)
    repeated = scipy.sparse.csr_array((np.array([2.0, -1, 1, 1]), [1, 1, 2, 0], [0, 3, 4]), shape=(2, 3))
    np.testing.assert_array_equal(
        sj.Network.from_matrix(repeated).to_scipy().toarray(), [[0, 0.5, 0.5], [1, 0, 0]]
    )
    assert repeated.nnz == 4
