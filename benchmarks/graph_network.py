"""A small graph neural network as a policy, for any number of followers and leaders. Copy it freely.

Each leader runs the same network from its own point of view. Followers pass messages along their ties, the
leader takes the mean over its own audience and over everyone, and a last layer gives its move.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import stackjax as sj

WIDTH = 8
_HIDDEN = 16
_DIRECT = 9  # the features that pass by the graph's layers


def untrained(seed: int = 0) -> Any:
    """It begins as passive leaders, since its last layer is 0."""
    shapes = {"embed": (4, WIDTH), "mix": (2 * WIDTH, WIDTH), "hidden": (2 * WIDTH + _DIRECT, _HIDDEN)}
    keys = jax.random.split(jax.random.key(seed), len(shapes))
    weights = {
        name: jax.random.normal(key, shape) / shape[0] ** 0.5
        for key, (name, shape) in zip(keys, shapes.items(), strict=True)
    }
    return jax.tree_util.Partial(moves, weights | {"move": jnp.zeros(_HIDDEN + _DIRECT)})


def moves(weights: dict[str, jax.Array], seen: Any) -> jax.Array:
    game = seen.game
    size, leaders = game.n_regular, game.n_leaders
    aims = jnp.broadcast_to(game.target if game.aims is None else game.aims, leaders)
    audiences = game.network.average(jnp.eye(size + leaders, leaders, -size))  # each one's share of attention
    freshness = 1 / (1 + seen.age.astype(float))
    progress = seen.step.astype(float) / game.horizon
    spread = jnp.sqrt(seen.opinions.var() + 1e-9)
    said = audiences * seen.leader_opinions[None]
    others = (said.sum(1, keepdims=True) - said).T  # what each follower last heard from the other leaders

    def move(aim: jax.Array, start: jax.Array, last: jax.Array, audience: jax.Array, other: jax.Array) -> Any:
        gaps = aim - seen.opinions
        own = jnp.tanh(jnp.stack([gaps, aim - game.x0, audience, freshness], 1) @ weights["embed"])
        heard = game.network.average(jnp.concatenate([own, jnp.zeros((leaders, WIDTH))]))
        mixed = jnp.tanh(jnp.concatenate([own, heard], 1) @ weights["mix"])
        attention = audience / jnp.maximum(audience.sum(), 1e-9)
        of_the_leader = [aim - start, aim - last, attention @ gaps, attention @ other]
        direct = jnp.array([*of_the_leader, gaps.mean(), spread, progress, seen.step == 0, 1.0])
        hidden = jnp.tanh(jnp.concatenate([attention @ mixed, mixed.mean(0), direct]) @ weights["hidden"])
        return jnp.concatenate([hidden, direct]) @ weights["move"]

    return jax.vmap(move)(aims, game.v0, seen.leader_opinions, audiences.T, others)


def trained_on(task: Any, policy: Any, steps: int = 600, games: int = 16, rate: float = 0.03) -> Any:
    """On games that are other draws than those which `sj.score` plays.

    Under bounded confidence a few runs have huge gradients, which would stall Adam if they were not clipped.
    """
    adam = optax.adam(optax.cosine_decay_schedule(rate, steps, 0.01))
    options = {
        "leaders": task.leaders,
        "against": task.against,
        "optimizer": optax.chain(optax.clip_by_global_norm(0.3), adam),
    }
    return sj.train(
        policy, task.source, task.loss, steps, task.world, **options, games=games, test_games=2
    ).policy


if __name__ == "__main__":
    print(sj.score(trained_on(sj.tasks["confidence-v1"], untrained()), "confidence-v1"))
