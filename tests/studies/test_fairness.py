"""In a study, every policy knows the same."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import stackjax as sj
from tests.commands import GAME
from tests.games import known_game

COPY = {"copy": sj.policies.equilibrium()}


@pytest.mark.slow
def test_two_copies_of_a_policy_tie_exactly_while_all_that_they_know_is_swept(tmp_path):
    grids = {"polled": sj.Grid([1, 3]), "delay": sj.Grid([0, 1]), "model_error": sj.Grid([0, 2])}
    parameters = grids | {"poll_noise": sj.Uniform(0, 1e-9), "contacts": 20}
    twins = {name: sj.policies.proportional(0.8) for name in ("first", "second")}
    results = sj.Study(known_game(), 16, parameters=parameters, compare=COPY | twins).run(tmp_path, width=8)
    np.testing.assert_array_equal(results["copy_leader_cost"], results["leader_cost"])
    np.testing.assert_array_equal(results["first_leader_cost"], results["second_leader_cost"])
    means = results.summary(by_cell=True, outcomes=["leader_cost"])["mean"]
    assert means.round(6).nunique() == 8


def test_the_command_line_has_the_polls(stackjax):
    summary, _ = stackjax(f"solve {GAME} --delay 1 --polled 3 --json")
    delayed = sj.simulate(known_game(), sj.policies.equilibrium(), world=sj.World(delay=1))
    assert summary["leader_cost"] == pytest.approx(float(delayed.leader_cost))
    assert summary["world"] == {"delay": 1, "polled": 3, "seed": 0}


def test_a_policy_keeps_its_colour_in_every_figure(tmp_path):
    compare = {"passive": "passive", "mine": sj.policies.proportional(0.8)}
    study = sj.Study(known_game(), 2, parameters={"R": sj.Grid([1, 2])}, compare=compare, trajectories=True)
    results = study.run(tmp_path, width=2)

    def colours(plot, **options):
        ax = plot(results, ax=Figure().subplots(), **options)
        drawn = [(each.get_label(), each.lines[0]) for each in ax.containers]
        return {
            name: line.get_color() for name, line in drawn or [(each.get_label(), each) for each in ax.lines]
        }

    ranked = colours(sj.plots.ranking, x="R")
    assert len(set(ranked.values())) == 3
    assert ranked.items() <= colours(sj.plots.policies).items()
    differences = colours(sj.plots.comparison, x="R")
    assert differences["mine − equilibrium"] == ranked["mine"]
    assert differences["equilibrium − passive"] == ranked["passive"]
    assert differences["mine − passive"] not in ranked.values()
    alone = colours(sj.plots.trajectory)
    assert (alone["median"], alone["passive, median"]) == (ranked["equilibrium"], ranked["passive"])
