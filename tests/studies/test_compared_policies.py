"""Policies that are compared in a study, under the same shocks."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from tests.commands import GAME
from tests.games import known_game


@pytest.mark.slow
def test_policies_meet_the_same_shocks_and_are_ranked_and_a_changed_one_is_noticed(tmp_path):
    compare = {
        "gain": sj.policies.proportional(0.8),
        "still": lambda seen: jnp.zeros(2),
        "passive": "passive",
    }
    sweeps = {"noise": sj.Grid([0, 0.1]), "model_error": sj.Grid([0, 1])}
    study = sj.Study(known_game(), 80, parameters=sweeps, compare=compare)
    frame = (rows := study.run(tmp_path)).to_frame()
    exact = frame.query("noise == 0 and model_error == 0")
    np.testing.assert_allclose(exact[["leader_cost", "gain_leader_cost"]], [[0.719326356, 0.77229049]] * 20)
    np.testing.assert_allclose(frame.still_leader_cost, frame.passive_leader_cost, rtol=1e-13)
    assert frame.query("noise == 0 and model_error == 1").leader_cost.nunique() == 20
    assert (frame.query("noise > 0").groupby("draw").gain_leader_cost.nunique() == 1).all()
    ranking = rows.ranking().loc[0.0, 0.1]
    assert ranking.index[-1] == "gain"
    assert ranking.behind_low["gain"] > 0
    assert ranking["rank"].iloc[0] == 1
    assert ranking.behind["gain"] == pytest.approx(np.ptp(ranking["mean"]))
    for name, other, message in (
        ("gain", sj.policies.proportional(0.9), "policies gain was"),
        ("still", lambda seen: jnp.full(2, 0.01), "other rows: still_"),
    ):
        with pytest.raises(ValueError, match=message):
            dataclasses.replace(study, compare=compare | {name: other}).run(tmp_path)


@pytest.mark.slow
def test_swept_contacts_are_those_of_a_fixed_number(tmp_path):
    swept = sj.Study(known_game(), 8, parameters={"contacts": sj.Grid([1, 3])}).run(tmp_path / "a", width=4)
    fixed = sj.Study(known_game(), 4, world=sj.World(contacts=1)).run(tmp_path / "b", width=4)
    np.testing.assert_allclose(swept["leader_cost"][::2], fixed["leader_cost"])
    assert not np.allclose(swept["leader_cost"][1::2], fixed["leader_cost"])


@pytest.mark.slow
def test_the_command_line_compares_a_policy_from_a_file(stackjax, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numpy as np\ndef policy(seen):\n    return -0.8 * seen.opinions.mean() * np.ones(2)\n"
    )
    one, _ = stackjax(f"solve {GAME} --noise 0 --compare mine.py:policy anticipating --json")
    assert one["compared"]["policy"] == pytest.approx(0.77229049)
    assert one["leader_cost"] == pytest.approx(0.719326356)
    assert one["compared"]["anticipating"] < one["leader_cost"]
    flags = "--games 24 --noise 0,0.1 --trajectories --out out"
    assert "policies ranked" in stackjax(f"study --compare passive mine.py:policy {GAME} {flags}")[0]
    ranks = json.loads((tmp_path / "out/report/summary.json").read_text())["ranking"]
    assert [row["policy"] for row in ranks[:3]] == ["equilibrium", "passive", "policy"]
    assert (tmp_path / "out/report/policies.png").exists()
    assert "no policy called 'other'" in stackjax(f"solve {GAME} --compare mine.py:other", 2)[1]
