"""`converged` is right: steady states beside exact fractions, and searches beside SLSQP."""

import warnings
from fractions import Fraction

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import stackjax as sj
from tests.games import complete_network, known_game, plain_game

SIZE = 6


def exact_inverse(matrix):
    """Gauss-Jordan elimination on fractions."""
    both = np.hstack([matrix, np.eye(len(matrix), dtype=int).astype(object)])
    for k in range(len(matrix)):
        pivot = k + next(i for i, value in enumerate(both[k:, k]) if value)
        both[[k, pivot]] = both[[pivot, k]]
        both[k] /= both[k, k]
        both -= np.outer(both[:, k] * (np.arange(len(matrix)) != k), both[k])
    return both[:, len(matrix) :]


def exact_influence(W, y):
    """Of each agent's opinion on each follower's steady state."""
    W, y = (np.vectorize(Fraction, [object])(np.asarray(each, float)) for each in (W, y))
    heard = y[:, None] * W / np.abs(W).sum(1, keepdims=True)
    inverse = exact_inverse(np.eye(len(W), dtype=int) - heard[:, : len(W)])
    return (inverse @ np.hstack([np.diag(1 - y), heard[:, len(W) :]])).astype(float)


def two_groups(seed, digits, signed):
    """Joined by a bridge that is up to so many digits weaker, and nearly or fully open."""
    rng = np.random.default_rng(seed)
    W = np.zeros((SIZE, SIZE + 1))
    W[:3, :3], W[3:, 3:6] = rng.uniform(0.2, 1, (2, 3, 3))
    W[2, 3], W[3, 2], W[0, 6] = *10 ** -rng.uniform(0, digits, 2), rng.random()
    sides = rng.choice([1, -1 if signed else 1], SIZE + 1)
    y = 1 - 10 ** -rng.uniform(0, digits, 1) * rng.random(SIZE) * (seed % 2)
    return W * sides[:SIZE, None] * sides[None], y, rng.uniform(-1, 1, SIZE)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(("dtype", "digits", "accuracy"), [(np.float32, 6, 1e-3), (np.float64, 12, 1e-8)])
@pytest.mark.slow
def test_a_steady_state_its_power_and_its_gradient_are_right_or_say_not(dtype, digits, accuracy, signed):
    @jax.jit
    def everything(game, y):
        gradient = jax.grad(lambda x0: sj.steady_state(game.replace(x0=x0), y).opinions[-1])(game.x0)
        return sj.steady_state(game, y), sj.social_power(game, y), gradient

    settled = 0
    with jax.enable_x64(dtype is np.float64):
        for seed in range(60):
            W, y, x0 = (each.astype(dtype) for each in two_groups(seed, digits, signed))
            rest, sway, gradient = jax.device_get(
                everything(sj.Game(complete_network(W, signed=signed), x0, [1.0]), y)
            )
            influence = exact_influence(W, y)
            everyone = np.r_[x0, 1]
            assert rest.unique
            assert rest.converged != np.isnan(rest.opinions).any()
            assert not np.abs(rest.opinions - influence @ everyone).max() > accuracy * np.ptp(everyone)
            assert not np.abs(sway.power - influence.mean(0)).max() > accuracy
            assert not np.abs(gradient - influence[-1, :-1]).max() > accuracy
            settled += rest.converged and sway.converged and np.isfinite(gradient).all()
    assert 25 < settled < 60


@pytest.mark.slow
def test_slow_mixing_is_named_and_ordinary_cases_converge_in_float32():
    W = np.zeros((20, 21))
    W[:10, :10] = W[10:, 10:20] = 1 - np.eye(10)
    W[9, 10] = 1e-4
    W[10, 9] = 1e-4
    W[0, 20] = 1
    np.testing.assert_allclose(sj.steady_state(plain_game(W=W), 1.0).opinions, -1, atol=1e-8)
    with jax.enable_x64(False):
        with pytest.warns(sj.ConvergenceWarning, match="mix too slowly for float32.*use float64"):
            assert not sj.steady_state(plain_game(W=W), 1.0).converged
        game = sj.load_game(nx.barabasi_albert_graph(500, 6, seed=0), "random", "none").game
        assert sj.steady_state(game, 0.99).converged
        assert sj.social_power(game, 0.99).converged


