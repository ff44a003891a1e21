import jax
import numpy as np
import pytest
import scipy.sparse

import stackjax as sj
from benchmarks.workloads import random_game
from tests.games import N, complete_network, plain_game, random_weights
from tests.oracle import Oracle
from tests.solvers.test_gradients import assert_matches_differences


def influence(game, y):
    """V, by a dense solve."""
    Wr, Ws = np.hsplit(y[:, None] * Oracle(game).W, [game.n_regular])
    return np.linalg.solve(np.eye(len(y)) - Wr, np.c_[np.diag(1 - y), Ws])


def test_the_published_answers():
    """From the R package SINT, and the four-agent group of Parsegov et al. (2017)."""
    game = sj.Game(sj.Network.from_matrix([[0.5, 0.5, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]]), [0, 0.5, 1])
    np.testing.assert_allclose(
        sj.steady_state(game, [0.8, 0.5, 0.9]).opinions, [0.3295820, 0.4943730, 0.6310289], atol=1e-7
    )
    W = np.array(
        [
            [0.220, 0.120, 0.360, 0.300],
            [0.147, 0.215, 0.344, 0.294],
            [0, 0, 1, 0],
            [0.090, 0.178, 0.446, 0.286],
        ]
    )
    power = sj.social_power(sj.Game(sj.Network.from_matrix(W), np.zeros(4)), 1 - np.diag(W)).power
    np.testing.assert_allclose(power, [0.08915759, 0.09283589, 0.65826361, 0.15974290], atol=1e-8)


@pytest.mark.parametrize("signed", [False, True])
def test_against_a_dense_solve_under_vmap(signed):
    rng = np.random.default_rng(0)
    W = random_weights(rng) * rng.choice([1, -1 if signed else 1], (N, N + 2))
    W[3] = 0
    game = plain_game().replace(network=complete_network(W, signed=signed))
    ys = rng.uniform(0, 1, (5, N))
    rests, sways = jax.vmap(lambda y: (sj.steady_state(game, y, [0.1, -0.3]), sj.social_power(game, y)))(ys)
    for y, opinions, power in zip(ys, rests.opinions, sways.power, strict=True):
        np.testing.assert_allclose(opinions, influence(game, y) @ np.r_[game.x0, -0.9, 0.7], atol=1e-9)
        np.testing.assert_allclose(power, influence(game, y).mean(0), atol=1e-9)


def test_degree_gives_the_laplacian_form_and_the_measures_obey_its_identity():
    A = np.triu(random_weights(np.random.default_rng(1), leaders=0), 1)
    A += A.T
    game = plain_game(W=A)
    L = np.diag(A.sum(1)) - A
    z = np.asarray(sj.steady_state(game, "degree").opinions)
    x0 = np.asarray(game.x0)
    np.testing.assert_allclose(z, np.linalg.solve(np.eye(N) + L, x0), atol=1e-10)
    assert sj.measures.edge_disagreement(game.network, z) == pytest.approx(z @ L @ z)
    assert sj.measures.controversy(z) + z @ L @ z == pytest.approx(x0 @ z)
    assert sj.measures.polarization(z) == pytest.approx(N * z.var())


def test_edge_disagreement_counts_leaders_only_if_given():
    network = sj.Network.from_matrix([[0, 2, 3], [0, 0, 0]])
    assert [sj.measures.edge_disagreement(network, x) for x in ([0.0, 1], [0.0, 1, 2])] == [1, 7]


def test_derivatives_to_second_order():
    def value(inputs):
        game, y = inputs
        power = sj.social_power(game, y, tol=1e-14).power  # itself a first derivative
        return (sj.steady_state(game, y, tol=1e-14).opinions ** 2).sum() + 10 * (power**2).sum()

    game = plain_game()

    def of_parts(parts):
        network = game.network.with_weights(parts[0])
        return value((game.replace(network=network, x0=parts[1], v0=parts[2]), parts[3]))

    parts = (game.network.weights, game.x0, game.v0, np.linspace(0.2, 0.95, N))
    assert_matches_differences(jax.jit(jax.value_and_grad(of_parts)), parts)


@pytest.mark.parametrize("both_ways", [0, 1])
def test_a_long_ring_that_is_nearly_fully_open_settles(both_ways):
    ring = np.roll(np.eye(300), 1, 1)
    network = sj.Network.from_matrix(scipy.sparse.csr_array(ring + both_ways * ring.T))
    game = sj.Game(network, np.random.default_rng(0).uniform(-1, 1, 300), horizon=1)
    y = np.full(300, 0.99999)
    rest = sj.steady_state(game, y, max_iter=1000)
    np.testing.assert_allclose(rest.opinions, influence(game, y) @ np.asarray(game.x0), atol=1e-9)


def test_a_closed_open_group_has_no_steady_state_unless_it_hears_someone():
    W = random_weights(np.random.default_rng(0))
    W[:2] = 0
    W[0, 1] = W[1, 0] = 1
    for function in (sj.steady_state, sj.social_power):
        with pytest.warns(sj.ConvergenceWarning, match="no unique steady state"):
            values, converged, unique = function(plain_game(W=W), 1.0)
        assert np.isnan(values[0])
        assert not converged
        assert not unique
    W[1, N] = 0.1
    np.testing.assert_allclose(sj.steady_state(plain_game(W=W), 1.0).opinions[:2], -1)
    with pytest.warns(sj.ConvergenceWarning, match="raise max_iter"):
        assert sj.steady_state(plain_game(W=W), 1.0, max_iter=1).unique


def test_a_game_without_leaders_simulates_and_bad_input_is_named():
    game = plain_game(W=random_weights(np.random.default_rng(0), leaders=0), horizon=60)
    np.testing.assert_allclose(
        sj.simulate(game, openness=0.5).opinions[-1], sj.steady_state(game, 0.5).opinions, atol=1e-9
    )
    for call, message in (
        (lambda: sj.solve(game), "no leaders"),
        (lambda: sj.anticipate(game), "no leaders"),
        (lambda: sj.steady_state(game, 1.5), r"must lie in \[0, 1\]"),
        (lambda: sj.social_power(game, [0.5, 0.5]), "openness has shape"),
        (lambda: sj.steady_state(game, "closed"), "'degree'"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_a_large_network_with_hubs_solves_its_equation_both_ways():
    game = random_game(0, 15_000, heavy_tailed=True)
    W = game.network.to_scipy()
    x0 = np.asarray(game.x0)
    z = np.asarray(sj.steady_state(game, 0.999).opinions)
    y = np.where(W.sum(1) > 0, 0.999, 0)
    np.testing.assert_allclose(z, y * (W @ np.r_[z, game.v0]) + (1 - y) * x0, atol=1e-11)
    assert sj.social_power(game, 0.999).power @ np.r_[x0, game.v0] == pytest.approx(z.mean(), rel=1e-8)
