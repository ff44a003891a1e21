"""Fits of many groups, and of noisy first waves."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special

import stackjax as sj
from stackjax.analysis.fit.estimator import plain_estimator
from stackjax.analysis.fit.panel import panel_of
from stackjax.analysis.fit.plain_model import ties_of
from tests.analysis.panels import answered, covers, game_of, played, ties

pytestmark = pytest.mark.filterwarnings("ignore:.*(first wave|on a limit|no fitted wave)")


ONE = ties(80, np.random.default_rng(0))
MANY = [ties(6 + g % 9, np.random.default_rng(g)) for g in range(30)]
GAME = game_of(ONE)
GAMES = [game_of(W) for W in MANY]


def test_a_noisy_fit_is_the_least_squares_over_openness_and_every_first_opinion():
    rng = np.random.default_rng(1)
    waves = answered(played(ONE, rng.uniform(-1, 1, 80), 0.4), rng, "noisy", gaps=0.1)
    best = scipy.optimize.least_squares(
        lambda p: np.nan_to_num(played(ONE, p[1:], p[0]) - waves).ravel(),
        np.zeros(81),
        xtol=1e-13,
        ftol=1e-13,
    )
    fitted = sj.fit(GAME, waves, "openness", first_wave="noisy", shuffles=0)
    np.testing.assert_allclose(np.r_[fitted.params["openness"], fitted.game.x0], best.x, atol=1e-5)
    masked = np.ma.masked_equal(1e9 * np.nan_to_num(waves), 0)
    other = sj.fit(GAME, masked, "openness", first_wave="exact", shuffles=0).other
    assert other["params"] == pytest.approx(fitted.params, rel=1e-5)
    assert other["errors"] == pytest.approx(fitted.errors, rel=1e-3)


@pytest.mark.parametrize("first_wave", ["exact", "noisy"])
@pytest.mark.parametrize("design", ["gaps", "groups", "covariates"])
@pytest.mark.slow
def test_intervals_cover_under_the_noise_that_each_view_assumes(design, first_wave):
    rng = np.random.default_rng(2)
    covered = []
    matrices, games = (MANY, GAMES) if design == "groups" else ([ONE], [GAME])
    hearing = ties_of(games, 3)
    for _ in range(150):  # one view alone, as the other and the baselines take most of a fit's time
        trait = rng.normal(size=80)
        openness = {
            "gaps": [0.4],
            "groups": rng.uniform(0.25, 0.55, len(MANY)),
            "covariates": [scipy.special.expit(-0.4 + 0.5 * trait)],
        }[design]
        waves = [
            answered(played(W, rng.uniform(-1, 1, len(W)), y), rng, first_wave, 0.1 * (design == "gaps"))
            for W, y in zip(matrices, openness, strict=True)
        ]
        own = {"age": trait} if design == "covariates" else {}
        panel = dataclasses.replace(panel_of(games, waves, 0), noisy=first_wave == "noisy")
        found = plain_estimator(hearing, {}, own).estimate(panel, panel.groups if len(games) > 1 else None)
        covered.append(covers(found, "age", 0.5) if own else covers(found, "openness", 0.4))
    assert 0.9 <= np.mean(covered) <= 0.99
    whole = sj.fit(games, waves, "openness", first_wave=first_wave, covariates=own or None, shuffles=0)
    assert whole.intervals == found.intervals


@pytest.mark.slow
def test_noise_alone_is_seldom_called_influence_and_influence_is_found():
    rng = np.random.default_rng(3)
    panels = [rng.normal(size=80) + rng.normal(0, 0.6, (3, 80)) for _ in range(40)]
    fits = [sj.fit(GAME, waves, "openness", shuffles=19) for waves in panels]
    assert np.mean([fitted.other["params"]["openness"] for fitted in fits]) > 0.15  # exact is fooled
    assert np.mean([fitted.params["openness"] for fitted in fits]) < 0.05
    assert sum(fitted.shows_influence for fitted in fits) <= 4
    assert sum("explains more than" in fitted.verdict for fitted in fits) <= 4
    real = sj.fit(GAME, answered(played(ONE, rng.uniform(-1, 1, 80), 0.5), rng, "noisy"), "openness")
    assert real.shows_influence
    assert real.shuffled_share == 0
    assert "explains more than" in real.verdict
    with pytest.warns(UserWarning, match="if the first wave is exact"):
        sj.fit(GAME, panels[0], "openness", first_wave="exact", shuffles=0)


def test_a_leaders_observed_waves_are_its_moves_and_answers_all_alike_tell_nothing():
    game = sj.Game(sj.Network.from_matrix([[0, 1, 1], [1, 0, 0]]), [0.2, 0.9], [0.0], horizon=3)
    run = sj.simulate(game, np.array([[0.0], [2.0], [5.0]]), openness=0.5)
    waves = np.c_[run.opinions, [0, 2, 5, 5]]
    assert sj.fit(game, waves, "openness").params["openness"] == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="cannot tell"):
        assert sj.fit(GAME, np.ones((3, 80)), "openness", shuffles=0).errors == {"openness": np.inf}


@pytest.mark.slow
def test_games_of_several_sizes_share_their_costs_and_a_covariate():
    rng = np.random.default_rng(4)
    games = []
    waves = []
    traits = []
    for size in (7, 9, 8):
        W = np.c_[ties(size, rng), rng.random((size, 2))]
        game = sj.Game(sj.Network.from_matrix(W), rng.uniform(-1, 1, size), [-1, 1], horizon=3, Q=1.0)
        games.append(game := game.replace(objective="individual"))
        traits.append({"age": rng.normal(size=size)})
        waves.append(sj.solve(game.replace(R=0.5, epsilon=0.3 * np.exp(0.4 * traits[-1]["age"]))).opinions)
    fitted = sj.fit(games, waves, ["R", "epsilon"], covariates=traits, shuffles=0)
    assert fitted.params == pytest.approx({"R": 0.5, "epsilon": 0.3, "age": 0.4}, rel=1e-3)


def test_the_command_fits_each_condition_as_python_does(stackjax, tmp_path):
    rng = np.random.default_rng(5)
    rows = []
    panels = {"told": [], "control": []}
    everyone = (1 - np.eye(8)) / 7
    for room in range(24):
        condition, openness = (("told", 0.5), ("control", 0))[room % 2]
        waves = answered(played(everyone, rng.normal(size=8), openness, 2), rng, "noisy")
        panels[condition].append(waves)
        rows += [[condition, room, seat, *np.exp(answers)] for seat, answers in enumerate(waves.T)]
    wide = pd.DataFrame(rows, columns=["condition", "room", "id", "guess", "then", "last"])
    wide.to_csv(tmp_path / "wide.csv", index=False)
    wide.melt(["condition", "room", "id"], var_name="stage").to_csv(tmp_path / "long.csv", index=False)
    flags = "--group room --by condition --log --json"
    for reading in ("wide.csv --waves guess,then,last --out out", "long.csv --time-column stage"):
        fits = stackjax(f"fit {reading} {flags}")[0]["fits"]
        assert fits["told"]["shows_influence"]
        assert not fits["control"]["shows_influence"]
        here = sj.fit([game_of(everyone)] * 12, panels["told"], "openness")
        assert fits["told"]["params"] == pytest.approx(here.params)
        assert fits["told"]["errors"] == pytest.approx(here.errors)
    assert (tmp_path / "out/estimates.png").exists()
    assert len(pd.read_csv(tmp_path / "out/fitted.csv").log_fitted) == 576
    assert "--waves" in stackjax("fit wide.csv --group room", 2)[1]


def test_ties_and_opinions_have_their_own_missing_codes(stackjax, tmp_path):
    (tmp_path / "net.dat").write_text("0 1 10 10\n1 0 1 10\n10 1 0 1\n10 10 1 0\n")
    (tmp_path / "trust.dat").write_text("10 9\n5 11\n5 6\n2 3\n")
    assert "cannot exist" in "".join(stackjax("inspect net.dat"))
    _, said = stackjax("fit trust.dat --ties net.dat --missing-ties 10 --missing-opinions 11")
    assert "gaps: 1\n" in said
    assert "3 edges" in said


def test_ties_for_each_wave_are_played_in_turn_and_missing_labels_are_refused(stackjax):
    rng = np.random.default_rng(6)
    waves = [rng.uniform(-1, 1, 12)]
    for name in ("one.dat", "two.dat"):
        np.savetxt(name, 3 * (W := ties(12, rng)), "%d")
        waves.append(0.4 * W @ waves[-1] + 0.6 * waves[0])
    table = pd.DataFrame(np.transpose(waves), columns=["w1", "w2", "w3"]).assign(age=[-99, *range(11)])
    table.to_csv("waves.csv", index_label="id")
    command = "fit waves.csv --waves w1,w2,w3 --ties one.dat two.dat"
    assert stackjax(f"{command} --json")[0]["params"] == pytest.approx({"openness": 0.4})
    assert "line 2: age is missing" in stackjax(f"{command} --covariates age --missing=-99", 2)[1]
