"""A failure never passes for a number, and never improves anything's standing."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import stackjax as sj
from tests.games import known_game

pytestmark = pytest.mark.filterwarnings("ignore::stackjax.ConvergenceWarning")
GAME = known_game()


def follows(seen):
    return -seen.opinions.mean() * jnp.ones(seen.game.n_leaders)


def frail(seen):
    """The same moves, but NaN where they cost much."""
    return follows(seen) + 0 * jnp.sqrt(3 - seen.game.R)


def keeps_the_papers_memory(max_iter):
    leaders = sj.policies.equilibrium(max_iter=max_iter)

    class Own:
        initial_memory = staticmethod(leaders.initial_memory)
        __call__ = staticmethod(leaders)

    return Own()


PLAYS = {
    "solve": lambda game, cap: sj.solve(game, max_iter=cap),
    "in JAX": lambda game, cap: sj.solve(game, max_iter=cap, strategy="jax"),
    "the paper's leaders": lambda game, cap: sj.simulate(game, sj.policies.equilibrium(max_iter=cap)),
    "a policy of one's own": lambda game, cap: sj.simulate(game, keeps_the_papers_memory(cap)),
}


@pytest.mark.parametrize("play", PLAYS)
@pytest.mark.slow
def test_a_failed_games_derivative_is_nan_unless_it_is_masked(play):
    def cost(R, masked=False):
        run = PLAYS[play](GAME.replace(R=R), 1)
        return jnp.where(run.converged | (not masked), run.leader_cost, 0)

    assert np.isfinite(cost(0.5))
    assert np.isnan(jax.jit(jax.grad(cost))(0.5))
    assert np.isnan(jax.jit(jax.jacfwd(cost))(0.5))
    assert jax.jit(jax.grad(lambda R: cost(R, masked=True)))(0.5) == 0


@pytest.mark.slow
def test_higher_derivatives_and_shared_inputs_of_failed_games():
    def total(R, masked):
        runs = jax.vmap(lambda cap: sj.solve(GAME.replace(R=R), max_iter=cap))(np.array([1, 100]))
        return jnp.where(runs.converged | ~masked, runs.leader_cost, 0).sum()

    def alone(R):
        return sj.solve(GAME.replace(R=R)).leader_cost

    for derive in (jax.grad, jax.hessian):
        found = jax.jit(derive(total))
        assert np.isnan(found(0.5, np.False_))
        assert found(0.5, np.True_) == pytest.approx(jax.jit(derive(alone))(0.5))
    assert np.isnan(sj.sensitivity(GAME, max_iter=1).derivatives["R"])
    assert np.isnan(jax.grad(lambda f: sj.box_qp(-np.eye(2), f).y.sum())(np.ones(2))).all()


@pytest.mark.slow
def test_a_policy_with_a_failed_run_has_no_score():
    def when_near(seen):
        gap = seen.game.target - seen.opinions.mean()
        return gap * jnp.ones(2) + 0 * jnp.sqrt(0.6 - jnp.abs(gap))

    score = sj.score(when_near, "polls-v1", runs=32).by_task["polls-v1"]
    assert 0 < score.failed < 32
    assert np.isnan([score.cost, score.relative_cost, score.difference, score.ci_low, score.ci_high]).all()
    assert np.isfinite([score.passive_cost, score.equilibrium_cost]).all()


@pytest.mark.slow
def test_nor_has_it_a_mean_in_the_test_of_train():
    policy = jax.tree_util.Partial(lambda gain, seen: gain * frail(seen), jnp.ones(()))

    def draw(key):
        return GAME.replace(R=4 * jax.random.uniform(key) + 0.1)

    trained = sj.train(policy, draw, steps=2, games=8, test_games=16)
    assert np.isnan([trained.tested["after"], *trained.changes["after - equilibrium"]]).all()
    assert np.isfinite(trained.tested["equilibrium"])
    assert trained.left_out


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    sweeps = {"R": sj.Grid([1, 2, 4]), "epsilon": sj.Uniform(0.1, 1)}
    study = sj.Study(GAME, 18, parameters=sweeps, compare={"follows": follows, "frail": frail})
    return study.run(tmp_path_factory.mktemp("compared"))


def test_nor_a_rank_in_a_study(compared):
    ranking = compared.ranking(by_cell=False)
    assert ranking.index[-1] == "frail"
    assert ranking.failed.to_dict() == {"equilibrium": 0, "follows": 0, "frail": 6}
    assert ranking.loc["frail"].drop("failed").isna().all()
    assert ranking.loc["follows", "mean"] == pytest.approx(compared["follows_leader_cost"].mean())
    assert compared.ranking().xs("frail", level="policy")["rank"].isna().tolist() == [False, False, True]
    for row in (
        compared.summary().loc["frail_leader_cost"],
        compared.comparison().loc["leader_cost", "frail - follows"],
    ):
        assert row.left_out == 6
        assert row.drop("left_out").isna().all()
    assert "frail in 6" in sj.plots.ranking(compared).get_title()
    cells = sj.plots.heat_map(compared, "R", "epsilon", pair="frail - equilibrium").images[0].get_array()
    assert cells.mask[:, 2].all()


def test_where_picks_the_games_to_compare_on(compared):
    frame = compared.to_frame()
    expected = frame.frail_leader_cost[frame.R < 3].mean()
    for keep in (compared["R"] < 3, frame.R < 3, (frame.R < 3).sort_values()):
        assert compared.where(keep).ranking(by_cell=False).loc["frail", "mean"] == pytest.approx(expected)
    assert compared.where(R=2)["game"].tolist() == frame.index[frame.R == 2].tolist()
    assert compared.where(R=[2, 7])["game"].tolist() == compared.where(R=2)["game"].tolist()
    assert len(compared.where(compared["R"] < 3).where(frame.R > 1)) == 6
    shuffled = frame.R.rename("price").sort_values()
    pd.testing.assert_frame_equal(compared.summary(by=shuffled), compared.summary(by=shuffled.sort_index()))
    for keep, cause in (
        (compared["R"] > 9, "none"),
        (compared["R"], "true or false"),
        ([True], "18 games"),
        ((frame.R < 3).rename(index=str), "each game's number"),
    ):
        with pytest.raises(ValueError, match=cause):
            compared.where(keep)


def test_tune_gains_nothing_by_making_a_game_fail():
    """The loss wants a small R, at which the costly game has none."""

    def loss(solution, game):
        return game.R + jnp.where((game.target > 0.2) & (game.R < 0.25), jnp.nan, 100 * game.target)

    tuned = sj.tune(sj.vary(GAME, target=[0.0, 0.1, 0.5]), loss, ["R"], steps=30)
    assert tuned.left_out.any()
    assert tuned.loss == pytest.approx(20.25, abs=0.01)
    assert np.isnan(tuned.losses[tuned.left_out.any(1)]).all()


def rare_source(rare):
    return lambda key: GAME.replace(Q=jnp.where(jax.random.uniform(key) < 0.03, rare, 1.0))


def test_one_changed_row_stops_a_study_unless_it_is_to_be_mixed(tmp_path):
    old = sj.Study(rare_source(1.0), 100).run(tmp_path)
    changed = sj.Study(rare_source(100.0), 200)
    with pytest.raises(ValueError, match=r"Q of game \d+ was 1.0, and is now 100.0.*mix=True"):
        changed.run(tmp_path)
    assert len(sj.load_study(tmp_path)) == 100
    mixed = changed.run(tmp_path, mix=True)
    assert mixed["Q"].max() == 100
    np.testing.assert_array_equal(sj.load_study(tmp_path)["Q"][:100], old["Q"])
    assert "Q of game" in json.loads((tmp_path / "manifest.json").read_text())["mixed"][0]


def test_a_threshold_in_a_parameter_excuses_no_change(tmp_path):
    def study(factor):
        return sj.Study(
            GAME,
            2,
            parameters={"R": sj.Grid([0.5, 1])},
            outcomes=lambda run, game: {"cost": factor * jnp.where(game.R >= 1, run.leader_cost, 0)},
        )

    study(1).run(tmp_path)
    with pytest.raises(ValueError, match="cost of game 1"):
        study(10).run(tmp_path)
