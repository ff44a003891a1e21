"""`solve_batch`: many games at once."""

from functools import partial
from typing import Any

import jax

from stackjax.model.game import Game
from stackjax.model.limits import check_memory, device_memory
from stackjax.model.results import Solution, warn_if_failed
from stackjax.model.varying import count_games, join, one_game, split
from stackjax.numerics.arrays import is_traced
from stackjax.runtime.launcher import (
    Schedule,
    first_schedule,
    fit,
    map_games,
    outside_mesh,
    run_narrowing,
    unplaced,
)
from stackjax.solvers.equilibrium import play
from stackjax.solvers.options import Route, Stopping, choose_route, choose_stopping, working_bytes

_AMPLE = 32  # with room for this many times a rough estimate, a gradient is not compiled just to size it


def solve_batch(
    games: Game,
    tol: float | None = None,
    *,
    method: str = "auto",
    leader: str = "auto",
    follower: str = "auto",
    max_iter: int | None = None,
    chunk_size: int | None = None,
) -> Solution:
    """`solve` for each game of a `stack` or of `vary`; every field of the result gains a leading batch axis.

    The games are shared out over all local devices. Each device takes `chunk_size` at a time: by default
    a few hundred on a CPU and up to 8,192 on an accelerator, or as many as fit its memory.
    """
    game, count = one_game(games, "solve_batch"), count_games(games)
    route, size = choose_route(game, method, leader, follower), game.x0.dtype.itemsize
    check_memory(
        f"the result for {count:,} games",
        2 * count * (game.horizon + 1) * game.n_regular * size,
        "solve fewer at a time, or run a Study, which keeps only outcomes",
    )
    schedule = first_schedule(game, route, count, chunk_size).evened(count)
    with outside_mesh():
        arguments = (unplaced(games), choose_stopping(game.x0.dtype, method, tol, max_iter), route)
        if not is_traced((games, arguments[1])):
            if chunk_size is None:
                schedule = fit(partial(_play_all.lower, *arguments), schedule)
            solutions, _ = run_narrowing(partial(_play_all, *arguments), schedule)
        else:  # the caller may go on to differentiate
            rough = schedule.devices * schedule.chunk_size * working_bytes(game, route)
            if chunk_size is None and _AMPLE * rough > device_memory():
                shapes = jax.tree.map(
                    lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments[:2]
                )
                schedule = fit(partial(_slopes_of_all.lower, *shapes, route), schedule)
            solutions = _play_all(*arguments, schedule)
    warn_if_failed(solutions, "solve_batch")
    return solutions


@partial(jax.jit, static_argnames=("route", "schedule"))
def _play_all(games: Game, stopping: Stopping, route: Route, schedule: Schedule) -> Solution:
    own, common = split(games)
    return map_games(
        lambda own, rest: play(join(own, rest[0]), rest[1], route), own, (common, stopping), schedule
    )


@partial(jax.jit, static_argnames=("route", "schedule"))
def _slopes_of_all(games: Game, stopping: Stopping, route: Route, schedule: Schedule) -> Any:
    """The largest gradient that a caller could take: in every input."""
    return jax.grad(
        lambda games: _play_all(games, stopping, route, schedule).leader_cost.sum(), allow_int=True
    )(games)
