"""Refusing to steer towards a target of 0 that nobody gave, as on a scale of 1 to 7."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from stackjax._caller import option
from stackjax.model.game import Game
from stackjax.model.printing import is_known


def range_without_target(game: Game) -> Float[np.ndarray, " 2"] | None:
    """The range of opinion in the first game whose default target lies outside it. `game` may be a batch."""
    values = (game.x0, game.v0, game.target, game._target_given)
    if game.network.signed or not all(map(is_known, values)):  # foes reverse opinions about 0
        return None
    v0, target, is_given = jax.device_get(values[1:])
    low, high = v0.min(-1, initial=np.inf), v0.max(-1, initial=-np.inf)
    is_default = (is_given == 0) & (target == 0)
    if not (is_default & ((low > 0) | (high < 0))).any():  # which spares a large batch's x0 the copy
        return None
    x0 = jax.device_get(game.x0)
    low, high, is_default = np.broadcast_arrays(
        np.minimum(low, x0.min(-1)), np.maximum(high, x0.max(-1)), is_default
    )
    outside = is_default & ((low > 0) | (high < 0))
    return np.array([low[outside][0], high[outside][0]]) if outside.any() else None


def refuse_default_target(game: Game) -> None:
    """For a caller that is known to steer towards the target."""
    if (ends := range_without_target(game)) is not None:
        raise ValueError(
            f"no target was given, and the default of 0 lies outside the opinions, which run from "
            f"{ends[0]:g} to {ends[1]:g}; give the game a target on their scale with {option('target')}, "
            "even if that is 0"
        )


def followers_seek_target(game: Game) -> bool:
    return game.openness is None and (isinstance(game.objective, str) or _may_be_nonzero(game.objective))


def require_target(game: Game) -> None:
    """For a caller that plays the equilibrium, unless no move or opinion depends on the target."""
    leaders_seek_it = game.aims is None and _may_be_nonzero((game.Q, game.terminal))
    if range_without_target(game) is not None and (
        followers_seek_target(game) or (leaders_seek_it and _may_be_nonzero(game.openness))
    ):
        refuse_default_target(game)


def _may_be_nonzero(tree: Any) -> bool:
    return any(not is_known(leaf) or jax.device_get(leaf).any() for leaf in jax.tree.leaves(tree))
