"""Rival camps: a policy for each, training and recruiting for one, and what studies and commands report."""

import csv

import jax
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

import stackjax as sj
from tests.commands import GAME
from tests.games import known_game, plain_game, random_weights

RIVALS = known_game().replace(openness=0.6, aims=[-0.8, 0.8])
P = sj.policies


def paid(game, run, members):
    """By the definition, for a scalar Q and no terminal cost."""
    distance = game.Q * np.sum((np.asarray(run.opinions[:-1]) - game.aims[members[0]]) ** 2)
    prices = np.broadcast_to(game.R, game.v0.shape)
    return float(distance + sum(prices[j] * np.sum(run.controls[:, j] ** 2) for j in members)) / 2


def test_the_known_answers_under_a_policy_for_each_leader():
    run = sj.simulate(RIVALS, P.per_leader([P.proportional(0.8), P.equilibrium()]))
    np.testing.assert_allclose(run.controls[:, 1], [0.49332842, 0.44295568, 0.36487893, 0], atol=1e-8)
    np.testing.assert_allclose(sj.leader_costs(RIVALS, run), [5.96234752, 3.57434250], atol=1e-8)


def test_each_leaders_policy_has_its_own_memory():
    class Counting:
        def __init__(self, first):
            self.first = first

        def initial_memory(self, game, key):
            return np.float64(self.first)

        def __call__(self, seen, memory):
            return memory * np.ones(2), memory + 1

    run = sj.simulate(RIVALS, P.per_leader([Counting(0), Counting(10)]))
    np.testing.assert_allclose(run.controls.T, [[0, 1, 2, 3], [10, 11, 12, 13]], atol=1e-12)


@pytest.mark.slow
def test_a_camp_is_trained_to_its_own_least_cost():
    rival = P.proportional(0.5)

    def cost(gain):
        return paid(RIVALS, sj.simulate(RIVALS, P.per_leader([P.proportional(gain), rival])), [0])

    best = minimize_scalar(cost, bounds=(0, 3))
    trained = sj.train(
        P.proportional(0.0), RIVALS, steps=300, leaders=[0], against=rival, games=1, test_games=2
    )
    assert trained.policy.gain == pytest.approx(best.x, abs=1e-3)
    papers = sj.simulate(RIVALS, P.per_leader([P.equilibrium(), rival]))
    expected = {"before": cost(0.0), "after": best.fun, "equilibrium": paid(RIVALS, papers, [0])}
    assert trained.tested == pytest.approx(expected)


def test_train_refuses_a_default_cost_that_nobody_pays():
    def family(key):
        return RIVALS.replace(x0=jax.random.uniform(key, (3,)))

    for source in (RIVALS, family):
        with pytest.raises(ValueError, match="rival leaders share no cost"):
            sj.train(P.proportional(0.0), source)


@pytest.mark.slow
def test_a_camps_recruits_are_those_of_a_search_by_hand():
    W = random_weights(np.random.default_rng(0))
    own = {"aims": [-0.8, 0.6], "R": [0.2, 2.0], "leader_bounds": ([-1.5, 0], [0, 2])}
    game = plain_game(W=W, openness=np.linspace(0.3, 0.9, 7), **own)

    def led_by(team):
        kept = [i for i in range(7) if i not in team]
        like = [0, 1, *[1] * len(team)]
        return plain_game(
            W=W[kept][:, [*kept, 7, 8, *team]],
            x0=game.x0[np.array(kept)],
            v0=np.r_[game.v0, np.asarray(game.x0)[team]],
            openness=game.openness[np.array(kept)],
            aims=np.take(own["aims"], like),
            R=np.take(own["R"], like),
            leader_bounds=np.take(own["leader_bounds"], like, 1),
        )

    found = sj.recruit(game, 2, camp=1)
    costs = [paid(led_by([i]), sj.solve(led_by([i])), [1, 2]) for i in range(7)]
    own_terms = game.Q * np.sum((sj.solve(game).opinions[:-1] - 0.6) ** 2, 0) / 2
    best = np.argmin(costs + np.asarray(own_terms))
    assert found.followers[0] == best
    assert [found.initial_loss, found.losses[0]] == pytest.approx(
        [paid(game, sj.solve(game), [1]), costs[best]]
    )
    np.testing.assert_array_equal(found.game.R, [0.2, 2, 2, 2])

    def others(solution):  # which the second, idle, spare leader must not change
        return solution.leader_cost + solution.cost_to_go[1] + solution.follower_cost.sum()

    found = sj.recruit(game, 2, others, camp=1)
    assert found.losses[0] == pytest.approx(others(sj.solve(led_by(found.followers[:1].tolist()))))


