"""The named tasks never change, test what they say, and score a policy."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import stackjax as sj
from benchmarks import adaptive, kalman
from benchmarks.baselines import BlindPlan
from stackjax.studies.fingerprints import fingerprint
from stackjax.studies.score import Score, costs_on

pytestmark = pytest.mark.slow

# The fingerprint of the second game that is scored, and the mean passive cost. Never change a line.
PINNED = {
    "distant-target-v1": ("fae3e3d22194baa1", 120.663921),
    "karate-v1": ("d2174813f9382cbe", 104.932119),
    "noise-v1": ("87b3e35755b5ad95", 40.0524867),
    "wrong-model-v1": ("7072fead5375add1", 37.7648204),
    "polls-v1": ("55e41b9b9f8c0f76", 106.35354),
    "confidence-v1": ("ec172b3b22db6469", 258.537296),
    "rival-v1": ("e8435a10d9564bd2", 305.433909),
    "large-v1": ("27792029dd63eac3", 14425.9277),
    "wrong-model-v2": ("a2c2dadfa5e3e6fc", 7.71235719),
    "rival-v2": ("7c3dad3f849d3a45", 193.468625),
    "polarization-v1": ("3e2bc97b8314f8fa", 143.620545),
}


def runs_of(name):
    return 2 if name == "large-v1" else 32


def test_every_task_is_pinned():
    assert list(PINNED) == list(sj.tasks)


@pytest.mark.parametrize("name", sj.tasks)
@pytest.mark.skipif(
    jax.__version_info__ < (0, 12), reason="an older XLA rounds a normal draw's last bit otherwise"
)
@pytest.mark.every_jax
def test_a_task_keeps_its_games_to_the_bit(name):
    task = sj.tasks[name]
    assert fingerprint(sj.Study(task.source, 2, task.seed).game(1)) == PINNED[name][0]


@pytest.mark.parametrize("name", sj.tasks)
def test_a_task_keeps_its_passive_cost_and_steering_matters_in_it(name):
    costs = costs_on(sj.tasks[name], {}, runs_of(name))
    assert costs["passive"].mean() == pytest.approx(PINNED[name][1], rel=1e-6)
    assert costs["equilibrium"].mean() < 0.9 * costs["passive"].mean()


def is_plainly_below(costs, better, worse):
    score = Score.of({"own": costs[better], "equilibrium": costs[worse], "passive": costs["passive"]}, "own")
    return score.ci_high < -0.04 * score.equilibrium_cost


def test_under_polls_a_filter_beats_both_the_blind_plan_and_the_papers_leaders():
    costs = costs_on(sj.tasks["polls-v1"], {"blind": BlindPlan(), "filtered": kalman.policy}, 64)
    assert is_plainly_below(costs, "filtered", "blind")
    assert is_plainly_below(costs, "filtered", "equilibrium")


@pytest.mark.parametrize(
    ("name", "better", "worse"),
    [("noise-v1", "equilibrium", "blind"), ("confidence-v1", "blind", "equilibrium")],
)
def test_feedback_helps_under_noise_and_misleads_under_bounded_confidence(name, better, worse):
    assert is_plainly_below(costs_on(sj.tasks[name], {"blind": BlindPlan()}, 64), better, worse)


def test_a_wrong_model_is_worth_using_and_worth_correcting():
    def ignoring(seen):
        network = seen.game.network
        even = seen.game.replace(network=network.with_weights(jnp.sign(network.weights)))
        return sj.policies.equilibrium()(seen._replace(game=even))

    policies = {"ignoring": ignoring, "blind": BlindPlan(), "adaptive": adaptive.policy}
    costs = costs_on(sj.tasks["wrong-model-v2"], policies, 128)
    assert is_plainly_below(costs, "equilibrium", "ignoring")
    assert is_plainly_below(costs, "adaptive", "equilibrium")
    assert is_plainly_below(costs, "adaptive", "blind")


def test_watching_the_rival_pays():
    def watching(seen):
        return jnp.full(2, -0.75 - 0.5 * seen.leader_opinions[1])

    policies = {"watching": watching, "blind": BlindPlan(), "constant": lambda seen: jnp.full(2, -2.0)}
    costs = costs_on(sj.tasks["rival-v2"], policies, 64)
    assert all(is_plainly_below(costs, "watching", other) for other in ("blind", "constant", "equilibrium"))


def test_the_wrong_model_hurts():
    task = sj.tasks["wrong-model-v1"]
    informed = costs_on(dataclasses.replace(task, world=None), {}, 32)["equilibrium"]
    assert is_plainly_below(costs_on(task, {}, 32) | {"informed": informed}, "informed", "equilibrium")


def test_a_tasks_fields_go_straight_into_train_and_a_camp_is_scored_alone():
    task = sj.tasks["rival-v1"]
    sides = {"leaders": task.leaders, "against": task.against}
    start = sj.policies.proportional(0.0)
    trained = sj.train(start, task.source, task.loss, 30, task.world, **sides, games=4, test_games=4)
    assert sj.score(trained.policy, "rival-v1", 4).to_frame().relative_cost.item() < 0.99


POLICY = """
import jax.numpy as jnp

def two(seen):
    return jnp.zeros(2)
"""


def test_a_failure_is_reported_on_its_task_and_stops_no_other(stackjax, tmp_path):
    (tmp_path / "mine.py").write_text(POLICY)
    out, err = stackjax("score mine.py:two --tasks noise-v1,karate-v1 --runs 8 --out scores", status=3)
    assert "noise-v1: ValueError: the move at step 0 has shape (2,)" in out
    assert "warning: the policy failed on noise-v1" in err
    karate = json.loads((tmp_path / "scores/summary.json").read_text())["tasks"]["karate-v1"]
    assert karate["relative_cost"] == 1
    assert karate["difference"] == pytest.approx(karate["passive_cost"] - karate["equilibrium_cost"])
    assert 0 < karate["ci_low"] < karate["difference"] < karate["ci_high"]
    assert (tmp_path / "scores/scores.png").exists()
    assert "did you mean karate-v1?" in stackjax("score mine.py:two --tasks karate", status=2)[1]


def test_runs_that_fail_are_counted():
    def sometimes(seen):
        return jnp.where(seen.game.x0[0] > -0.5, jnp.nan, jnp.zeros(2))

    with pytest.warns(sj.ConvergenceWarning, match="of 8 runs failed"):
        scores = sj.score(sometimes, "karate-v1", 8)
    assert 0 < scores.to_frame().failed.item() < 8
    assert np.isnan(scores.to_frame().cost.item())
    assert "runs failed" in sj.plots.scores(scores, Figure().subplots()).get_yticklabels()[0].get_text()
