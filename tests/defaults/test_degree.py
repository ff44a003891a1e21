"""An openness of "degree" follows the weights. Without leaders, its steady state is (I + L)⁻¹ x0."""

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.sparse.csgraph

import stackjax as sj
from tests.games import known_game

GAME = known_game().replace(openness="degree")
WEIGHTS = np.asarray(GAME.network.by_edge(GAME.network.weights))
# Follower 2 has one tie, of weight 0.
LONELY = sj.Game(
    sj.Network.from_edges([0, 1, 0, 2], [1, 0, 3, 0], [1.0, 1, 1, 0], 3, 1),
    [0.8, 0.5, -0.9],
    [1.0],
    horizon=4,
    Q=1.0,
    openness="degree",
)


def reweighted(game, weights):
    return game.replace(network=game.network.with_weights(weights))


def test_it_follows_every_change_of_the_weights():
    doubled = np.array([4 / 5, 4 / 5, 6 / 7])
    cost = sj.solve(known_game().replace(openness=doubled)).leader_cost
    mapped = jax.tree.map_with_path(lambda path, leaf: 2 * leaf if path[-1].name == "weights" else leaf, GAME)
    for game in (reweighted(GAME, 2 * WEIGHTS), mapped):
        np.testing.assert_allclose(game.openness, doubled)
        assert sj.solve(game).leader_cost == pytest.approx(cost)
    batches = [sj.vary(GAME, weights=[WEIGHTS, 2 * WEIGHTS]), sj.stack([GAME, mapped])]
    batches.append(sj.stack([GAME.replace(openness=GAME.openness), mapped]))
    for games in batches:
        np.testing.assert_allclose(games.openness[1], doubled)
        assert sj.solve_batch(games).leader_cost[1] == pytest.approx(cost)
    np.testing.assert_array_equal(
        reweighted(GAME.replace(openness=GAME.openness), 2 * WEIGHTS).openness, GAME.openness
    )


def test_a_wrong_model_and_changing_ties_leave_it_alone():
    key = jax.random.key(0)
    for model in (sj.policies.scattered(1.0), lambda game, key: reweighted(game, 3 * WEIGHTS)):
        seen = sj.reset(GAME, world=sj.World(model=model), key=key).seen(GAME)
        np.testing.assert_array_equal(seen.game.openness, GAME.openness)
    np.testing.assert_array_equal(reweighted(GAME, np.outer([1, 2, 3, 4], WEIGHTS)).openness, GAME.openness)
    np.testing.assert_array_equal(
        sj.simulate(GAME, world=sj.World(confidence=0.5)).openness[-1], GAME.openness
    )


@pytest.mark.parametrize(
    "outcome",
    [
        lambda game: sj.solve(game).leader_cost,
        lambda game: sj.solve(game, strategy="jax").follower_cost.sum(),
        lambda game: sj.simulate(game, sj.policies.equilibrium()).leader_cost,
        lambda game: sj.measures.polarization(sj.steady_state(game).opinions),
    ],
)
@pytest.mark.slow
def test_the_derivative_at_degree_0_is_one_sided(outcome):
    weights = np.asarray(LONELY.network.by_edge(LONELY.network.weights))

    def value(weights):
        return outcome(reweighted(LONELY, weights))

    differences = [(value(weights + 1e-7 * step) - value(weights)) / 1e-7 for step in np.eye(4)]
    assert abs(differences[-1]) > 0.01
    np.testing.assert_allclose(jax.jit(jax.grad(value))(weights), differences, rtol=1e-4, atol=1e-6)
    assert not sj.solve(LONELY).openness[:, 2].any()


def test_sensitivity_has_both_the_openness_and_the_weights_that_move_it():
    found = sj.sensitivity(GAME)
    frozen = sj.sensitivity(GAME.replace(openness=GAME.openness))
    np.testing.assert_allclose(found.derivatives["openness"], frozen.derivatives["openness"])
    costs = [sj.solve(reweighted(GAME, WEIGHTS * (1 + step))).leader_cost for step in (1e-6, -1e-6)]
    np.testing.assert_allclose(found.edges.sum(), (costs[0] - costs[1]) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("objective", "options"),
    [
        ("polarization", {"openness": "degree"}),
        ("polarization", {}),
        (lambda game: sj.measures.polarization(sj.steady_state(game).opinions), {}),
    ],
)
def test_an_intervention_reports_what_its_network_settles_at(objective, options):
    opinions = np.array([-1, -0.8, -0.9, -0.7, 0.7, 0.9, 0.8, 1])
    game = sj.load_game(nx.barbell_graph(4, 0), opinions, "none", openness="degree").game
    found = sj.intervene(game, objective, budget=8, symmetric=True, **options)
    network = found.game.network
    weights, *ends = map(network.by_edge, (network.weights, network.listeners, network.speakers))
    laplacian = scipy.sparse.csgraph.laplacian(scipy.sparse.coo_array((weights, ends)).toarray())
    settled = np.linalg.solve(np.eye(8) + laplacian, opinions)
    assert found.value < 0.6 * found.values[0]
    assert found.value == pytest.approx(8 * settled.var(), rel=1e-9)
    np.testing.assert_allclose(sj.steady_state(found.game).opinions, settled, atol=1e-9)
