import jax
import numpy as np
import pytest

import stackjax as sj
from stackjax.runtime.strategy import JAX_CUDA
from tests.games import COUNT, ROUTES, known_game, log_uniform, pick, plain_game, rich_game
from tests.oracle import assert_equilibrium
from tests.solvers.test_gradients import assert_matches_differences, blend_and_gradient


@pytest.mark.parametrize("options", [*ROUTES.values(), {"strategy": JAX_CUDA}], ids=[*ROUTES, "fixed loops"])
def test_the_known_answer(options):
    """Worked out apart from stackjax, with SciPy."""
    solution = sj.solve(known_game().replace(lookahead=3), **options)
    np.testing.assert_allclose(
        solution.controls[:, 0], [0.12277893, -0.06943937, -0.00326281, -0.02954104], atol=1e-8
    )
    np.testing.assert_allclose(
        solution.cost_to_go, [0.71466623, 0.23780845, 0.17260018, 0.18128053], atol=1e-8
    )
    assert solution.leader_cost == pytest.approx(0.72053092)


@pytest.mark.parametrize(("strategy", "lookahead"), [("jax", 6), (JAX_CUDA, 2)])
@pytest.mark.slow
def test_a_bounded_sweep_on_changing_ties_has_the_oracles_equilibria(strategy, lookahead):
    game = rich_game(lookahead=lookahead, leader_bounds=(-1.1, 1.05))
    R = log_uniform(0, 0.01, 1)
    solutions = sj.solve_batch(sj.vary(game, R=R), strategy=strategy)
    for i in range(COUNT):
        assert_equilibrium(game.replace(R=R[i]), pick(solutions, i))


@pytest.mark.slow
def test_gradients_and_verify_use_the_window():
    game = rich_game(lookahead=2)
    assert_matches_differences(blend_and_gradient("default"), game)
    assert sj.verify(game, sj.solve(game)).leaders.max() < 1e-12
    assert sj.verify(known_game().replace(lookahead=3), sj.solve(known_game())).leaders[-1] > 1e-5


def test_memory_grows_in_proportion_to_the_horizon_and_bad_windows_are_named():
    def largest_array(horizon):
        program = jax.make_jaxpr(sj.solve)(plain_game(horizon=horizon, lookahead=3))
        return max(each.aval.size for equation in program.eqns for each in equation.outvars)

    assert largest_array(1000) <= 10 * largest_array(100)
    with pytest.raises(ValueError, match="lookahead must be a whole number"):
        plain_game(lookahead=0)
    with pytest.raises(ValueError, match="differ in lookahead"):
        sj.stack([plain_game(), plain_game(lookahead=2)])