def test_a_study_sweeps_the_openness_and_one_leaders_price(tmp_path):
    sweeps = {"openness": sj.Grid([0.3, 0.9]), "R[1]": sj.Grid([0.01, 100])}
    study = sj.Study(RIVALS, 4, parameters=sweeps, compare=["passive"])
    results = study.run(tmp_path, width=4)
    for index in range(4):
        game = RIVALS.replace(openness=results["openness"][index], R=[0.5, results["R[1]"][index]])
        np.testing.assert_array_equal(study.game(index).R, game.R)
        run = sj.solve(game)
        assert results["camp_cost[1]"][index] == pytest.approx(paid(game, run, [1]))
        assert results["camp_share[1]"][index] == pytest.approx(np.mean(run.opinions[-1] > 0))
    assert not {"openness", "R[1]", "aims[0]"} & set(results.outcomes)
    assert results.rivals.aims().tolist() == [-0.8, 0.8]
    shares = results.ranking("camp_share[1]", by_cell=False)["mean"]
    assert shares.iloc[0] > shares.iloc[1]
    with pytest.raises(ValueError, match=r'outcome="camp_cost\[0\]"'):
        results.ranking()
    ax = sj.plots.shares(results, "R[1]", Figure().subplots())
    expected = results.to_frame().groupby("R[1]")["camp_share[1]"].mean()
    np.testing.assert_allclose(np.asarray(ax.containers[1].lines[0].get_ydata(), float), expected)


@pytest.mark.slow
def test_every_route_to_the_derivative_of_a_camps_cost_counts_its_own_price(tmp_path):
    def cost(price):
        game = RIVALS.replace(R=[0.5, price])
        return paid(game, sj.solve(game), [1])

    expected = (cost(0.5 + 1e-5) - cost(0.5 - 1e-5)) / 2e-5
    game = RIVALS.replace(R=[0.5, 0.5])
    for loss in ("camp_cost[1]", lambda run, game: sj.leader_costs(game, run)[1]):
        assert sj.sensitivity(game, loss).derivatives["R"][1] == pytest.approx(expected)
    results = sj.Study(RIVALS, 1, gradients=["R[1]"]).run(tmp_path, width=1)
    assert results["d_camp_cost[1]_d_R[1]"][0] == pytest.approx(expected)
    tuned = sj.tune(game, "camp_cost[1]", ["R"], 2, optimizer=optax.sgd(1.0))
    assert np.log(tuned.history["R"][1, 1] / 0.5) == pytest.approx(-0.5 * expected, rel=1e-4)
    with pytest.raises(ValueError, match="none of them minimises"):
        sj.sensitivity(game)


@pytest.mark.slow
def test_padding_changes_no_row_of_a_study_with_a_fixed_openness(tmp_path):
    games = [known_game().replace(openness=0.6), known_game().replace(openness=0.2, target=0.4)]

    def outcomes(run):
        return {"paid": run.follower_cost.sum() + run.leader_cost}

    results = sj.Study(games, 2, outcomes=outcomes, gradients=["openness"]).run(tmp_path, width=2)
    np.testing.assert_array_equal(results["openness"], [0.6, 0.2])
    for index, game in enumerate(games):
        below, at, above = (
            float(outcomes(sj.solve(game.replace(openness=game.openness + step)))["paid"])
            for step in (-1e-5, 0, 1e-5)
        )
        assert results["paid"][index] == pytest.approx(at)
        assert results["d_paid_d_openness"][index] == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_each_network_of_a_study_has_its_own_degrees():
    study = sj.Study(sj.RandomGames("preferential", agents=12), 2, parameters={"openness": "degree"})
    game = study.game(1)
    degree = np.bincount(game.network.listeners, game.network.weights)[:12]
    np.testing.assert_allclose(game.openness, degree / (1 + degree))


