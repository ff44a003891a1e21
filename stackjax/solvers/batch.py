"""Many games at once: in chunks that fit the backend, over all local devices."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from stackjax.model.arrays import whole_number
from stackjax.model.game import Game
from stackjax.model.limits import check_memory, device_memory
from stackjax.model.results import Solution, warn_if_failed
from stackjax.solvers.equilibrium import play
from stackjax.solvers.options import Route, Stopping, choose_route, choose_stopping, working_bytes

_MEMORY_SHARE = 0.25  # leaves room for the inputs, the results and a gradient
_WIDEST_CHUNK = 8192


class Schedule(NamedTuple):
    devices: int
    chunk_size: int  # games that one device solves side by side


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
    """`solve` for each game of a `stack`; every field of the result gains a leading batch axis.

    The games are shared out over all local devices. Each device solves `chunk_size` side by side: by
    default one on a CPU, where that is fastest, and as many as fit on an accelerator.
    """
    game = one_game(games, "solve_batch")
    route, count = choose_route(game, method, leader, follower), len(games.x0)
    check_memory(
        f"the result for {count:,} games",
        2 * count * (game.horizon + 1) * game.n_regular * game.x0.dtype.itemsize,
        "solve fewer at a time, or run a Study, which keeps only outcomes",
    )
    schedule = choose_schedule(game, route, count, chunk_size)
    solutions = _play_all(games, choose_stopping(game.x0.dtype, method, tol, max_iter), route, schedule)
    warn_if_failed(solutions, "solve_batch")
    return solutions


@partial(jax.jit, static_argnames=("route", "schedule"))
def _play_all(games: Game, stopping: Stopping, route: Route, schedule: Schedule) -> Solution:
    return map_games(lambda game, stopping: play(game, stopping, route), games, stopping, schedule)


def one_game(games: Game, caller: str) -> Game:
    """The shapes of one game of a stack."""
    if not isinstance(games, Game) or games.x0.ndim != 2 or not len(games.x0):
        raise ValueError(f"{caller} takes games with one batch axis; build them with stack([game, ...])")
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), games)


def choose_schedule(game: Game, route: Route, count: int, chunk_size: int | None = None) -> Schedule:
    """Share `count` games like `game` out evenly, so that little of the last chunk is padding."""
    devices, each = min(jax.local_device_count(), count), working_bytes(game, route)
    on_cpu, fitting = jax.default_backend() == "cpu", max(1, int(_MEMORY_SHARE * device_memory() / each))
    if on_cpu:
        devices = min(devices, fitting)  # CPU devices share one memory
    if chunk_size is None:
        chunk_size = 1 if on_cpu else min(fitting, _WIDEST_CHUNK)
    chunk_size = min(whole_number("chunk_size", chunk_size), count)
    check_memory(f"a chunk of {chunk_size:,} games", chunk_size * each, "lower chunk_size")
    chunks = -(-count // (devices * chunk_size))
    return Schedule(devices, -(-count // (devices * chunks)))


def map_games(function: Callable[[Any, Any], Any], batch: Any, shared: Any, schedule: Schedule) -> Any:
    """`function(item, shared)` for each item of `batch`, as one program. `shared` is never copied."""
    count, (devices, width) = len(jax.tree.leaves(batch)[0]), schedule
    if padding := -count % (devices * width):
        batch = jax.tree.map(lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, 0)]), batch)

    def on_one_device(batch: Any, shared: Any) -> Any:
        return lax.map(lambda item: function(item, shared), batch, batch_size=width if width > 1 else None)

    run = on_one_device
    if devices > 1:
        mesh, split = Mesh(np.array(jax.local_devices()[:devices]), ("games",)), PartitionSpec("games")
        # The default check of varying axes rejects loops whose length differs between games.
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
        )
    return jax.tree.map(lambda leaf: leaf[:count], run(batch, shared))
