import jax
import networkx as nx
import numpy as np
import pytest
import scipy.stats

import stackjax as sj
from tests.oracle import assert_equilibrium

pytestmark = pytest.mark.every_jax
SIZE = 60
COUNT = 200


def draw(**settings):
    """Many games' matrices of edges, and their opinions."""
    family = sj.RandomGames(agents=SIZE, **settings)
    games = jax.device_get(jax.vmap(family)(jax.random.split(jax.random.key(0), COUNT)))
    W = np.zeros((COUNT, SIZE + 1, SIZE + family.leaders))
    np.add.at(
        W, (np.arange(COUNT)[:, None], games.network.listeners, games.network.speakers), games.network.weights
    )
    among = W[:, :SIZE, :SIZE]
    assert W.max() == 1
    assert not among.diagonal(axis1=1, axis2=2).any()
    assert W[:, :SIZE, SIZE:].mean() == pytest.approx(family.reach, abs=0.02)
    assert family.network == "paper" or (among == among.transpose(0, 2, 1)).all()
    return among, games.x0


def test_the_papers_family_picks_distinct_others_evenly():
    W, x0 = draw()
    assert (W.sum(2) == 4).all()
    assert scipy.stats.chisquare(W.sum((0, 1))).pvalue > 0.001
    assert scipy.stats.kstest(x0.ravel(), "uniform", (-1, 2)).pvalue > 0.001


def test_erdos_renyi_has_binomial_edges():
    W, x0 = draw(network="erdos_renyi", degree=20, opinions="leaning")
    edges = W.sum((1, 2)) / 2
    expected = scipy.stats.binom(SIZE * (SIZE - 1) // 2, 20 / (SIZE - 1))
    assert edges.mean() == pytest.approx(expected.mean(), abs=4 * expected.std() / COUNT**0.5)
    assert edges.std() == pytest.approx(expected.std(), rel=0.2)
    assert scipy.stats.kstest((x0.ravel() + 1) / 2, "beta", (3, 2)).pvalue > 0.001


def test_blocks_mix_as_asked_and_hold_the_camps():
    W, x0 = draw(network="blocks", mixing=0.2, opinions="polarised")
    assert W.sum(2).mean() == pytest.approx(4, rel=0.03)
    assert 2 * W[:, :30, 30:].sum() / W.sum() == pytest.approx(0.2, rel=0.06)
    assert x0[:, :30].max() <= -0.4
    assert x0[:, 30:].min() >= 0.4


def test_small_worlds_cluster_like_networkxs():
    W, _ = draw(network="small_world")
    ours = np.mean([nx.transitivity(nx.from_numpy_array(w)) for w in W])
    assert ours == pytest.approx(
        np.mean([nx.transitivity(nx.watts_strogatz_graph(SIZE, 4, 0.1, s)) for s in range(COUNT)]), rel=0.05
    )


def test_preferential_attachment_grows_hubs_like_networkxs():
    W, _ = draw(network="preferential", degree=2)
    theirs = [max(degree for _, degree in nx.barabasi_albert_graph(SIZE, 1, s).degree) for s in range(COUNT)]
    assert W.sum(2).max(1).mean() == pytest.approx(np.mean(theirs), rel=0.1)
    assert all(nx.is_tree(nx.from_numpy_array(w)) for w in W)


@pytest.mark.parametrize("network", ["paper", "preferential"])
def test_a_drawn_game_solves(network):
    game = sj.RandomGames(network, 12)(jax.random.key(1)).replace(horizon=3, Q=1.0)
    assert_equilibrium(game, sj.solve(game))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": "lattice"}, "network must be one of"),
        ({"agents": 4}, "only 3 possible neighbours"),
        ({"network": "small_world", "degree": 3}, "even"),
        ({"reach": 2}, "reach"),
        ({"agents": 10**9}, "past the limit"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        sj.RandomGames(**settings)
