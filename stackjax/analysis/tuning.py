"""`tune`: the Q, R and ε that give the outcome you want."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.coordinates import LogCoordinates, Point
from stackjax.analysis.optimiser import Search, first_state, line_search, run_search
from stackjax.analysis.outcomes import scalar_outcome
from stackjax.analysis.sensitivity import PARAMETERS
from stackjax.model.game import Game, require_single
from stackjax.model.varying import count_games, join, one_game, split
from stackjax.numerics.arrays import max_norm, one_of, whole_number
from stackjax.runtime.launcher import Schedule, first_schedule, fit, map_games, unplaced
from stackjax.solvers.equilibrium import solve
from stackjax.solvers.options import choose_route


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    game: Game  # with the best parameters seen; a batch if a batch was tuned
    loss: float  # its loss
    params: dict[str, np.ndarray]  # its tuned parameters
    losses: np.ndarray  # at each step, starting with the game as given
    history: dict[str, np.ndarray]  # each tuned parameter at each step
    left_out: np.ndarray  # (steps, games): those that did not converge, and so did not count
    reason: str  # "converged", "steps" (they ran out) or "failed" (no game converged)
    held_Q_scale: bool


def tune(
    game: Game,
    loss: str | Callable[..., Array],
    params: Sequence[str] = PARAMETERS,
    steps: int = 100,
    *,
    optimizer: optax.GradientTransformation | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    data: Any = None,
    pull: float = 0.0,
    progress: bool | None = None,
    **options: Any,
) -> Tuned:
    """Minimise `loss(solution)` over some of Q, R and epsilon, for one game or on average over a batch.

    Scaling Q and R together changes no move, so when both are tuned and there is no terminal cost, Q
    keeps its overall scale (a scalar Q stays as it is) and R moves against it.

    Args:
        loss: a scalar function of one solution, or the name of a loss or measure.
        steps: the most evaluations of the loss and its gradient.
        optimizer: any optax optimiser; it steps in the parameters' logarithms. The default is L-BFGS.
        bounds: (low, high) by parameter name; for a matrix they bound its eigenvalues.
        data: passed on as `loss(solution, data)`; for a batch, with a leading batch axis.
        pull: draws each follower's ε towards their common value, by adding to the loss the variance of
            log ε, times `pull`, times the first loss.
        progress: whether to show a bar; by default only on a terminal.
        options: passed to `solve`.
    """
    names = [params] if isinstance(params, str) else list(dict.fromkeys(params))
    for name in names or [""]:
        one_of("each of params", name, PARAMETERS)
    steps = whole_number("steps", steps)
    batch = unplaced(_as_batch(game, data))
    no_terminal = not any(np.any(block) for block in jax.tree.leaves(game.terminal))
    values = {name: _shared_value(batch[0], name) for name in names}
    coordinates = LogCoordinates.around(values, bounds or {}, {"Q", "R"} <= set(names) and no_terminal)
    if not 0 <= pull < np.inf or (pull and np.ndim(values.get("epsilon", 0)) != 1):
        raise ValueError(
            f"pull is {pull}; it must not be negative, and needs an epsilon for each follower among params, "
            "like game.replace(epsilon=np.ones(game.n_regular))"
        )
    solver = optax.with_extra_args_support(optimizer or line_search(coordinates.box(), reach=1.5))
    example = one_game(batch[0], "tune")
    schedule = first_schedule(example, choose_route(example), count_games(batch[0]))

    @partial(jax.jit, static_argnames="schedule")
    @jax.numpy_dtype_promotion("standard")  # which optax's line searches and JAX's own expm need
    def step(point: Point, state: Any, batch: Any, strength: Array, schedule: Schedule) -> tuple[Any, ...]:
        evaluate = _mean_loss(scalar_outcome("loss", loss), coordinates, options, schedule)
        if pull:
            evaluate = _with_pull(evaluate, strength)
        value, gradient, left_out = evaluate(point, batch)
        value_fn = _with_known_gradient(lambda point: evaluate(coordinates.project(point), batch)[:2])
        change, state = solver.update(gradient, state, point, value=value, grad=gradient, value_fn=value_fn)
        moved = coordinates.project(jax.tree.map(jnp.add, point, coordinates.without_flat_part(change)))
        return moved, state, value, (coordinates.values(point), left_out)

    start, strength = (
        (coordinates.start, first_state(solver, coordinates.start)),
        jnp.zeros((), example.x0.dtype),
    )
    schedule = fit(partial(step.lower, *start, batch, strength), schedule)
    if pull:  # against the first loss, so that the loss's units do not matter
        strength = (pull * abs(step(*start, batch, strength, schedule)[2])).astype(strength.dtype)
    search = run_search(
        lambda *now: step(*now, batch, strength, schedule),
        *start,
        steps,
        optimizer is None,
        "tuning",
        progress,
    )
    return _best(game, search, coordinates.hold_Q_scale)


def _as_batch(game: Game, data: Any) -> tuple[Game, Any]:
    if not isinstance(game, Game) or not game.is_batch:
        require_single(game, "tune")
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (game, data))
    count = count_games(game)
    if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(data)):
        raise ValueError(f"data needs a leading axis with one entry for each of the {count} games")
    return game, data


def _shared_value(games: Game, name: str) -> Array:
    if (values := getattr(split(games)[0], name)) is None:
        return getattr(games, name)
    if (np.asarray(values) != np.asarray(values)[0]).any():
        raise ValueError(
            f"the games differ in {name}, which tuning shares; set one start with games.replace({name}=...)"
        )
    return values[0]


def _mean_loss(
    loss: Callable[..., Array], coordinates: LogCoordinates, options: dict[str, Any], schedule: Schedule
) -> Any:
    """A function that gives the mean loss and gradient over the games that converge, and who is left out."""

    def one(item: tuple[Game, Any], shared: tuple[Game, Point]) -> tuple[Array, Point, Array]:
        game, data, values = join(item[0], shared[0]), item[1], shared[1]

        def objective(values: Point) -> tuple[Array, Array]:
            solution = solve(game.replace(**values), **options)
            return loss(game, solution, *[data] * (data is not None)), solution.converged

        # A gradient for each game, because one NaN would spoil the gradient of a sum.
        (value, converged), gradient = jax.value_and_grad(objective, has_aux=True)(values)
        sound = converged & jnp.isfinite(value + max_norm(ravel_pytree(gradient)[0]))
        return *jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0), (value, gradient)), sound

    def evaluate(point: Point, batch: Any) -> tuple[Array, Point, Array]:
        values, pull_back = jax.vjp(coordinates.values, point)
        own, common = split(batch[0])
        losses, gradients, sound = map_games(one, (own, batch[1]), (common, values), schedule)
        count = sound.sum(dtype=losses.dtype)
        (gradient,) = pull_back(jax.tree.map(lambda leaf: leaf.sum(0) / jnp.maximum(count, 1), gradients))
        return losses.sum() / count, coordinates.without_flat_part(gradient), ~sound

    return evaluate


def _with_known_gradient(evaluate: Callable[[Point], tuple[Array, Point]]) -> Callable[[Point], Array]:
    """The loss as optax's line searches want it: a function that they can differentiate."""
    function = jax.custom_jvp(lambda point: evaluate(point)[0])

    @function.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, jnp.sum(ravel_pytree(gradient)[0] * ravel_pytree(tangents)[0])

    return function


def _with_pull(evaluate: Any, strength: Array) -> Any:
    def pulled(point: Point, batch: Any) -> tuple[Array, Point, Array]:
        value, gradient, left_out = evaluate(point, batch)
        spread, slope = jax.value_and_grad(jnp.var)(point["epsilon"])
        return (
            value + strength * spread,
            gradient | {"epsilon": gradient["epsilon"] + strength * slope},
            left_out,
        )

    return pulled


def _best(game: Game, search: Search, held_Q_scale: bool) -> Tuned:
    _, losses, (history, left_out), reason = search
    best = int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
    if left_out.any():
        warnings.warn(
            f"tune left out {left_out.any(0).sum()} of {left_out.shape[1]} games, "
            f"at {left_out.any(1).sum()} of "
            f"{len(losses)} steps, because they did not converge or gave no finite loss; see left_out",
            ConvergenceWarning,
            stacklevel=3,
        )
    params = {name: values[best] for name, values in history.items()}
    return Tuned(
        game.replace(**params), float(losses[best]), params, losses, history, left_out, reason, held_Q_scale
    )
