import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import stackjax as sj
from benchmarks.workloads import random_game
from stackjax.analysis.fit.estimator import game_estimator, plain_estimator
from stackjax.analysis.fit.panel import panel_of
from stackjax.analysis.fit.plain_model import ties_of
from tests.oracle import Oracle

pytestmark = pytest.mark.filterwarnings("ignore:.*if the first wave is exact")
GAME = random_game(0, 30, horizon=4, Q=1.0, R=0.5, epsilon=0.3, objective="individual")


def noisy(opinions, seed, gaps=0.1):
    rng = np.random.default_rng(seed)
    waves = np.array(opinions)
    waves[1:] += np.where(rng.random(waves[1:].shape) < gaps, np.nan, rng.normal(0, 0.01, waves[1:].shape))
    return waves


def test_openness_and_its_error_are_curve_fits_and_the_baselines_are_what_they_say():
    waves = noisy(sj.simulate(GAME, openness=0.4).opinions, 0)
    W = Oracle(GAME).W

    def predict(y):
        rows = [waves[0]]
        for _ in waves[1:]:
            rows.append(y * W @ np.r_[rows[-1], GAME.v0] + (1 - y) * waves[0])
        return np.array(rows)

    seen = ~np.isnan(waves[1:4])
    (best,), ((variance,),) = scipy.optimize.curve_fit(
        lambda _, y: predict(y)[1:4][seen], None, waves[1:4][seen], [0.5]
    )
    fitted = sj.fit(GAME.replace(x0=np.zeros(30)), waves, "openness", first_wave="exact", hold_out=1)
    assert (fitted.params["openness"], fitted.errors["openness"]) == pytest.approx(
        (best, variance**0.5), rel=1e-5
    )
    assert (
        fitted.rmse
        == fitted.baselines["openness"]
        == pytest.approx(np.sqrt(np.nanmean((predict(best) - waves)[1:4] ** 2)))
    )
    assert fitted.baselines["no_change"] == pytest.approx(np.sqrt(np.nanmean((waves[1:4] - waves[0]) ** 2)))
    assert fitted.held_out["model"] == pytest.approx(np.sqrt(np.nanmean((predict(best) - waves)[4] ** 2)))


@pytest.mark.parametrize("truth", [{"openness": 0.4}, {"R": 0.5, "epsilon": 0.3}], ids=["plain", "game"])
@pytest.mark.slow
def test_the_intervals_cover_the_truth_95_times_in_100(truth):
    exact = (sj.simulate(GAME, openness=0.4) if "openness" in truth else sj.solve(GAME)).opinions
    start = [GAME.replace(R=1.0, epsilon=1.0)]
    fits = []
    for seed in range(150):  # one view alone, as the other takes ten times as long for a game
        panel = panel_of(start, [noisy(exact, seed)], 0)
        plain = plain_estimator(ties_of(start, 4), {}, {})
        estimator = plain if "openness" in truth else game_estimator(start, panel, list(truth), {}, {}, {})
        fits.append(estimator.estimate(panel, None))
    for name, value in truth.items():
        assert (
            0.9 <= np.mean([abs(fit.params[name] - value) <= 1.96 * fit.errors[name] for fit in fits]) < 0.995
        )
    whole = sj.fit(start[0], panel.observed, list(truth), first_wave="exact", shuffles=0)
    assert whole.params == fits[-1].params
    assert whole.errors == fits[-1].errors
    assert "openness" in truth or whole.rmse < whole.baselines["openness"] / 2


@pytest.mark.slow
def test_what_the_data_cannot_tell_gets_no_error_and_units_change_nothing():
    waves = noisy(sj.solve(GAME).opinions, 0)
    with pytest.warns(UserWarning, match="cannot tell apart values of Q, R.*ratio"):
        all_three = sj.fit(GAME, waves, ["Q", "R", "epsilon"])
    two = sj.fit(GAME, waves, ["R", "epsilon"])
    assert all_three.errors == pytest.approx(
        {"Q": np.inf, "R": np.inf, "epsilon": two.errors["epsilon"]}, rel=1e-4
    )
    small = sj.fit(GAME.replace(v0=GAME.v0 * 1e-6, epsilon=1e-12), waves * 1e-6, ["R", "epsilon"])
    assert small.params["R"] == pytest.approx(two.params["R"])
    assert small.rmse == pytest.approx(two.rmse * 1e-6)
    with pytest.warns(UserWarning, match="ended on a limit"):
        assert sj.fit(GAME, waves, ["R", "epsilon"], bounds={"R": (2, 3)}).at_limit == ("R",)
    with pytest.warns(UserWarning, match="cannot tell|on a limit"):
        still = sj.fit(GAME, np.tile(waves[0], (5, 1)), ["R", "epsilon"])
    assert "epsilon" in still.at_limit


