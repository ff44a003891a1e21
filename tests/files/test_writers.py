"""One network and its opinions, through each tool's default calls and each wrapping, give one game."""

import bz2
import gzip
import importlib.util
import io
import json
import lzma
import tarfile
import zipfile

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stackjax as sj
from stackjax.files.tables import packing
from tests import ROOT
from tests.files.test_graph_files import arcs
from tests.files.test_load_game import opinions_of

TOOLS = ROOT / "tests/samples" / "tools"  # see write.R and write.m there
OF_OPINIONS = sorted(TOOLS.glob("*-opinions*"))


@pytest.mark.parametrize(
    "path", sorted(set(TOOLS.glob("*-*")) - set(OF_OPINIONS)), ids=lambda path: path.name
)
def test_what_r_and_octave_wrote(path):
    expected = {"12": 0.5, "13": 2, "24": 1, "34": 3, "45": 1.5, "51": 1}
    values = dict(zip("12345", [-1, 0.25, 0.5, 1, -0.5], strict=True))
    case = sj.load_game(path, TOOLS / "r-opinions.csv", edges="listens")
    name = {case.graph.ids[case.graph.index(node)]: node for node in values}
    assert {name[a] + name[b]: w for (a, b), w in arcs(case.graph).items()} == expected
    assert {name[node]: value for node, value in opinions_of(case).items()} == values


@pytest.mark.parametrize("path", OF_OPINIONS, ids=lambda path: path.name)
def test_opinions_that_r_and_octave_wrote(path):
    assert opinions_of(sj.load_game(TOOLS / "r-edges.csv", path)) == dict(
        zip("12345", [-1, 0.25, 0.5, 1, -0.5], strict=True)
    )


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(path, content):
    with tarfile.open(path, "w:bz2") as archive:
        entry = tarfile.TarInfo("set/out.set")
        entry.size = len(content)
        archive.addfile(entry, io.BytesIO(content))


def frame(graph):
    return nx.to_pandas_edgelist(graph)


def matrix(graph):
    return nx.to_numpy_array(graph, weight="trust")


def rows(graph, separator):
    return "".join(f"{a}{separator}{b}{separator}{w!r}\n" for a, b, w in graph.edges(data="trust"))


def in_igraph(graph):
    return igraph.Graph(
        len(graph), list(graph.edges), True, edge_attrs={"trust": frame(graph).trust.tolist()}
    )


def workbook(sheet, path, **options):
    with path.open("wb") as file:
        sheet.to_excel(file, engine="openpyxl", **options)


NETWORKS = {
    "to_csv": lambda g, p: frame(g).to_csv(p),
    "to_csv, unnamed": lambda g, p: frame(g).set_axis(range(3), axis=1).to_csv(p),
    "to_csv, unnamed, no index": lambda g, p: frame(g).set_axis(range(3), axis=1).to_csv(p, index=False),
    "to_csv, no header": lambda g, p: frame(g).to_csv(p, header=False),
    "to_csv twice": lambda g, p: pd.read_csv(io.StringIO(frame(g).to_csv())).to_csv(p),
    "to_csv of floats": lambda g, p: frame(g).astype(float).to_csv(p, index=False),
    "matrix to_csv": lambda g, p: pd.DataFrame(matrix(g)).to_csv(p),
    "matrix to_csv, no index": lambda g, p: pd.DataFrame(matrix(g)).to_csv(p, index=False),
    "matrix to_csv, no header": lambda g, p: pd.DataFrame(matrix(g)).to_csv(p, header=False),
    "savetxt": lambda g, p: np.savetxt(p, frame(g)),
    "matrix savetxt": lambda g, p: np.savetxt(p, matrix(g), delimiter=","),
    "writetable": lambda g, p: p.write_text("EndNodes_1,EndNodes_2,Weight\n" + rows(g, ",")),
    "write_edgelist": nx.write_edgelist,
    "gml": nx.write_gml,
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "igraph gml": lambda g, p: in_igraph(g).write_gml(str(p)),
    "node-link": lambda g, p: p.write_text(json.dumps(nx.node_link_data(g, edges="links"))),
    "gdf": lambda g, p: p.write_text(
        "nodedef>name VARCHAR\n"
        + "".join(f"{n}\n" for n in g)
        + "edgedef>node1,node2,trust DOUBLE\n"
        + rows(g, ",")
    ),
    "dl": lambda g, p: np.savetxt(
        p, matrix(g), header=f"dl n={len(g)}\nlabels:\n{','.join(map(str, g))}\ndata:", comments=""
    ),
    "xlsx": lambda g, p: workbook(frame(g), p),
    "matrix xlsx": lambda g, p: workbook(pd.DataFrame(matrix(g)), p),
    "parquet": lambda g, p: frame(g).to_parquet(p),
    "xz": lambda g, p: p.write_bytes(lzma.compress(rows(g, " ").encode())),
    "bz2": lambda g, p: p.write_bytes(bz2.compress(rows(g, " ").encode())),
    "tar": lambda g, p: tarred(p, rows(g, " ").encode()),
    "zip": lambda g, p: p.write_bytes(zipped({"README": "a b", "__MACOSX/._e": "", "e.csv": rows(g, ",")})),
}
OPINIONS = [
    lambda x, p: x.to_csv(p),
    lambda x, p: x.sort_index().to_csv(p, index=False),
    lambda x, p: x.rename("view").rename_axis("person").reset_index().to_csv(p),
    lambda x, p: x.rename("view").rename_axis("person").reset_index().to_csv(p, header=False),
    lambda x, p: x.reset_index().set_axis(range(2), axis=1).to_csv(p, index=False),
    lambda x, p: np.savetxt(p, x.reset_index()),
    lambda x, p: np.savetxt(p, x.sort_index()),
    lambda x, p: workbook(x.rename("view").rename_axis("person").reset_index(), p),
    lambda x, p: x.rename("view").rename_axis("person").to_frame().to_parquet(p),
]


