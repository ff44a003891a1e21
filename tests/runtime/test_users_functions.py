"""No function gets another's results, however like it, or like one of ours, it is made to look."""

import dataclasses
import functools
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from stackjax.analysis.outcomes import call_on_run
from stackjax.numerics.blocks import Layout
from tests.games import known_game

pytestmark = pytest.mark.every_jax


def wrapped(function, model):
    @functools.wraps(model)
    def impostor(*given):
        return function(*given)

    return impostor


def jitted(function, model):
    return jax.jit(wrapped(function, model))


def of_class(base, function, model, **members):
    """A class whose instances are `function`, under the name and the module of `model`."""
    members |= {"__module__": model.__module__, "__call__": lambda _, *given: function(*given)}
    return type(model.__name__, (base,), members)


def named_tuple(function, model):
    return of_class(typing.NamedTuple("Fields", [("step", int)]), function, model)(0)


def empty_named_tuple(function, model):
    """It is false, too."""
    return of_class(typing.NamedTuple("Fields", []), function, model)()


def equal_to_anything(function, model):
    return of_class(object, function, model, __eq__=lambda *_: True, __hash__=lambda _: hash(model))()


def data_class(function, model):
    return dataclasses.dataclass(frozen=True)(of_class(object, function, model))()


def text(function, model):
    return of_class(str, function, model)(model.__name__)


DISGUISES = [wrapped, jitted, named_tuple, empty_named_tuple, equal_to_anything, data_class, text]
MODELS = [sj.losses.effort, sj.policies.passive, type(sj.policies.passive()), sj.RandomGames, Layout]


GAME = known_game()


def scaled_effort(k):
    return lambda run: k * sj.losses.effort(run)


def steady_moves(k):
    return lambda seen: k * jnp.ones(2)


def fading_ties(k):
    return lambda weights, own, other, step, key: weights * jnp.exp(-k * (own - other) ** 2)


def game_at_price(k):
    return lambda key: GAME.replace(R=k + 0 * jax.random.uniform(key))


def study_row(folder, source=GAME, **options):
    return sj.Study(source, 1, **options).run(folder, width=1).to_frame().iloc[0]


def trained_loss(**options):
    options = {"source": GAME, "steps": 1, "games": 1, "test_games": 1} | options
    return sj.train(sj.policies.proportional(0.5), **options).losses[0]


def effort(run):
    return float(sj.losses.effort(run))


def opinion_under_fading_ties(k):
    """The first follower's, fully open, after a step in which it hears 0.5 and -1 from 0.8."""
    heard = np.array([0.5, -1])
    return np.average(heard, weights=np.exp(-k * (0.8 - heard) ** 2))


def first_opinion(run):
    return run.opinions[1, 0]


class Entry(typing.NamedTuple):
    """A way to hand stackjax a function, with the result that the function for each k must give."""

    function_for: typing.Callable
    call: typing.Callable
    expected: typing.Callable


