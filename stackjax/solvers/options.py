"""Which solvers run, how closely, and how much memory they take."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import Game, require_leaders
from stackjax.model.limits import GIB, check_memory
from stackjax.numerics.arrays import as_real, is_traced, max_norm, on_device, one_of, whole_number

METHODS = ("auto", "alternating")
LEADERS = ("auto", "condensed", "matrix_free", "riccati")
FOLLOWERS = ("auto", "exact", "projected_gradient")

_DEFAULT_TOL = {"float32": 1e-5, "float64": 1e-10}
_DEFAULT_MAX_ITER = {"auto": 2000, "alternating": 500}
_MOST_CONDENSED_MOVES = 100
ENOUGH_PASSES = 3


class Route(NamedTuple):
    """The static choices, with every "auto" but the method's resolved."""

    method: str
    leader: str
    follower: str
    matrix_free: bool  # how a lone game's derivatives invert the leaders' Hessian
    joint: bool  # the joint search goes first, and exact replies only where it fails
    counted: bool = False  # loops over steps run their full length: an accelerator would wait to be told it


class Stopping(NamedTuple):
    tol: Array
    max_iter: Array

    def aim(self, u: Array) -> Array:
        """The gap to try for: `tol` alone could exceed a small move, whose digits gradients need."""
        size = max_norm(u)
        return jnp.minimum(self.tol * move_scale(u), jnp.maximum(self.tol, jnp.sqrt(self.tol) / 100) * size)

    def judge(self, u: Array, residual: Array, passes: Array) -> Array:
        """Update the count of trials that met `tol`, at `ENOUGH_PASSES` of which a search ends."""
        passes = jnp.where(residual <= self.tol, passes + 1, jnp.minimum(passes, ENOUGH_PASSES - 1))
        return jnp.where(residual * move_scale(u) <= self.aim(u), ENOUGH_PASSES, passes)


def move_scale(u: Array) -> Array:
    """What a gap is measured against. The 1 is the problem's unit of opinion."""
    return jnp.maximum(1, max_norm(u))


def choose_route(game: Game, method: str = "auto", leader: str = "auto", follower: str = "auto") -> Route:
    """Resolve the options for one game, and refuse a route that cannot serve it."""
    require_leaders(game)
    one_of("method", method, METHODS)
    one_of("leader", leader, LEADERS)
    one_of("follower", follower, FOLLOWERS)
    if leader == "riccati" and (game.leader_bounds is not None or game.bracket):
        raise ValueError('leader="riccati" cannot honour leader_bounds or bracket; use leader="auto"')
    general = not isinstance(game.objective, str) and game.objective.ndim == 2
    if follower == "exact" and general:
        raise ValueError('follower="exact" has no formula for a full matrix M; use follower="auto"')
    joint = method == leader == "auto" and follower != "projected_gradient"
    if follower == "auto":
        follower = "projected_gradient" if general else "exact"

    moves = game.horizon * game.n_leaders
    large = moves > _MOST_CONDENSED_MOVES or moves * game.n_regular * game.x0.dtype.itemsize > GIB
    if leader == "auto":
        leader = "matrix_free" if large else "condensed"
    route = Route(method, leader, follower, large if leader == "riccati" else leader == "matrix_free", joint)
    check_memory(
        f"a game with {game.n_regular:,} followers, {game.n_leaders:,} leaders and horizon {game.horizon:,} "
        f"(leader={leader!r}, follower={follower!r})",
        working_bytes(game, route),
        'shorten the horizon, or leave leader and follower on "auto"',
    )
    return route


def working_bytes(game: Game, route: Route) -> int:
    """A rough bound on the memory that solving one game takes."""
    size, n, m = game.n_regular, game.horizon, game.n_leaders
    numbers = 12 * n * size + 8 * game.network.weights.size
    if not route.matrix_free:
        numbers += 4 * n * (m + 1) * (size + n * (m + 1))
    squares = (
        12 * (route.leader == "riccati") + 4 * (route.follower != "exact") + (game.network.storage == "dense")
    )
    return (numbers + squares * size**2) * game.x0.dtype.itemsize


def choose_stopping(dtype: Any, method: str, tol: Any = None, max_iter: Any = None) -> Stopping:
    tol = _DEFAULT_TOL[np.dtype(dtype).name] if tol is None else as_real("tol", tol)
    if np.ndim(tol) or not (is_traced(tol) or 0 < tol < np.inf):
        raise ValueError(f"tol must be a positive number, got {tol}")
    if max_iter is None:
        max_iter = _DEFAULT_MAX_ITER[method]
    elif not is_traced(max_iter):
        max_iter = min(whole_number("max_iter", max_iter), np.iinfo(np.int32).max)
    return Stopping(on_device(tol, dtype), on_device(max_iter, jnp.int32))