def test_with_foes_a_steady_state_is_unique_just_when_the_spectral_radius_is_below_one():
    rng = np.random.default_rng(0)
    Ws = rng.choice([-1.0, 1], (3000, 5, 5)) * (rng.random((3000, 5, 5)) < rng.uniform(0, 0.3, (3000, 1, 1)))
    Ws[np.arange(3000)[:, None], np.arange(5), rng.integers(0, 5, (3000, 5))] = rng.choice(
        [-1.0, 1], (3000, 5)
    )
    Ws[0] = np.pad([[1, 1, -1], [1, 1, 1], [-1, 1, 1]], (0, 2)) + np.eye(5, k=-3)
    rests = jax.vmap(
        lambda W: sj.steady_state(
            sj.Game(sj.Network.from_matrix(W, signed=True), np.linspace(0.2, 1, 5)), 1.0
        )
    )(Ws)
    fades = np.abs(np.linalg.eigvals(Ws / np.abs(Ws).sum(2, keepdims=True))).max(1) < 1 - 1e-9
    np.testing.assert_array_equal(rests.unique, fades)
    assert fades[0]
    assert 300 < fades.sum() < 2700
    assert not np.asarray(rests.opinions)[fades].any()


CLOSED = sj.Game(sj.Network.from_matrix([[0, 1, 0], [1, 0, 1], [0, 1, 0]]), [0.8, 0.5, -0.2])
FAILING = {  # each at its second argument's last value
    "steady_state": (lambda a, y: sj.steady_state(CLOSED.replace(x0=a * CLOSED.x0), y).opinions[0], 1.0),
    "social_power": (lambda a, y: sj.social_power(CLOSED, jnp.array([a, y, y])).power[0], np.nan),
    "box_qp": (lambda a, p: sj.box_qp(p * jnp.eye(2), -a * jnp.ones(2) / 4).y[0], np.nan),
    "backward_recursion": (
        lambda a, R: sj.backward_recursion(a * jnp.eye(2), jnp.ones((2, 1)), 1.0, R, 2).K.sum(),
        -9.0,
    ),
    "dynamics": (
        lambda a, x: sj.dynamics(known_game().replace(x0=x * jnp.ones(3), target=a), jnp.full(3, 0.5))[2][0],
        np.nan,
    ),
}


@pytest.mark.parametrize("name", FAILING)
@pytest.mark.slow
def test_a_masked_failure_adds_nothing_to_a_gradient(name):
    function, bad = FAILING[name]

    @jax.jit
    def total(shared):
        values = jax.vmap(function, (None, 0))(shared, jnp.array([0.5, 0.9, bad]))
        return jnp.where(jnp.isfinite(values), values, 0).sum(), values

    gradient, values = jax.grad(total, has_aux=True)(0.7)
    assert np.isnan(values[-1])
    assert gradient == pytest.approx(float(total(0.7 + 1e-6)[0] - total(0.7 - 1e-6)[0]) / 2e-6, rel=1e-4)


def settled_opinions(W, x0, y):
    heard = y * W / W.sum(1, keepdims=True)
    return np.linalg.solve(np.eye(len(W)) - heard, (1 - y) * x0)


