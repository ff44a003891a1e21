"""Policies in a plain world. The known answers were worked out apart from stackjax, with SciPy."""

import dataclasses

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from stackjax.runtime.strategy import JAX_CUDA
from tests.compilations import compilations
from tests.games import bounded_game, known_game, log_uniform, plain_game, rich_game
from tests.oracle import Oracle

KEY = jax.random.key(0)


def against_the_mean(gain, seen):
    return -gain * (seen.opinions.mean() - seen.game.target) * jnp.ones(2)


def test_the_known_answers():
    game = known_game()
    moves = [-0.29333333, -0.01865975, -0.01682486, -0.01552122]
    for policy in (sj.policies.proportional(0.8), lambda seen: against_the_mean(0.8, seen)):
        run = sj.simulate(game, policy)
        np.testing.assert_allclose(run.controls, np.c_[moves, moves], atol=1e-8)
        assert run.leader_cost == pytest.approx(0.77229049, abs=1e-8)
    network = sj.Network.from_matrix([[0, 1, 0, 1, 1], [1, 0, 1, 1, 0], [0, 1, 0, 0, 1]])
    run = sj.simulate(game, sj.policies.equilibrium(game.replace(network=network, epsilon=1)))
    np.testing.assert_allclose(run.controls[:, 0], [-0.21720775, -0.15702350, -0.15289328, 0], atol=1e-8)
    assert run.leader_cost == pytest.approx(0.76863239, abs=1e-8)


@pytest.mark.parametrize(
    ("game", "options"),
    [(bounded_game(lookahead=2), {}), (rich_game(), {"strategy": JAX_CUDA})],
    ids=["bounds and a lookahead", "foes and changing ties"],
)
def test_the_papers_leaders_give_solves_run(game, options):
    run = sj.simulate(game, sj.policies.equilibrium(**options))
    solution = sj.solve(game, **options)
    for field in dataclasses.fields(run):
        np.testing.assert_allclose(getattr(run, field.name), getattr(solution, field.name), atol=1e-9)


