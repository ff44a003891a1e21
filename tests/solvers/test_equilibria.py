import jax
import numpy as np
import pytest

import stackjax as sj
from benchmarks.workloads import small_hard_games
from stackjax.model.batching import join, split
from stackjax.runtime.strategy import JAX_CUDA
from tests.games import complete_network, known_game, pick, rich_game
from tests.oracle import Oracle

# W, x0, and step 0's moves and their cost-to-go. Worked out apart from stackjax, with SciPy.
KNOWN = [
    (
        [[0, 2, 0, 1], [1, 0, 0, 2], [0, 1, 0, 2]],
        [-0.4, 0.8, 0.3],
        [-1.29413016, -0.95889433, -0.70429551],
        [0.507301, 0.558774, 0.569263],
    ),
    (
        [[0, 2, 0, 2], [0, 0, 0, 2], [0, 1, 0, 2]],
        [0.3, 0.9, -0.2],
        [-1.50718681, -1.31197830, -0.97443310, 0.01610461, -0.10001478],
        [0.543691, 0.573265, 0.576812, 1.370005, 1.370103],
    ),
]


def game_of(W, x0, v0=(1,)):
    return sj.Game(complete_network(np.array(W, float)), x0, v0, 3, 1, 0.01, 0.01, "individual")


@pytest.mark.parametrize("strategy", ["jax", JAX_CUDA])
@pytest.mark.slow
def test_the_known_equilibria_are_found_cheapest_first_under_jit_and_vmap(strategy):
    games = sj.stack([game_of(W, x0) for W, x0, *_ in KNOWN])
    found = jax.jit(jax.vmap(lambda game: sj.equilibria(game, strategy=strategy)))(games)
    for i, (*_, moves, costs) in enumerate(KNOWN):
        assert found.count[i, 0] == len(moves)
        assert np.isnan(found.controls[i, 0, len(moves) :]).all()
        np.testing.assert_allclose(found.controls[i, 0, : len(moves), 0], moves, atol=1e-7)
        np.testing.assert_allclose(found.cost_to_go[i, 0, : len(moves)], costs, atol=1e-6)


@pytest.mark.slow
def test_those_that_repel_are_found_without_a_line_to_bracket_and_each_passes_verify():
    W, x0, moves, _ = KNOWN[0]
    game = game_of(np.pad(W, ((0, 0), (0, 1))), x0, [1, 0])  # nobody hears the second leader
    found = sj.equilibria(game, most=2)
    assert found.count[0] == 3
    assert found.controls.shape == (3, 2, 2)
    np.testing.assert_allclose(found.controls[0], np.c_[moves[:2], [0, 0]], atol=1e-7)
    for move in found.controls[0]:
        gains = sj.verify(game, sj.simulate(game, move))
        assert gains.leaders[0] < 1e-12
        assert gains.followers[0] < 1e-12


def test_in_hard_games_each_listed_move_is_the_oracles_reply_to_itself_and_solves_is_listed():
    own, common = split(small_hard_games(0, 40, "individual"))
    several = 0
    for i in range(40):
        game = join(pick(own, i), common)
        solution = jax.device_get(sj.solve(game))
        oracle = Oracle(game)
        found = jax.device_get(sj.equilibria(game, solution))
        several += found.count.max() > 1
        for k, (x, moves) in enumerate(zip(solution.opinions, found.controls, strict=False)):
            assert np.nanmin(np.abs(moves - solution.controls[k]).max(1)) < 1e-6
            for u in moves[: found.count[k]]:
                np.testing.assert_allclose(
                    oracle.leaders(x, oracle.followers(x, u)[0], 4 - k)[0][0], u, atol=1e-6
                )
    assert several > 2


def test_changing_ties_bounds_and_bad_requests():
    game = rich_game(leader_bounds=(-1.1, 1.05), lookahead=2)
    solution = sj.solve(game)
    np.testing.assert_allclose(sj.equilibria(game, solution, 1).controls[:, 0], solution.controls, atol=1e-8)
    for call, message in (
        (lambda: sj.equilibria(known_game(), solution), "shapes"),
        (lambda: sj.equilibria(game, most=0), "most must be"),
        (
            lambda: jax.grad(lambda R: sj.equilibria(game.replace(R=R), solution).cost_to_go[0, 0])(1.0),
            "no derivatives",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def uneven_game(seed, leaders):
    rng = np.random.default_rng([leaders, seed])
    W = rng.uniform(0.01, 1, (5, 5 + leaders)) ** 3
    x0 = rng.uniform(-1, 1, 5)
    v0 = rng.uniform(-1, 1, leaders)
    return sj.Game(complete_network(W), x0, v0, 3, 1, *10 ** rng.uniform(-4, -1.5, 2), "individual", target=0)


@pytest.mark.parametrize(("leaders", "most_even"), [(1, 0), (2, 2)])
@pytest.mark.slow
def test_the_search_goes_on_until_the_count_is_odd(leaders, most_even):
    counts = np.concatenate([sj.equilibria(uneven_game(seed, leaders)).count for seed in range(60)])
    assert np.sum(counts % 2 == 0) <= most_even
    assert np.sum(counts > 1) >= 10
