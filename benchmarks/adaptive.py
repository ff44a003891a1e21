"""Adaptive control: the paper's leaders, who learn the weights as they play. Copy it freely.

    stackjax score benchmarks/adaptive.py:policy --tasks wrong-model-v2

An extended Kalman filter estimates the logarithm of each weight's error, from how the opinions of the plain
model differ from their prediction. The leaders then plan as if the estimate were the truth.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import stackjax as sj


class Estimate(NamedTuple):
    mean: jax.Array  # of the errors, (slots,)
    covariance: jax.Array  # (slots, slots)
    last_opinions: jax.Array  # (N,)


@dataclasses.dataclass(frozen=True)
class AdaptiveLeaders:
    spread: float = 1.5  # the prior's standard deviation of each error
    slack: float = 0.05  # that of a prediction, which allows for the linearisation

    def initial_memory(self, game: sj.Game, key: Any) -> Estimate:
        weights = game.network.weights
        return Estimate(jnp.zeros_like(weights), self.spread**2 * jnp.eye(len(weights)), game.x0)

    def __call__(self, seen: Any, estimate: Estimate) -> tuple[jax.Array, Estimate]:
        game = seen.game

        def corrected(errors: jax.Array) -> sj.Network:
            return game.network.with_weights(game.network.weights * jnp.exp(errors))

        def predicted(errors: jax.Array) -> jax.Array:
            heard = corrected(errors).average(jnp.concatenate([estimate.last_opinions, seen.leader_opinions]))
            return (1 - game.openness) * game.x0 + game.openness * heard

        reading = jax.jacrev(predicted)(estimate.mean) * (seen.step > 0).astype(game.x0.dtype)
        shared = reading @ estimate.covariance
        gain = jnp.linalg.solve(shared @ reading.T + self.slack**2 * jnp.eye(game.n_regular), shared).T
        mean = estimate.mean + gain @ (seen.opinions - predicted(estimate.mean))
        move = sj.policies.equilibrium()(seen._replace(game=game.replace(network=corrected(mean))))
        return move, Estimate(mean, estimate.covariance - gain @ shared, seen.opinions)


policy = AdaptiveLeaders()