def test_rivals_always_get_their_columns_and_an_unused_parameters_name_is_free(tmp_path):
    rivals = sj.Study(RIVALS.replace(openness=None), 1).run(tmp_path, width=1)
    assert {"camp_cost[0]", "camp_share[1]", "leader_costs[1]", "aims[0]"} <= set(rivals.to_frame())
    own = {"outcomes": lambda run: {"openness": run.openness.mean()}}
    assert "openness" in sj.Study(known_game(), 1, **own)._manifest(1)["columns"]
    with pytest.raises(ValueError, match="the outcome openness has the name of a column"):
        sj.Study(RIVALS, 1, **own)._manifest(1)


def test_solve_counts_followers_only_where_they_can_change_sides(stackjax):
    out, _ = stackjax(f"solve {GAME} --aims=-0.8,0.8 --objective individual")
    assert "never crosses the target" in " ".join(out.split())
    assert "nearest to its aim" not in out
    summary, _ = stackjax(f"solve {GAME} --aims=-0.8,0.8 --objective individual --openness 0.6 --json")
    assert summary["fixed_sides"] is None
    np.testing.assert_allclose(summary["leader_costs"], [5.84067986, 3.79868547], atol=1e-8)


def test_the_figure_of_camps_counts_followers_only_where_they_can_change_sides():
    def title(game):
        return sj.plots.camps(game, sj.simulate(game), Figure().subplots()).get_title()

    choosing = RIVALS.replace(openness=None, objective="individual")
    assert title(choosing).startswith("Nobody can change sides")
    assert title(choosing.replace(aims=[0, 0.8])).startswith("Who ends")  # 0.4 lies on the way to the target
    assert title(RIVALS).startswith("Who ends")


@pytest.mark.slow
def test_a_report_ranks_by_each_camps_cost_under_its_leaders_id(stackjax, tmp_path):
    flags = f"{GAME} --aims=-0.8,0.8 --openness 0.6 --leader-r R=0.5,50 --compare passive --games 2"
    out, _ = stackjax(f"study {flags} --width 2 --figures none --out camps")
    assert "ranked by camp_cost[=L]," in out
    assert "ranked by leader_cost" not in out
    rows = csv.DictReader((tmp_path / "camps/report/ranking.csv").read_text("utf-8-sig").splitlines())
    means = {(row["outcome"], float(row["R[1]"]), row["policy"]): row["mean"] for row in rows}
    assert float(means["camp_cost[1]", 0.5, "equilibrium"]) == pytest.approx(3.79868547)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.simulate(RIVALS, P.per_leader([P.passive()])), "has 1 policies, and the game has 2"),
        (lambda: P.per_leader(P.passive()), "takes a list"),
        (lambda: P.per_leader([P.passive, P.passive()]), "makes a policy; call it"),
        (lambda: sj.train(P.proportional(0.0), RIVALS, leaders=[2]), "indices of leaders, from 0 to 1"),
        (lambda: sj.train(P.proportional(0.0), RIVALS, leaders=[0, 1]), "different aims"),
        (lambda: sj.train(P.proportional(0.0), RIVALS, against=P.passive()), "against needs leaders="),
        (lambda: sj.recruit(RIVALS, 1, camp=2), "camp is the index of a leader"),
        (lambda: sj.Study(RIVALS, 1, parameters={"R[2]": 1}), r"no R\[2\]"),
        (lambda: sj.Study(RIVALS, 2, parameters={"R[0]": sj.Grid([0, 1])}), "R must be positive"),
        (lambda: sj.Study(known_game(), 1, outcomes="camps"), "needs an aim for each leader"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_camp_shares_count_the_followers_who_are_nearest_to_each_aim():
    game = sj.Game(
        sj.Network.from_matrix(np.ones((4, 7))), [-0.9, 0.0, 0.2, 0.7], [-1, 0, 1], aims=[-1, 1, 1]
    )
    assert sj.measures.camp_shares(game, game.x0).tolist() == [0.25, 0.5, 0.5]  # one is midway
    assert sj.measures.camp_shares(game, np.stack([game.x0, -game.x0]))[1].tolist() == [0.5, 0.25, 0.25]
    games = sj.vary(game, aims=[[-1, 1, 1], [-1, 0, 1]])
    assert jax.jit(sj.measures.camp_shares)(games, np.stack([game.x0] * 2))[1].tolist() == [0.25, 0.5, 0.25]
    with pytest.raises(ValueError, match="with the followers last"):
        sj.measures.camp_shares(game, np.zeros(3))
