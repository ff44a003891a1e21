"""Hard games, bounds, anticipation and verification."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import stackjax as sj
from benchmarks.workloads import hard_game
from tests.games import bounded_game, plain_game, sparse_game
from tests.oracle import Oracle, assert_equilibrium

CYCLING_SEEDS = (14, 91, 764, 986)


def test_the_default_converges_where_alternation_cycles():
    games = [hard_game(seed, 3, "collective", bounded=False) for seed in CYCLING_SEEDS]
    with pytest.warns(sj.ConvergenceWarning, match="iteration cap"):
        assert not sj.solve_batch(sj.stack(games), method="alternating").converged.any()
    solutions = sj.solve_batch(sj.stack(games), chunk_size=len(games))
    assert solutions.iterations.max() > 20  # so continuation ran, here under vmap
    for i, game in enumerate(games):
        assert_equilibrium(game, jax.tree.map(lambda leaf, i=i: leaf[i], solutions), tol=1e-7)


@pytest.mark.parametrize("leader", ["condensed", "matrix_free"])
def test_bounded_replies_are_scipys_and_not_clipped_free_ones(leader):
    gap_to_clipping = 0
    for seed in range(8):
        game = (
            bounded_game(seed, R=0.01, leader_bounds=([-3, 0.95], [3, 1.05]))
            if seed % 2
            else bounded_game(seed)
        )
        solution = sj.solve(game, leader=leader)
        assert_equilibrium(game, solution)
        low, high = game.leader_bounds
        assert ((solution.leader_opinions >= low[None]) & (solution.leader_opinions <= high[None])).all()
        free = Oracle(game.replace(leader_bounds=None))
        clipped = np.clip(
            game.v0 + free.leaders(free.x0, np.asarray(solution.openness[0]), 4)[0][0], low, high
        )
        gap_to_clipping = max(gap_to_clipping, np.abs(clipped - solution.leader_opinions[0]).max())
    assert gap_to_clipping > 0.01


def test_bounds_may_pin_a_leader_be_open_or_exclude_the_start():
    pinned = sj.solve(bounded_game(leader_bounds=([-0.3, 1], [-0.3, 1])))
    np.testing.assert_array_equal(pinned.leader_opinions, [[-0.3, 1]] * 4)
    game = bounded_game(leader_bounds=([-0.5, -np.inf], [np.inf, 0.5]))
    assert_equilibrium(game, sj.solve(game))


def test_bracket_enforces_what_the_flags_report():
    game = plain_game(x0=np.linspace(0.6, 1, 7), v0=[-0.1, 0.2], R=0.01)
    free = sj.solve(game)
    assert not free.brackets_target
    assert free.left_range
    kept = sj.solve(game.replace(bracket=True, leader_bounds=(-0.1, 1)))
    assert kept.brackets_target
    assert not kept.left_range
    assert_equilibrium(game.replace(leader_bounds=([-0.1, 0.05], [0.05, 1])), kept)


@pytest.mark.parametrize("bounded", [False, True])
def test_anticipation_reaches_scipys_optimum(bounded):
    games = [
        bounded_game(seed) if bounded else plain_game(seed, R=0.1, objective="individual")
        for seed in range(3)
    ]
    plans = jax.jit(jax.vmap(sj.anticipate))(sj.stack(games))
    assert plans.converged.all()
    assert (plans.leader_cost < 0.999 * plans.equilibrium_cost).any()
    for i, game in enumerate(games):
        plan = jax.tree.map(lambda leaf, i=i: np.asarray(leaf[i]), plans)
        oracle = Oracle(game)
        box = np.tile(np.c_[oracle.low, oracle.high], (4, 1))
        best = minimize(oracle.realised_cost, np.zeros(8), method="SLSQP", bounds=box, tol=1e-10)
        assert plan.leader_cost == pytest.approx(best.fun, rel=1e-3)
        assert plan.leader_cost <= min(plan.equilibrium_cost, plan.passive_cost)
        assert plan.passive_cost == pytest.approx(oracle.realised_cost(np.zeros(8)))
        assert plan.leader_cost == pytest.approx(
            float(sj.simulate(game, plan.controls).leader_cost), rel=1e-12
        )
        assert ((plan.controls >= oracle.low) & (plan.controls <= oracle.high)).all()


def test_anticipation_refuses_a_gradient_rather_than_give_a_wrong_one():
    with pytest.raises(ValueError, match="no derivatives"):
        jax.grad(lambda R: sj.anticipate(plain_game().replace(R=R)).leader_cost)(1.0)


def test_verify_is_zero_at_an_equilibrium_and_scipys_gain_elsewhere():
    game = sparse_game(leader_bounds=(-1.2, 1.05))
    oracle = Oracle(game)
    rng = np.random.default_rng(0)
    assert np.max(sj.verify(game, sj.solve(game, leader="matrix_free"))) < 1e-12

    path = sj.simulate(game, rng.uniform(-0.2, 0.05, (8, 3)), rng.random((8, 12)))
    gains = sj.verify(game, path)
    for k, (x, y, u) in enumerate(
        zip(*map(np.asarray, (path.opinions[:-1] - 0.1, path.openness, path.controls)), strict=True)
    ):
        leaders = oracle.leaders(x, y, 8 - k, first=u)[1] - oracle.leaders(x, y, 8 - k)[1]
        assert gains.leaders[k] == pytest.approx(leaders, rel=1e-6)
        assert gains.followers[k] == pytest.approx(
            float(path.follower_cost[k]) - oracle.followers(x, u)[1], rel=1e-6
        )
    assert np.isnan(sj.verify(game, dataclasses.replace(path, controls=path.controls + 5)).leaders).all()
