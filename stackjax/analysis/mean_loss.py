"""A batch's mean loss, and its gradient in the parameters that the games share."""

import copy
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.analysis.optimisers.log_coordinates import Parameters
from stackjax.analysis.loss_gradient import Floats, floats_of, judge, solve_and_keep
from stackjax.model.game import Game
from stackjax.model.padding import by_kind, cut, pad, padded_batch, shared_shape
from stackjax.model.results import Solution
from stackjax.model.batching import count_games, join, one_game, split
from stackjax.numerics.arrays import leading
from stackjax.runtime.effort import Job, repeating
from stackjax.runtime.operations import DERIVATIVE_COST
from stackjax.runtime.launcher import LaunchPlan, map_items
from stackjax.runtime.programs import Program
from stackjax.solvers.solve_batch import on_parts
from stackjax.solvers.solve import conclude
from stackjax.solvers.replies.route import Route
from stackjax.solvers.options import choose_solver, launcher_for
from stackjax.solvers.workload import solving_job
from stackjax.solvers.step_loop import Steps


def mean_loss_of(
    games: Game | list[Game],
    data: Any,
    loss: str | Callable[..., Array],
    options: dict[str, Any],
    evaluations: int,
) -> Callable[[Parameters], tuple[Any, ...]]:
    """A function that gives the mean loss and gradient over the games that converge, and who is left out."""
    judge_all = Program(_judge_all).bound(loss=loss)
    if isinstance(games, Game):
        order, parts = (
            np.arange(count_games(games)),
            [_rounds_of(games, data, judge_all, options, evaluations)],
        )
    else:
        groups = by_kind(games, "tune")
        order = np.argsort(np.concatenate(groups))
        judges = (_one_by_one(judge_all, [(games[i], data[i]) for i in places]) for places in groups)
        parts = [
            _rounds_of(padded_batch([games[i] for i in places]), None, judge_each, options, evaluations)
            for places, judge_each in zip(groups, judges, strict=True)
        ]

    def evaluate(values: Parameters) -> tuple[Any, ...]:
        rounds = [each for part in parts for each in part(values)]
        losses, sound, gradients = jax.tree.map(lambda *parts: np.concatenate(parts), *rounds)
        counted = losses.dtype.type(sound.sum() or np.nan)
        return (
            losses.sum() / counted,
            {name: each.sum(0) / counted for name, each in gradients.items()},
            ~sound[order],
        )

    return evaluate


def _rounds_of(
    games: Game, data: Any, judge_all: Callable[..., Any], options: dict[str, Any], evaluations: int
) -> Callable[[Parameters], Iterator[Any]]:
    example, count, (own, common) = one_game(games, "tune"), count_games(games), split(games)
    route, stopping = choose_solver(example, **options)
    launcher, items = (
        launcher_for(example, route, count),
        jax.device_get((own, data, np.arange(count, dtype=np.int32))),
    )

    def one_round(values: Parameters, items: Any, plan: LaunchPlan) -> Any:
        own, data, index = items
        with repeating(evaluations * -(-count // plan.round_size)):
            solutions, found = _solving.run(own, common, values, stopping, route=route, plan=plan)
            losses, sound, changes = judge_all(own, common, solutions, data, index)
            gradients = _pulling_back.run(
                own, common, values, stopping.tol, found, changes, route=route, plan=plan
            )
        losses = np.asarray(losses, example.x0.dtype)
        return losses, sound, jax.tree.map(lambda leaf: np.asarray(leaf)[None], gradients)

    return lambda values: launcher.in_rounds(functools.partial(one_round, values), items)


def _one_by_one(judge_all: Callable[..., Any], cases: list[tuple[Game, Any]]) -> Callable[..., Any]:
    """A judge of padded solutions that shows the loss each game at its own size."""
    cases = [(pad(game, shared_shape(game)._replace(n_regular=game.n_regular)), data) for game, data in cases]

    def judge_each(_: Game, __: Game, solutions: Solution, ___: None, index: np.ndarray) -> Any:
        solutions = jax.device_get(solutions)
        losses, sound = np.zeros(len(index)), np.zeros(len(index), bool)
        changes = jax.tree.map(np.zeros_like, floats_of(solutions))
        for row in np.flatnonzero(np.diff(index, prepend=-1)):  # padding repeats the last game
            game, data = cases[index[row]]
            run = cut(jax.tree.map(operator.itemgetter(row), solutions), game)
            game, run, data = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (game, run, data))
            (losses[row],), (sound[row],), own = jax.device_get(judge_all(*split(game), run, data, index[:1]))
            for name, change in own.items():
                changes[name][(row, *map(slice, change.shape[1:]))] = change[0]
        return losses, sound, changes

    return judge_each


def _with_values(own: Game, common: Game, values: Mapping[str, Any]) -> tuple[Game, Game]:
    """The parts that `split` makes, which `replace` could not check."""
    own, common = copy.copy(own), copy.copy(common)
    vars(own).update(dict.fromkeys(values))
    vars(common).update(values)
    return own, common


def _solve_all(
    own: Game, common: Game, values: Parameters, stopping: Any, route: Route, plan: LaunchPlan
) -> tuple[Solution, Steps]:
    own, common = _with_values(own, common, values)
    return map_items(on_parts(solve_and_keep, route), own, (common, stopping), plan)


def _judge_all(
    own: Game, common: Game, solutions: Solution, data: Any, index: Array, loss: Any
) -> tuple[Array, Array, Floats]:
    """Each game's loss is differentiated by itself, because one NaN would spoil the gradient of a sum."""
    each = jax.vmap(lambda own, solution, data: judge(join(own, common), solution, data, "loss", loss))
    losses, (changes, _) = each(own, solutions, data)
    sizes = sum(jnp.abs(change).reshape(len(change), -1).sum(1) for change in changes.values())
    sound = solutions.converged & jnp.isfinite(losses + jnp.asarray(sizes, losses.dtype))
    counts = sound & (jnp.diff(index, prepend=np.int32(-1)) > 0)  # padding repeats the last game
    changes = jax.tree.map(lambda each: jnp.where(leading(counts, each.ndim), each, 0), changes)
    return jnp.where(sound, losses, 0), sound, changes


@functools.cache
def _concluding(route: Route) -> Callable[..., Floats]:
    return lambda item, shared: floats_of(conclude(join(item[0], shared[0]), item[1], shared[1], route))


def _pull_back_all(
    own: Game,
    common: Game,
    values: Parameters,
    tol: Array,
    found: Steps,
    changes: Floats,
    route: Route,
    plan: LaunchPlan,
) -> Parameters:
    def solutions(values: Parameters) -> Floats:
        each, shared = _with_values(own, common, values)
        return map_items(_concluding(route), (each, found), (shared, tol), plan)

    return jax.vjp(solutions, values)[1](changes)[0]


def _job(own: Game, common: Game, *_: Any, route: Route, plan: LaunchPlan) -> Job:
    return solving_job(join(own, common), plan.round_size)


_solving = Program(_solve_all, _job)
_pulling_back = Program(
    _pull_back_all, lambda *given, **static: _job(*given, **static).times(DERIVATIVE_COST)
)
