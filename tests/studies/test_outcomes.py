"""Studies of whole trajectories, and summaries that say no more than is known."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import stackjax as sj
from stackjax.analysis.statistics import mean_interval
from stackjax.studies.cell_means import cell_means
from stackjax.studies.columns import roles_of
from stackjax.studies.results import StudyResults
from tests.games import known_game

STUDY = sj.Study(
    sj.RandomGames(agents=8),
    20,
    parameters={"horizon": 3, "lookahead": 2, "target": 0.5, "R": sj.Grid([0.1, 1])},
    outcomes=lambda s: {"first": s.opinions[:, 0], "cost": s.leader_cost},
    compare=["passive"],
    trajectories=True,
)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return STUDY.run(tmp_path_factory.mktemp("arrays"), width=4)


@pytest.mark.slow
def test_array_outcomes_are_stored_grown_resumed_compared_and_exported(results, tmp_path):
    game = STUDY.game(13)
    solution = sj.solve(game)
    np.testing.assert_allclose(results["first"][13], solution.opinions[:, 0], atol=1e-9)
    np.testing.assert_allclose(results["leader_opinions"][13], solution.leader_opinions, atol=1e-9)
    np.testing.assert_allclose(results["passive_spread"][13], sj.simulate(game).opinions.std(1), atol=1e-9)

    dataclasses.replace(STUDY, games=9).run(tmp_path / "s", chunk_size=6, width=4)
    (tmp_path / "s/chunk-000000.npz").unlink()
    STUDY.run(tmp_path / "s", width=4)
    sj.load_study(tmp_path / "s").to_csv(tmp_path / "rows.csv")
    exported = pd.read_csv(tmp_path / "rows.csv")
    np.testing.assert_allclose(exported["leader_opinions[2][1]"], results["leader_opinions"][:, 2, 1], 1e-14)
    change = results["first"][:, 3] - results["passive_first"][:, 3]
    assert results.comparison().loc[("first[3]", "equilibrium - passive"), "mean"] == pytest.approx(
        change.mean()
    )
    with pytest.raises(ValueError, match="lookahead was 2, and is now 3"):
        dataclasses.replace(STUDY, parameters=STUDY.parameters | {"lookahead": 3}).run(tmp_path / "s")


def test_results_that_would_not_fit_are_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ValueError, match=r"results of 2,000,000,000 games needs about [\d,.]+ GiB"):
        dataclasses.replace(STUDY, games=2 * 10**9).run(tmp_path / "s")
    assert not (tmp_path / "s").exists()


def test_a_trajectory_figure_draws_each_grid_values_median_and_band(results):
    ax = sj.plots.trajectory(results, "mean_opinion", Figure().subplots(), x="R")
    drawn = [line for line in ax.lines if len(line.get_ydata())]
    for line, key, band, R in zip(drawn, ax.lines[1::2], ax.collections, (0.1, 1), strict=False):
        games = results["R"] == R
        assert (key.get_label(), key.get_color()) == (f"R = {R}", line.get_color())
        np.testing.assert_allclose(line.get_ydata(), np.median(results["mean_opinion"][games], 0))
        np.testing.assert_allclose(drawn[2].get_ydata(), np.median(results["passive_mean_opinion"][games], 0))
        assert (
            band.get_paths()[0].vertices[:, 1].max()
            == np.quantile(results["mean_opinion"][games], 0.75, 0).max()
        )


def test_a_grid_is_summarised_by_cell(results):
    row = results.summary(by_cell=True).loc[0.1, "cost"]
    costs = results["cost"][results["R"] == 0.1]
    assert (row.ci_low, row.ci_high) == mean_interval(costs)


def test_there_is_no_interval_where_nothing_is_random(tmp_path):
    fixed = sj.Study(known_game(), 5, parameters={"R": sj.Grid([0.5, 2])}).run(tmp_path, width=2)
    assert fixed.summary(by_cell=True).loc[(0.5, "leader_cost"), "mean"] == pytest.approx(0.719326356)
    assert fixed.summary().ci_low.isna().all()
    assert fixed.summary(by_cell=True).ci_high.isna().all()


def made_up(columns, **settings):
    unused = {
        "source": {},
        "fixed": {},
        "sweeps": {},
        "compare": [],
        "labels": [],
        "world": None,
        "policies": {},
    }
    roles = roles_of(columns, settings.get("sweeps", ()))
    return StudyResults({"settings": unused | settings, "roles": roles}, columns.copy)


def test_a_heat_map_shows_means_marks_noise_and_labels_any_smoothing():
    rng = np.random.default_rng(1)
    R, epsilon = rng.integers(1, 5, (2, 4000)) * 1.0
    columns = {
        "game": np.arange(4000),
        "draw": np.arange(4000),
        "converged": np.full(4000, True),
        "R": R,
        "epsilon": epsilon,
    }
    columns |= {"noise": rng.normal(size=4000), "signal": R + rng.normal(size=4000)}
    results = made_up(columns, sweeps={"R": {"kind": "Grid"}, "epsilon": {"kind": "Grid"}})
    signal, noise, smooth = (
        sj.plots.heat_map(results, "R", "epsilon", name, Figure().subplots(), smooth=smooth)
        for name, smooth in (("signal", False), ("noise", False), ("signal", True))
    )
    means = results.to_frame().groupby(["epsilon", "R"]).signal.mean().unstack()
    np.testing.assert_allclose(signal.images[0].get_array(), means)
    assert not signal.collections
    assert len(noise.collections[0].get_offsets()) == 16
    assert "noise" in noise.collections[0].get_label()
    assert "smoothed: without epsilon" in smooth.get_title()
    assert smooth.images[0].colorbar.ax.get_ylabel().startswith("fitted")


def test_a_cell_with_one_draw_counts_as_noise():
    assert cell_means(np.array([1.0, 5, 5]), np.array([0, 1, 1]), np.arange(3), (1, 2))[1].tolist() == [
        [True, False]
    ]


def test_a_copy_of_a_policy_that_differs_by_round_off_gets_no_paired_interval():
    cost = np.random.default_rng(0).uniform(1, 2, 64).astype(np.float32)
    columns = {"game": np.arange(64), "draw": np.arange(64), "converged": np.full(64, True)}
    columns |= {"cost": cost, "copy_cost": np.where(np.arange(64) % 2, cost, np.nextafter(cost, 9))}
    results = made_up(columns, compare=["copy"])
    ranking = results.ranking("cost")
    assert ranking.behind_low.isna().all()
    assert ranking.ci_low.notna().all()
    assert results.comparison().ci_low.isna().all()
