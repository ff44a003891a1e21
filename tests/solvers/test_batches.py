"""`vary`, and games on lanes. Every batch here has COUNT games, so that programs are shared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from tests.games import (
    COUNT,
    N,
    bounded_game,
    full_game,
    log_uniform,
    pick,
    plain_game,
    rich_game,
    sparse_game,
)
from tests.oracle import Oracle, assert_equilibrium

R = log_uniform(0, 0.003, 3)
EPSILON = log_uniform(1, 0.003, 1)


def assert_each_is_solved_as_alone(games, singles):
    solutions = sj.solve_batch(games)
    for i, game in enumerate(singles):
        assert_equilibrium(game, pick(solutions, i))
        np.testing.assert_allclose(solutions.controls[i], sj.solve(game).controls, atol=1e-8)


@pytest.mark.parametrize("make", [plain_game, sparse_game, bounded_game, full_game])
@pytest.mark.slow
def test_a_sweep_on_one_network_has_the_oracles_equilibria(make):
    game = make()
    Rs = [r * np.asarray(game.R) for r in R]
    singles = [game.replace(R=r, epsilon=e) for r, e in zip(Rs, EPSILON, strict=True)]
    assert_each_is_solved_as_alone(sj.vary(game, R=Rs, epsilon=EPSILON), singles)


@pytest.mark.parametrize("Q", [0.0, 1e-12])
def test_games_that_look_effortless_are_still_solved(Q):
    game = plain_game().replace(Q=Q, terminal=0.0)
    singles = [game.replace(R=r, epsilon=e) for r, e in zip(R, EPSILON, strict=True)]
    assert_each_is_solved_as_alone(sj.vary(game, R=R, epsilon=EPSILON), singles)


@pytest.mark.slow
def test_changing_signed_networks_with_an_epsilon_each_go_on_lanes():
    singles = [rich_game(seed) for seed in range(COUNT)]
    values = {"x0": [g.x0 for g in singles], "epsilon": [g.epsilon for g in singles]}
    assert_each_is_solved_as_alone(
        sj.vary(singles[0], weights=[g.network.weights for g in singles], **values), singles
    )


def test_a_stack_of_networks_takes_a_value_for_each():
    games = [sparse_game(seed) for seed in range(COUNT)]
    singles = [game.replace(epsilon=e) for game, e in zip(games, EPSILON, strict=True)]
    assert_each_is_solved_as_alone(sj.vary(sj.stack(games), epsilon=EPSILON), singles)


def test_any_field_varies_and_the_rest_is_stored_once():
    game = plain_game()
    rng = np.random.default_rng(0)
    values = {"x0": rng.uniform(-1, 1, (COUNT, N)), "target": R / 10, "terminal": EPSILON}
    weights = np.asarray(game.network.weights) * rng.uniform(0.5, 2, (COUNT, len(game.network.weights)))
    games = sj.vary(sj.vary(game, **values), weights=weights, leader_bounds=(-1.1, 1 + R)).replace(Q=2.0)
    assert games.network.speakers.ndim == games.v0.ndim == 1
    assert games.Q.shape == ()
    solutions = jax.jit(sj.solve_batch)(games)
    for i in (0, COUNT - 1):
        alone = game.replace(network=game.network.with_weights(weights[i]), Q=2.0, **pick(values, i))
        assert_equilibrium(alone.replace(leader_bounds=(-1.1, 1 + R[i])), pick(solutions, i))
    assert games.replace(target=0.0).target.shape == ()


@pytest.mark.equal_bits
def test_neighbours_chunks_and_vmap_change_no_equilibrium():
    game = plain_game()
    expected = sj.solve_batch(sj.vary(game, R=R, epsilon=EPSILON)).controls
    backwards = sj.solve_batch(sj.vary(game, R=R[::-1], epsilon=EPSILON[::-1]))
    np.testing.assert_array_equal(backwards.controls[::-1], expected)
    narrow = sj.solve_batch(sj.vary(game, R=R, epsilon=EPSILON), chunk_size=3)
    np.testing.assert_allclose(narrow.controls, expected, atol=1e-8)
    crossed = jax.vmap(lambda r: jax.vmap(lambda e: sj.solve(game.replace(R=r, epsilon=e)))(EPSILON))(R)
    np.testing.assert_allclose(np.diagonal(crossed.controls).transpose(2, 0, 1), expected, atol=1e-8)


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_the_residual_bounds_the_gap_to_the_exact_reply(tol):
    game = plain_game()
    solutions = jax.device_get(sj.solve_batch(sj.vary(game, R=R, epsilon=EPSILON), tol))
    assert solutions.residual.max() <= tol
    for i in range(COUNT):
        oracle = Oracle(game.replace(R=R[i], epsilon=EPSILON[i]))
        s = pick(solutions, i)
        for k, u in enumerate(s.controls):
            reply = oracle.leaders(s.opinions[k] - oracle.target, s.openness[k], game.horizon - k)[0][0]
            assert np.abs(reply - u).max() <= 1.1 * s.residual[k] * max(1, np.abs(u).max()) + tol / 10


@pytest.mark.slow
def test_derivatives_on_lanes_match_differences_to_second_order():
    game = rich_game(leader_bounds=(-1.1, 1.05))

    def total(logs):
        games = sj.vary(
            game, epsilon=jnp.exp(logs[0]) * np.outer(EPSILON, game.epsilon), Q=jnp.exp(logs[1]) * R
        )
        return (sj.solve_batch(games, 1e-13).controls ** 2).sum()

    point = np.zeros(2)
    way = np.array([0.6, -0.8])
    both = jax.jit(lambda logs: jax.jvp(jax.value_and_grad(total), (logs,), (way,)))
    ((_, gradient), (slope, bend)), up, down = (both(point + h * way) for h in (0, 1e-6, -1e-6))
    assert slope == pytest.approx(float(up[0][0] - down[0][0]) / 2e-6, rel=1e-6)
    assert np.dot(gradient, way) == pytest.approx(float(slope), rel=1e-9)
    np.testing.assert_allclose(bend, (up[0][1] - down[0][1]) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("play", [sj.solve, sj.simulate])
def test_a_masked_game_spoils_no_shared_gradient(play):
    opinions = np.random.default_rng(0).uniform(-1, 1, (3, N))
    opinions[1, 2] = np.nan

    @jax.jit
    @jax.value_and_grad
    def total(epsilon):
        runs = jax.vmap(lambda x0: play(plain_game().replace(x0=x0, epsilon=epsilon)))(opinions)
        return jnp.where(runs.converged, runs.leader_cost, 0).sum()

    assert total(0.3)[1] == pytest.approx(float(total(0.3 + 1e-5)[0] - total(0.3 - 1e-5)[0]) / 2e-5, rel=1e-4)


def test_bad_batches_are_named():
    game = plain_game()
    games = sj.stack([game] * 3)
    for call, message in (
        (lambda: sj.vary(game, R=[1, 2], Q=[1, 2, 3]), "R has 2, Q has 3"),
        (lambda: sj.vary(games, R=[1, 2]), "the batch has 3, R has 2"),
        (lambda: sj.vary(game, R=1.0), "one entry for each game"),
        (lambda: sj.vary(game, horizon=[1, 2]), "what is varied must be one of"),
        (lambda: sj.vary(game, R=[1, -1]), "in game 1 of vary, R must be positive"),
        (lambda: games.replace(R=[1, 2, 3]), "use vary"),
        (lambda: sj.solve(sj.vary(game, R=[1, 2])), "solve_batch"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_runs_are_indexed_as_their_games_are():
    games = sj.vary(plain_game(), R=R, epsilon=EPSILON)
    runs = sj.solve_batch(games)
    assert_equilibrium(games[3], runs[3])
    assert [run.leader_cost for run in runs] == list(runs.leader_cost)
    for index in (-1, slice(2, 5), [4, 1], R > 0.1):
        np.testing.assert_array_equal(runs[index].controls, np.asarray(runs.controls)[index])
    with pytest.raises(IndexError):
        runs[COUNT]
    with pytest.raises(TypeError, match="one run has no entries"):
        runs[0][0]
    with pytest.raises(ValueError, match="this batch is empty"):
        sj.solve_batch(games[R < 0])