@pytest.mark.parametrize("writer", NETWORKS)
def test_a_random_game_comes_back_from_every_writer(tmp_path, writer):
    for seed, write_opinions in enumerate(OPINIONS):
        rng = np.random.default_rng(seed)
        graph = nx.gnp_random_graph(size := int(rng.integers(5, 12)), 0.3, seed, directed=True)
        nx.add_cycle(graph, graph)
        nx.set_edge_attributes(graph, {edge: float(rng.uniform(0.1, 5)) for edge in graph.edges}, "trust")
        x = pd.Series(rng.uniform(-1, 1, size), rng.permutation(size))
        NETWORKS[writer](graph, tmp_path / "network")
        write_opinions(x, tmp_path / "opinions")
        case = sj.load_game(tmp_path / "network", tmp_path / "opinions", "none", edges="listens")
        assert case.follower_ids == list(map(str, range(size)))
        np.testing.assert_allclose(case.graph.matrix.toarray(), matrix(graph), rtol=1e-13)
        np.testing.assert_allclose(case.game.x0, x.sort_index(), rtol=1e-13)


def test_an_adjacency_list_keeps_its_lone_nodes(tmp_path):
    graph = nx.star_graph(4)
    graph.add_node(9)
    nx.write_adjlist(graph, tmp_path / "network")
    found = sj.read_graph(tmp_path / "network")
    assert (found.ids, found.n_edges) == (list("012349"), 4)


def test_a_download_brings_its_node_table(tmp_path):
    nodes = '# index, name, lean, _pos\n0,1,-1,"array([0., 1.])"\n1,0,1,"array([2., 3.])"\n'
    members = {
        "edges.csv": "# source, target\n0,1\n",
        "nodes.csv": nodes,
        "gprops.csv": "# prop_name, value\n",
    }
    (path := tmp_path / "set.csv.zip").write_bytes(zipped(members))
    assert opinions_of(sj.load_game(path, "lean", "none")) == {"0": -1, "1": 1}
    path.write_bytes(zipped({"a.csv": "x,y\n", "b.csv": "x,y\ny,z\n"}))
    with pytest.raises(ValueError, match=r"'a.csv', 'b.csv'.*--variable"):
        sj.read_graph(path)
    assert sj.read_graph(path, variable="b.csv").n_edges == 2


def test_limits_hold_for_every_wrapping(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "MAX_BYTES", 200_000)
    path = tmp_path / "network"
    large = b"1 2\n" * 10**5
    for content, message in (
        (lzma.compress(large), "past the limit"),
        (bz2.compress(large), "past the limit"),
        (zipped({"a": large[:150_000], "b": large[:150_000]}), "past the limit"),
        (zipped({str(i): "" for i in range(1001)}), "more members than the limit"),
        (gzip.compress(zipped({"a": zipped({"b": gzip.compress(b"1 2")})})), "3 layers"),
        (zipped({"xl/workbook.xml": '<c r="XFD1048576"/>'}), "past the limit"),
        (zipped({"a": "1 2"})[:-9], "damaged zip"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            sj.read_graph(path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    pd.DataFrame({"source": [1], "target": [2]}).to_parquet(tmp_path / "network")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"Parquet.*stackjax\[tables\]"):
        sj.read_graph(tmp_path / "network")
