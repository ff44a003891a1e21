import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from tests.games import (
    ROUTES,
    N,
    bounded_game,
    complete_network,
    full_game,
    known_game,
    plain_game,
    random_weights,
    rich_game,
    sparse_game,
)

TOL = 1e-13
FLOAT_OUTPUTS = (
    "opinions",
    "openness",
    "controls",
    "leader_opinions",
    "cost_to_go",
    "follower_cost",
    "leader_cost",
)


def blend(result):
    """One number in which every floating output has a part."""
    rng = np.random.default_rng(0)
    outputs = [getattr(result, name) for name in FLOAT_OUTPUTS if hasattr(result, name)]
    return sum(jnp.sum(rng.normal(size=output.shape) * output) for output in outputs)


@functools.cache
def blend_and_gradient(route):
    return jax.jit(
        jax.value_and_grad(lambda game: blend(sj.solve(game, tol=TOL, **ROUTES[route])), allow_int=True)
    )


def assert_matches_differences(value_and_gradient, inputs):
    """Along a random direction in each floating input."""
    leaves, structure = jax.tree.flatten(inputs)
    slopes = jax.tree.flatten_with_path(value_and_gradient(inputs)[1])[0]
    rng = np.random.default_rng(1)
    for i, (name, slope) in enumerate(slopes):
        if leaves[i].dtype.kind != "f":
            continue
        direction = rng.normal(size=leaves[i].shape) * (np.asarray(leaves[i]) != 0)
        moved = [
            structure.unflatten([*leaves[:i], leaves[i] + h * direction, *leaves[i + 1 :]])
            for h in (1e-5, -1e-5)
        ]
        difference = (value_and_gradient(moved[0])[0] - value_and_gradient(moved[1])[0]) / 2e-5
        assert abs(difference) > 1e-4, name
        assert np.sum(slope * direction) == pytest.approx(float(difference), rel=1e-6), name


@pytest.mark.parametrize(
    ("make", "route"),
    [
        (functools.partial(plain_game, terminal=0.7), "default"),
        (functools.partial(plain_game, terminal=0.7), "paper"),
        (full_game, "default"),
        (
            functools.partial(sparse_game, leader_bounds=([-1.1, 0.25, 1.01], [-0.95, 0.35, 1.1])),
            "matrix_free",
        ),
        (functools.partial(bounded_game, terminal=0.7, leader_bounds=([-1.2, 0.7], [-0.8, 0.8])), "default"),
        (rich_game, "default"),
    ],
    ids=["plain", "paper", "full", "sparse-bounded-matrix-free", "bounded", "rich"],
)
@pytest.mark.slow
def test_every_input_matches_central_differences(make, route):
    assert_matches_differences(blend_and_gradient(route), make(0))


def test_simulate_matches_central_differences():
    def both(inputs):
        game, controls, openness = inputs
        return blend(sj.simulate(game, controls)) + 2 * blend(sj.simulate(game, controls, openness))

    rng = np.random.default_rng(0)
    inputs = (plain_game(terminal=0.7), rng.normal(size=(4, 2)), rng.uniform(0.1, 0.9, N))
    assert_matches_differences(jax.jit(jax.value_and_grad(both, allow_int=True)), inputs)


def leader_cost(objective):
    return lambda p: (
        sj.solve(known_game(objective).replace(Q=p[0], R=p[1], epsilon=p[2]), tol=TOL).leader_cost
    )


@pytest.mark.every_jax
def test_known_derivatives_in_forward_mode():
    slopes = jax.jit(jax.jacfwd(leader_cost("individual")))(jnp.array([1, 0.5, 0.1]))
    np.testing.assert_allclose(slopes, [0.5721978, -0.0030361, 0.9118819], atol=1e-7)


@pytest.mark.slow
@pytest.mark.every_jax
def test_known_derivatives_and_their_derivatives():
    cost = leader_cost("collective")
    point = jnp.array([1, 0.5, 0.1])
    gradient = jax.jit(jax.jacrev(cost))
    np.testing.assert_allclose(gradient(point), [0.7186077, 0.0014374, -0.0260243], atol=1e-7)
    differences = np.array([(gradient(point + h) - gradient(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    np.testing.assert_allclose(jax.jit(jax.hessian(cost))(point), differences, rtol=1e-6, atol=1e-8)
    reverse_twice = jax.jit(jax.grad(lambda p: jax.grad(cost)(p)[2]))(point)
    np.testing.assert_allclose(reverse_twice, differences[2], rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_a_batch_has_each_games_gradient_in_a_traced_matrix():
    Ws = np.stack([random_weights(np.random.default_rng(seed)) for seed in range(3)])

    def total(Ws):
        games = jax.vmap(lambda W: plain_game().replace(network=sj.Network.from_matrix(W)))(Ws)
        return jax.vmap(blend)(sj.solve_batch(games, tol=TOL, chunk_size=2)).sum()

    for W, slope in zip(Ws, jax.jit(jax.grad(total))(Ws), strict=True):
        alone = blend_and_gradient("default")(plain_game().replace(network=complete_network(W)))[1]
        np.testing.assert_allclose(slope.ravel(), alone.network.weights[: W.size], atol=1e-9)


@pytest.mark.slow
def test_many_leaders_are_differentiated_without_their_jacobian():
    game = plain_game(W=random_weights(np.random.default_rng(0), N, 40), horizon=2, terminal=1.0)
    f = jax.jit(jax.value_and_grad(lambda R: blend(sj.solve(game.replace(R=R), tol=TOL))))
    assert_matches_differences(f, jnp.full(40, 0.05))


def symmetric_networks():
    ring = np.roll(np.eye(N), 1, 0) + np.roll(np.eye(N), -1, 0)
    star = np.zeros((N, N))
    star[0, 1:] = star[1:, 0] = 1
    networks = [np.c_[W, np.ones((N, 2))] for W in (ring, star, 1 - np.eye(N))]
    return [*networks, networks[0] * (np.arange(N) > 1)[:, None]]


@pytest.mark.parametrize("W", symmetric_networks(), ids=["ring", "star", "complete", "isolated"])
def test_symmetric_networks_have_ordinary_gradients(W):
    assert_matches_differences(blend_and_gradient("default"), plain_game(W=W, terminal=0.7))


@pytest.mark.parametrize("route", ["default", "paper"])
@pytest.mark.parametrize(
    ("x0", "v0"),
    [(np.zeros(N), [0, 0]), (np.zeros(N), [-1, 1]), ([0.5, -0.25, -0.25, 0.75, -0.5, 0.25, -0.5], [-1, 1])],
    ids=["consensus", "followers on target", "balanced"],
)
def test_a_kink_gives_the_derivative_from_above(x0, v0, route):
    game = plain_game(x0=x0, v0=v0, target=0.0, terminal=0.7)
    f = blend_and_gradient(route)
    value, slopes = f(game)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes) if leaf.dtype.kind == "f")
    from_above = (f(game.replace(x0=game.x0 + 1e-8))[0] - value) / 1e-8
    assert slopes.x0.sum() == pytest.approx(float(from_above), rel=1e-5)


def test_a_gradient_stores_nothing_for_each_iteration():
    def stored(max_iter):
        def pull_back(epsilon):
            return jax.vjp(
                lambda e: sj.solve(plain_game().replace(epsilon=e), max_iter=max_iter).leader_cost, epsilon
            )[1]

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(pull_back, 0.3)))

    assert 0 < stored(5) == stored(5000)
