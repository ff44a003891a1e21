"""Leaders who pay for polarization and disagreement. The known answers were worked out apart, with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from tests.commands import GAME
from tests.games import ROUTES, bounded_game, known_game

BOTH = known_game().replace(Q=0.1, polarization_weight=2, disagreement_weight=0.5)


def close(found, expected, tol=1e-8):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol)


def with_dense_Q(game):
    """The same game, with the matrix that the two weights stand for."""
    size = game.n_regular
    network = game.network
    A = (
        jnp.zeros((size + 1, size + game.n_leaders))
        .at[network.listeners, network.speakers]
        .add(network.weights)
    )
    A = (A[:size, :size] + A[:size, :size].T) / 2
    Q = jnp.diag(jnp.broadcast_to(game.Q, (size,))) + game.polarization_weight * (np.eye(size) - 1 / size)
    Q += game.disagreement_weight * (jnp.diag(A.sum(1)) - A)
    return game.replace(Q=Q, polarization_weight=None, disagreement_weight=None)


@pytest.mark.parametrize("strategy", ["auto", "jax"])
@pytest.mark.parametrize(
    ("weight", "moves", "costs"),
    [
        ("polarization_weight", [0.04392071, 0.01385453, 0.05080726, 0], [0.32799716, 0.33100664]),
        ("disagreement_weight", [0.13563805, 0.07860166, 0.15378197, 0], [0.44387645, 0.46434768]),
    ],
)
def test_the_known_answers_under_a_fixed_openness(weight, moves, costs, strategy):
    game = known_game().replace(Q=0, openness=0.6, **{weight: 1})
    solution = sj.solve(game, strategy=strategy)
    close(solution.controls[:, 0], moves)
    close([solution.leader_cost, solution.cost_to_go[0]], costs[0])
    close(sj.simulate(game).leader_cost, costs[1])


@pytest.mark.parametrize(
    "options", [{}, {"strategy": "jax"}, pytest.param(ROUTES["paper"], marks=pytest.mark.slow)]
)
def test_the_known_answer_when_followers_choose(options):
    solution = sj.solve(BOTH, **options)
    close(solution.controls.T, [[0.36192492, -0.04476594, 0.14173084, 0], [0, 0, 0, 0]])
    close(solution.leader_cost, 1.51343242)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["auto", "jax"])
@pytest.mark.parametrize(
    "form", [{}, {"openness": 0.7}, {"openness": 0.7, "aims": [-0.5, 0.6], "R": [0.3, 0.1], "lookahead": 2}]
)
def test_values_and_derivatives_are_those_of_the_dense_Q(form, strategy):
    def results(values, game, restated):
        weights, p, d, R = values
        game = game.replace(
            network=game.network.with_weights(weights), R=R, polarization_weight=p, disagreement_weight=d
        )
        run = sj.solve(restated(game), strategy=strategy, tol=1e-12)
        return run.leader_cost + jnp.sin(run.opinions).sum() + run.cost_to_go.sum(), run.controls

    ours, dense = (
        jax.jit(jax.value_and_grad(lambda *given, f=f: results(*given, f), has_aux=True))
        for f in (lambda game: game, with_dense_Q)
    )
    for seed, weights in enumerate([(0.7, 0.3), (0.0, 0.0)]):
        game = bounded_game(seed).replace(**form)
        values = (game.network.weights, *weights, game.R)
        for found, expected in zip(*(jax.tree.leaves(f(values, game)) for f in (ours, dense)), strict=True):
            close(found, expected, 1e-9)


def test_each_step_pays_for_disagreement_over_its_own_ties():
    rng = np.random.default_rng(0)
    network = sj.Network.from_matrix(rng.uniform(0.1, 2, (4, 3, 5)))
    game = BOTH.replace(network=network, Q=0)
    solution = sj.solve(game)
    state = sj.reset(game)
    paid = []
    for step, (x, u) in enumerate(zip(solution.opinions, solution.controls, strict=False)):
        spread = 2 * sj.measures.polarization(x) + 0.5 * sj.measures.edge_disagreement(network.at(step), x)
        paid.append((spread + 0.5 * u @ u) / 2)
        state, record = sj.step(game, state, u)
        close(record.leader_cost, paid[-1])
    close(solution.leader_cost, sum(paid))
    close(sj.verify(game, solution).leaders, 0)


def test_rivals_all_pay_both_terms():
    rivals = BOTH.replace(aims=[-0.8, 0.8], openness=0.6)
    run = sj.solve(rivals)
    close(sj.leader_costs(rivals, run), sj.leader_costs(with_dense_Q(rivals), run))


def test_a_weight_reads_0_until_it_is_given_and_games_stack_either_way():
    game = known_game()
    assert (game.polarization_weight, game.disagreement_weight) == (0, 0)
    close(sj.solve_batch(sj.stack([game, BOTH])).leader_cost, [0.719326356, 1.51343242])
    close(sj.solve_batch(sj.vary(BOTH, polarization_weight=[1, 2])).leader_cost[1], 1.51343242)


@pytest.mark.slow
def test_padding_in_a_study_does_not_move_the_mean(tmp_path):
    games = [known_game().replace(target=0.3), bounded_game(0, leader_bounds=None)]
    sweep = {"polarization_weight": sj.Grid([0, 2])}
    results = sj.Study(games, 4, parameters=sweep, gradients="polarization_weight").run(tmp_path, width=2)

    def cost(row, change):
        game = games[row // 2].replace(polarization_weight=results["polarization_weight"][row] + change)
        return sj.solve(with_dense_Q(game)).leader_cost

    close(results["leader_cost"][1], cost(1, 0))
    close(results["d_leader_cost_d_polarization_weight"][1], (cost(1, 1e-5) - cost(1, -1e-5)) / 2e-5)


@pytest.mark.slow
def test_the_analyses_count_the_weights():
    found = sj.sensitivity(BOTH)
    up, down = (sj.solve(BOTH.replace(disagreement_weight=0.5 + h)).leader_cost for h in (1e-5, -1e-5))
    close(found.derivatives["disagreement_weight"], (up - down) / 2e-5, 1e-7)
    tuned = sj.tune(
        BOTH.replace(polarization_weight=1), sj.losses.fit_to(sj.solve(BOTH)), ["polarization_weight"]
    )
    close(tuned.params["polarization_weight"], 2, 1e-4)
    fixed = BOTH.replace(openness=0.6, target=0.4)
    close(sj.anticipate(fixed).leader_cost, sj.solve(fixed).leader_cost)
    recruits = sj.recruit(fixed, 1)
    close(recruits.losses[0], sj.solve(with_dense_Q(recruits.game)).leader_cost)


def test_the_command_line_has_both_weights(stackjax):
    summary, _ = stackjax(f"solve {GAME} --q 0.1 --polarization-weight 2 --disagreement-weight 0.5 --json")
    close(summary["leader_cost"], 1.51343242)


def test_a_negative_weight_and_disagreement_among_foes_are_refused():
    for name in ("polarization_weight", "disagreement_weight"):
        with pytest.raises(ValueError, match=f"{name} must be finite, and 0 or more"):
            known_game().replace(**{name: -1})
    foes = sj.Network.from_matrix([[0, -1, 0, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 1]], signed=True)
    with pytest.raises(ValueError, match="must be 0 with negative ties"):
        BOTH.replace(network=foes)
    assert not jax.jit(lambda p: sj.solve(BOTH.replace(polarization_weight=p)).converged)(-1.0)


@pytest.mark.parametrize("openness", [None, 0.7])
def test_disagreement_holds_with_uneven_ties_self_ties_and_a_follower_who_hears_nobody(openness):
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 2, (30, 32)) * (rng.random((30, 32)) < 0.15)
    weights[:, 0] = 1  # a hub
    weights[np.arange(5, 12), np.arange(5, 12)] = 7
    weights[3] = 0
    network = sj.Network.from_matrix(weights)
    game = sj.Game(network, rng.uniform(-1, 1, 30), [-1, 1], 5, openness=openness, target=0.2)
    game = game.replace(polarization_weight=0, disagreement_weight=0.05)
    found, expected = (sj.solve(each, tol=1e-12) for each in (game, with_dense_Q(game)))
    close(found.controls, expected.controls, 1e-9)
    close(found.cost_to_go, expected.cost_to_go, 1e-9)
