import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stackjax as sj

OPINIONS = {"a": -0.5, "b": 0.25, "c": 0.8, "d": -1.0}


@pytest.fixture
def graph():
    graph = nx.DiGraph(["ab", "cb", "bd", "ad", "ca"])
    nx.set_node_attributes(graph, OPINIONS, "view")
    nx.set_node_attributes(graph, {"a": "l", "b": "n", "c": "C", "d": "l"}, "party")
    return graph


@pytest.fixture
def table(tmp_path):
    def write(content, name="opinions.txt"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return write


def opinions_of(case):
    return dict(zip(case.follower_ids + case.leader_ids, np.r_[case.game.x0, case.game.v0], strict=True))


@pytest.mark.parametrize(
    "content",
    [
        "a -0.5\nb .25\nc 0.8\nd -1\n",
        "Opinion;ID\n−0,5;a\n0,25;b\n0,8;c\n-1;d\n",
        "Survey of 2024\nperson,view\na,-0.5\nb,0.25\nc,0.8\nd,-1\n",
        "Id,Label,Score\na,A,-0.5\nb,B,0.25\nc,C,0.8\nd,D,-1\n",
        ",0\na,-0.5\nb,0.25\nc,0.8\nd,-1\n",
        "a\t0\t-1\na\t1\t0\nb\t0\t0.25\nc\t0\t0.8\nd\t0\t-1\n",
    ],
)
def test_opinion_tables(graph, table, content):
    assert opinions_of(sj.load_game(graph, table(content))) == OPINIONS


def test_opinions_in_memory(graph):
    series = pd.Series(OPINIONS)
    frames = [series.to_frame("x"), pd.DataFrame({"opinion": series.to_numpy(), "node": series.index})]
    for source in ("view", "VIEW", OPINIONS, series, *frames, [OPINIONS[node] for node in graph]):
        assert opinions_of(sj.load_game(graph, source)) == OPINIONS
    assert opinions_of(sj.load_game(graph, "party", words="l=-1,n=0,c=1")) == {
        "a": -1,
        "b": 0,
        "c": 1,
        "d": -1,
    }
    first, again, other = (opinions_of(sj.load_game(graph, "random", "d", seed=seed)) for seed in (1, 1, 2))
    assert first == again != other


def test_several_opinions_are_ordered_by_time(graph, table):
    path = table(
        "id,date,early,late\na,2024-03-01,9,3\na,2024-01-01,9,1\na,2024-02-01,9,8\nb,2024-01-01,0,0\nc,2024-01-01,0,0\nd,2024-01-01,0,0\n"
    )
    found = [
        opinions_of(sj.load_game(graph, path, "d", column="Late", reduce=how))["a"]
        for how in ("mean", "first", "last")
    ]
    assert found == [4, 1, 3]
    with pytest.raises(ValueError, match="--column"):
        sj.load_game(graph, path, "d")


def test_leaders_by_every_rule(graph):
    rules = [
        ("auto", "db"),
        ("sources", "d"),
        ("c, a", "ca"),
        (["b"], "b"),
        ("party=l", "ad"),
        ({"party": "n"}, "b"),
    ]
    for rule, expected in rules:
        assert sj.load_game(graph, "view", rule).leader_ids == list(expected)


def test_leaders_stop_listening_and_lone_agents_stay(graph):
    case = sj.load_game(graph, OPINIONS | {"e": 0.1}, "b", horizon=3)
    assert (sorted(case.follower_ids), case.game.horizon) == (list("acde"), 3)
    W = pd.DataFrame(case.game.network.to_scipy().toarray(), case.follower_ids, [*case.follower_ids, "b"])
    assert W.stack()[lambda w: w > 0].to_dict() == {tuple(pair): 0.5 for pair in ("ab", "ad", "ca", "cb")}
    assert "isolated: 1" in case.description
    assert "leaders: 'b'" in case.description


def test_gephis_node_table_supplies_attributes_and_labels(table):
    nodes = table("Id,Label,view,boss\n0,Ann,-1,true\n1,Bo,0.5,false\n2,Cy,1,false\n", "nodes.csv")
    graph = sj.read_graph(table("Source,Target,Type,Id,Weight\n1,0,Directed,0,2\n", "edges.csv"), nodes=nodes)
    assert opinions_of(sj.load_game(graph, "view", "boss")) == {"1": 0.5, "2": 1, "0": -1}
    assert sj.load_game(graph, "view", "Cy").leader_ids == ["2"]


def test_mismatches_are_named_and_never_guessed(graph, table):
    for call, message in (
        (
            lambda: sj.load_game(nx.path_graph([1, 2, 3]), table("0 -1\n1 0\n2 1\n")),
            "counts from 1 and this counts from 0",
        ),
        (lambda: sj.load_game(graph, {"a": 1, "B": 2}), "no opinion for 3.*'B', which the network does not"),
        (lambda: sj.load_game(graph, table("a 1\nb NA\nc 1\nd 1\n")), "line 2: column 2 holds 'NA'"),
        (lambda: sj.load_game(graph, table("a,0,5\nb,0,25\nc,0,8\nd,1,0\n")), "decimal commas"),
        (lambda: sj.load_game(graph, OPINIONS | {"c": np.nan}), "'c'.*not a finite number"),
        (lambda: sj.load_game(graph, "party"), "holds 'l'.*--words"),
        (lambda: sj.load_game(graph, "mood"), "no file mood.*'view', 'party'"),
        (lambda: sj.load_game(graph, [1, 2]), "one for each of the 4 nodes"),
        (lambda: sj.load_game(graph, "view", "a,z"), "unknown leader id 'z'"),
        (lambda: sj.load_game(graph, "view", []), "no leaders"),
        (lambda: sj.load_game(graph, "view", "a,b,c,d"), "at least one follower"),
        (lambda: sj.load_game(graph, "view", target=-1), "below the target -1.*--target"),
        (lambda: sj.load_game(graph.to_undirected(), "view", "sources"), "every agent listens"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
