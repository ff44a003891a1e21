import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from stackjax.solvers.options import choose_config
from tests.games import ROUTES, N, full_game, known_game, plain_game, random_weights, rich_game, sparse_game
from tests.oracle import Oracle, assert_equilibrium

pytestmark = pytest.mark.every_jax
# u(0) and y(0); then V(0), x(4) and the leader cost. Worked out with SciPy's bounded least squares.
KNOWN = {
    "collective": (
        [0.131300773, 0, 0.976410366, 0.198386905, 0],
        [0.830039568, -0.005441468, 0.266318124, -0.2, 0.719326356],
    ),
    "individual": (
        [-0.059935927, 0.010453524, 0.682265937, 0.714285714, 0.314591025],
        [0.564698577, 0.049359983, 0.128961119, -0.125155406, 0.570679753],
    ),
}


@pytest.mark.parametrize("solve", [sj.solve, sj.algorithm1])
@pytest.mark.parametrize("objective", KNOWN)
def test_known_answers(objective, solve):
    s = solve(known_game(objective))
    found = np.r_[s.controls[0], s.openness[0], s.cost_to_go[0], s.opinions[4], s.leader_cost]
    np.testing.assert_allclose(found, np.ravel(KNOWN[objective]), atol=1e-9)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("make", [plain_game, full_game, sparse_game, rich_game])
def test_every_route_finds_the_oracles_equilibrium(make, route):
    for seed in range(4):
        solution = sj.solve(make(seed), **ROUTES[route])
        assert_equilibrium(make(seed), solution)
        other_route = ROUTES["paper" if route == "default" else "default"]
        np.testing.assert_allclose(solution.controls, sj.solve(make(seed), **other_route).controls, atol=1e-8)


@pytest.mark.parametrize("route", ROUTES)
def test_one_leader_and_one_step(route):
    game = plain_game(1, W=random_weights(np.random.default_rng(1), N, 1), horizon=1, terminal=2.0)
    solution = sj.solve(game, **ROUTES[route])
    assert_equilibrium(game, solution)
    assert abs(solution.controls[0, 0]) > 0.01


@pytest.mark.parametrize("route", ROUTES)
def test_consensus_isolation_and_relabelling(route):
    calm = sj.solve(plain_game(x0=np.full(N, 0.05), v0=[0.05, 0.05]), **ROUTES[route])
    assert calm.converged
    assert calm.leader_cost == 0
    assert not calm.controls.any()
    assert not calm.openness.any()

    W = random_weights(np.random.default_rng(2))
    W[[1, 4]] = 0
    game = plain_game(W=W)
    solution = sj.solve(game, **ROUTES[route])
    assert_equilibrium(game, solution)
    np.testing.assert_allclose((solution.opinions - game.x0[None])[:, [1, 4]], 0, atol=1e-15)

    order = np.random.default_rng(3).permutation(N)
    relabelled = plain_game(W=W[order][:, [*order, N + 1, N]], x0=game.x0[order], v0=game.v0[::-1])
    other = sj.solve(relabelled, **ROUTES[route])
    np.testing.assert_allclose(other.opinions, solution.opinions[:, order], atol=1e-9)
    np.testing.assert_allclose(other.controls, solution.controls[:, ::-1], atol=1e-9)


def test_the_papers_experiment_in_both_precisions():
    exact = sj.solve(sj.paper_game(0))
    assert_equilibrium(sj.paper_game(0), exact)
    with jax.enable_x64(False):
        rough = sj.solve(sj.paper_game(0))
        cheap = sj.solve(sj.paper_game(0).replace(Q=1.0, R=0.001))
    assert rough.converged
    assert rough.controls.dtype == rough.leader_cost.dtype == np.float32
    assert cheap.converged
    assert np.abs(cheap.controls).max() > 3
    np.testing.assert_allclose(rough.opinions, exact.opinions, atol=1e-4)


def test_new_values_compile_nothing():
    chex.clear_trace_counter()
    counted = jax.jit(chex.assert_max_traces(lambda game: game.x0.sum(), n=1))
    game = plain_game()
    sj.solve(game)
    others = [game, plain_game(5), game.replace(Q=2, R=np.float32(3), epsilon=jnp.asarray(0.5), x0=[1] * N)]
    others.append(game.replace(network=game.network.with_weights(2 * np.asarray(game.network.weights))))
    events = []

    def listener(name, *_, **__):
        events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    solutions = [sj.solve(other, tol=1e-9, max_iter=77) for other in others]
    jax.monitoring.unregister_event_duration_listener(listener)
    assert not [name for name in events if "compile" in name]
    assert all(solution.converged for solution in solutions)
    assert [counted(other) for other in others][2] == N


