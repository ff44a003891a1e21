"""Intervals on untidy data, and the draws that carry them into a decision."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

import stackjax as sj
from tests.analysis.panels import answered, covers, game_of, played, ties

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(first wave|on a limit|no fitted wave|say nothing|far outside)"
)

W = ties(8, np.random.default_rng(0))
ROOM = game_of(W)
ALONE = game_of(np.eye(1))
TOWN = ties(40, np.random.default_rng(1))


def room(rng, openness=0.4, first_wave="exact", weights=W, steps=3):
    return answered(played(weights, rng.uniform(-1, 1, len(weights)), openness, steps), rng, first_wave)


def fit(games, panels, **settings):
    return sj.fit(games, panels, "openness", shuffles=0, **settings)


def rooms_with(effects, rng):
    """Rooms whose people have these logits of openness."""
    panels = [room(rng, each) for each in scipy.special.expit(effects).reshape(-1, len(W))]
    return [ROOM] * len(panels), panels


@pytest.mark.parametrize("first_wave", ["exact", "noisy"])
def test_groups_that_say_nothing_change_no_interval(first_wave):
    rng = np.random.default_rng(0)
    full = [room(rng, first_wave=first_wave) for _ in range(3)]
    silent = [room(rng)[:1] for _ in range(10)] + [rng.normal(size=(4, 1)) for _ in range(10)]
    plain = fit([ROOM] * 3, full, first_wave=first_wave)
    with pytest.warns(UserWarning, match="20 of the 23 clusters say nothing"):
        untidy = fit([ROOM] * 13 + [ALONE] * 10, full + silent, first_wave=first_wave)
    assert untidy.n_clusters == 3
    np.testing.assert_allclose(untidy.intervals["openness"], plain.intervals["openness"], rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_with_dropouts_people_alone_a_category_and_a_year():
    rng = np.random.default_rng(1)
    slopes = {"year": 0.05, "party[2 vs 1]": 0.6, "party[3 vs 1]": -0.3}
    covered = []
    for _ in range(100):
        party = rng.integers(1, 4, 40 * 8 + 5 * 8 + 5)
        year = rng.integers(1990, 2010, len(party))
        effects = 0.05 * (year - 2000) + np.array([0, 0, 0.6, -0.3])[party]
        games, panels = rooms_with(effects[:320], rng)
        games += [ROOM] * 5 + [ALONE] * 5
        panels += [room(rng)[:1] for _ in range(5)] + [rng.normal(size=(4, 1)) for _ in range(5)]
        fitted = fit(games, panels, covariates={"year": year, "party": pd.Categorical(party)})
        covered.append([covers(fitted, name, value) for name, value in slopes.items()])
    assert 0.9 <= np.mean(covered) <= 0.99


@pytest.mark.slow
@pytest.mark.parametrize("waves", [2, 3, 4])
def test_one_groups_interval_covers_with_few_waves(waves):
    rng = np.random.default_rng(waves)
    game = game_of(TOWN)
    panels = (room(rng, first_wave="noisy", weights=TOWN, steps=waves - 1) for _ in range(150))
    covered = [covers(fit(game, each, first_wave="noisy"), "openness", 0.4) for each in panels]
    assert 0.9 <= np.mean(covered) <= 0.99


def test_one_groups_interval_ends_where_an_f_test_rejects():
    waves = room(np.random.default_rng(2), first_wave="noisy", weights=TOWN, steps=1)

    def squares(openness):
        design = np.r_[np.eye(40), openness * TOWN + (1 - openness) * np.eye(40)]
        return np.linalg.lstsq(design, waves.ravel())[1][0]

    fitted = fit(game_of(TOWN), waves, first_wave="noisy")
    least = squares(fitted.params["openness"])
    statistics = [(squares(end) / least - 1) * 39 for end in fitted.intervals["openness"]]
    np.testing.assert_allclose(statistics, scipy.stats.f.ppf(0.95, 1, 39), rtol=5e-3)


def test_missing_labels_and_too_few_clusters_are_named():
    rng = np.random.default_rng(3)
    games, panels = rooms_with(np.zeros(32), rng)
    for missing in (None, np.nan, pd.NA, " "):
        with pytest.raises(ValueError, match="no label for 1 of the groups"):
            fit(games, panels, clusters=["a", "b", missing, "a"])
    with pytest.warns(UserWarning, match="too few clusters: 2 parameters need at least 3"):
        fit(games, panels, clusters=list("abab"), covariates={"z": rng.normal(size=32)})


def test_a_category_is_its_dummies_and_columns_are_matched_by_name():
    rng = np.random.default_rng(4)
    level = rng.integers(0, 3, 80)
    age = rng.integers(20, 60, 80)
    games, panels = rooms_with(np.array([0, 1, -1])[level], rng)
    by_hand = fit(games, panels, covariates={"b": 1.0 * (level == 1), "c": 1.0 * (level == 2), "age": age})
    table = pd.DataFrame({"kind": np.array(list("abc"))[level], "age": pd.array(age, "Int64")})
    parts = [table.iloc[8 * g : 8 * g + 8, :: 1 if g % 2 == 0 else -1] for g in range(10)]
    fitted = fit(games, panels, covariates=parts)
    assert list(fitted.params) == ["openness", "kind[b vs a]", "kind[c vs a]", "age"]
    np.testing.assert_allclose(list(fitted.params.values()), list(by_hand.params.values()), rtol=1e-5)


def test_a_year_with_its_square_and_a_constant_change_no_prediction():
    rng = np.random.default_rng(5)
    since = rng.integers(-10, 10, 80).astype(float)
    games, panels = rooms_with(0.1 * since - 0.01 * since**2, rng)
    centred = fit(games, panels, covariates={"year": since, "square": since**2})
    year = since + 2000
    with pytest.warns(UserWarning, match="cannot tell apart values of .*one"):
        raw = fit(games, panels, covariates={"year": year, "square": year**2, "one": np.full(80, 0.1)})
    assert raw.rmse == pytest.approx(centred.rmse, rel=1e-8)
    assert raw.params["square"] == pytest.approx(centred.params["square"], rel=1e-4)
    assert raw.errors["square"] == pytest.approx(centred.errors["square"], rel=1e-2)
    ax = sj.plots.estimates(raw)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(raw.params)
    assert "not identified" in [text.get_text() for text in ax.texts]
    with pytest.raises(ValueError, match="nothing can be drawn"):
        raw.draws(3)


def test_only_the_warning_of_a_far_zero_depends_on_centring():
    rng = np.random.default_rng(8)
    since = rng.integers(-5, 5, 160).astype(float)
    games, panels = rooms_with(0.1 * since, rng)
    said = []
    for year in (since - since.mean(), since + 2020):
        with warnings.catch_warnings(record=True, action="always") as caught:
            said.append((fit(games, panels, covariates={"year": year}), [str(w.message) for w in caught]))
    (centred, of_centred), (_, (far, *others)) = said
    assert f"At the covariates' means it is {centred.params['openness']:.4g}" in far
    assert others == of_centred


@pytest.mark.parametrize("openness", [0.4, 0.02])
@pytest.mark.slow
def test_draws_have_the_intervals_quantiles_within_the_limits(openness):
    waves = room(np.random.default_rng(6), openness, weights=TOWN, steps=1)
    fitted = pickle.loads(pickle.dumps(fit(game_of(TOWN), waves)))
    drawn = np.asarray(fitted.draws(4000).openness).reshape(4000, -1)[:, 0]
    low, high = fitted.intervals["openness"]
    assert drawn.min() >= 0 and drawn.max() <= 1
    np.testing.assert_allclose(np.quantile(drawn, [0.025, 0.975]), [low, high], atol=0.05 * (high - low))
    assert "best fixed openness" not in fitted.summary()  # which would repeat the row of the fit itself


def test_draws_hold_the_initial_opinions_and_a_batch_for_each_group():
    rng = np.random.default_rng(7)
    panels = [room(rng, first_wave="noisy") for _ in range(6)]
    fitted = fit([ROOM] * 6, panels, first_wave="noisy")
    batches = fitted.draws(300, seed=1)
    np.testing.assert_array_equal(batches[0].openness, batches[5].openness)
    with pytest.raises(ValueError, match="on its varied fields"):
        sj.stack(batches[0])
    assert jax.tree.all(jax.tree.map(np.array_equal, fitted.draws(2), fitted.draws(2)))
    # Given the openness, they are a linear regression's coefficients.
    design = np.concatenate(np.transpose([played(W, unit, 0.4) for unit in np.eye(8)], (1, 2, 0)))
    expected = 0.15 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(np.std(batches[0].x0, 0), expected, rtol=0.3)
    np.testing.assert_allclose(np.mean(batches[0].x0, 0), fitted.game[0].x0, atol=0.03)
