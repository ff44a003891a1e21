"""No answer depends on the units of opinion or of cost."""

import jax
import numpy as np
import pytest

import stackjax as sj
from benchmarks.workloads import small_hard_games
from tests.games import known_game, plain_game

SCALES = [(1e-9, 1e6), (1e-3, 1), (50, 1e-6), (1e6, 1e3)]  # of opinions, and of Q, R and S


def restated(game, s, c):
    """Opinions as s (x + 3), with ε s²."""
    moved = {name: s * (getattr(game, name) + 3) for name in ("x0", "v0", "target")}
    return game.replace(
        **moved, epsilon=game.epsilon * s * s, Q=game.Q * c, R=game.R * c, terminal=game.terminal * c
    )


@pytest.mark.parametrize(("s", "c"), SCALES)
def test_a_restated_game_has_the_same_answers(s, c):
    for seed in range(10):
        R, epsilon = 10 ** np.random.default_rng(seed).uniform(-2, 1, 2)
        game = plain_game(seed, R=R, epsilon=epsilon, terminal=0.5)
        other = restated(game, s, c)
        for play, tol in ((sj.solve, 1e-8), (sj.simulate, 1e-12), (sj.anticipate, 1e-4)):
            ours = play(game)
            theirs = play(other)
            assert theirs.converged
            assert theirs.leader_cost / (c * s * s) == pytest.approx(float(ours.leader_cost), rel=tol)
        ours = sj.solve(game)
        theirs = sj.solve(other)
        np.testing.assert_allclose(theirs.controls / s, ours.controls, atol=1e-8)
        assert (theirs.left_range, theirs.brackets_target) == (ours.left_range, ours.brackets_target)
        gains, restated_gains = (
            sj.verify(g, sj.simulate(g, 0.1 * unit)) for g, unit in ((game, 1), (other, s))
        )
        np.testing.assert_allclose(restated_gains.leaders / (c * s * s), gains.leaders, rtol=1e-6)
        rest = sj.steady_state(other, 0.9).opinions / s - 3
        np.testing.assert_allclose(rest, sj.steady_state(game, 0.9).opinions, atol=1e-9)


@pytest.mark.parametrize("s", [1e-9, 1e6])
def test_the_box_qp_has_no_unit(s):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(6, 6))
    f = rng.normal(size=6)
    P = factor @ factor.T + np.eye(6)
    np.testing.assert_allclose(
        sj.box_qp(P * s, f * s * s, 0, 0.2 * s).y / s, sj.box_qp(P, f, 0, 0.2).y, atol=1e-12
    )


def test_tuning_has_no_unit():
    game = restated(plain_game(), 1e-9, 1e6)
    tuned = sj.tune(game, sj.losses.fit_to(sj.solve(game.replace(R=game.R / 3))), "R")
    assert tuned.reason == "converged"
    assert tuned.params["R"] == pytest.approx(float(game.R) / 3, rel=1e-5)


def test_float32_has_the_right_gradient_at_a_small_scale_and_under_dear_control():
    slope = jax.jit(jax.grad(lambda R, game: sj.solve(game.replace(R=R)).leader_cost))

    def game(s):
        return known_game().replace(x0=s * known_game().x0, v0=[-s, s], epsilon=s * s, Q=0.1)

    for s, R in ((1e-6, 0.5), (1, 1e3), (1, 1e4)):
        up, down = (sj.solve(game(1).replace(R=R * step)).leader_cost for step in (1.001, 0.999))
        right = float(up - down) / (0.002 * R)
        with jax.enable_x64(False):
            assert float(slope(R, game(s))) / s**2 == pytest.approx(right, rel=1e-3, abs=0)


@pytest.mark.parametrize("objective", ["collective", "individual"])
@pytest.mark.cpu
def test_small_hard_games_all_converge_on_a_scale_of_0_to_100(objective):
    solutions = sj.solve_batch(small_hard_games(0, 2048, objective, 50, 50))
    # So later rounds had their turn.
    assert solutions.converged.all()
    assert solutions.iterations.max() > 200
