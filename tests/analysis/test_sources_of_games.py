"""`Study`, `tune` and `train` each take every kind of source. Single games give the answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from tests.games import known_game, plain_game

GAME = known_game("individual")
OPINIONS = np.array([[0.8, 0.5, -0.2], [0.1, 0.9, 0.4], [-0.7, 0.2, -0.3]])
GAMES = [GAME.replace(x0=x0) for x0 in OPINIONS]


def family(key):
    return GAME.replace(x0=jnp.asarray(OPINIONS)[jax.random.randint(key, (), 0, 3)])


SOURCES = {
    "a game": GAME,
    "a stack": sj.stack(GAMES),
    "a varied batch": sj.vary(GAME, x0=OPINIONS),
    "a list": GAMES,
    "a dict": dict(zip("abc", GAMES, strict=True)),
    "a family": family,
    "from_seeds": sj.from_seeds(lambda seed: GAMES[seed % 3]),
}
FINITE = ("a stack", "a varied batch", "a list", "a dict")


@pytest.fixture(scope="module")
def costs():
    return np.array([sj.solve(game).leader_cost for game in GAMES])


def is_one_of(values, options):
    return np.isclose(np.ravel(values)[:, None], options[None]).any(1).all()


@pytest.mark.parametrize("name", SOURCES)
def test_a_study_plays_the_sources_games(name, costs, tmp_path):
    study = sj.Study(SOURCES[name], 3)
    found = study.run(tmp_path, width=1)["leader_cost"]
    assert is_one_of(found, costs)
    if name in FINITE:
        np.testing.assert_allclose(found, costs)
        np.testing.assert_array_equal(study.game(2).x0, OPINIONS[2])


@pytest.mark.parametrize("name", SOURCES)
def test_tune_starts_from_the_mean_loss_of_the_games_that_it_returns(name, costs):
    tuned = sj.tune(SOURCES[name], "leader_cost", "R", 1, games=3)
    games = list(tuned.game.values()) if name == "a dict" else tuned.game
    x0 = np.array([game.x0 for game in games] if isinstance(games, list) else games.x0).reshape(-1, 3)
    which = [np.flatnonzero((each == OPINIONS).all(1))[0] for each in x0]
    assert len(which) == (1 if name == "a game" else 3)
    assert tuned.loss == pytest.approx(costs[which].mean())


@pytest.mark.slow
@pytest.mark.parametrize("name", SOURCES)
def test_train_plays_the_sources_games(name, costs):
    policy = sj.policies.proportional(0.5)
    trained = sj.train(policy, SOURCES[name], steps=2, games=1, test_games=1)
    assert is_one_of(trained.losses[0], np.array([sj.simulate(game, policy).leader_cost for game in GAMES]))
    assert is_one_of(trained.tested["equilibrium"], costs)


@pytest.mark.slow
def test_train_shows_a_policy_each_game_of_a_list_at_its_own_size():
    sizes = set()

    def policy(gain, seen):
        sizes.add(len(seen.opinions))
        return -gain * seen.opinions.mean() * jnp.ones(2)

    games = [GAME, plain_game(objective="individual")] * 10
    trained = sj.train(jax.tree_util.Partial(policy, np.zeros(())), games, steps=30, games=2, test_games=4)
    assert sizes == {3, 7}
    assert trained.n_tested == 4
    assert trained.tested["after"] < trained.tested["before"]


def test_what_is_no_source_is_refused_alike():
    for call in (
        lambda source: sj.Study(source, 1),
        lambda source: sj.tune(source, "effort"),
        lambda source: sj.train(sj.policies.proportional(0.0), source),
    ):
        for source, message in (
            (np.eye(3), "takes a Game, a batch"),
            ([], "list is empty"),
            ([GAME, 3], "entry 1"),
        ):
            with pytest.raises(ValueError, match=message):
                call(source)


def test_a_study_cannot_have_more_games_than_its_batch():
    with pytest.raises(ValueError, match="there are 3 networks"):
        sj.Study(SOURCES["a stack"], 4)
