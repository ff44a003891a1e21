"""Whether opinions settle in one place, read off the ties and their signs with no arithmetic on weights."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from stackjax.model.network import Network

_ANCHORED = -1  # as a label, below every follower's number


def _until_still(
    change: Callable[[Int[Array, " followers"]], Int[Array, " followers"]], start: Int[Array, " followers"]
) -> Int[Array, " followers"]:
    def step(
        state: tuple[Int[Array, " followers"], Bool[Array, ""]],
    ) -> tuple[Int[Array, " followers"], Bool[Array, ""]]:
        new = change(state[0])
        return new, (new != state[0]).any()

    return lax.while_loop(lambda state: state[1], step, (start, jnp.array(True)))[0]


def _labels(network: Network, anchored: Bool[Array, " followers"]) -> Int[Array, " followers"]:
    """Label each follower as anchored if its ties lead to an anchor, or else by the least index reached."""
    size = network.n_regular

    def spread(labels: Int[Array, " followers"]) -> Int[Array, " followers"]:
        heard = jnp.pad(labels, (0, network.n_leaders), constant_values=_ANCHORED)[network.speakers]
        return labels.at[network.listeners].min(jnp.where(network.weights != 0, heard, size), mode="drop")

    return _until_still(spread, jnp.where(anchored, _ANCHORED, jnp.arange(size, dtype=jnp.int32)))


def settles(network: Network, anchored: Bool[Array, " followers"]) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether there is one steady state; and whether there would be if all foes were friends.

    An anchor is a leader, or a follower who is not fully open. A closed group with none keeps whatever
    opinion it has, unless its foes make that cancel.
    """

    def search() -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        labels = _labels(network, anchored)
        reached = (labels == _ANCHORED).all()
        return ~_some_group_persists(network, labels) if network.signed else reached, reached

    return lax.cond(anchored.all(), lambda: (jnp.array(True),) * 2, search)


def _some_group_persists(network: Network, labels: Int[Array, " followers"]) -> Bool[Array, ""]:
    """Whether a closed group's matrix has an eigenvalue exp(iθ).

    That needs θ · length ≡ π · foes round every cycle. Each tie closes one cycle with a tree of walks from
    the group's root. So either all those cycles are positive, or exactly those are negative whose length
    is an odd multiple of the period: the lengths with the fewest factors of 2.
    """
    size = network.n_regular
    foe = (network.weights < 0).astype(jnp.int32)
    listeners = jnp.minimum(network.listeners, size - 1)
    speakers = jnp.minimum(network.speakers, size - 1)
    group = labels[listeners]
    unseen = jnp.iinfo(jnp.int32).max
    tie = (network.weights != 0) & (network.listeners < size) & (group != _ANCHORED)
    within = labels[speakers] == group

    def onwards(walks: Int[Array, " followers"]) -> Int[Array, " slots"]:
        """A walk is twice its length, plus 1 if it is negative. These go on along each tie."""
        return jnp.where(tie & (walks[listeners] != unseen), (walks[listeners] + 2) ^ foe, unseen)

    def grow(walks: Int[Array, " followers"]) -> Int[Array, " followers"]:
        longer = walks.at[speakers].min(jnp.where(within, onwards(walks), unseen))
        return jnp.where(walks == unseen, longer, walks)

    roots = labels == jnp.arange(size, dtype=jnp.int32)
    walks = _until_still(grow, jnp.where(roots, 0, unseen).astype(jnp.int32))
    walked = onwards(walks) != unseen
    length = (onwards(walks) >> 1) - (walks[speakers] >> 1)
    negative = (onwards(walks) ^ walks[speakers]) & 1 == 1
    twos = jnp.where(walked & (length != 0), length & -length, unseen)

    def least(values: Int[Array, " slots"]) -> Int[Array, " followers"]:
        return jax.ops.segment_min(values, jnp.where(walked, group, size), size + 1)[:-1]

    def for_all(holds: Bool[Array, " slots"]) -> Bool[Array, " followers"]:
        return least(holds.astype(jnp.int32)) > 0

    alternates = for_all(negative == (twos == least(twos)[group]))
    return (roots & for_all(within) & (for_all(~negative) | alternates)).any()
