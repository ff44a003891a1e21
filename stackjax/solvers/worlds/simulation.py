"""`simulate`: the dynamics under moves that the caller chooses."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.model.game import Game, plan_length, require_single
from stackjax.model.problem import Problem, prepare
from stackjax.model.results import Path, Status, summarise, warn_if_failed
from stackjax.model.validation import check_openness
from stackjax.numerics.arrays import as_real, is_traced, on_device
from stackjax.numerics.lanes import pool_size
from stackjax.runtime.effort import Job
from stackjax.runtime.memory import check_memory
from stackjax.runtime.pooling import isolated
from stackjax.runtime.programs import Program
from stackjax.solvers.replies.followers import best_openness
from stackjax.solvers.search.sizes import solving_job


def simulate(game: Game, controls: Any = 0.0, openness: Any = None) -> Path:
    """Play the given moves. With fixed openness and no controls this is the Friedkin-Johnsen model.

    Args:
        game: one game, with or without leaders.
        controls: the leaders' moves, (n, m), or (m,) or a scalar for every step. They are played as
            given, whatever the game's bounds.
        openness: (n, N), (N,) or a scalar, in [0, 1]. If it is None the followers best-respond.

    Returns:
        A `Path`.

    Example:
        >>> print(sj.simulate(game, openness=0.5).opinions[1].round(3))
        [ 0.275  0.4   -0.017]
    """
    require_single(game, "simulate")
    size = game.horizon * game.n_regular
    check_memory(f"a path of {size:,} opinions", 4 * size * game.x0.dtype.itemsize, "shorten the horizon")
    controls = _per_step("controls", controls, game, game.n_leaders)
    if openness is not None:
        openness = _per_step("openness", openness, game, game.n_regular)
        check_openness(openness)
    path = _simulating(game, controls, openness)
    warn_if_failed(path, "simulate")
    return path


def _per_step(name: str, value: Any, game: Game, size: int) -> Array:
    value = as_real(name, value)
    if value.shape not in ((), (size,), (game.horizon, size)):
        raise ValueError(
            f"{name} has shape {value.shape}; it must be {(game.horizon, size)}, {(size,)} or a scalar"
        )
    if not is_traced(value) and not np.isfinite(value).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return on_device(value, game.x0.dtype)


def _simulate(game: Game, controls: Array, openness: Array | None) -> Path:
    if openness is not None:
        openness = jnp.broadcast_to(openness, (game.horizon, game.n_regular))
    controls = jnp.broadcast_to(controls, (game.horizon, game.n_leaders))
    return isolated(_path, game, controls, openness, job=_job)


def simulating_job(games: Game, count: int = 1) -> Job:
    return Job(solving_job(games, count).seconds / plan_length(games))


def _job(_: Any, games: Game, *others: Any) -> Job:
    return simulating_job(games, pool_size((games, others)))


_simulating = Program(_simulate, lambda game, *_: simulating_job(game))


@jax.jit
def _path(game: Game, controls: Array, openness: Array | None) -> Path:
    problem = prepare(game)
    path = follow(game, problem, controls / problem.unit, openness)
    return dataclasses.replace(path, controls=jnp.where(problem.valid, controls, jnp.nan))


def follow(game: Game, problem: Problem, controls: Array, openness: Array | None = None) -> Path:
    """The moves are in the problem's units."""

    def step(state: tuple[Array, Array], given: tuple[Array, Array | None, Any]) -> tuple[Any, Any]:
        (x, last_y), (u, y, ties) = state, given
        h = problem.during(ties).peer_gap(x, u)
        if y is None:
            y, found = best_openness(problem, h, last_y)
            status = jnp.where(found, Status.CONVERGED.value, Status.REPLY_FAILED.value)
        else:
            status = jnp.where(
                ((y >= 0) & (y <= 1)).all(), Status.CONVERGED.value, Status.INVALID_INPUT.value
            )
        x = problem.x0 + h * y
        return (x, y), (x, y, status)

    _, (x, y, status) = lax.scan(
        step, (problem.x0, jnp.zeros_like(problem.x0)), (controls, openness, problem.ties_by_step)
    )
    return summarise(game, problem, x, y, controls, status)


def idle_moves(game: Game, problem: Problem) -> Array:
    """Passive leaders move only as far as their bounds force them to."""
    return jnp.tile(problem.clip(jnp.zeros_like(problem.v0)), (game.horizon, 1))
