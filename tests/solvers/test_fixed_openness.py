"""The plain Friedkin-Johnsen model as a game. The known answers were worked out apart, with SciPy."""

import jax
import numpy as np
import pytest

import stackjax as sj
from stackjax.runtime.strategy import JAX_CUDA
from tests.games import COUNT, HORIZON, ROUTES, N, bounded_game, full_game, known_game, pick, rich_game
from tests.oracle import Oracle, assert_equilibrium
from tests.solvers.test_aims import assert_nash
from tests.solvers.test_gradients import assert_matches_differences, blend_and_gradient

FIXED = known_game().replace(openness=0.6)
RIVALS = FIXED.replace(aims=[-0.8, 0.8])


def close(found, expected, tol=1e-8):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol)


def test_the_known_answers():
    solution = sj.solve(FIXED)
    close(solution.controls[:, 0], [-0.14536188, -0.11422841, -0.03329519, 0])
    close([solution.leader_cost, sj.simulate(FIXED).leader_cost], [0.61540622, 0.62754418])
    assert_equilibrium(FIXED, solution)  # whose followers' cost would show any padding


def test_the_known_answers_with_a_lookahead():
    solution = sj.solve(FIXED.replace(lookahead=2))
    close(solution.controls[:, 0], [-0.08724158, -0.06292971, -0.03534730, -0.03252551])
    close(solution.leader_cost, 0.61807930)


def test_the_known_answers_with_bounds():
    solution = sj.solve(FIXED.replace(openness=[0.9, 0.2, 0.6], target=0.7, leader_bounds=(-1, 1.2)))
    close(solution.controls.T, [[0.73814527, 0.72070910, 0.70427776, 0], [0.2, 0.2, 0.2, 0]])
    close(solution.leader_cost, 1.75733342)


def test_the_known_answers_of_rivals():
    solution = sj.solve(RIVALS)
    close(solution.controls[0], [-1.05422597, 0.49332842])
    close(sj.leader_costs(RIVALS, solution), [5.84067986, 3.79868547])


def test_the_known_derivative():
    found = sj.sensitivity(FIXED)
    close(found.derivatives["openness"], -0.798156, 1e-6)
    close(found.derivatives["epsilon"], 0, 0)


def random_games(make):
    """Some followers are closed and some fully open, and in the last game all are."""
    rng = np.random.default_rng(0)
    openness = np.clip(rng.uniform(-0.2, 1.3, (COUNT, N)), 0, 1)
    openness[-1] = 1
    return [make(seed).replace(openness=openness[seed]) for seed in range(COUNT)]


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (bounded_game, {}),
        pytest.param(rich_game, {"strategy": JAX_CUDA}, marks=pytest.mark.slow),
        pytest.param(full_game, ROUTES["paper"], marks=pytest.mark.slow),
        pytest.param(full_game, ROUTES["matrix_free"], marks=pytest.mark.slow),
    ],
)
def test_random_games_match_bounded_least_squares(make, options):
    games = random_games(make)
    solutions = sj.solve_batch(sj.stack(games), **options)
    for index, game in enumerate(games):
        assert_equilibrium(game, pick(solutions, index))


@pytest.mark.slow
def test_random_rivals_match_bounded_least_squares_and_their_costs_come_as_a_batch():
    games = random_games(lambda seed: bounded_game(seed, aims=[-0.7, 0.9], R=[0.3, 0.1]))
    batch = sj.stack(games)
    solutions = sj.solve_batch(batch)
    costs = sj.leader_costs(batch, solutions)
    for index, game in enumerate(games):
        assert_nash(game, pick(solutions, index))
        close(costs[index], sj.leader_costs(game, pick(solutions, index)), 1e-12)


@pytest.mark.slow
def test_every_gradient_matches_central_differences():
    for seed in range(3):
        openness = np.random.default_rng(seed).uniform(0.1, 0.95, N)
        # The first leader presses on its low bound, and the second on its high one.
        game = bounded_game(seed, openness=openness, terminal=0.7, leader_bounds=([0.5, -3], [2, -1]))
        assert_matches_differences(blend_and_gradient("default"), game)


