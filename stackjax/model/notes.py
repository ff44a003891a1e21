"""What is odd about a game that is valid all the same, in words."""

import numpy as np

from stackjax.model.game import Game
from stackjax.numerics.arrays import is_traced

FAR_TARGET = "the target .* lies outside"  # how that note begins


def far_target(game: Game) -> str | None:
    """As when the default of 0 meets a scale from 1 to 7."""
    if is_traced(game):
        return None
    opinions, target = np.r_[np.asarray(game.x0), np.asarray(game.v0)], float(game.target)
    reached = np.r_[opinions, -opinions] if game.network.signed else opinions
    if not game.n_leaders or reached.min() <= target <= reached.max():
        return None
    return (
        f"the target {target:g} lies outside every opinion: they run from {opinions.min():g} to "
        f"{opinions.max():g}. If that is not meant, set target= (--target) on their scale"
    )


def excluding_bounds(game: Game, leader_ids: list[str]) -> str | None:
    if game.leader_bounds is None or is_traced(game):
        return None
    v0, target = np.asarray(game.v0), float(game.target)
    low, high = (np.broadcast_to(np.asarray(bound), v0.shape) for bound in game.leader_bounds)
    outside = np.flatnonzero((v0 < low) | (v0 > high))
    excluded = [f"the target {target:g}"] * bool(len(v0) and not low.min() <= target <= high.max())
    excluded += [f"leader {leader_ids[j]} at {v0[j]:g}" for j in outside[:3]]
    excluded += [f"{len(outside) - 3:,} more leaders"] * (len(outside) > 3)
    if not excluded:
        return None
    forced = ". A leader pays for moving into them, even when doing nothing" * bool(len(outside))
    return f"the bounds, which limit opinions and not moves, exclude {' and '.join(excluded)}{forced}"