ENTRIES = {
    "sensitivity": Entry(
        scaled_effort, lambda f, _: sj.sensitivity(GAME, f).value, lambda k: k * effort(sj.solve(GAME))
    ),
    "tune": Entry(
        scaled_effort, lambda f, _: sj.tune(GAME, f, "R", 1).loss, lambda k: k * effort(sj.solve(GAME))
    ),
    "recruit": Entry(
        scaled_effort, lambda f, _: sj.recruit(GAME, 1, f).initial_loss, lambda k: k * effort(sj.solve(GAME))
    ),
    "intervene's objective": Entry(
        lambda k: lambda game: k * game.x0[0],
        lambda f, _: sj.intervene(GAME, f, "x0", steps=1).value,
        lambda k: k * 0.8,
    ),
    "intervene's projection": Entry(
        lambda k: lambda values: jnp.maximum(values, -k),
        lambda f, _: sj.intervene(GAME, lambda game: game.x0[0], "x0", project=f).value,
        lambda k: -k,
    ),
    "simulate's policy": Entry(steady_moves, lambda f, _: sj.simulate(GAME, f).controls[0, 0], lambda k: k),
    "simulate's ties": Entry(
        fading_ties,
        lambda f, _: first_opinion(sj.simulate(GAME, 0.0, 1.0, sj.World(ties=f))),
        opinion_under_fading_ties,
    ),
    "step's ties": Entry(
        fading_ties,
        lambda f, _: sj.step(GAME, sj.reset(GAME), [0, 0], sj.World(ties=f), openness=1)[0].opinions[0],
        opinion_under_fading_ties,
    ),
    "the leaders' model": Entry(
        lambda k: lambda game, key: game.replace(R=k),
        lambda f, _: sj.simulate(GAME, sj.policies.equilibrium(f)).controls[0, 0],
        lambda k: sj.solve(GAME.replace(R=k)).controls[0, 0],
    ),
    "a study's outcomes": Entry(
        scaled_effort,
        lambda f, folder: study_row(folder, outcomes=f).outcome,
        lambda k: k * effort(sj.solve(GAME)),
    ),
    "a study's source": Entry(game_at_price, lambda f, folder: study_row(folder, f).R, lambda k: k),
    "a study's policy": Entry(
        steady_moves,
        lambda f, folder: study_row(folder, [GAME], compare={"own": f}).own_effort,
        lambda k: 8 * k**2,
    ),
    "a study's ties": Entry(
        fading_ties,
        lambda f, folder: study_row(folder, [GAME], world=sj.World(ties=f)).effort,
        lambda k: effort(sj.simulate(GAME, sj.policies.equilibrium(), world=sj.World(ties=fading_ties(k)))),
    ),
    "from_seeds": Entry(
        lambda k: lambda seed: GAME.replace(R=k),
        lambda f, folder: study_row(folder, sj.from_seeds(f)).R,
        lambda k: k,
    ),
    "train's loss": Entry(
        scaled_effort,
        lambda f, _: trained_loss(loss=f),
        lambda k: k * effort(sj.simulate(GAME, sj.policies.proportional(0.5))),
    ),
    "train's source": Entry(
        game_at_price,
        lambda f, _: trained_loss(source=f),
        lambda k: sj.simulate(GAME.replace(R=k), sj.policies.proportional(0.5)).leader_cost,
    ),
}
# Each of these compiles a solver with the function.
COSTLY = ("the leaders' model", "a study's source", "a study's ties", "train's loss", "train's source")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name in COSTLY else []) for name in ENTRIES]
)
@pytest.mark.slow
def test_two_impostors_in_turn_each_get_their_own_result(name, tmp_path):
    """The tests run with the cache on disk, so both caches are tried."""
    entry = ENTRIES[name]
    rng = np.random.default_rng(list(ENTRIES).index(name))
    costly = name in COSTLY or name.startswith("a study")
    for number in rng.permutation(len(DISGUISES))[: 1 if costly else 3]:
        model = MODELS[rng.integers(len(MODELS))]
        for k in rng.uniform(0.2, 2, 2).round(3).tolist():
            impostor = DISGUISES[number](entry.function_for(k), model)
            found = entry.call(impostor, tmp_path / f"{number}-{k}")
            assert float(found) == pytest.approx(float(entry.expected(k)), rel=1e-6), DISGUISES[number]


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_a_wrapped_policy_of_ours_plays_as_the_policy_does(wrap):
    run = sj.simulate(GAME, wrap(sj.policies.proportional(0.8)))
    assert run.leader_cost == pytest.approx(0.77229049, abs=1e-8)


def test_a_wrappers_own_arguments_say_whether_it_takes_the_game():
    both = functools.wraps(sj.losses.effort)(lambda run, game: run + game)
    for function in (both, jax.jit(both), wrapped(both, both)):
        assert call_on_run(function, 1, 2) == 3
    assert call_on_run(functools.wraps(both)(lambda run, held=5: run + held), 1, 2) == 6