@pytest.mark.slow
def test_their_derivatives_on_lanes_in_a_world_match_differences():
    game = plain_game()
    world = sj.World(noise=0.05)

    @jax.jit
    def total(believed, true, prices):
        def cost(R):
            leaders = sj.policies.equilibrium(game.replace(R=R, epsilon=believed), tol=1e-13)
            return sj.simulate(game.replace(epsilon=true), leaders, world=world, key=KEY).leader_cost

        return jax.vmap(cost)(prices).sum()

    prices = log_uniform(0, 0.1, 1)
    h = 1e-6
    expected = [
        (total(0.2 + a, 0.3 + b, prices) - total(0.2 - a, 0.3 - b, prices)) / (2 * h)
        for a, b in ((h, 0), (0, h))
    ]
    np.testing.assert_allclose(jax.grad(total, (0, 1))(0.2, 0.3, prices), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_loop_of_your_own_gives_the_same_run_and_games_may_be_at_different_steps():
    game = bounded_game(terminal=0.5)
    world = sj.World(0.1, contacts=3)
    policy = sj.policies.equilibrium()
    run = sj.simulate(game, policy, world=world, key=KEY)
    states = [sj.reset(game)]
    records = []
    act = jax.jit(lambda state, memory: policy(state.seen(game), memory))
    memory = policy.initial_memory(game, KEY)
    for _ in range(game.horizon):
        move, memory = act(states[-1], memory)
        state, record = sj.step(game, states[-1], move, world, KEY)
        states = [*states, state]
        records = [*records, record]
    np.testing.assert_allclose([state.opinions for state in states], run.opinions, atol=1e-9)
    np.testing.assert_allclose([record.follower_cost for record in records], run.follower_cost, atol=1e-9)
    assert sum(record.leader_cost for record in records) == pytest.approx(float(run.leader_cost))
    together = jax.tree.map(lambda *leaves: jnp.stack(leaves), *states[:-1])
    np.testing.assert_allclose(
        jax.jit(jax.vmap(lambda s: policy(s.seen(game))))(together), run.controls, atol=1e-9
    )
    with pytest.raises(ValueError, match="4 steps are played"):
        sj.step(game, states[-1], move)


class Integrator(equinox.Module):
    network: equinox.nn.MLP

    def initial_memory(self, game, key):
        return jnp.zeros(())

    def __call__(self, seen, total):
        total += seen.opinions.mean() - seen.game.target
        return self.network(jnp.stack([total, seen.leader_opinions[0]])), total


def test_a_module_with_a_memory_is_clipped_and_pays_what_the_oracle_says():
    game = bounded_game()
    policy = Integrator(equinox.nn.MLP(2, 2, 4, 1, key=KEY))
    run = sj.simulate(game, policy)
    totals = np.cumsum(np.mean(run.opinions[:-1], 1) - game.target)
    voiced = np.r_[-1, run.leader_opinions[:-1, 0]]
    wanted = np.asarray(game.v0) + np.asarray(jax.vmap(policy.network)(np.c_[totals, voiced]))
    np.testing.assert_allclose(run.leader_opinions, np.clip(wanted, *game.leader_bounds), atol=1e-12)
    assert not np.allclose(wanted, run.leader_opinions)
    assert run.leader_cost == pytest.approx(Oracle(game).realised_cost(np.asarray(run.controls)))


def test_a_policy_sees_what_it_closes_over_now_and_may_close_over_a_tracer():
    game = known_game()
    held = {"gain": 0.0}

    def cost(gain):
        held["gain"] = gain
        return sj.simulate(game, lambda seen: against_the_mean(held["gain"], seen)).leader_cost

    assert jax.grad(cost)(0.8) == pytest.approx(float(cost(0.8 + 1e-6) - cost(0.8 - 1e-6)) / 2e-6, rel=1e-6)


def test_a_new_gain_compiles_nothing():
    game = known_game()
    sj.simulate(game, sj.policies.proportional(0.1))
    with compilations() as names:
        sj.simulate(game, sj.policies.proportional(2))
    assert not names


def test_a_failure_names_its_step():
    game = bounded_game()
    with pytest.warns(sj.ConvergenceWarning, match="first has index 2.*policy's move was NaN or infinite"):
        run = sj.simulate(game, lambda seen: jnp.where(seen.step == 2, jnp.inf, jnp.zeros(2)))
    assert run.status[:3].tolist() == [0, 0, sj.Status.BAD_MOVE]
    assert not run.converged
    with pytest.warns(sj.ConvergenceWarning, match="first has index 0.*iteration cap"):
        sj.simulate(known_game(), sj.policies.equilibrium(max_iter=1))


def test_a_bad_policy_is_named():
    game = bounded_game()
    for policy, message in (
        (lambda seen: seen.opinions, r"move at step 0 has shape \(7,\)"),
        (sj.policies.passive, "makes a policy; call it"),
        (sj.policies.equilibrium(known_game()), "must have the game's followers"),
        (sj.policies.equilibrium(game.replace(horizon=2)), "give the model a lookahead"),
        (sj.policies.equilibrium(sj.policies.scattered(1)), "needs a key"),
    ):
        with pytest.raises(ValueError, match=message):
            sj.simulate(game, policy)


@pytest.mark.slow
def test_training_finds_the_best_gain_and_tests_it_beside_the_papers_leaders():
    game = plain_game(objective="individual", target=0.6)
    gains = np.linspace(0, 3, 301)
    costs = jax.vmap(lambda gain: sj.simulate(game, sj.policies.proportional(gain)).leader_cost)(gains)
    trained = sj.train(sj.policies.proportional(0.0), game, games=1, test_games=1, steps=300)
    assert trained.policy.gain == pytest.approx(gains[np.argmin(costs)], abs=0.02)
    assert trained.reason == "steps"
    expected = {"before": costs[0], "after": costs.min(), "equilibrium": sj.solve(game).leader_cost}
    assert trained.tested == pytest.approx(jax.tree.map(float, expected), rel=1e-4)


@pytest.mark.slow
def test_a_module_trains_over_a_family_under_noise_and_a_useless_one_gains_nothing():
    def family(key):
        return sj.RandomGames(agents=8)(key).replace(horizon=3, Q=1.0, target=0.5, objective="individual")

    policy = Integrator(equinox.nn.MLP(2, 2, 4, 1, key=KEY))
    options = {"world": sj.World(0.05), "games": 12}
    trained = sj.train(policy, family, steps=60, test_games=48, **options)
    assert trained.changes["after - before"].ci_high < 0
    assert trained.n_tested == 48
    assert "95%" in repr(trained)
    idle = jax.tree_util.Partial(lambda unused, seen: jnp.zeros(2), np.ones(3))
    with pytest.warns(UserWarning, match="gradient is 0"):
        flat = sj.train(idle, sj.vary(known_game(), R=log_uniform(0, 0.1, 1)), test_games=12, **options)
    assert flat.reason == "flat"
    assert flat.changes["after - before"].mean == 0


def test_a_policy_with_no_arrays_cannot_be_trained():
    with pytest.raises(ValueError, match="no float arrays"):
        sj.train(lambda seen: jnp.zeros(2), known_game())
