"""The state of a run between two steps, and what a policy is shown of it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from stackjax.migrations.pickles import public
from stackjax.model.game import Game
from stackjax.model.printing import fields_printout
from stackjax.runtime.exporting import exportable
from stackjax.simulation.polls import Polls
from stackjax.simulation.random_keys import KeyUse, key_for, seed_of


@public
class Seen(NamedTuple):
    """What the leaders observe at one step, which is a policy's argument.

    Attributes:
        step: the number of steps played.
        opinions: the followers' opinions. Under polls, their latest answers that have arrived.
        leader_opinions: what the leaders last voiced.
        game: the game, or the world's model of it.
        key: a random key for the policy's own use at this step, if the run has a key.
        age: each opinion's age in steps. For a follower from whom no answer has come, it is `step + 1`.
    """

    step: Int[Array, ""]
    opinions: Float[Array, " followers"]
    leader_opinions: Float[Array, " leaders"]
    game: Game
    key: PRNGKeyArray | None
    age: Int[Array, " followers"]


@public
@exportable
class State(NamedTuple):
    """The state of a run between two steps.

    Attributes:
        step: the number of steps played.
        opinions: the followers' true opinions.
        leader_opinions: what the leaders last voiced.
        openness: the followers' openness at the last step.
        polls: the answers that the leaders have had, or will get, in a world with polls or a delay.
        model: the game that the leaders believe in, in a world with a model.
    """

    step: Int[Array, ""]
    opinions: Float[Array, " followers"]
    leader_opinions: Float[Array, " leaders"]
    openness: Float[Array, " followers"]
    polls: Polls | None = None
    model: Game | None = None

    def seen(self, game: Game, key: PRNGKeyArray | None = None) -> Seen:
        """What `simulate` would show a policy here, in a run with this key."""
        fresh = self.opinions, jnp.zeros(np.shape(self.opinions), np.int32)
        opinions, age = fresh if self.polls is None else self.polls.arrived_by(self.step)
        return Seen(
            step=self.step,
            opinions=opinions,
            leader_opinions=self.leader_opinions,
            game=game if self.model is None else self.model,
            key=key_for(seed_of(key), KeyUse.POLICY, self.step),
            age=age,
        )

    def __repr__(self) -> str:
        return fields_printout(self, "step", "opinions", "leader_opinions", "openness")