@pytest.mark.slow
def test_float32_is_right_where_the_condensed_hessian_is_ill_conditioned():
    """A fully open ring, on which three cheap leaders have nearly the same audience."""
    rng = np.random.default_rng(0)
    ring = np.roll(np.eye(30), 1, 0) + np.roll(np.eye(30), -1, 0)
    heard = np.pad(rng.uniform(0.27, 0.3, (2, 3)), ((0, 28), (0, 0)))
    network = sj.Network.from_matrix(np.c_[ring, heard])
    game = sj.Game(network, rng.uniform(-1, 1, 30), [-1, 0, 1], 30, 1, 1e-6, terminal=1, openness=1)
    oracle = Oracle(game)
    expected, _ = oracle.leaders(oracle.x0, np.ones(30), 30)
    single = jax.tree.map(lambda leaf: leaf.astype("float32") if leaf.dtype.kind == "f" else leaf, game)
    solution = sj.solve(single, strategy=JAX_CUDA)
    assert solution.converged
    close(solution.controls, expected, 2e-5 * np.abs(expected).max())


@pytest.mark.slow
def test_the_other_solvers_agree_with_the_optimum():
    solution = sj.solve(FIXED)
    close(sj.anticipate(FIXED).leader_cost, solution.leader_cost)
    assert sj.equilibria(FIXED, solution).count.tolist() == [1] * HORIZON
    gains = sj.verify(FIXED, solution)
    close([gains.leaders, gains.followers], 0)
    other = sj.verify(FIXED, sj.simulate(FIXED, openness=0.3))
    assert np.isnan(other.followers).all()
    assert other.leaders[0] > 1e-3


def test_an_openness_that_is_given_overrides_the_games_for_policies_too():
    run = sj.simulate(FIXED.replace(openness=0.1), sj.policies.equilibrium(), openness=0.6)
    close(run.controls, sj.solve(FIXED).controls)
    _, record = sj.step(FIXED, sj.reset(FIXED), run.controls[0])
    close(record.openness, 0.6, 0)


@pytest.mark.slow
def test_the_papers_leaders_plan_with_each_steps_row():
    game = known_game()
    rows = np.random.default_rng(0).uniform(0, 1, (HORIZON, 3))
    run = sj.simulate(game, sj.policies.equilibrium(), openness=rows)
    oracle = Oracle(game)
    for step, y in enumerate(rows):
        close(run.controls[step], oracle.leaders(np.asarray(run.opinions[step]), y, HORIZON - step)[0][0])
    close(run.openness, rows, 0)


def test_the_steady_state_takes_the_games_openness():
    by_degree = FIXED.replace(openness="degree")
    close(by_degree.openness, [2 / 3, 2 / 3, 3 / 4], 1e-15)
    close(sj.steady_state(by_degree).opinions, sj.steady_state(FIXED, "degree").opinions)
    close(sj.social_power(by_degree).power, sj.social_power(FIXED, by_degree.openness).power, 1e-15)


@pytest.mark.parametrize(
    ("sign", "expected"), [(1, [39.16042308, 12.00107067]), (-1, [52.26515292, -30.92311181])]
)
def test_two_topics_on_the_kronecker_product(sign, expected):
    """The model and the four agents are those of Parsegov, Proskurnikov, Tempo and Friedkin (2017)."""
    W = np.array(
        [
            [0.220, 0.120, 0.360, 0.300],
            [0.147, 0.215, 0.344, 0.294],
            [0, 0, 1, 0],
            [0.090, 0.178, 0.446, 0.286],
        ]
    )
    C = np.array([[0.8, sign * 0.2], [sign * 0.3, 0.7]])
    X0 = np.array([[25, 25], [25, 15], [75, -50], [85, 5]])
    network = sj.Network.from_matrix(np.kron(W, C), signed=True)
    game = sj.Game(network, X0.ravel(), horizon=100, openness=np.repeat(1 - W.diagonal(), 2))
    close(sj.simulate(game).opinions[-1, :2], expected)


def test_none_lets_the_followers_choose_again_in_a_batch_too():
    batch = sj.vary(FIXED, openness=[0.2, 0.4]).replace(openness=None)
    assert batch.openness is None
    assert batch.x0.shape == (2, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIXED.replace(openness=1.1), r"openness must lie in \[0, 1\]"),
        (lambda: FIXED.replace(openness=np.nan), r"openness must lie in \[0, 1\]"),
        (lambda: FIXED.replace(openness=[0.5, 0.5]), "openness has shape"),
        (lambda: FIXED.replace(openness="wide"), "or 'degree'"),
        (lambda: rich_game().replace(openness="degree"), "needs a fixed network"),
        (lambda: sj.vary(FIXED, openness=[0.5, -1]), "in game 1 of vary, openness"),
        (lambda: sj.steady_state(known_game()), "needs a fixed openness"),
        (lambda: sj.tune(known_game(), "effort", ["openness"]), "only a fixed openness can be tuned"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
