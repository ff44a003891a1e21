"""The field's measures of a set of opinions. The agents are along the last axis."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stackjax.model.batching import join, split
from stackjax.model.costs import nearest_to
from stackjax.model.game import Game
from stackjax.model.network import Network
from stackjax.numerics.inputs import as_real

__all__ = ["camp_shares", "controversy", "edge_disagreement", "polarization"]


def polarization(opinions: Any) -> Array:
    """Σ (x - mean)². `losses.variance` is this divided by the number of followers.

    Args:
        opinions: (..., N).

    Returns:
        One value for each set of opinions.

    Examples:
        >>> print(sj.measures.polarization([0.0, 2.0]))
        2.0
    """
    opinions = jnp.asarray(opinions)
    return jnp.sum((opinions - opinions.mean(-1, keepdims=True)) ** 2, -1)


def controversy(opinions: Any) -> Array:
    """Σ x², for a scale on which 0 is neutral.

    Args:
        opinions: (..., N).

    Returns:
        One value for each set of opinions.

    Examples:
        >>> print(sj.measures.controversy([0.0, 2.0]))
        4.0
    """
    return jnp.sum(jnp.asarray(opinions) ** 2, -1)


def edge_disagreement(network: Network, opinions: Any) -> Array:
    """½ Σ weight · (xᵢ - xⱼ)², over the network's arcs.

    The weights count as you gave them, so an undirected edge counts once. For a time-varying network, the
    last step's weights are used.

    Args:
        network: a `Network`, such as `game.network`.
        opinions: (..., N), for the arcs among the followers. With (..., N + m), arcs to the leaders count
            too.

    Returns:
        One value for each set of opinions.

    Examples:
        >>> print(sj.measures.edge_disagreement(game.network, [1.0, 0.0, 0.0]))
        1.0
    """
    if not isinstance(network, Network):
        raise ValueError(
            f"edge_disagreement takes a Network, such as game.network; got {type(network).__name__}"
        )
    size = network.n_regular
    network = network.at(-1)
    opinions = jnp.asarray(as_real("opinions", opinions))
    if opinions.shape[-1:] not in ((size,), (size + network.n_leaders,)):
        raise ValueError(
            f"opinions has shape {opinions.shape}; give one for each of the {size} followers, "
            f"or for all {size + network.n_leaders} agents"
        )
    counted = (network.listeners < size) & (network.speakers < opinions.shape[-1])
    own, other = (
        opinions[..., jnp.where(counted, ends, 0)] for ends in (network.listeners, network.speakers)
    )
    return jnp.sum(jnp.broadcast_to(network.weights, own.shape) * (own - other) ** 2, -1) / 2


def camp_shares(game: Game, opinions: Any) -> Array:
    """The share of the followers who are nearest to each camp's aim. Whoever is midway counts for neither.

    Args:
        game: one game or a batch, with `aims`.
        opinions: (..., N), such as `run.opinions[-1]`. For a batch, its axis comes first.

    Returns:
        (..., m): for each leader, the share of its camp, which is all the leaders who have its aim.

    Examples:
        >>> print(sj.measures.camp_shares(game.replace(aims=[-0.8, 0.8]), game.x0).round(2))
        [0.33 0.67]
    """
    if not isinstance(game, Game) or game.aims is None:
        raise ValueError("camp_shares takes a Game with camps; give it aims, one for each leader")
    opinions = jnp.asarray(as_real("opinions", opinions), game.x0.dtype)
    batch = (len(game),) if game.is_batch else ()
    if opinions.shape[: len(batch)] + opinions.shape[len(batch) :][-1:] != (*batch, game.n_regular):
        raise ValueError(
            f"opinions has shape {opinions.shape}; it must be "
            f"({'' if not batch else f'{batch[0]}, '}..., {game.n_regular}), with the followers last"
        )
    if batch:
        own, common = split(game)
        return jax.vmap(lambda own, opinions: camp_shares(join(own, common), opinions))(own, opinions)
    aims = jnp.broadcast_to(game.aims, game.v0.shape)
    nearest = jnp.vectorize(lambda each: nearest_to(aims, each), signature="(n)->(m,n)")(opinions)
    return jnp.mean(nearest, -1, dtype=opinions.dtype)
