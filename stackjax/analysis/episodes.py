"""One run of a policy in training: who plays it, and its loss."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.analysis.outcomes import camps_in, scalar_outcome
from stackjax.analysis.training_set import Picks
from stackjax.model.batching import join, split
from stackjax.model.costs import camp_cost
from stackjax.model.game import Game
from stackjax.model.random_games import random_stream, traced_draw
from stackjax.model.world import World
from stackjax.simulation.policies import as_policy, equilibrium, per_leader
from stackjax.simulation.simulate import run_policy

if TYPE_CHECKING:
    pass


@dataclasses.dataclass(frozen=True, eq=False)
class Sides:
    leaders: tuple[int, ...]  # who play the policy that is trained
    against: Any  # the policy of the others

    @classmethod
    def of(cls, leaders: Sequence[int] | None, against: Any, examples: list[Game]) -> "Sides | None":
        if leaders is None:
            if against is not None:
                raise ValueError("against needs leaders=, the indices of those who play the trained policy")
            return None
        indices = np.unique(leaders)
        fewest = min(game.n_leaders for game in examples)
        if not indices.size or indices.dtype.kind not in "iu" or indices[0] < 0 or indices[-1] >= fewest:
            raise ValueError(f"leaders must be indices of leaders, from 0 to {fewest - 1}; got {leaders!r}")
        return cls(tuple(indices.tolist()), equilibrium() if against is None else as_policy(against))


def require_one_camp(games: list[Game], leaders: tuple[int, ...]) -> None:
    for game in games:
        if camps_in(game) and np.ptp(np.atleast_2d(np.asarray(game.aims))[:, leaders], axis=1).any():
            raise ValueError(
                f"leaders {list(leaders)} have different aims, and so no cost in common; "
                "train one camp at a time, or give a loss"
            )


@dataclasses.dataclass(frozen=True)
class Episode:
    family: Callable[[Array], Game] | None
    loss: str | Callable[..., Array] | None  # None for the cost of the trained camp
    world: World | None
    sides: Sides | None

    def everyone(self, policy: Any, game: Game) -> Any:
        """The policy of all the leaders, when those on our side play this one."""
        if (sides := self.sides) is None:
            return policy
        return per_leader([policy if j in sides.leaders else sides.against for j in range(game.n_leaders)])

    @random_stream()
    def loss_of(self, policy: Any, games: Any, pick: Picks) -> Array:
        """One run's loss, which is NaN if it failed."""
        game_key, run_key = jax.random.split(jax.random.wrap_key_data(pick.seeds, impl="threefry2x32"))
        if self.family is not None:
            game = traced_draw(self.family, game_key)
        else:
            own, common = split(games)
            game = join(jax.tree.map(lambda leaf: leaf[pick.places], own), common)
        run, _ = run_policy(game, self.everyone(policy, game), None, self.world, run_key)
        if self.loss is None:
            assert self.sides is not None
            value = camp_cost(game, run, self.sides.leaders)
        else:
            value = scalar_outcome("loss", self.loss)(game, run)
        return jnp.where(run.converged, value, jnp.nan)
