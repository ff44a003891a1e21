"""`solve_batch`: many games at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from stackjax.model.batching import count_games, join, one_game, split, stack
from stackjax.model.game import Game
from stackjax.model.padding import by_kind, cut, padded_batch
from stackjax.model.results import Solution, warn_if_failed, warn_of
from stackjax.model.target import require_target
from stackjax.numerics.inputs import is_traced
from stackjax.runtime import memory
from stackjax.runtime.chunks import map_items
from stackjax.runtime.compiling import is_concrete
from stackjax.runtime.launcher import Launcher, LaunchPlan
from stackjax.runtime.meshes import bare_shapes, outside_mesh, unplaced
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.footprint import plan_bytes, working_bytes
from stackjax.solvers.options import choose_config, choose_stopping
from stackjax.solvers.search.stopping import Stopping
from stackjax.solvers.solve import play
from stackjax.solvers.widths import chunks_in_a_call, launcher_for

_AMPLE = 32  # with room for this many times a rough estimate, a gradient is not compiled just to size it
_AMPLE_FOR_PLANS = 8  # with room for this many times their size, a gradient keeps every game's plans


def solve_batch(
    games: Game | Sequence[Game],
    tol: float | None = None,
    *,
    method: str = "auto",
    leader: str = "auto",
    follower: str = "auto",
    max_iter: int | None = None,
    chunk_size: int | None = None,
    strategy: str = "auto",
) -> Any:
    """Solve many games at once, on all local devices. This works under `jit` and `grad`.

    Args:
        games: a batch from `stack` or `vary`, or a list of games of any sizes. In a list, games of about one
            size share a compiled program.
        tol, method, leader, follower, max_iter, strategy: as for `solve`.
        chunk_size: how many games a device takes at a time. The default is a few hundred on a CPU and up to
            262,144 on an accelerator, or fewer if memory is short.

    Returns:
        A `Solution` in which every field has a leading batch axis, so that `runs[3]` is the run of
        `games[3]`. For a list of games, a list of solutions.

    Examples:
        >>> print(sj.solve_batch(sj.vary(game, R=[0.5, 0.5])).leader_cost.round(4))
        [0.7193 0.7193]
    """
    solver = functools.partial(_solve_all, tol, method, leader, follower, max_iter, chunk_size, strategy)
    if isinstance(games, list | tuple):
        return _solve_list(solver, games)
    solutions = solver(games)
    warn_if_failed(solutions, "solve_batch")
    return solutions


def _solve_list(solver: Callable[[Game], Solution], games: Sequence[Game]) -> list[Solution]:
    solutions: list[Any] = [None] * len(games)
    for places in by_kind(games, "solve_batch"):
        group = [games[place] for place in places]
        for game in group:  # padding stands at the target, and would hide that it is far
            require_target(game)
        is_even = len({game.n_regular for game in group}) == 1
        solved = solver(stack(group) if is_even else padded_batch(group))
        leaves, structure = jax.tree.flatten(solved if is_traced(solved) else jax.device_get(solved))
        for place, *own in zip(places, *leaves, strict=True):
            solutions[place] = cut(jax.tree.unflatten(structure, own), games[place])
    if not is_traced(solutions):
        warn_of(np.array([[solution.status.max()] for solution in solutions]), "solve_batch")
    return solutions


def _solve_all(
    tol: float | None,
    method: str,
    leader: str,
    follower: str,
    max_iter: int | None,
    chunk_size: int | None,
    strategy: str,
    games: Any,
) -> Solution:
    game = one_game(games, "solve_batch")
    require_target(games)
    count = count_games(games)
    config = choose_config(game, method, leader, follower, strategy)
    result_bytes = 2 * count * (game.horizon + 1) * game.n_regular * game.x0.dtype.itemsize
    memory.check_memory(
        f"the result for {count:,} games",
        result_bytes,
        "solve fewer at a time, or run a Study, which keeps only outcomes",
    )
    launcher = launcher_for(game, config, count, chunk_size)
    with outside_mesh():
        games, stopping = unplaced(games), choose_stopping(game.x0.dtype, method, tol, max_iter)
        if is_concrete((games, stopping)):
            chunks = chunks_in_a_call(game, config, launcher, count, result_bytes)
            return in_rounds(launcher, play, games, stopping, config, chunks)
        # The caller may go on to differentiate. If all the plans would not fit, it searches each chunk twice.
        solver = _play_again if _AMPLE_FOR_PLANS * count * plan_bytes(game) > memory.device_memory() else play
        rough = launcher.plan.round_size * (working_bytes(game, config) + plan_bytes(game))
        if chunk_size is None and _AMPLE * rough > memory.device_memory():
            shapes = bare_shapes((games, stopping))
            launcher.run(
                lambda plan: launcher.check(_largest_gradient, *shapes, plan, solver=solver, config=config)
            )
        return each_game(games, stopping, launcher.plan, solver=solver, config=config)


def in_rounds(
    launcher: Launcher,
    solver: Callable[..., PyTree],
    games: Game,
    stopping: PyTree,
    config: SolverConfig,
    chunks: int = 1,
) -> PyTree:
    """`solver(game, stopping, config)` for each game of a concrete batch, so many chunks to a call."""
    own, common = split(games)
    stopping = jax.device_put(stopping)

    def one_round(own: Game, plan: LaunchPlan) -> PyTree:
        return launcher.call(_each_item, own, common, stopping, plan, solver=solver, config=config)

    return launcher.for_all(one_round, own, chunks)


def each_game(
    games: Game, stopping: PyTree, plan: LaunchPlan, solver: Callable[..., PyTree], config: SolverConfig
) -> PyTree:
    """The same inside one program."""
    return _each_item(*split(games), stopping, plan, solver=solver, config=config)


@functools.partial(jax.jit, static_argnames=("solver", "config"))
def _each_item(
    own: Game,
    common: Game,
    stopping: PyTree,
    plan: LaunchPlan,
    solver: Callable[..., PyTree],
    config: SolverConfig,
) -> PyTree:
    return map_items(on_parts(solver, config), own, (common, stopping), plan)


@functools.cache
def on_parts(
    solver: Callable[..., PyTree], config: SolverConfig
) -> Callable[[Game, tuple[Game, PyTree]], PyTree]:
    """One function for each solver and configuration, so that its traces are found again."""
    return lambda own, shared: solver(join(own, shared[0]), shared[1], config)


_play_again = jax.checkpoint(play, static_argnums=2)


@functools.partial(jax.jit, static_argnames=("solver", "config"))
def _largest_gradient(
    games: Game, stopping: Stopping, plan: LaunchPlan, solver: Callable[..., Solution], config: SolverConfig
) -> Game:
    """The gradient in every input, which needs the most scratch. The launcher sizes chunks by it."""

    def total(games: Game) -> jax.Array:
        return each_game(games, stopping, plan, solver, config).leader_cost.sum()

    return jax.grad(total, allow_int=True)(games)
