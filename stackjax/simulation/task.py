"""A benchmark task, which can be scored as a whole or played a step at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray

from stackjax.migrations.pickles import public
from stackjax.model.game import Game
from stackjax.model.printing import printout
from stackjax.model.world import World


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Task:
    """One of the named `tasks`. All fields but `description` and `seed` are arguments of `train`.

    Attributes:
        description: what the task tests.
        source: a function from a JAX key to a game.
        seed: the seed of the games that `score` plays. `train` draws other games.
        world: the `World` that they are played in.
        loss: the name of the cost.
        leaders: the indices of the leaders who play your policy, or None for all.
        against: the policy of the other leaders.
    """

    description: str
    source: Callable[[PRNGKeyArray], Game]
    seed: int
    world: World | None = None
    loss: str = "leader_cost"
    leaders: tuple[int, ...] | None = None
    against: Any = None

    def __repr__(self) -> str:
        return printout(f"Task: {self.description}", loss=self.loss, leaders=self.leaders)
