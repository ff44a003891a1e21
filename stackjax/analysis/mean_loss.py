"""A batch's mean loss, and its gradient in the parameters that the games share."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.analysis.loss_gradient import FloatFields, float_fields, loss_and_gradients, solve_with_steps
from stackjax.analysis.optimisers.log_coordinates import Parameters
from stackjax.model.batching import count_games, join, one_game, split
from stackjax.model.game import Game
from stackjax.model.padding import by_kind, cut, pad, padded_batch, shared_shape
from stackjax.model.results import Solution
from stackjax.numerics.arrays import leading
from stackjax.numerics.pytrees import replace_unchecked
from stackjax.runtime.chunks import map_items
from stackjax.runtime.compiling import jit_with
from stackjax.runtime.launcher import LaunchPlan
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.options import choose_solver
from stackjax.solvers.search.step_loop import StepSolutions
from stackjax.solvers.solution import solution_from
from stackjax.solvers.solve_batch import on_parts
from stackjax.solvers.widths import launcher_for


def mean_loss_of(
    games: Game | list[Game],
    data: Any,
    loss: str | Callable[..., Array],
    options: dict[str, Any],
) -> Callable[[Parameters], tuple[Any, ...]]:
    """A function that gives the mean loss, its gradient, and which games are left out.

    Only the games that converge in the first call ever count. Should one of them fail later, the loss is NaN,
    so that no step gains by dropping a costly game; the gradient is then the others'.
    """
    loss_and_cotangents = jit_with(_loss_and_cotangents, loss=loss)
    if isinstance(games, Game):
        groups = [list(range(count_games(games)))]
        parts = [_rounds_of(games, data, loss_and_cotangents, options)]
    else:
        groups = by_kind(games, "tune")
        evaluators = (
            _one_by_one(loss_and_cotangents, [(games[i], data[i]) for i in places]) for places in groups
        )
        parts = [
            _rounds_of(padded_batch([games[i] for i in places]), None, loss_of_each, options)
            for places, loss_of_each in zip(groups, evaluators, strict=True)
        ]

    order = np.concatenate(groups)
    counted: np.ndarray | None = None

    def evaluate(values: Parameters) -> tuple[Any, ...]:
        nonlocal counted
        wanted = np.ones(len(order), bool) if counted is None else counted
        rounds = [
            each for part, places in zip(parts, groups, strict=True) for each in part(values, wanted[places])
        ]
        losses, sound, gradients = jax.tree.map(lambda *parts: np.concatenate(parts), *rounds)
        sound = sound[np.argsort(order)]
        counted = sound if counted is None else counted
        count = losses.dtype.type(sound.sum() or np.nan)
        return (
            losses.sum() / count if (sound == counted).all() else losses.dtype.type(np.nan),
            {name: each.sum(0) / count for name, each in gradients.items()},
            ~sound,
        )

    return evaluate


def _rounds_of(
    games: Game, data: Any, loss_and_cotangents: Callable[..., Any], options: dict[str, Any]
) -> Callable[[Parameters, np.ndarray], Iterator[Any]]:
    example = one_game(games, "tune")
    count = count_games(games)
    own, common = split(games)
    config, stopping = choose_solver(example, **options)
    launcher = launcher_for(example, config, count)
    items = jax.device_get((own, data, np.arange(count, dtype=np.int32)))

    def one_round(values: Parameters, wanted: np.ndarray, items: Any, plan: LaunchPlan) -> Any:
        own, data, index = items
        solutions, found = launcher.call(_solve_all, own, common, values, stopping, plan, config=config)
        counts = wanted[index] & (np.diff(index, prepend=-1) > 0)  # padding repeats the last game
        played = (own, common, values, solutions)
        losses, sound, changes, direct = loss_and_cotangents(*played, data, index, counts)
        known = (own, common, values, stopping.tol, found)
        gradients = launcher.call(_pull_back_all, *known, changes, plan, config=config)
        losses = np.asarray(losses, example.x0.dtype)
        return (
            losses,
            sound,
            jax.tree.map(lambda a, b: np.add(*jax.device_get((a, b)))[None], gradients, direct),
        )

    return lambda values, wanted: launcher.in_rounds(functools.partial(one_round, values, wanted), items)


def _one_by_one(loss_and_cotangents: Callable[..., Any], cases: list[tuple[Game, Any]]) -> Callable[..., Any]:
    """The loss and cotangents of padded solutions. The loss sees each game at its own size."""
    cases = [(pad(game, shared_shape(game)._replace(n_regular=game.n_regular)), data) for game, data in cases]

    def loss_of_each(
        _: Game,
        __: Game,
        values: Parameters,
        solutions: Solution,
        ___: None,
        index: np.ndarray,
        counts: np.ndarray,
    ) -> Any:
        solutions = jax.device_get(solutions)
        losses = np.zeros(len(index))
        sound = np.zeros(len(index), bool)
        changes = jax.tree.map(np.zeros_like, float_fields(solutions))
        direct = jax.tree.map(np.zeros_like, values)
        for row in np.flatnonzero(counts):
            game, data = cases[index[row]]
            run = cut(jax.tree.map(operator.itemgetter(row), solutions), game)
            game, run, data = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (game, run, data))
            (losses[row],), (sound[row],), own, own_direct = jax.device_get(
                loss_and_cotangents(*split(game), values, run, data, index[:1], np.ones(1, bool))
            )
            direct = jax.tree.map(np.add, direct, own_direct)
            for name, change in own.items():
                changes[name][(row, *map(slice, change.shape[1:]))] = change[0]
        return losses, sound, changes, direct

    return loss_of_each


def _with_values(own: Game, common: Game, values: Parameters) -> tuple[Game, Game]:
    """The two parts that `split` makes, with these values shared by all games."""
    if "openness" in values and own.openness is not None and own.openness.ndim > 1 + values["openness"].ndim:
        # A list's games are padded, and only their real followers have an openness above 0.
        own = replace_unchecked(own, openness=jnp.where(own.openness > 0, values["openness"], 0))
        values = {name: value for name, value in values.items() if name != "openness"}
    return replace_unchecked(own, **dict.fromkeys(values)), replace_unchecked(common, **values)


@functools.partial(jax.jit, static_argnames="config")
def _solve_all(
    own: Game, common: Game, values: Parameters, stopping: Any, plan: LaunchPlan, config: SolverConfig
) -> tuple[Solution, StepSolutions]:
    own, common = _with_values(own, common, values)
    return map_items(on_parts(solve_with_steps, config), own, (common, stopping), plan)


def _loss_and_cotangents(
    own: Game,
    common: Game,
    values: Parameters,
    solutions: Solution,
    data: Any,
    _: Array,
    counts: Array,
    loss: Any,
) -> tuple[Array, Array, FloatFields, Parameters]:
    """The losses, which are sound, their gradients in the solutions, and their sum's directly in `values`.

    Each game's loss is differentiated by itself, because one NaN would spoil the gradient of a sum.
    """
    own, common = _with_values(own, common, values)
    each = jax.vmap(
        lambda own, solution, data: loss_and_gradients(join(own, common), solution, data, "loss", loss)
    )
    losses, (changes, in_games) = each(own, solutions, data)
    direct = {name: getattr(in_games, name) for name in values}
    gradients = jax.tree.leaves((changes, direct))
    sizes = sum(jnp.abs(gradient).reshape(len(gradient), -1).sum(1) for gradient in gradients)
    sound = counts & solutions.converged & jnp.isfinite(losses + jnp.asarray(sizes, losses.dtype))
    changes, direct = jax.tree.map(
        lambda each: jnp.where(leading(sound, each.ndim), each, 0), (changes, direct)
    )
    totals = {name: direct[name].reshape(-1, *value.shape).sum(0) for name, value in values.items()}
    return jnp.where(sound, losses, 0), sound, changes, totals


@functools.cache
def _concluding(config: SolverConfig) -> Callable[..., FloatFields]:
    return lambda item, shared: float_fields(
        solution_from(join(item[0], shared[0]), item[1], shared[1], config)
    )


@functools.partial(jax.jit, static_argnames="config")
def _pull_back_all(
    own: Game,
    common: Game,
    values: Parameters,
    tol: Array,
    found: StepSolutions,
    changes: FloatFields,
    plan: LaunchPlan,
    config: SolverConfig,
) -> Parameters:
    def solutions(values: Parameters) -> FloatFields:
        each, shared = _with_values(own, common, values)
        return map_items(_concluding(config), (each, found), (shared, tol), plan)

    return jax.vjp(solutions, values)[1](changes)[0]
