"""The state of a run between two steps, and what a policy is shown of it."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from stackjax.model.game import Game
from stackjax.model.printing import fields_printout
from stackjax.runtime.exporting import exportable
from stackjax.simulation.polls import Polls
from stackjax.simulation.random_keys import KeyUse, key_for, seed_of


class Seen(NamedTuple):
    """What the leaders observe at one step, which is a policy's argument.

    Attributes:
        step: the number of steps played.
        opinions: the followers' opinions. Under polls, their latest answers that have arrived.
        leader_opinions: what the leaders last voiced.
        game: the game, or the world's model of it.
        key: a random key for the policy's own use at this step, if the run has a key.
    """

    step: Int[Array, ""]
    opinions: Float[Array, " followers"]
    leader_opinions: Float[Array, " leaders"]
    game: Game
    key: PRNGKeyArray | None

    @property
    def age(self) -> Int[Array, " followers"]:
        """Each opinion's age in steps. For a follower from whom no answer has come, it is `step + 1`."""
        return jnp.zeros(np.shape(self.opinions), np.int32)


@exportable
class State(NamedTuple):
    """The state of a run between two steps.

    Attributes:
        step: the number of steps played.
        opinions: the followers' true opinions.
        leader_opinions: what the leaders last voiced.
        openness: the followers' openness at the last step.
    """

    step: Int[Array, ""]
    opinions: Float[Array, " followers"]
    leader_opinions: Float[Array, " leaders"]
    openness: Float[Array, " followers"]

    def seen(self, game: Game, key: PRNGKeyArray | None = None) -> Seen:
        """What `simulate` would show a policy here, in a run with this key."""
        own_key = key_for(seed_of(key), KeyUse.POLICY, self.step)
        return Seen(
            step=self.step,
            opinions=self.opinions,
            leader_opinions=self.leader_opinions,
            game=game,
            key=own_key,
        )

    def __repr__(self) -> str:
        return fields_printout(self)


class _WithMore:
    """Adds attributes to a named tuple that must keep its length. They are pytree leaves too."""

    _fields: tuple[str, ...]
    _more: tuple[str, ...]

    @classmethod
    def of(cls, fields: Iterable[Any], **more: Any) -> Self:
        whole = cls(*fields)
        for name in cls._more:
            setattr(whole, name, more[name])
        return whole

    def _replace(self, **changes: Any) -> Self:
        values = {name: changes.pop(name, getattr(self, name)) for name in (*self._fields, *self._more)}
        if changes:
            raise ValueError(f"there is no field {min(changes)}")
        return self.tree_unflatten(None, values.values())

    __replace__ = _replace

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [getattr(self, name) for name in (*self._fields, *self._more)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[Any]) -> Self:
        values = list(children)
        count = len(cls._fields)
        return cls.of(values[:count], **dict(zip(cls._more, values[count:], strict=True)))


@jax.tree_util.register_pytree_node_class
class PolledSeen(_WithMore, Seen):  # type: ignore[misc]
    _more = ("age",)
    age: Any = None  # in place of the property


@jax.tree_util.register_pytree_node_class
class StateWithKnowledge(_WithMore, State):  # type: ignore[misc]
    """The state in a world that limits what the leaders know."""

    _more = ("polls", "model")
    polls: Polls | None
    model: Game | None

    def seen(self, game: Game, key: PRNGKeyArray | None = None) -> Seen:
        seen = super().seen(game if self.model is None else self.model, key)
        if self.polls is None:
            return seen
        opinions, age = self.polls.arrived_by(self.step)
        return PolledSeen.of(seen._replace(opinions=opinions), age=age)


exportable(StateWithKnowledge, static_from=lambda _: None)
