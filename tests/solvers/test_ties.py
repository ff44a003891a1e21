"""Ties that change, foes, and an ε for each follower. `rich_game` has all three, in other tests too."""

import numpy as np
import pytest
import scipy.sparse

import stackjax as sj
from tests.games import HORIZON, N, changing_weights, complete_network, plain_game, random_weights, rich_game
from tests.oracle import Oracle, assert_equilibrium


def test_the_same_values_at_every_step_and_for_everyone_are_the_plain_game():
    W = random_weights(np.random.default_rng(0))
    plain = plain_game(terminal=0.7, target=0.2)
    network = complete_network(np.stack([W] * HORIZON), signed=True, storage="sparse")
    alike = plain.replace(network=network, epsilon=np.full(N, 0.3))
    np.testing.assert_allclose(sj.solve(alike).opinions, sj.solve(plain).opinions, atol=1e-9)


def test_individual_followers_each_have_their_own_epsilon():
    game = plain_game(objective="individual", epsilon=np.geomspace(0.01, 1, N))
    assert_equilibrium(game, sj.solve(game))


def test_simulate_is_the_textbook_recursion_on_the_users_own_scale():
    game = rich_game()
    W = changing_weights()
    x = np.asarray(game.x0)
    x0 = np.asarray(game.x0)
    for step in W:
        total = np.abs(step).sum(1)
        heard = np.where(total > 0, step @ np.r_[x, game.v0 + 0.1] / np.maximum(total, 1e-300), x)
        x = 0.4 * x0 + 0.6 * heard
    np.testing.assert_allclose(sj.simulate(game, 0.1, 0.6).opinions[-1], x, atol=1e-13)
    oracle = Oracle(game)
    oracle.W = oracle.schedule[1]
    for ours, theirs in zip(sj.dynamics(game, x0**2, 1), oracle.dynamics(x0**2), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


@pytest.mark.slow
def test_verify_and_anticipate_know_the_schedule():
    game = rich_game()
    solution = sj.solve(game)
    plan = sj.anticipate(game)
    assert np.max(sj.verify(game, solution)) < 1e-12 < 1e-4 < np.max(sj.verify(rich_game(1), solution))
    assert plan.leader_cost == pytest.approx(Oracle(game).realised_cost(np.asarray(plan.controls)))
    assert plan.leader_cost < min(solution.leader_cost, plan.passive_cost)


def test_every_way_to_give_a_schedule_is_one_network():
    W = changing_weights(signed=False)
    dense = sj.Network.from_matrix(W)
    for other in (
        sj.Network.from_matrix(list(map(scipy.sparse.csr_array, W))),
        dense.at(0).with_weights(dense.weights),
    ):
        np.testing.assert_array_equal(other.weights, dense.weights)
        np.testing.assert_allclose(other.at(2).to_scipy().toarray(), W[2] / W[2].sum(1, keepdims=True))
    huge = sj.Network.from_matrix([scipy.sparse.eye_array(10**5, k=k) for k in (1, 2)])
    assert huge.weights.size < 5 * 10**5
    assert sj.Game(huge, np.zeros(10**5)).horizon == 2


def test_files_give_snapshots_signs_and_epsilons(tmp_path):
    edges = tmp_path / "edges.csv"
    opinions = tmp_path / "opinions.csv"
    edges.write_text("source,target,sign,date\na,b,1,2024-03-09\na,L,-1,2024-01-01\nb,a,1,2024-01-02\n")
    opinions.write_text("id,opinion,cost\nb,0.2,3\na,0.1,2\nL,1,\n")
    with pytest.raises(ValueError, match="--signed"):
        sj.read_graph(edges)
    game = sj.load_game(edges, opinions, "L", edges="listens", signed=True, snapshots=2, epsilon="cost").game
    assert (game.horizon, game.epsilon.tolist()) == (2, [2, 3])
    steps = [game.network.at(k).to_scipy().toarray().tolist() for k in range(2)]
    assert steps == [[[0, 0, -1], [1, 0, 0]], [[0, 1, 0], [0, 0, 0]]]
    assert len(sj.read_graph(edges, signed=True, snapshots=True).snapshots) == 3
    assert sj.read_graph(edges, signed=True).matrix.toarray().tolist() == [[0, -1, 0], [-1, 0, 1], [0, 1, 0]]


def test_what_does_not_fit_is_named():
    game = rich_game()
    for call, message in (
        (lambda: game.replace(horizon=3), "weights for 4 steps"),
        (lambda: game.replace(epsilon=np.arange(N)), "epsilon must be positive"),
        (lambda: sj.Network.from_matrix(changing_weights()), r"W\[\d, \d, \d\] is -.*signed=True"),
        (lambda: sj.steady_state(game, 0.5), "changes with time"),
        (lambda: sj.dynamics(game, np.ones(N)), "give a step"),
        (lambda: sj.stack([game, plain_game()]), "differ in signed"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
