"""Cheap control and cheap openness, where a search can cycle or stall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from benchmarks.workloads import hard_game
from stackjax.runtime.strategy import JAX_CUDA
from tests.games import bounded_game, log_uniform, pick, plain_game
from tests.oracle import assert_equilibrium

pytestmark = [pytest.mark.kernel, pytest.mark.cpu]
STRATEGIES = {"fused": "fused", "jax": "jax", "fixed loops": JAX_CUDA}
R = log_uniform(0, 0.001, 1)
EPSILON = log_uniform(1, 0.001, 1)
HARD_RIVALS = (304, 474, 746, 1333, 1499, 1551)


@pytest.fixture(params=[64, 32], ids=["float64", "float32"])
def accuracy(request):
    with jax.enable_x64(request.param == 64):
        yield 1e-7 if request.param == 64 else 2e-3


@pytest.mark.parametrize("strategy", STRATEGIES.values(), ids=list(STRATEGIES))
@pytest.mark.parametrize("make", [plain_game, bounded_game])
@pytest.mark.slow
def test_hard_sweeps_have_the_oracles_equilibria_and_gradients(make, strategy, accuracy):
    game = make(objective="individual" if make is bounded_game else "collective")

    epsilon = jnp.array(EPSILON)  # JAX remembers a NumPy constant's precision from its first use

    def total(R):
        solutions = sj.solve_batch(sj.vary(game, R=R, epsilon=epsilon), strategy=strategy)
        return solutions.leader_cost.sum(), solutions

    evaluate = jax.jit(jax.grad(total, has_aux=True))
    gradients, solutions = jax.device_get(evaluate(R))
    assert solutions.leader_cost.dtype == game.x0.dtype
    assert solutions.iterations.max() >= 5
    for i in range(len(R)):
        assert_equilibrium(game.replace(R=R[i], epsilon=EPSILON[i]), pick(solutions, i), accuracy)
    step = accuracy**0.5 / 10
    up, down = (np.asarray(evaluate(R * (1 + h))[1].leader_cost) for h in (step, -step))
    np.testing.assert_allclose(R * gradients, (up - down) / (2 * step), atol=10 * accuracy)
    if game.leader_bounds:
        assert (solutions.leader_opinions[..., 0] == game.leader_bounds[0][0]).any()


@pytest.mark.slow
@pytest.mark.parametrize("leaders", [2, 3, 4, 5])
def test_the_kernel_solves_the_hard_games_of_rivals_that_jax_solves(leaders):
    games = sj.stack([hard_game(seed, leaders, "individual", False) for seed in range(150)])
    games = games.replace(aims=np.linspace(-0.8, 0.8, leaders))
    found, expected = (sj.solve_batch(games, 1e-9, strategy=name) for name in ("fused", "jax"))
    assert found.converged.all()
    # Where a step has several equilibria, round-off can choose.
    assert np.sum(np.abs(found.controls - expected.controls).max((1, 2)) > 1e-6) <= 3


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "bounded"), [("collective", True), ("individual", False)])
def test_hard_games_reach_jaxs_equilibria(objective, bounded):
    games = sj.stack([hard_game(seed, 3, objective, bounded) for seed in range(500)])
    found, *others = (sj.solve_batch(games, 1e-9, strategy=each) for each in STRATEGIES.values())
    assert found.converged.all()
    for expected in others:
        np.testing.assert_allclose(found.controls, expected.controls, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["fused", "jax"])
def test_rivals_whom_only_the_homotopy_brings_to_an_equilibrium(strategy):
    """The first search fails at some step of each of these games."""
    games = sj.stack([hard_game(seed, 5, "individual", False) for seed in HARD_RIVALS])
    games = games.replace(aims=np.linspace(-0.8, 0.8, 5))
    runs = sj.solve_batch(games, 1e-9, strategy=strategy)
    assert runs.converged.all()
    for index in range(len(HARD_RIVALS)):
        gains = sj.verify(pick(games, index), pick(runs, index))
        assert gains.leaders.max() <= 1e-9 * runs.leader_cost[index]


def test_a_failed_step_has_its_own_status_and_the_game_plays_on():
    # With so few iterations, only leaders who hardly move are solved at every step.
    games = sj.vary(plain_game(), R=[0.5, 1e9, 1.0], Q=[1, 1, 1e308])
    with pytest.warns(sj.ConvergenceWarning):
        found, expected = (sj.solve_batch(games, max_iter=2, strategy=name) for name in ("fused", "jax"))
    assert found.status[:2].tolist() == [[1, 1, 1, 0], [0, 0, 0, 0]]
    assert found.status[2, 0] == sj.Status.NOT_FINITE
    np.testing.assert_array_equal(found.status[:2], expected.status[:2])
    np.testing.assert_allclose(found.opinions[:2], expected.opinions[:2], atol=1e-12)
