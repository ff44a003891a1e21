"""What leaders paid in a run, on the user's scale."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from stackjax.model.batching import count_games, join, split
from stackjax.model.game import Game, aims_of, has_rivals, require_leaders, require_single, spread_weights
from stackjax.model.problem import prepare
from stackjax.model.results import Path, require_run_of
from stackjax.numerics.arrays import matmul
from stackjax.numerics.inputs import is_traced


def _halves(weight: Any, rows: Any) -> Any:
    """½ rowᵀ weight row, by entry of the rows, which are along the last axis."""
    if weight.ndim == 2:
        return rows * (matmul if is_traced((weight, rows)) else np.matmul)(rows, weight) / 2
    return rows * rows * weight.reshape((1,) * (rows.ndim - weight.ndim) + weight.shape) / 2


@jax.jit
def _spread_costs(game: Game, opinions: Float[Array, "horizon followers"]) -> Float[Array, " horizon"]:
    problem = prepare(game)
    spread = problem.spread
    assert spread is not None
    return jax.vmap(lambda x, ties: spread.cost(problem.during(ties).laplacian, x))(
        opinions, problem.ties_by_step
    )


def cost_terms(game: Game, run: Path) -> tuple[Any, Any, Any]:
    """Each leader's distance term and effort at each step, (n, m), and its terminal term, (m,)."""
    return _terms(game, run.opinions, run.controls)


def _terms(game: Game, opinions: Any, controls: Any) -> tuple[Any, Any, Any]:
    xp: Any = jnp if is_traced((game, opinions, controls)) else np
    opinions = xp.asarray(opinions)
    aims = xp.atleast_1d(xp.asarray(aims_of(game)))
    gaps = opinions[:, None] - aims[None, :, None]
    terminal = game.terminal
    distance = _halves(xp.asarray(game.Q), gaps[:-1]).sum(-1)
    if any(weight is not None for weight in spread_weights(game)):
        distance = distance + xp.asarray(_spread_costs(game, opinions[:-1]))[:, None]
    final = _halves(xp.asarray(terminal[0] if isinstance(terminal, tuple) else terminal), gaps[-1]).sum(-1)
    effort = _halves(xp.asarray(game.R), xp.asarray(controls))
    return xp.broadcast_to(distance, effort.shape), effort, xp.broadcast_to(final, game.v0.shape)


def leader_costs(game: Any, run: Any) -> Any:
    """Each leader's own cost: the followers' distance from its aim, plus the effort of its own moves.

    Every leader also pays for any polarization and disagreement.

    A run's `leader_cost` is the mean of these distance terms, plus all the effort. If R is a full matrix,
    each cross term is split evenly between its two leaders.

    Args:
        game: one game, a batch or a list. Its terminal cost must not have the blocks S12 and S22.
        run: the result of solving or simulating it. For one game, it may hold many runs on leading axes.

    Returns:
        A cost for each leader, (m,), after any axes of the batch. For a list of games, a list of those.

    Examples:
        >>> rivals = game.replace(objective="individual", aims=[-0.8, 0.8])
        >>> print(sj.leader_costs(rivals, sj.solve(rivals)).round(3))
        [5.838 3.415]
    """
    if isinstance(game, list | tuple):
        if not isinstance(run, list | tuple) or len(run) != len(game):
            raise ValueError(f"a list of {len(game)} games needs a list with a run of each")
        return list(map(leader_costs, game, run))
    if isinstance(game, Game) and isinstance(run, Path) and (game.is_batch or np.ndim(run.converged)):
        return _leader_costs_of_batch(game, run)
    require_single(game, "leader_costs")
    require_leaders(game)
    require_run_of(game, run)
    if isinstance(game.terminal, tuple):
        raise ValueError(
            "leader_costs cannot split the terminal blocks S12 and S22 between leaders; use run.leader_cost"
        )
    distance, effort, final = cost_terms(game, run)
    return jnp.asarray((distance + effort).sum(0) + final)


def _leader_costs_of_batch(games: Game, runs: Path) -> Float[Array, "*batch leaders"]:
    shape = np.shape(runs.converged)
    if games.is_batch and shape[:1] != (count_games(games),):
        raise ValueError(f"there are {count_games(games)} games, and the runs have a batch shape of {shape}")
    own, common = split(games)
    return jax.vmap(lambda own, run: leader_costs(join(own, common), run))(own, runs)


def camp_cost(game: Game, run: Path, leaders: Sequence[int]) -> Any:
    """What the camp of these leaders paid: its distance term once, and the effort of all its members.

    A camp is all the leaders who share an aim, so without rivals this is `leader_cost`.
    """
    if not has_rivals(game):
        return run.leader_cost
    xp: Any = jnp if is_traced((game, run)) else np
    aims = xp.asarray(game.aims)
    members = (aims[:, None] == aims[np.asarray(leaders)][None]).any(1)
    distance, effort, final = cost_terms(game, run)
    return xp.mean(distance.sum(0) + final, where=members) + xp.sum(effort.sum(0), where=members)


def camp_cost_of_step(
    game: Game, leader: int, opinions: Float[Array, "2 followers"], move: Float[Array, " leaders"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """What one step costs a leader's camp, from the opinions before and after it; and its terminal term."""
    distance, effort, final = _terms(game, opinions, move[None])
    aims = jnp.broadcast_to(aims_of(game), game.v0.shape)
    return distance[0, leader] + jnp.sum(effort[0], where=aims == aims[leader]), final[leader]


def camp_costs(game: Game, run: Path) -> Float[Array, " leaders"]:
    """`camp_cost` for each of the rivals."""
    distance, effort, final = map(jnp.asarray, cost_terms(game, run))
    aims = aims_of(game)
    return distance.sum(0) + final + jnp.where(aims[:, None] == aims[None], effort.sum(0)[None], 0).sum(1)


def cost_still_to_pay(game: Game, run: Path) -> Float[np.ndarray, " horizon"]:
    """The part of a run's leader cost that falls from each step on, on the host."""
    distance, effort, _ = cost_terms(game, run)
    return float(run.leader_cost) - np.r_[0, np.cumsum(distance.mean(1) + effort.sum(1))[:-1]]


def nearest_to(aims: Float[ArrayLike, " aims"], opinions: Float[ArrayLike, " followers"]) -> Any:
    """(aims, N): who is nearer to this aim than to any that differs. Whoever is midway is nobody's."""
    xp: Any = jnp if is_traced((aims, opinions)) else np
    aims = xp.asarray(aims)[:, None]
    distances = xp.abs(aims - xp.asarray(opinions)[None])
    nearest = distances <= distances.min(0, keepdims=True) + 1e-6 * xp.ptp(aims)
    lowest = xp.where(nearest, aims, np.inf).min(0, keepdims=True)
    highest = xp.where(nearest, aims, -np.inf).max(0, keepdims=True)
    return nearest & (lowest == highest)


def nearest_aims(
    game: Game, opinions: Float[ArrayLike, " followers"]
) -> dict[float, Bool[np.ndarray, " followers"]]:
    """`nearest_to`, by each distinct aim."""
    aims = list(dict.fromkeys(np.atleast_1d(aims_of(game)).tolist()))
    return dict(zip(aims, nearest_to(np.array(aims), opinions), strict=True))
