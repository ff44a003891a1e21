"""What is odd about a game that is valid all the same, in words."""

import numpy as np
from jaxtyping import Float

from stackjax.model.game import Game, aims_of
from stackjax.model.results import Path
from stackjax.numerics.inputs import Numbers, is_traced

SHARED_COST = "the rivals' mean distance term plus all their effort, which none of them minimises"
FIXED_SIDES = (
    "nobody can change sides: under the individual objective, a follower who chooses its openness never "
    "crosses the target. Fix the openness to let the camps win followers"
)
IDLE_EPSILON = "the openness is fixed, so epsilon changes no opinion and no move, but only follower_cost"


def midpoints(aims: Numbers) -> Float[np.ndarray, " _"]:
    """The opinions at which another aim becomes the nearest."""
    distinct = np.unique(np.asarray(aims))
    return (distinct[:-1] + distinct[1:]) / 2


def fixed_sides(game: Game, run: Path) -> str | None:
    """Why nobody in this run could come nearer to another camp's aim, if that is so."""
    boundaries = midpoints(aims_of(game))[:, None]
    first, last = np.asarray(run.opinions)[[0, -1]]
    if not len(boundaries) or (np.sign(first - boundaries) != np.sign(last - boundaries)).any():
        return None  # as noise can bring about
    if game.openness is not None:
        return None if np.any(game.openness) else "nobody can change sides, since every openness is 0"
    minds_itself = (
        game.objective == "individual" if isinstance(game.objective, str) else game.objective.ndim < 2
    )
    # Such a follower stays between its initial opinion and the target, and never reaches the latter.
    target = float(game.target)
    off_target = np.abs(boundaries - target) > 1e-6 * np.ptp(np.asarray(aims_of(game)))
    in_reach = off_target & ((first - boundaries) * (boundaries - target) >= 0)
    return FIXED_SIDES if minds_itself and not in_reach.any() else None


def excluding_bounds(game: Game, leader_ids: list[str]) -> str | None:
    if game.leader_bounds is None or is_traced(game):
        return None
    v0 = np.asarray(game.v0)
    target = float(game.target)
    low, high = (np.broadcast_to(np.asarray(bound), v0.shape) for bound in game.leader_bounds)
    outside = np.flatnonzero((v0 < low) | (v0 > high))
    excluded = [f"the target {target:g}"] if len(v0) and not low.min() <= target <= high.max() else []
    excluded += [f"leader {leader_ids[j]} at {v0[j]:g}" for j in outside[:3]]
    excluded += [f"{len(outside) - 3:,} more leaders"] if len(outside) > 3 else []
    if not excluded:
        return None
    forced = ". A leader pays for moving into them, even when doing nothing" if len(outside) else ""
    return f"the bounds, which limit opinions and not moves, exclude {' and '.join(excluded)}{forced}"
