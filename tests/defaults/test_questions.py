"""By default, an analysis answers the question that its user meant."""

import jax
import networkx as nx
import numpy as np
import pytest

import stackjax as sj
from tests import commands
from tests.games import known_game

GAME = known_game()
RIVALS = GAME.replace(aims=[-0.8, 0.8], openness=0.6)


def test_a_recruit_is_chosen_for_its_effect_on_the_others():
    opinions = np.array([-3, -0.3, -0.2, -0.1, 0, 0.05, 0.1, 0.2, 0.3, 0.4])
    graph = nx.complete_graph(10)
    settings = {"openness": 0.4, "horizon": 10, "Q": 1.0, "R": 10.0}
    game = sj.load_game(graph, opinions, "none", **settings).game
    alone = np.asarray(sj.simulate(game).opinions)[:-1]
    gains = [
        np.sum(np.delete(alone, agent, 1) ** 2) / 2
        - sj.solve(sj.load_game(graph, opinions, [agent], **settings).game).leader_cost
        for agent in range(10)
    ]
    np.testing.assert_allclose([gains[0], gains[9]], [-0.63718012, 0.38495090], atol=1e-8)
    found = sj.recruit(game, 1)
    assert found.followers.tolist() == [9]
    assert found.gains[0] == pytest.approx(max(gains))
    assert found.degree_gains[0] == pytest.approx(gains[found.by_degree[0]])
    # Nobody hears a recruit, so all gain 0, and the farthest leaves the lowest loss.
    assert sj.recruit(game.replace(openness=0, x0=np.roll(opinions, 4)), 1).followers.tolist() == [4]


def test_recruit_tries_everyone_or_asks_for_a_shortlist():
    game = sj.RandomGames(agents=1100, reach=0.05)(jax.random.key(0)).replace(horizon=2, openness=0.5)
    assert sj.recruit(game, 1).shortlist is None
    with pytest.raises(ValueError, match=r"all 1,100 candidates.*shortlist="):
        sj.recruit(game.replace(horizon=1000), 1)


@pytest.mark.parametrize(
    "call",
    [
        sj.sensitivity,
        lambda game: sj.recruit(game, 1),
        lambda game: sj.train(sj.policies.proportional(0.0), game),
    ],
)
def test_rivals_have_no_default_loss(call):
    with pytest.raises(ValueError, match=r"camp.*aim -0.8.*camp.*aim 0.8.*leader_cost"):
        call(RIVALS)


@pytest.mark.filterwarnings("error")
def test_the_shared_cost_can_be_named_and_one_aim_makes_no_rivals(tmp_path):
    assert sj.sensitivity(RIVALS, "leader_cost").value == pytest.approx(sj.solve(RIVALS).leader_cost)
    assert sj.sensitivity(RIVALS.replace(aims=[0.3, 0.3])).outcome == "leader_cost"
    results = sj.Study(RIVALS, 1, compare=["passive"]).run(tmp_path)
    for rank in (results.ranking, lambda: sj.plots.ranking(results)):
        with pytest.raises(ValueError, match="camp_cost"):
            rank()
    assert len(results.ranking("leader_cost")) == 2


@pytest.mark.parametrize("command", ["sensitivity", "recruit", "intervene --steps 2"])
def test_a_command_names_the_camps_by_their_leaders(command, stackjax):
    flags = f"{commands.GAME} --aims=-0.8,0.8"
    assert "--camp =L (aim -0.8) or --camp R (aim 0.8)" in stackjax(f"{command} {flags}", 2)[1]
    stackjax(f"{command} {flags} --camp R")


def groups_of(panels):
    return [sj.load_game(nx.complete_graph(12), each[0], "none", horizon=4).game for each in panels]


def test_fit_finds_no_influence_in_noise():
    rng = np.random.default_rng(0)
    panels = [rng.normal(size=12) + rng.normal(0, 0.7, (5, 12)) for _ in range(24)]
    fitted = sj.fit(groups_of(panels), panels, "openness")
    assert not fitted.shows_influence
    assert fitted.intervals["openness"][0] <= 0
    assert fitted.game[0].openness < 0.1 < fitted.other["params"]["openness"]
    with pytest.raises(ValueError, match=r'params="openness".*"R"'):
        sj.fit(groups_of(panels), panels)


def test_fit_says_when_a_few_answers_dominate():
    rng = np.random.default_rng(0)
    logs = [3 * rng.normal(size=12) + rng.normal(0, 1, (5, 12)) for _ in range(12)]
    with pytest.warns(UserWarning, match="a few answers dominate"):
        verdict = sj.fit(groups_of(logs), list(np.exp(logs)), "openness").verdict
    assert "np.log(observed)" in verdict
    assert "no evidence" not in verdict
    assert "dominate" not in sj.fit(groups_of(logs), [each + 20 for each in logs], "openness").verdict
