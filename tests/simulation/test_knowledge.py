"""What the leaders know: polls, a delay and a model."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from tests.games import N, changing_weights, complete_network, known_game, plain_game

KEY = jax.random.key(0)
GAME = plain_game()
EVERYTHING = sj.World(noise=0.1, polled=3, poll_noise=0.2, delay=2, model=sj.policies.scattered(1.0))


def seen_in_a_run(game, world, key, move=(0.3, -0.2)):
    """At each step: the true opinions, and the opinions and ages that the leaders see."""

    def play(state, _):
        seen = state.seen(game, key)
        return sj.step(game, state, jnp.array(move), world, key)[0], (state.opinions, seen.opinions, seen.age)

    return jax.lax.scan(play, sj.reset(game, world=world, key=key), length=game.horizon)[1]


def test_the_known_answer_with_a_delay():
    run = sj.simulate(known_game(), sj.policies.proportional(0.8), world=sj.World(delay=1))
    moves = [-0.29333333, -0.29333333, -0.01865975, -0.01425936]
    np.testing.assert_allclose(run.controls, np.transpose([moves, moves]), atol=1e-8)
    assert run.leader_cost == pytest.approx(0.81513988, abs=1e-8)


def test_each_answer_is_the_latest_that_has_arrived():
    game = GAME.replace(horizon=12, openness=0.7)
    model = game.replace(x0=np.full(N, 9.0))
    true, answers, ages = map(np.asarray, seen_in_a_run(game, sj.World(polled=2, delay=3, model=model), KEY))
    steps = np.arange(12)[:, None]
    asked_at = steps - ages
    # XLA may compute an opinion twice, for the state and for the poll, and round the two differently.
    assert np.abs(np.diff(true, axis=0)).min() > 1e-9  # so an answer from another step would show
    latest = np.where(asked_at < 0, 9, true[asked_at, np.arange(N)])
    np.testing.assert_allclose(answers, latest, rtol=0, atol=1e-15)
    assert (asked_at[:3] == -1).all()
    assert (np.diff(asked_at, axis=0) >= 0).all()
    assert ((ages == 3) & (asked_at >= 0)).sum(1).tolist() == [0] * 3 + [2] * 9


def test_respondents_are_uniform_and_their_errors_have_the_stated_size():
    world = sj.World(polled=3, poll_noise=0.2)
    keys = jax.random.split(KEY, 1000)
    true, answers, ages = jax.device_get(jax.vmap(lambda key: seen_in_a_run(GAME, world, key))(keys))
    fresh = ages == 0
    assert (fresh.sum(2) == 3).all()
    np.testing.assert_allclose(fresh.mean((0, 1)), 3 / N, atol=0.03)
    assert (answers - true)[fresh].std() == pytest.approx(0.2, rel=0.03)
    assert abs(np.corrcoef(fresh[:, 0].ravel(), fresh[:, 1].ravel())[0, 1]) < 0.05


def test_polls_are_the_same_whatever_the_leaders_do_and_change_no_shock():
    first, second = (seen_in_a_run(GAME, EVERYTHING, KEY, move) for move in ((0.0, 0.0), (0.5, 1.0)))
    np.testing.assert_array_equal(first[2], second[2])
    without = sj.simulate(GAME, world=sj.World(noise=0.1), key=KEY)
    np.testing.assert_allclose(first[0], without.opinions[:-1], atol=1e-12)


class Remembering:
    """It reads the model in both places, and the ages."""

    def initial_memory(self, game, key):
        return game.network.weights[1]

    def __call__(self, seen, memory):
        weights = 1 / (1 + seen.age.astype(float))
        return jnp.array([memory, seen.game.network.weights[1]]) - (weights * seen.opinions).mean(), memory


def test_a_loop_over_step_gives_simulates_run_and_the_model_of_model_error():
    policy = Remembering()
    state = sj.reset(GAME, world=EVERYTHING, key=KEY)
    seen = state.seen(GAME, KEY)
    np.testing.assert_array_equal(sj.State(*state).seen(GAME, KEY).opinions, seen.opinions)
    memory = policy.initial_memory(seen.game, None)
    assert memory != GAME.network.weights[1]
    for _ in range(GAME.horizon):
        move, memory = policy(state.seen(GAME, KEY), memory)
        state, _ = sj.step(GAME, pickle.loads(pickle.dumps(state)), move, EVERYTHING, KEY)
    run = sj.simulate(GAME, policy, world=EVERYTHING, key=KEY)
    np.testing.assert_allclose(state.opinions, run.opinions[-1], atol=1e-12)

    by_world = sj.simulate(GAME, sj.policies.equilibrium(), world=sj.World(model=EVERYTHING.model), key=KEY)
    by_policy = sj.simulate(GAME, sj.policies.equilibrium(EVERYTHING.model), key=KEY)
    np.testing.assert_allclose(by_world.controls, by_policy.controls, atol=1e-12)


def test_gradients_flow_through_the_answers():
    def cost(values):
        world = sj.World(polled=3, poll_noise=values[1], delay=1)
        return sj.simulate(GAME, sj.policies.proportional(values[0]), world=world, key=KEY).leader_cost

    point = np.array([0.8, 0.3])
    differences = [(cost(point + step) - cost(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(cost)(point), differences, rtol=1e-6)


def test_memory_grows_with_the_delay_and_not_with_the_horizon():
    def size(horizon, delay):
        state = sj.reset(GAME.replace(horizon=horizon), world=sj.World(delay=delay))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert size(4, 2) == size(400, 2) < size(4, 3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sj.World(polled=0), "polled"),
        (lambda: sj.World(delay=1.5), "delay"),
        (lambda: sj.World(poll_noise=-1), "poll_noise"),
        (lambda: sj.World(model=3), "model"),
        (lambda: sj.reset(GAME, world=sj.World(polled=8), key=KEY), "only 7 followers"),
        (lambda: sj.reset(GAME, world=sj.World(polled=2)), "needs a key"),
        (lambda: sj.reset(GAME, world=sj.World(model=known_game())), "the game's followers"),
        (lambda: sj.step(GAME, sj.reset(GAME), [0, 0], sj.World(delay=1)), "begin with reset"),
        (lambda: sj.simulate(GAME, lambda seen: jax.random.normal(seen.key, (2,))), "policy is random"),
        (lambda: GAME.network.average(GAME.x0), "each of the 9 agents"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_average_multiplies_by_the_normalised_rows():
    W = changing_weights()
    network = complete_network(W, signed=True)
    values = np.random.default_rng(0).normal(size=(N + 2, 3))
    W[1, 2, 2] = 1  # who listens to nobody at this step
    expected = W[1] / np.abs(W[1]).sum(1, keepdims=True) @ values
    np.testing.assert_allclose(network.average(values, 1), expected)
    np.testing.assert_allclose(jax.jit(sj.Network.average)(network, values[:, 0], 1), expected[:, 0])
    with pytest.raises(ValueError, match="give a step"):
        network.average(values)


def test_a_class_in_place_of_a_policy_is_named():
    class Mine:
        def initial_memory(self, game, key):
            return 0.0

        def __call__(self, seen, memory):
            return 0 * seen.game.v0, memory

    with pytest.raises(ValueError, match=r"give an instance, like Mine\(\)"):
        sj.simulate(sj.paper_game(), Mine)
