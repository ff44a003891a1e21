import jax
import numpy as np
import pytest
import scipy.sparse

import stackjax as sj
from stackjax.model.problem import prepare
from tests.games import N, known_game, plain_game, random_weights


@pytest.mark.parametrize(("storage", "density"), [("dense", 0.05), ("sparse", 0.05), ("sparse", 0.95)])
def test_each_storage_multiplies_like_the_matrix(storage, density):
    rng = np.random.default_rng(0)
    W = random_weights(rng, 30, 12, density=density)
    # A hub, and someone who listens to nobody.
    W[3] = 1
    W[4] = 0
    game = sj.Game(
        sj.Network.from_matrix(scipy.sparse.csr_matrix(W), storage=storage), np.zeros(30), np.zeros(12)
    )
    x = rng.normal(size=30)
    v = rng.normal(size=12)
    expected = W / np.maximum(W.sum(1, keepdims=True), 1e-300)
    assert game.network.storage == storage
    np.testing.assert_allclose(
        jax.jit(lambda g, x: prepare(g).neighbour_difference(x, v))(game, x),
        expected @ np.r_[x, v],
        atol=1e-14,
    )
    np.testing.assert_allclose(game.network.to_scipy().toarray(), expected, atol=1e-15)


def test_storage_is_linear_in_the_edges_even_with_a_hub():
    size = 50_000
    listeners = np.r_[np.zeros(size, int), np.arange(size)]
    speakers = np.r_[np.arange(1, size + 1), np.zeros(size, int)]
    network = sj.Network.from_edges(listeners, speakers, np.ones(2 * size), size, 1)
    game = sj.Game(network, np.zeros(size), [1.0], Q=np.ones(size), terminal=1.0)
    assert network.storage == "sparse"
    assert max(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(prepare, game))) < 3 * size
    assert f"{size}x{size}x" not in jax.jit(sj.solve).lower(game).as_text()
    assert sj.Network.from_matrix(np.ones((50, 52))).storage == "dense"


@pytest.mark.parametrize(
    ("W", "message"),
    [
        (np.ones((3, 2)), r"shape \(3, 2\).*leader"),
        (np.ones(4), "shape"),
        ([[1, -2.0]], r"W\[0, 1\] is -2.0.*negative, unless signed=True"),
        ([[np.nan, 1]], r"W\[0, 0\] is nan"),
        (scipy.sparse.csr_array([[1, np.inf]]), "finite"),
        ([[1, 1e300]], "rescale"),
        ([["a", "b"]], "real number"),
        (scipy.sparse.coo_array((10**9, 10**9 + 2)), "agents: 1,000,000,002 is past the limit"),
        (scipy.sparse.coo_array((5, 6005)), "leaders: 6,000 is past the limit"),
    ],
)
def test_a_bad_matrix_is_named(W, message):
    with pytest.raises(ValueError, match=message):
        sj.Network.from_matrix(W)


def test_an_edge_out_of_range_is_refused_not_clamped():
    with pytest.raises(ValueError, match="speakers must be integers from 0 to 2"):
        sj.Network.from_edges([0], [3], [1.0], 2, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [1, 2]}, r"x0 has shape \(2,\).*\(3,\)"),
        ({"x0": [0, np.nan, 0]}, "x0 must be finite"),
        ({"v0": [1j, 0]}, "v0 must be a real"),
        ({"epsilon": 0}, "epsilon must be positive"),
        ({"R": [1, -1]}, "R must be positive"),
        ({"R": np.ones((2, 2))}, "R must be positive"),
        ({"Q": -0.1}, "Q must be positive semi-definite"),
        ({"Q": np.ones((3, 3)) - 0.5 * np.eye(3)}, "Q must be positive semi-definite"),
        ({"Q": np.tri(3)}, "Q must be symmetric"),
        ({"objective": -np.eye(3)}, r"\(M\) must be positive semi-definite"),
        ({"objective": "selfish"}, "'collective', 'individual'"),
        ({"terminal": (1.0, 2.0, 1.0)}, "terminal must make a positive"),
        ({"terminal": (np.eye(3), 2.0, 1.0)}, "terminal must make a positive"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 10**6}, "horizon: 1,000,000 is past the limit"),
        ({"leader_bounds": (1, -1)}, "low <= high"),
        ({"leader_bounds": 1}, "pair"),
        ({"bracket": True, "target": 2}, "a leader on each side"),
        ({"bracket": True, "leader_bounds": (0.5, 1)}, "room on each leader's side"),
        ({"network": np.ones((3, 5))}, "Network.from_matrix"),
        ({"eps": 1}, "has no eps"),
    ],
)
def test_a_bad_game_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        known_game().replace(**changes)


def test_round_off_in_a_singular_weight_is_fine():
    Q = np.ones((3, 3)) - 1e-13 * np.eye(3)
    np.testing.assert_array_equal(known_game().replace(Q=Q).Q, Q)


def test_stack_names_what_differs():
    with pytest.raises(ValueError, match="horizon: game 0 has 4, game 1 has 5"):
        sj.stack([plain_game(), plain_game(horizon=5)])
    with pytest.raises(ValueError, match="differ in Q"):
        sj.stack([plain_game(), plain_game(Q=np.ones(N))])
    with pytest.raises(ValueError, match="empty"):
        sj.stack([])


def test_replace_reaches_every_game_of_a_stack():
    games = sj.stack([plain_game(0), plain_game(1)])
    np.testing.assert_array_equal(games.replace(epsilon=0.5).epsilon, [0.5, 0.5])
    with pytest.raises(ValueError, match="epsilon must be positive"):
        games.replace(epsilon=-1)


def test_the_papers_game_has_the_papers_settings():
    game = sj.paper_game(3)
    W = game.network.to_scipy().toarray()
    assert (W.shape, game.horizon, game.Q, game.R, game.epsilon) == ((96, 98), 20, 0.1, 1, 1)
    assert ((W[:, :96] > 0).sum(1) == 4).all()
    assert not W.diagonal().any()
    assert 0.2 < (W[:, 96:] > 0).mean() < 0.4
    assert jax.tree.structure(game) == jax.tree.structure(sj.paper_game(4))
    assert not np.array_equal(game.x0, sj.paper_game(4).x0)


def test_initial_opinions_from_numpy_leave_a_batch_in_jaxs_precision():
    with jax.enable_x64(False):
        game = sj.paper_game()
        games = sj.vary(game, x0=np.random.default_rng(0).uniform(-1, 1, (2, game.n_regular)))
        assert games.x0.dtype == np.float32  # or else the default tolerance would be float64's


def test_a_batch_has_a_length_and_can_be_indexed():
    game = sj.Game(sj.Network.from_matrix([[0, 1, 1], [1, 0, 0]]), [0.5, -0.5], [1], horizon=3)
    singles = [game.replace(R=R, target=R / 10) for R in (1.0, 2.0, 3.0)]
    for games in (sj.stack(singles), sj.vary(game, R=[1, 2, 3], target=[0.1, 0.2, 0.3])):
        assert len(games) == 3
        for found, single in zip([*games, games[-1]], [*singles, singles[-1]], strict=True):
            jax.tree.map(np.testing.assert_array_equal, found, single)
        for index in (slice(1, None), [1, 2], np.array([False, True, True])):
            assert type(games[index]) is type(games)
            assert games[index].R.tolist() == [2, 3]
        assert jax.jit(lambda games, i: games[i].R)(games, 1) == 2
        with pytest.raises(IndexError):
            games[3]
    assert game
    assert not np.iterable(game)
    with pytest.raises(TypeError, match="one game has no length"):
        game[0]
