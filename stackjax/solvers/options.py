"""From the options of `solve` to a configuration and a stopping rule."""

import difflib
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Int

from stackjax.model.game import Game, plan_length, require_leaders
from stackjax.numerics.inputs import Numbers, as_real, is_traced, on_device, one_of, whole_number
from stackjax.runtime.memory import GIB, check_memory
from stackjax.runtime.strategy import STRATEGIES, Strategy
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.footprint import working_bytes
from stackjax.solvers.fused.support import resolve_strategy
from stackjax.solvers.search.stopping import Stopping

METHODS = ("auto", "alternating")
LEADERS = ("auto", "condensed", "matrix_free", "riccati")
FOLLOWERS = ("auto", "exact", "projected_gradient")

SOLVE_OPTIONS = ("method", "leader", "follower", "tol", "max_iter", "strategy")

_DEFAULT_TOL = {"float32": 1e-5, "float64": 1e-10}
_DEFAULT_MAX_ITER = {"auto": 2000, "alternating": 500}
_MOST_CONDENSED_MOVES = 100  # about where a factorisation comes to cost more than conjugate gradients


def refuse_unknown_options(
    function: Callable[..., Any], options: Collection[str], allowed: Sequence[str] = SOLVE_OPTIONS
) -> None:
    """Refuse a misspelt argument of a public function that passes its `**options` on."""
    for name in sorted(set(options) - set(allowed)):
        own = [each for each in inspect.signature(function).parameters if each != "options"]
        near = difflib.get_close_matches(name, [*own, *allowed], 1)
        hint = f"did you mean {near[0]}?" if near else f"it takes {', '.join([*own, *allowed])}"
        raise ValueError(f"{function.__name__} has no option {name}; {hint}")


def choose_config(
    game: Game,
    method: str = "auto",
    leader: str = "auto",
    follower: str = "auto",
    strategy: str | Strategy = "auto",
) -> SolverConfig:
    """Resolve the options for one game, and refuse a route that cannot serve it."""
    require_leaders(game)
    one_of("method", method, METHODS)
    one_of("leader", leader, LEADERS)
    one_of("follower", follower, FOLLOWERS)
    if not isinstance(strategy, Strategy):
        one_of("strategy", strategy, STRATEGIES)
    if leader == "riccati" and (game.leader_bounds is not None or game.bracket):
        raise ValueError('leader="riccati" cannot honour leader_bounds or bracket; use leader="auto"')
    general = not isinstance(game.objective, str) and game.objective.ndim == 2
    if follower == "exact" and general:
        raise ValueError('follower="exact" has no formula for a full matrix M; use follower="auto"')
    joint = method == leader == "auto" and follower != "projected_gradient"
    if follower == "auto":
        follower = "projected_gradient" if general else "exact"

    moves = plan_length(game) * game.n_leaders
    large = moves > _MOST_CONDENSED_MOVES or moves * game.n_regular * game.x0.dtype.itemsize > GIB
    if leader == "auto":
        leader = "matrix_free" if large else "condensed"
    config = SolverConfig(
        method=method,
        leader=leader,
        follower=follower,
        matrix_free=large if leader == "riccati" else leader == "matrix_free",
        joint=joint,
        strategy=resolve_strategy(strategy, game, has_default_methods=joint),
    )
    check_memory(
        f"a game with {game.n_regular:,} followers, {game.n_leaders:,} leaders and horizon {game.horizon:,} "
        f"(leader={leader!r}, follower={follower!r})",
        working_bytes(game, config),
        'shorten the horizon, set a lookahead, or leave leader and follower on "auto"',
    )
    return config


def choose_solver(
    game: Game,
    method: str = "auto",
    leader: str = "auto",
    follower: str = "auto",
    tol: Numbers | None = None,
    max_iter: Int[ArrayLike, ""] | int | None = None,
    strategy: str = "auto",
) -> tuple[SolverConfig, Stopping]:
    """The solver's configuration and its stopping rule, from the options of `solve`."""
    return choose_config(game, method, leader, follower, strategy), choose_stopping(
        game.x0.dtype, method, tol, max_iter
    )


def choose_stopping(
    dtype: DTypeLike,
    method: str,
    tol: Numbers | None = None,
    max_iter: Int[ArrayLike, ""] | int | None = None,
) -> Stopping:
    tol = _DEFAULT_TOL[np.dtype(dtype).name] if tol is None else as_real("tol", tol)
    if np.ndim(tol) or not (is_traced(tol) or 0 < tol < np.inf):
        raise ValueError(f"tol must be a positive number, got {tol}")
    if max_iter is None:
        max_iter = _DEFAULT_MAX_ITER[method]
    elif not is_traced(max_iter):
        max_iter = min(whole_number("max_iter", max_iter), np.iinfo(np.int32).max)

    def typed(value: Any, kind: DTypeLike) -> Any:
        return on_device(value, kind) if is_traced(value) else np.asarray(value, kind)

    return Stopping(typed(tol, dtype), typed(max_iter, np.int32))