def test_an_iteration_cap_or_overflow_never_reads_as_converged():
    with pytest.warns(sj.ConvergenceWarning, match="iteration cap"):
        capped = sj.solve(plain_game(), max_iter=1)
    assert not capped.converged
    assert capped.status[0] == sj.Status.MAX_ITER
    assert capped.residual[0] > 1e-10
    with pytest.warns(sj.ConvergenceWarning, match="NaN or infinite"):
        assert not sj.solve(plain_game(x0=np.full(N, 1e200))).converged


@pytest.mark.equal_bits
def test_a_batch_of_unlike_networks_matches_single_solves_and_isolates_bad_games():
    rng = np.random.default_rng(0)
    networks = [
        sj.Network.from_matrix(random_weights(rng, density=d), storage="sparse")
        for d in (0.1, 0.9, 0.4, 0.2, 0.6)
    ]
    singles = [plain_game(i).replace(network=network) for i, network in enumerate(networks)]
    games = sj.stack(singles)
    solutions = sj.solve_batch(games, chunk_size=2)  # side by side, as on a GPU, with a padded last chunk
    for i, game in enumerate(singles):
        assert_equilibrium(game, jax.tree.map(lambda leaf, i=i: leaf[i], solutions))

    leaves, structure = jax.tree.flatten(games)
    for field, value in (
        (games.x0, np.nan),
        (games.epsilon, -1.0),
        (games.Q, -1e-3),
        (games.network.weights, -1.0),
    ):
        spoilt = structure.unflatten([leaf.at[2].set(value) if leaf is field else leaf for leaf in leaves])
        with pytest.warns(sj.ConvergenceWarning, match=r"1 of 5 games \(the first has index 2\)"):
            others = sj.solve_batch(spoilt, chunk_size=2)
        assert (others.status[2] == sj.Status.INVALID_INPUT).all()
        assert np.isnan(others.leader_cost[2])
        np.testing.assert_array_equal(np.delete(others.opinions, 2, 0), np.delete(solutions.opinions, 2, 0))


def test_bad_options_are_named():
    game = plain_game()
    for call, message in (
        (lambda: sj.solve(game, method="newton"), "method must be one of"),
        (lambda: sj.solve(game, tol=-1), "tol must be a positive"),
        (lambda: sj.solve(game, max_iter=0), "max_iter must be"),
        (lambda: sj.solve(full_game(), follower="exact"), "full matrix M"),
        (lambda: sj.solve(game.replace(leader_bounds=(-1, 1)), leader="riccati"), "cannot honour"),
        (lambda: sj.solve(sj.stack([game])), "solve_batch"),
        (lambda: sj.solve_batch(game), "stack"),
        (lambda: sj.simulate(game, np.zeros((9, 2))), "controls has shape"),
        (lambda: sj.simulate(game, np.nan), "controls must be finite"),
        (lambda: sj.simulate(game, 0, 1.5), r"openness must lie in \[0, 1\]"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_large_games_switch_route_or_are_refused_before_any_work():
    assert choose_config(sj.paper_game()).leader == "condensed"
    assert choose_config(sj.paper_game().replace(horizon=200)).leader == "matrix_free"
    size = 10**6
    game = sj.Game(sj.Network.from_edges([0], [size], [1.0], size, 1), np.zeros(size), [1.0])
    with pytest.raises(ValueError, match=r"1,000,000 followers.*GiB"):
        sj.solve(game, leader="riccati")
    huge = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((10**5, *leaf.shape), leaf.dtype), game)
    with pytest.raises(ValueError, match="the result for 100,000 games"):
        jax.eval_shape(sj.solve_batch, huge)


def test_simulate_replays_a_solution_and_prices_other_moves():
    game = full_game()
    solution = sj.solve(game)
    np.testing.assert_allclose(sj.simulate(game, solution.controls).opinions, solution.opinions, atol=1e-12)
    moves = np.random.default_rng(0).normal(size=solution.controls.shape)
    assert sj.simulate(game, moves).leader_cost == pytest.approx(Oracle(game).realised_cost(moves), rel=1e-10)


def test_the_published_friedkin_johnsen_equilibrium():
    """Parsegov, Proskurnikov, Tempo and Friedkin (2017)."""
    W = np.array(
        [
            [0.220, 0.120, 0.360, 0.300],
            [0.147, 0.215, 0.344, 0.294],
            [0, 0, 1, 0],
            [0.090, 0.178, 0.446, 0.286],
        ]
    )
    followers = [0, 1, 3]
    game = sj.Game(sj.Network.from_matrix(W[followers][:, [*followers, 2]]), [25, 25, 85], [75], horizon=100)
    path = sj.simulate(game, 0.0, 1 - W.diagonal()[followers])
    np.testing.assert_allclose(
        np.insert(path.opinions[-1], 2, path.leader_opinions[-1]), [60.02, 59.98, 75, 74.99], atol=0.005
    )