def test_intervene_converges_only_where_slsqp_can_do_no_better():
    converged = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        W = rng.integers(1, 4, (4, 4)) * 1.0
        x0 = rng.uniform(-0.5, 0.5, 4)
        goal = np.array(rng.uniform(-0.2, 0.2))
        game = sj.Game(complete_network(W), x0)
        found = sj.intervene(
            game,
            lambda g, goal=goal: (sj.steady_state(g, 0.9).opinions.mean() - goal) ** 2,
            budget=2.0,
            bounds=(0.1, None),
        )
        change = found.after - found.before
        best = scipy.optimize.minimize(
            lambda z, W=W, x0=x0, goal=goal, first=found.values[0]: (
                (settled_opinions(W + (z[:16] - z[16:]).reshape(4, 4), x0, 0.9).mean() - goal) ** 2 / first
            ),
            np.r_[change, -change].clip(0),
            bounds=[(0, None)] * 16 + [(0, w - 0.1) for w in W.ravel()],
            constraints={"type": "ineq", "fun": lambda z: 2 - z.sum()},
            tol=1e-14,
        )
        converged += found.reason == "converged"
        assert found.reason != "converged" or found.value / found.values[0] - best.fun < 1e-8
    assert converged == 30


def test_rejected_trials_at_one_corner_are_no_convergence_and_a_kink_is_named():
    game = sj.Game(
        sj.Network.from_matrix([[0, 2, 0, 3], [1, 0, 0, 3], [2, 3, 0, 1], [0, 2, 2, 0]]),
        [-0.5, -0.1, -0.4, 0.4],
    )
    found = sj.intervene(
        game, lambda g: (sj.steady_state(g, 0.9).opinions.mean() + 0.09) ** 2, budget=2.0, bounds=(0.1, None)
    )
    assert found.reason == "converged"
    assert found.value < 1e-12
    kinked = sj.intervene(game, lambda g: jnp.abs(g.x0[0] + np.pi / 10) + 1, "x0")
    assert kinked.reason == "kink"
    assert kinked.value == pytest.approx(1)


def test_tune_says_when_it_ends_on_a_limit_and_whose_that_is():
    with pytest.warns(UserWarning, match="ran R to stackjax's own limit"):
        away = sj.tune(known_game(), "effort", "R")
    assert (away.at_limit, away.reason) == (("R",), "limit")
    assert away.params["R"] == pytest.approx(5e5)
    with pytest.warns(UserWarning, match="own limit"):  # round-off flattens this one long before
        assert sj.tune(known_game(), lambda s: 1e3 + sj.losses.effort(s), "R").at_limit == ("R",)
    with warnings.catch_warnings(action="error"):
        held = sj.tune(known_game(), "effort", "R", bounds={"R": (0.1, 3)})
        kinked = sj.tune(known_game(), lambda s: jnp.abs(s.controls[0, 0] - 0.1), "R")
    assert (held.at_limit, held.reason, held.params["R"]) == (("R",), "converged", 3)
    assert (kinked.at_limit, kinked.reason) == ((), "kink")


def test_labelled_input_is_refused_and_align_matches_it():
    case = sj.load_game(nx.path_graph("abcd"), {"a": 0.8, "b": 0.5, "c": -0.2, "d": 1.0}, ["d"], horizon=1)
    game = case.game
    values = pd.Series({"c": 0.3, "a": 0.1, "b": 0.2})
    frame = pd.DataFrame([values, values])
    for call in (
        lambda: sj.Game(game.network, values, game.v0),
        lambda: game.replace(epsilon=values),
        lambda: sj.vary(game, epsilon=frame),
        lambda: sj.losses.fit_to(frame),
        lambda: sj.simulate(game, openness=values),
        lambda: sj.steady_state(game, values),
    ):
        with pytest.raises(ValueError, match=r"with labels.*case\.align"):
            call()
    with warnings.catch_warnings(action="error"):
        assert game.replace(epsilon=values.reset_index(drop=True)).epsilon[0] == 0.3
        assert (
            case.align(values.to_dict() | {"d": 9}).tolist() == case.align(values).tolist() == [0.1, 0.2, 0.3]
        )
    with pytest.raises(ValueError, match="no value for 1 of the followers: 'b'; 'B' match no agent"):
        case.align({"a": 1, "B": 2, "c": 3})
