"""The paper's building blocks, on their own."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import stackjax as sj
from tests.games import N, full_game, positive_definite
from tests.oracle import Oracle, least_squares


def test_the_recursion_gives_the_true_minimum_at_every_time():
    game = full_game()
    rng = np.random.default_rng(0)
    oracle = Oracle(game)
    ys = rng.random((2, N))
    x = rng.normal(size=N)

    def recursion(y):
        A, B, d = sj.dynamics(game, y)
        return (A, B, d), sj.backward_recursion(A, B, game.Q, game.R, 5, game.terminal)

    batch = jax.device_get(jax.jit(jax.vmap(recursion))(ys))
    for i, y in enumerate(ys):
        (A, B, d), (K, H, S11, S12, S22) = jax.tree.map(lambda leaf, i=i: leaf[i], batch)
        np.testing.assert_allclose(np.c_[A, B, d], np.column_stack(oracle.dynamics(y)), atol=1e-14)
        for t in range(5):
            moves, cost = oracle.leaders(x, y, 5 - t)
            np.testing.assert_allclose(-K[t] @ x - H[t] @ d, moves[0], atol=1e-10)
            assert x @ S11[t] @ x / 2 + x @ S12[t] @ d + d @ S22[t] @ d / 2 == pytest.approx(cost, rel=1e-10)
        np.testing.assert_allclose(S12[5], game.terminal[1])


def test_the_recursion_is_differentiable():
    rng = np.random.default_rng(1)
    inputs = (
        0.3 * rng.random((3, 3)),
        rng.random((3, 2)),
        np.ones(3),
        np.float64(0.5),
        positive_definite(rng, 3),
    )
    check_grads(
        jax.jit(lambda A, B, Q, R, S: sj.backward_recursion(A, B, Q, R, 3, S)),
        inputs,
        1,
        eps=1e-6,
        rtol=1e-6,
        atol=1e-6,
    )


def test_box_qp_matches_scipy_however_ill_conditioned():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(40, 6, 6)) * 10 ** rng.uniform(-2, 1, (40, 6, 1))
    offsets = rng.normal(size=(40, 6))
    y, converged = jax.vmap(lambda F, c: sj.box_qp(F.T @ F, F.T @ c))(factors, offsets)
    assert converged.all()
    np.testing.assert_allclose(
        y, [least_squares(F, c, 0, 1)[0] for F, c in zip(factors, offsets, strict=True)], atol=1e-8
    )


def test_box_qp_has_first_and_second_derivatives_in_every_argument():
    P = positive_definite(np.random.default_rng(2), 4)
    f = np.array([3.0, -3.0, -0.3, -0.4])
    inputs = (P, f, np.zeros(4), np.ones(4))
    y = np.asarray(sj.box_qp(*inputs).y)
    assert y[0] == 0
    assert y[1] == 1
    assert (y % 1 > 0).any()
    check_grads(
        jax.jit(lambda *values: sj.box_qp(*values).y),
        inputs,
        2,
        modes=["rev"],
        eps=1e-6,
        rtol=1e-6,
        atol=1e-6,
    )


def test_bad_input_is_not_silent():
    for P, low in ((-np.eye(4), 0), (np.full((4, 4), np.nan), 0), (np.eye(4), 2)):
        with pytest.warns(sj.ConvergenceWarning):
            assert not sj.box_qp(P, np.ones(4), np.full(4, low), np.ones(4)).converged
    with pytest.raises(ValueError, match=r"P has shape \(2, 2\)"):
        sj.box_qp(np.eye(2), np.ones(3))
    with pytest.raises(ValueError, match=r"R has shape \(3,\)"):
        sj.backward_recursion(np.eye(3), np.ones((3, 2)), 1.0, np.ones(3), 2)
