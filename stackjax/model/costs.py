"""What leaders paid in a run, on the user's scale."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import Game, aims_of, require_leaders, require_single
from stackjax.model.results import Path, require_run_of
from stackjax.numerics.arrays import is_traced, matmul


def _halves(weight: Any, rows: Any) -> Any:
    """½ rowᵀ weight row, by entry of the rows, which are along the last axis."""
    if weight.ndim == 2:
        return rows * (matmul if is_traced((weight, rows)) else np.matmul)(rows, weight) / 2
    return rows * rows * weight.reshape((1,) * (rows.ndim - weight.ndim) + weight.shape) / 2


def paid(game: Game, run: Path) -> tuple[Any, Any, Any]:
    """By leader: the distance term and the effort at each step, (n, m), and the terminal term, (m,)."""
    xp: Any = jnp if is_traced((game, run)) else np
    opinions, aims = xp.asarray(run.opinions), xp.atleast_1d(xp.asarray(aims_of(game)))
    gaps, terminal = opinions[:, None] - aims[None, :, None], game.terminal
    distance = _halves(xp.asarray(game.Q), gaps[:-1]).sum(-1)
    final = _halves(xp.asarray(terminal[0] if isinstance(terminal, tuple) else terminal), gaps[-1]).sum(-1)
    effort = _halves(xp.asarray(game.R), xp.asarray(run.controls))
    return xp.broadcast_to(distance, effort.shape), effort, xp.broadcast_to(final, game.v0.shape)


def leader_costs(game: Game, run: Path) -> Array:
    """What each leader paid: for the followers' distance from its own aim, and for its own moves.

    `leader_cost` is their mean distance term plus all their effort. A full R's cross terms are split evenly.

    Args:
        game: one game, whose terminal cost has no S12 or S22.
        run: a run of it.

    Returns:
        (m,).

    Example:
        >>> rivals = game.replace(objective="individual", aims=[-0.8, 0.8])
        >>> print(sj.leader_costs(rivals, sj.solve(rivals)).round(3))
        [5.838 3.415]
    """
    require_single(game, "leader_costs")
    require_leaders(game)
    require_run_of(game, run)
    if isinstance(game.terminal, tuple):
        raise ValueError("leader_costs has no share for the terminal blocks S12 and S22; use run.leader_cost")
    distance, effort, final = paid(game, run)
    return jnp.asarray((distance + effort).sum(0) + final)


def cost_still_to_pay(game: Game, run: Path) -> np.ndarray:
    """The part of a run's leader cost that falls from each step on, on the host."""
    distance, effort, _ = paid(game, run)
    return float(run.leader_cost) - np.r_[0, np.cumsum(distance.mean(1) + effort.sum(1))[:-1]]


def nearest_aims(game: Game, opinions: Any) -> dict[float, np.ndarray]:
    """For each distinct aim, who is nearer to it than to any other. Whoever is midway is nobody's."""
    aims = list(dict.fromkeys(np.atleast_1d(aims_of(game)).tolist()))
    distances = np.abs(np.subtract.outer(aims, opinions))
    nearest = distances <= distances.min(0) + 1e-6 * np.ptp(aims)
    return dict(zip(aims, nearest & (nearest.sum(0) == 1), strict=True))
