"""In the middle of a long game the opinions settle, and the steps there need no search."""

import jax
import numpy as np
import pytest

import stackjax as sj
from tests.games import COUNT, log_uniform, pick, plain_game
from tests.oracle import assert_equilibrium

HORIZON = 70


@pytest.mark.cpu
@pytest.mark.slow
def test_steps_that_rest_are_the_oracles_equilibria_beside_games_that_do_not():
    game = plain_game(horizon=HORIZON, terminal=0.5)
    epsilon = log_uniform(0, 0.002, 30)
    solutions = jax.device_get(sj.solve_batch(sj.vary(game, epsilon=epsilon)))
    rests = (solutions.iterations == 0).sum(1)
    assert rests.max() > rests.min() + 20 > 20
    for i in np.argsort(rests)[[0, COUNT // 2, -1]]:
        assert_equilibrium(game.replace(epsilon=epsilon[i]), pick(solutions, i))


@pytest.mark.cpu
@pytest.mark.slow
def test_gradients_pass_through_steps_that_rest():
    def total(R):
        solution = sj.solve(plain_game(horizon=HORIZON, epsilon=5.0).replace(R=R), tol=1e-13)
        return solution.cost_to_go.sum() + solution.controls.sum(), solution.iterations

    evaluate = jax.jit(jax.value_and_grad(total, has_aux=True))
    ((_, iterations), slope), up, down = (evaluate(0.5 + h) for h in (0, 1e-5, -1e-5))
    assert (iterations == 0).sum() > 20
    assert slope == pytest.approx(float(up[0][0] - down[0][0]) / 2e-5, rel=1e-6)
