"""What the leaders have heard of the followers' opinions: a sample of them, with noise, and late."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax.model.world import World
from stackjax.numerics.arrays import row, with_row
from stackjax.runtime.exporting import exportable
from stackjax.simulation.random_keys import KeyUse, Seed, key_for, normal, uniform


@exportable
class Polls(NamedTuple):
    """Each follower's latest answer, as it stood at each of the last few steps.

    The rows are a ring, in which step k has row k modulo their number. So memory grows with the delay alone.
    """

    answers: Float[Array, "delays followers"]
    asked_at: Int[Array, "delays followers"]  # the step; or -1 for an initial opinion, which nobody was asked
    delay: Int[Array, ""]

    @classmethod
    def before_any(cls, believed_x0: Float[Array, " followers"], world: World) -> "Polls":
        shape = (world.most_delay + 1, len(believed_x0))
        return cls(
            answers=jnp.broadcast_to(believed_x0, shape),
            asked_at=jnp.full(shape, -1, np.int32),
            delay=jnp.asarray(world.delay, np.int32),
        )

    def after_asking(
        self, opinions: Float[Array, " followers"], step: Int[Array, ""], world: World, seed: Seed | None
    ) -> "Polls":
        """Who is asked, and how they err, depends on the run's key and the step alone."""
        answers = opinions
        if world.has_poll_noise and seed is not None:
            answers += world.poll_noise * normal(key_for(seed, KeyUse.ANSWERS, step), opinions)
        asked = _respondents(len(opinions), step, world, seed)
        before = (step - 1) % len(self.answers)
        now = step % len(self.answers)
        return self._replace(
            answers=with_row(self.answers, now, jnp.where(asked, answers, row(self.answers, before))),
            asked_at=with_row(self.asked_at, now, jnp.where(asked, step, row(self.asked_at, before))),
        )

    def arrived_by(self, step: Int[Array, ""]) -> tuple[Float[Array, " followers"], Int[Array, " followers"]]:
        """The latest answers, and their ages. Before the first arrive, the row is still as it began."""
        sent = (step - self.delay) % len(self.answers)
        return row(self.answers, sent), step - row(self.asked_at, sent)


def _respondents(
    size: int, step: Int[Array, ""], world: World, seed: Seed | None
) -> Bool[Array, " followers"]:
    """Who is polled. A larger poll includes a smaller one, so all sizes have common random numbers."""
    if world.polled is None:
        return jnp.ones(size, bool)
    _, first = lax.top_k(uniform(key_for(seed, KeyUse.RESPONDENTS, step), size), world.most_polled)
    counts = np.arange(world.most_polled, dtype=np.int32) < jnp.asarray(world.polled, np.int32)
    return jnp.zeros(size, bool).at[first].set(counts, unique_indices=True)
