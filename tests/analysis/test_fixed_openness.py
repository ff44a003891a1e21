"""Fitting, tuning and intervening in the plain Friedkin-Johnsen model."""

import numpy as np
import pytest
from scipy.special import expit

import stackjax as sj
from tests.games import N, known_game, plain_game

FIXED = known_game().replace(openness=0.6)


@pytest.mark.filterwarnings("ignore:the data cannot|.*first wave")
def test_the_fitted_game_plays_the_waves_whatever_openness_it_was_given():
    age = np.linspace(20, 60, N)
    for openness, covariates in ((0.8, None), (expit(2 - 0.04 * age), {"age": age})):
        waves = sj.simulate(plain_game(openness=openness)).opinions
        fitted = sj.fit(plain_game(openness=0.1), waves, "openness", covariates=covariates, shuffles=0)
        np.testing.assert_allclose(fitted.game.openness, openness, atol=1e-6)
        np.testing.assert_allclose(sj.simulate(fitted.game).opinions, waves, atol=1e-6)


@pytest.mark.slow
def test_tune_recovers_the_openness_of_a_list_and_warns_of_an_idle_epsilon():
    def loss(solution, observed):  # the followers' cost would show an openness of the padding's
        return ((solution.follower_cost - observed) ** 2).sum()

    games = [FIXED, FIXED.replace(target=0.2)]
    observed = [sj.solve(game.replace(openness=0.7)).follower_cost for game in games]
    tuned = sj.tune(games, loss, ["openness"], data=observed)
    assert tuned.params["openness"] == pytest.approx(0.7, abs=1e-4)
    with pytest.warns(UserWarning, match="epsilon changes no opinion"):
        sj.tune(games, loss, ["epsilon"], 1, data=observed)


@pytest.mark.slow
def test_intervene_changes_the_games_own_openness_and_warns_of_an_idle_epsilon():
    found = sj.intervene(FIXED, "leader_cost", "openness", budget=0.3)
    np.testing.assert_array_equal(found.game.openness, found.after)
    assert found.value == pytest.approx(sj.solve(found.game).leader_cost)
    assert found.value < found.values[0] - 0.05
    with pytest.warns(UserWarning, match="epsilon changes no opinion"):
        sj.intervene(FIXED, lambda game: game.epsilon.sum(), "epsilon", budget=0.01, steps=1)
