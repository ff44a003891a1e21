"""A small graph neural network as a policy, for any number of followers and leaders. Copy it freely.

Each leader runs the same network from its own point of view. Followers pass messages along their ties, the
leader takes the mean over its own audience and over everyone, and a last layer gives its move.
"""

from typing import Any

import jax
import jax.numpy as jnp

import stackjax as sj

WIDTH = 8


def untrained(seed: int = 0) -> Any:
    """It begins as passive leaders, since its last layer is 0."""
    shapes = {"embed": (4, WIDTH), "mix": (2 * WIDTH, WIDTH), "hidden": (2 * WIDTH + 4, WIDTH)}
    keys = jax.random.split(jax.random.key(seed), len(shapes))
    weights = {
        name: jax.random.normal(key, shape) / shape[0] ** 0.5
        for key, (name, shape) in zip(keys, shapes.items(), strict=True)
    }
    return jax.tree_util.Partial(moves, weights | {"move": jnp.zeros(WIDTH + 4)})


def moves(weights: dict[str, jax.Array], seen: Any) -> jax.Array:
    game = seen.game
    size, leaders = game.n_regular, game.n_leaders
    aims = jnp.broadcast_to(game.target if game.aims is None else game.aims, leaders)
    audiences = game.network.average(jnp.eye(size + leaders, leaders, -size))  # each one's share of attention
    freshness = 1 / (1 + seen.age.astype(float))
    progress = seen.step.astype(float) / game.horizon

    def move(aim: jax.Array, start: jax.Array, audience: jax.Array) -> jax.Array:
        features = jnp.stack([aim - seen.opinions, aim - game.x0, audience, freshness], 1)
        own = jnp.tanh(features @ weights["embed"])
        heard = game.network.average(jnp.concatenate([own, jnp.zeros((leaders, WIDTH))]))
        mixed = jnp.tanh(jnp.concatenate([own, heard], 1) @ weights["mix"])
        attention = audience / jnp.maximum(audience.sum(), 1e-9)
        direct = jnp.array([aim - start, attention @ (aim - seen.opinions), progress, 1.0])
        hidden = jnp.tanh(jnp.concatenate([attention @ mixed, mixed.mean(0), direct]) @ weights["hidden"])
        return jnp.concatenate([hidden, direct]) @ weights["move"]

    return jax.vmap(move)(aims, game.v0, audiences.T)


def trained_on(task: Any, policy: Any, steps: int = 400, games: int = 16) -> Any:
    """On games that are other draws than those which `sj.score` plays."""
    sides = {"leaders": task.leaders, "against": task.against}
    return sj.train(
        policy, task.source, task.loss, steps, task.world, **sides, games=games, test_games=2
    ).policy


if __name__ == "__main__":
    print(sj.score(trained_on(sj.tasks["confidence-v1"], untrained()), "confidence-v1"))
