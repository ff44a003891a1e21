"""The tasks as environments, against `simulate`, `score` and Gymnasium's own checks."""

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import stackjax as sj
from stackjax import rl

KEY = jax.random.key(3)


def own_leaders(task, game):
    return np.array(task.leaders or range(game.n_leaders))


def episode(task, policy, key):
    def play(carry, _):
        state, seen = carry
        state, seen, cost, done = task.step(state, policy(seen)[own_leaders(task, seen.game)], key)
        return (state, seen), (cost, done)

    state, seen = task.reset(key)
    return state.game, *jax.lax.scan(play, (state, seen), length=seen.game.horizon)[1]


@pytest.mark.parametrize("name", ["polls-v1", "rival-v1", "rival-v2", "wrong-model-v2", "polarization-v1"])
@pytest.mark.slow
def test_an_episodes_costs_add_up_to_the_loss_of_the_same_simulation(name):
    task = sj.tasks[name]
    policy = sj.policies.proportional(0.7)
    keys = jax.random.split(KEY, 2)
    games, costs, done = jax.jit(jax.vmap(lambda key: episode(task, policy, key)))(keys)
    everyone = policy if task.leaders is None else sj.policies.per_leader([policy, task.against])
    run = sj.simulate(games[1], everyone, world=task.world, key=keys[1])
    loss = run.leader_cost if task.leaders is None else sj.leader_costs(games[1], run)[0]
    np.testing.assert_allclose(costs[1].sum(), loss, rtol=1e-9)
    assert done[1].tolist() == [False] * (games.horizon - 1) + [True]


def test_a_step_refuses_the_wrong_shape_and_a_finished_episode():
    task = sj.tasks["rival-v2"]
    state, _ = task.reset(KEY)
    with pytest.raises(
        ValueError, match=r"shape \(2,\); give one for each of the task's own leaders, \(1,\)"
    ):
        task.step(state, [0.0, 0.0], KEY)
    assert np.isnan(task.step(state, [np.nan], KEY)[2])
    for _ in range(state.game.horizon):
        state, *_ = task.step(state, [0.0], KEY)
    with pytest.raises(ValueError, match="begin another with reset"):
        task.step(state, [0.0], KEY)


def test_an_observation_holds_what_is_seen_and_not_the_truth():
    env = gymnasium.make("stackjax.rl:stackjax/polls-v1")
    first, _ = env.reset(seed=0)
    seen = env.unwrapped.seen
    audiences = seen.game.network.to_scipy().toarray()[:, 40:]
    # No answer has arrived yet, so the leaders know nothing of any opinion.
    expected = np.r_[0, -1, 1, np.zeros(40), np.full(40, 0.5), np.zeros(40), audiences.T.ravel()]
    np.testing.assert_allclose(first, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(normalized space|out of date)")
@pytest.mark.parametrize("name", sj.tasks)
def test_gymnasium_accepts_each_task_and_its_actions_hold_the_papers_leaders(name):
    env = gymnasium.make(f"stackjax.rl:stackjax/{name}").unwrapped
    check_env(env, skip_render_check=True)
    envs = gymnasium.make_vec(f"stackjax/{name}", 2)
    envs.reset(seed=0)
    assert np.all(envs.step(envs.action_space.sample())[1] < 0)
    env.reset(seed=1)
    paper = jax.jit(sj.policies.equilibrium())
    done = False
    while not done:
        action = np.asarray(paper(env.seen), np.float32)[own_leaders(env.task, env.seen.game)]
        assert action in env.action_space
        done = env.step(action)[2]


@pytest.mark.slow
def test_an_agent_of_numpy_gets_its_mean_return_as_its_score():
    def agent(observation):
        return np.array([-0.75 - 0.5 * float(observation[2])])

    task = sj.tasks["rival-v2"]
    policy = sj.policies.from_numpy(lambda seen: agent(rl.observation(seen)), task.leaders)
    scored = sj.score(policy, "rival-v2", 128).by_task["rival-v2"].cost
    traced = sj.score(lambda seen: jnp.full(2, -0.75 - 0.5 * seen.leader_opinions[1]), "rival-v2", 128)
    assert scored == pytest.approx(traced.by_task["rival-v2"].cost, rel=1e-6)

    env = gymnasium.make("stackjax.rl:stackjax/rival-v2")
    returns = np.zeros(128)
    for seed in range(len(returns)):
        observation, done = env.reset(seed=seed)[0], False
        while not done:
            observation, reward, done, *_ = env.step(agent(observation))
            returns[seed] += reward
    assert abs(returns.mean() + scored) < 1.96 * returns.std() * np.sqrt(2 / len(returns))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda seen: np.full(2, np.median(seen.opinions)), "use sj.policies.from_numpy"),
        (sj.policies.from_numpy(lambda seen: np.zeros(3)), r"ValueError: the move has shape \(3,\)"),
    ],
)
def test_a_numpy_policy_that_cannot_play_is_told_why(policy, message):
    with pytest.warns(sj.ConvergenceWarning, match=message):
        sj.score(policy, "karate-v1", 2)


@pytest.mark.slow
def test_a_task_prints_its_costs_and_the_default_set_is_the_newest():
    lines = [" ".join(line.split()) for line in repr(sj.tasks["karate-v1"]).splitlines()]
    assert {"Q 1", "R 1", "terminal 1", "leader_bounds none"} <= set(lines)

    def refusing(seen):
        raise RuntimeError("no move")

    with pytest.warns(sj.ConvergenceWarning):
        played = set(sj.score(refusing, runs=2).by_task)
    assert played == set(sj.tasks) - {"wrong-model-v1", "rival-v1"}
