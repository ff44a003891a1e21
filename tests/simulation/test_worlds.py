"""Noise, contacts and confidence, each against a formula or a dense loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from tests.games import COUNT, HORIZON, N, complete_network, pick, plain_game, random_weights, rich_game
from tests.oracle import Oracle

KEY = jax.random.key(0)


def many_runs(game, world, count, openness):
    run = jax.jit(jax.vmap(lambda key: sj.simulate(game, 0.0, openness, world, key).opinions))
    return np.asarray(run(jax.random.split(KEY, count)))


def test_hegselmann_and_krauses_model():
    """The answer is in exact fractions. With noise-free steps, openness 1 forgets the initial opinions."""
    game = sj.Game(sj.Network.from_matrix(np.ones((6, 6))), np.arange(1.0, 7), horizon=8)
    opinions = sj.simulate(game, openness=1, world=sj.World(confidence=1.01)).opinions
    np.testing.assert_allclose(opinions[6:], np.tile(np.repeat([4613, 7483], 3) / 1728, (3, 1)), rtol=1e-13)
    on_the_edge = [
        sj.simulate(game.replace(x0=game.x0 * unit), openness=1, world=sj.World(confidence=unit)).opinions[1]
        / unit
        for unit in (1, 0.1)
    ]
    np.testing.assert_allclose(on_the_edge, [opinions[1]] * 2)


def test_noise_has_the_covariance_of_the_linear_system():
    W = random_weights(np.random.default_rng(0))
    W[2] = 0  # who listens to itself, and so remembers its shocks
    game = plain_game(W=W)
    sizes = np.linspace(0.1, 0.3, N)
    A = 0.8 * Oracle(game).W[:, :N]
    powers = [np.linalg.matrix_power(A, k) * sizes for k in range(HORIZON)]
    final = many_runs(game, sj.World(noise=sizes), 40_000, 0.8)[:, -1]
    np.testing.assert_allclose(np.cov(final.T), sum(each @ each.T for each in powers), atol=2e-3)
    np.testing.assert_allclose(final.mean(0), sj.simulate(game, openness=0.8).opinions[-1], atol=6e-3)


@pytest.mark.slow
def test_contacts_have_the_mean_and_variance_of_draws_with_replacement():
    game = rich_game()
    W = Oracle(game).W
    everyone = np.r_[game.x0, game.v0]
    heard = many_runs(game, sj.World(contacts=3), 40_000, 1.0)[:, 1]
    np.testing.assert_allclose(heard.mean(0), W @ everyone, atol=8e-3)
    np.testing.assert_allclose(heard.var(0), (np.abs(W) @ everyone**2 - (W @ everyone) ** 2) / 3, rtol=0.04)


def test_confidence_and_a_rule_of_your_own_combine_with_foes_changing_ties_and_replies():
    game = rich_game()
    moves = np.random.default_rng(0).normal(0, 0.3, (HORIZON, 2))

    def fading(weights, own, other, step, key):
        return weights * jnp.exp(-step.astype(float) * (own - other) ** 2)

    run = sj.simulate(game, moves, world=sj.World(confidence=0.25, ties=fading))
    oracle = Oracle(game)
    x = np.asarray(game.x0)
    voiced = np.asarray(game.v0)
    alone = 0
    for k, W in enumerate(oracle.schedule):
        distances = np.abs(x[:, None] - np.r_[x, voiced][None])
        W = W * (distances <= 0.25) * np.exp(-k * distances**2)
        W[np.arange(N), np.arange(N)] += (deaf := ~W.any(1))
        oracle.W = W / np.abs(W).sum(1, keepdims=True)
        alone = alone + deaf.sum()
        y = oracle.followers(x - oracle.target, moves[k])[0]
        x = game.x0 + y * oracle.pull(x - oracle.target, moves[k])
        voiced = np.asarray(game.v0) + moves[k]
        np.testing.assert_allclose(run.opinions[k + 1], x := np.asarray(x), atol=1e-10)
    assert alone


def test_a_soft_edge_tends_to_the_hard_one_and_has_a_gradient():
    game = plain_game(x0=np.r_[5.0, np.linspace(-0.5, 0.5, N - 1)])
    game = game.replace(
        network=game.network.with_weights(game.network.weights * (game.network.speakers > 0).astype(float))
    )

    @jax.jit
    def final(confidence, softness):
        return sj.simulate(
            game, openness=0.7, world=sj.World(confidence=confidence, softness=softness)
        ).opinions[-1]

    hard = sj.simulate(game, openness=0.7, world=sj.World(confidence=0.43)).opinions[-1]
    assert hard[0] == pytest.approx(5)
    np.testing.assert_allclose([final(0.43, 1e-5), final(0.43, 0.0)], [hard] * 2, atol=1e-9)
    expected = (final(0.43 + 1e-6, 0.05) - final(0.43 - 1e-6, 0.05)) / 2e-6
    np.testing.assert_allclose(jax.jacrev(final)(0.43, 0.05), expected, atol=1e-7)
    assert np.isfinite(jax.jacrev(final, (0, 1))(np.inf, 1e-5)).all()


def test_shocks_depend_on_the_key_and_the_step_alone():
    game = plain_game()
    world = sj.World(noise=0.1)
    quiet = sj.simulate(game, openness=0, world=world, key=KEY).opinions
    jittery = sj.simulate(
        game.replace(horizon=6), lambda seen: jax.random.normal(seen.key, (2,)), 0, world, KEY
    )
    np.testing.assert_allclose(jittery.opinions[:5], quiet, atol=1e-15)
    assert len(np.unique(jittery.controls)) == 12
    assert len(np.unique(quiet)) == quiet.size


def test_no_run_depends_on_the_units():
    def run(scale, shift):
        game = plain_game()
        moved = {name: getattr(game, name) * scale + shift for name in ("x0", "v0", "target")}
        world = sj.World(0.05 * scale, 2, 0.8 * scale, 0.1 * scale)
        game = game.replace(**moved, epsilon=game.epsilon * scale**2)
        return (sj.simulate(game, sj.policies.proportional(1), world=world, key=KEY).opinions - shift) / scale

    np.testing.assert_allclose(run(1e-6, 3e-4), run(1, 0), atol=1e-10)


def test_bad_worlds_are_named():
    game = plain_game()
    for call, message in (
        (lambda: sj.World(noise=-1), "noise must be finite and at least 0"),
        (lambda: sj.World(softness=0.1), "needs a confidence"),
        (lambda: sj.World(contacts=1.5), "whole number"),
        (lambda: sj.simulate(game, world=sj.World(0.1)), "needs a key"),
        (lambda: sj.simulate(game, world=sj.World(contacts=1)), "needs a key"),
        (lambda: sj.simulate(game, world=sj.World(np.ones(3)), key=KEY), "has 7 followers"),
        (lambda: sj.simulate(game, key=0), "one JAX key"),
        (lambda: sj.simulate(game, world=sj.World(ties=lambda w, *_: w[:3])), "ties must return"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_under_jit_a_bad_world_is_marked():
    game = plain_game()
    under_jit = jax.jit(lambda world: sj.simulate(game, world=world).status)
    assert set(under_jit(sj.World(0.1)).tolist()) == {sj.Status.INVALID_INPUT}
    spoilt = sj.World(ties=lambda weights, _, __, step, key: jnp.where(step == 1, -weights, weights))
    assert under_jit(spoilt).tolist() == [0, sj.Status.INVALID_INPUT, 0, 0]


def test_a_step_holds_nothing_of_the_size_of_a_matrix():
    own = np.arange(size := 3000)
    game = sj.Game(sj.Network.from_edges(own, (own + 1) % size, np.ones(size), size, 0), np.zeros(size))
    world = sj.World(0.1, 5, 0.5, 0.1)
    program = (
        jax.jit(lambda game: sj.step(game, sj.reset(game), np.zeros(0), world, KEY)).lower(game).compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < 100 * 8 * size


def test_under_noise_a_follower_with_no_ties_is_planned_for_as_one_with_a_self_loop():
    """On lanes of one sparse network, where the transposed table has to hold the loop too."""
    W = random_weights(np.random.default_rng(0))
    W[2] = 0
    looped = W.copy()
    looped[2, 2] = 1
    keys = jax.random.split(KEY, COUNT)

    @jax.jit
    def runs(game):
        return jax.vmap(lambda key: sj.simulate(game, sj.policies.equilibrium(), None, sj.World(0.3), key))(
            keys
        )

    alone, explicit = (
        plain_game(objective="individual", epsilon=0.02).replace(
            network=complete_network(each, storage="sparse")
        )
        for each in (W, looped)
    )
    found = runs(alone)
    np.testing.assert_allclose(found.controls, runs(explicit).controls, atol=1e-8)
    noisy = pick(found, np.argmax(found.openness[:, :, 2].max(1)))
    assert noisy.openness[:, 2].max() > 0.1
    assert max(gain.max() for gain in sj.verify(alone, noisy)) < 1e-12


@pytest.mark.parametrize("edge", [{}, {"confidence": 0.4, "softness": 0.2}], ids=["plain", "soft confidence"])
def test_the_scale_of_a_rules_weights_changes_nothing(edge):
    game = plain_game()
    expected = sj.simulate(game, openness=0.8, world=sj.World(**edge)).opinions

    @jax.jit
    def opinions(scale):
        world = sj.World(**edge, ties=lambda weights, *_: weights * scale)
        return sj.simulate(game, openness=0.8, world=world).opinions

    for scale in (1e-300 if edge else 2e-307, 7.0, 1.7e308):
        np.testing.assert_allclose(opinions(scale), expected, atol=1e-12)