def test_bad_requests_are_named():
    waves = np.zeros((3, 30))
    for call, message in (
        (lambda: sj.fit(GAME, waves.T, "R"), r"must be \(waves, 30\)"),
        (lambda: sj.fit(GAME, waves, ["openness", "R"]), "by itself"),
        (lambda: sj.fit(GAME, waves, "R", hold_out=2), "2 are held out"),
        (lambda: sj.fit(GAME, np.zeros((9, 30)), "R"), "horizon of at least 8"),
        (lambda: sj.fit(GAME, waves + np.array([[0], [np.inf], [0]]), "R"), "wave 2"),
        (lambda: sj.fit(GAME.replace(R=[1, 2]), waves, "R"), "R is an array"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


CASE = sj.load_game(nx.path_graph("abcd"), [0.0, 0, 0, 1], ["b"])
WAVES = np.array([[1, 3, 4], [2, np.nan, 5], [3, 1, 5]])


@pytest.mark.parametrize(
    "text",
    [
        "id,time,opinion\nd,2021,5\na,2020,1\na,2021,2\nc,2022,1\nc,2020,3\nd,2020,4\na,2022,3\nd,2022,5\nb,2020,7\n",
        "id,date,opinion\na,5 Jan 2024,1\na,5 Feb 2024,2\na,5 Mar 2024,3\nc,5 Jan 2024,3\nc,5 Feb 2024,NA\n"
        "c,5 Mar 2024,1\nd,5 Jan 2024,4\nd,5 Feb 2024,5\nd,5 Mar 2024,5\n",
        "id,age,wave10,wave1,wave2\nd,30,5,4,5\nc,40,1,3,\na,50,3,1,2\n",
        "name;2019;2020;2021\na;1;2;3\nb;0;0;0\nc;3;-99;1\nd;4;5;5\nTotal;8;-92;9\n",
        "id,before,during,after\na,1,2,3\nc,3,.,1\nd,4,5,5\n",
        "1 2 3\n1 0 0\n3 NA 1\n4 5 5\n",
    ],
    ids=["long", "dates", "wide", "years and a total", "words", "bare"],
)
def test_waves_are_read_by_id_with_their_gaps(text, tmp_path):
    (path := tmp_path / "waves.csv").write_text(text)
    np.testing.assert_array_equal(CASE.observed(path, missing=-99), WAVES)


def test_waves_come_from_frames_and_arrays_and_faults_are_named(tmp_path):
    wide = pd.DataFrame(WAVES.T, index=list("acd"))
    long = wide.rename_axis("id").reset_index().melt("id", var_name="time", value_name="opinion")
    for source in (wide, wide.T, long, np.insert(WAVES.T, 1, 0, 0), np.insert(WAVES, 1, 0, 1)):
        np.testing.assert_array_equal(CASE.observed(source), WAVES)
    for text, message in (
        ("id,w1,w2\na,1,2\nz,1,2\n", "waves.csv has ids that are not in the network: 'z'"),
        ("id,time,opinion\na,1,1\na,2,1\na,2,3\n", "line 4: 'a' has a second opinion in wave 2"),
        ("id,w1,w2\na,1,2\nc,1,x\n", "line 3: column 'w2' holds 'x'"),
        ("id,opinion\na,1\nc,2\n", "holds one wave"),
    ):
        (path := tmp_path / "waves.csv").write_text(text)
        with pytest.raises(ValueError, match=message):
            CASE.observed(path)


@pytest.mark.parametrize(
    ("text", "flag", "reading"),
    [
        ("id,age,pre,mid,post\na,50,1,2,3\nc,40,3,,1\nd,30,4,5,5\n", "--waves", {"waves": "pre,mid,post"}),
        (
            "id,term,score\na,fall,1\na,winter,2\na,spring,3\nc,spring,1\nc,fall,3\nd,fall,4\nd,winter,5\nd,spring,5\n",
            "--time-column",
            {"time_column": "term"},
        ),
    ],
    ids=["a covariate", "words for times"],
)
def test_an_uncertain_reading_is_refused_with_the_flag_that_settles_it(text, flag, reading, tmp_path):
    (path := tmp_path / "waves.csv").write_text(text)
    with pytest.raises(ValueError, match=flag):
        CASE.observed(path)
    np.testing.assert_array_equal(CASE.observed(path, **reading), WAVES)


def test_dropouts_do_not_make_a_table_ragged_and_uneven_waves_are_said(tmp_path):
    (path := tmp_path / "waves.csv").write_text("id,2008,2009,2016\na,1,2,\nb,0,0,\nc,3,2,\nd,4,5,5\n")
    with pytest.warns(UserWarning, match="unevenly spaced"):
        np.testing.assert_array_equal(CASE.observed(path)[2], [np.nan, np.nan, 5])


@pytest.mark.parametrize(
    "times", ["15/11/2020,15/12/2020,15/01/2021", "baseline,week 2,week 10", "fall,winter,spring"]
)
def test_times_that_were_sorted_as_text_need_their_order(times):
    long = pd.DataFrame(WAVES.T, list("acd"), times.split(",")).rename_axis("id").reset_index()
    long = long.melt("id", var_name="when").sort_values(["id", "when"], ignore_index=True)
    with pytest.raises(ValueError, match="in order, with --waves"):
        CASE.observed(long, time_column="when")
    np.testing.assert_array_equal(CASE.observed(long, time_column="when", waves=times), WAVES)


def test_a_games_own_opinions_never_stand_in_for_gaps():
    waves = np.c_[sj.simulate(GAME, openness=0.4).opinions, np.tile(GAME.v0, (5, 1))] + 7
    waves[:, 3] = waves[0, -1] = np.nan
    with pytest.warns(UserWarning, match="a leader's missing answer|group's mean"):
        fits = [sj.fit(GAME.replace(x0=GAME.x0 + k, v0=GAME.v0 + k), waves, "openness") for k in (0, 7)]
    assert fits[0].params == fits[1].params == pytest.approx({"openness": 0.4}, abs=0.02)
