import jax
import numpy as np
import optax
import pytest

import stackjax as sj
from stackjax.analysis.optimisers.log_coordinates import LogCoordinates
from tests.games import N, plain_game, positive_definite


def test_tune_recovers_the_parameters_behind_a_run():
    game = plain_game(Q=0.1, R=1.0, epsilon=1.0)
    observed = sj.solve(game.replace(R=0.2, epsilon=0.35))
    tuned = sj.tune(game, sj.losses.fit_to(observed), steps=300)
    np.testing.assert_allclose([tuned.game.Q, tuned.game.R, tuned.game.epsilon], [0.1, 0.2, 0.35], rtol=1e-4)
    assert tuned.reason == "converged"
    assert tuned.held_Q_scale
    assert tuned.loss == tuned.losses.min()
    assert len(tuned.history["R"]) == len(tuned.losses) < 300


def test_a_converged_search_solves_no_game_at_a_far_limit(monkeypatch):
    tried = []
    values_of = LogCoordinates.values
    monkeypatch.setattr(LogCoordinates, "values", lambda *given: tried.append(values_of(*given)) or tried[-1])
    game = plain_game()
    tuned = sj.tune(game, sj.losses.fit_to(sj.solve(game.replace(R=0.2))), "R")
    assert tuned.reason == "converged"
    assert all(0.01 < values["R"] < 10 for values in tried)


def test_a_start_on_a_plateau_is_pointed_out():
    game = plain_game(epsilon=1e-6, target=5.0, objective="individual")  # all are fully open or shut
    with pytest.warns(UserWarning, match="exactly 0 at the start"):
        sj.tune(game, lambda run: run.openness.sum(), "epsilon")


@pytest.mark.slow
def test_forms_and_bounds_hold_at_every_step_and_failed_games_are_left_out():
    Q = np.r_[0.0, np.linspace(0.5, 2, N - 1)]
    start = {"Q": Q, "R": positive_definite(np.random.default_rng(0), 2)}
    games = [plain_game(0, **start), plain_game(1, x0=np.full(N, 1e200), **start), plain_game(2, **start)]
    bounds = {"R": (0.1, 3.0), "epsilon": (0.25, None)}

    def loss(solution, scale):
        return scale * solution.leader_cost

    with pytest.warns(sj.ConvergenceWarning, match="left out 1 of 3 games"):
        tuned = sj.tune(
            sj.stack(games),
            loss,
            steps=25,
            optimizer=optax.adam(0.3),
            bounds=bounds,
            data=np.array([1.0, 1, 3]),
        )
    assert (tuned.left_out == [False, True, False]).all()
    assert tuned.reason == "steps"
    costs = [float(sj.solve(game).leader_cost) for game in games[::2]]
    assert tuned.losses[0] == pytest.approx((costs[0] + 3 * costs[1]) / 2)
    assert tuned.loss < 0.9 * tuned.losses[0]
    spectra = np.linalg.eigvalsh(tuned.history["R"])
    assert spectra.min() == pytest.approx(0.1)
    assert spectra.max() <= 3
    assert tuned.history["epsilon"].min() >= 0.25
    assert tuned.game.Q.shape == (3, N)
    assert not tuned.history["Q"][:, 0].any()
    np.testing.assert_allclose(np.log(tuned.history["Q"][:, 1:]).mean(1), np.log(Q[1:]).mean(), atol=1e-9)


@pytest.mark.slow
def test_an_optax_line_search_works():
    game = plain_game()
    observed = sj.solve(game.replace(epsilon=0.1)).opinions.at[1:3].set(np.nan)
    tuned = sj.tune(game, sj.losses.fit_to(observed), "epsilon", 15, optimizer=optax.lbfgs())
    assert tuned.params["epsilon"] == pytest.approx(0.1, rel=1e-3)


def test_bad_requests_are_named():
    game = plain_game()
    for call, message in (
        (lambda: sj.tune(game, "effort", ["x0"]), "each of params"),
        (lambda: sj.tune(game, "joy"), "loss must be one of"),
        (lambda: sj.tune(game.replace(Q=0), "effort"), "Q is 0"),
        (lambda: sj.tune(game, "effort", bounds={"R": (2, 1)}), "bounds on R"),
        (lambda: sj.tune(game, "effort", ["R"], bounds={"Q": (1, 2)}), "bounds names Q"),
        (lambda: sj.tune(sj.stack([game, game.replace(R=2)]), "effort"), "differ in R"),
        (lambda: sj.tune(game, lambda solution: solution.controls), "float scalar"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_the_losses_mean_what_they_say():
    solution = jax.device_get(sj.solve(plain_game()))
    final = solution.opinions[-1]
    assert sj.losses.target_distance(solution) == pytest.approx((final.mean() - 0.05) ** 2)
    assert sj.losses.variance(solution) == pytest.approx(np.mean((final[:, None] - final) ** 2) / 2)
    assert sj.losses.effort(solution) == pytest.approx(
        np.linalg.norm(solution.leader_opinions - [-1, 1]) ** 2
    )
    assert sj.losses.misfit(solution, solution.opinions + 0.5) == pytest.approx(0.25)


def test_sensitivity_predicts_small_changes():
    game = plain_game()
    result = sj.sensitivity(game, "variance")

    def slope(**changes):
        return float(sj.losses.variance(sj.solve(game.replace(**changes), tol=1e-13)) - result.value) / 1e-6

    assert result.elasticities["epsilon"] == pytest.approx(
        slope(epsilon=0.3 * (1 + 1e-6)) / result.value, rel=1e-3
    )
    assert result.elasticities["Q"] == pytest.approx(-result.elasticities["R"])  # the flat direction
    agent, derivative = result.top_agents(1)[0]
    assert abs(derivative) == np.abs(result.agents).max()
    assert derivative == pytest.approx(slope(x0=game.x0.at[agent].add(1e-6)), rel=1e-3)
    listener, speaker, effect = result.top_edges(1)[0]
    edge = (game.network.listeners == listener) & (game.network.speakers == speaker)
    assert effect == pytest.approx(
        slope(network=game.network.with_weights(game.network.weights * (1 + 1e-6 * np.asarray(edge)))),
        rel=1e-3,
    )


@pytest.mark.slow
def test_each_followers_epsilon_is_fitted_and_a_pull_draws_them_together():
    truth = np.geomspace(0.1, 0.9, plain_game().n_regular)
    game = plain_game(objective="individual", epsilon=np.full_like(truth, 0.3))
    observed = sj.solve(game.replace(epsilon=truth))
    seen = np.asarray((observed.openness > 0) & (observed.openness < 1)).any(0)
    free, pulled = (
        sj.tune(game, sj.losses.fit_to(observed), "epsilon", pull=p).params["epsilon"] for p in (0, 100)
    )
    np.testing.assert_allclose(free[seen], truth[seen], rtol=1e-3)
    assert seen.sum() > 3
    assert np.log(pulled).std() < np.log(free).std() / 20
