"""The paper's leaders behind a Kalman filter, for the plain model under polls. Copy it freely.

    stackjax score benchmarks/kalman.py:policy --tasks polls-v1

What the leaders lack is the initial opinions x0. With the openness fixed and the moves known, the opinions
are affine in those: x(k) = Φ(k) x0 + c(k). So the filter's state is x0, and each answer is a noisy reading of
one row of Φ. The leaders then plan as if the estimate were the truth, which is certainty equivalence.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import stackjax as sj


class Estimate(NamedTuple):
    mean: jax.Array  # of x0, (N,)
    covariance: jax.Array  # (N, N)
    maps: jax.Array  # [Φ c] at this step and the `delay` before it, latest first: (delay + 1, N, N + 1)


@dataclasses.dataclass(frozen=True)
class FilteredLeaders:
    poll_noise: float
    delay: int
    own_spread: float = 0.3  # the prior's standard deviation of each follower's own error
    shared_spread: float = 0.6  # and of the error that they all share

    def initial_memory(self, game: sj.Game, key: Any) -> Estimate:
        size = game.n_regular
        covariance = self.own_spread**2 * jnp.eye(size) + self.shared_spread**2
        return Estimate(game.x0, covariance, jnp.tile(jnp.eye(size, size + 1), (self.delay + 1, 1, 1)))

    def __call__(self, seen: Any, estimate: Estimate) -> tuple[jax.Array, Estimate]:
        estimate = self._corrected(estimate, seen)
        now = estimate.maps[0]
        believed = seen._replace(
            game=seen.game.replace(x0=estimate.mean), opinions=now @ jnp.append(estimate.mean, 1)
        )
        move = sj.policies.equilibrium()(believed)
        maps = jnp.concatenate([_advanced(now, seen.game, move)[None], estimate.maps[:-1]])
        return move, estimate._replace(maps=maps)

    def _corrected(self, estimate: Estimate, seen: Any) -> Estimate:
        """By the answers that have just arrived. The others get a row of 0, and so no weight."""
        is_new = (seen.age == self.delay) & (seen.age <= seen.step)
        then = estimate.maps[-1]
        reading = jnp.where(is_new[:, None], then[:, :-1], 0)
        surprise = jnp.where(is_new, seen.opinions - then @ jnp.append(estimate.mean, 1), 0)
        shared = reading @ estimate.covariance
        spread = shared @ reading.T + self.poll_noise**2 * jnp.eye(len(surprise))
        gain = jnp.linalg.solve(spread, shared).T
        return estimate._replace(
            mean=estimate.mean + gain @ surprise, covariance=estimate.covariance - gain @ shared
        )


def _advanced(affine_map: jax.Array, game: sj.Game, move: jax.Array) -> jax.Array:
    """[Φ c] after the update x+ = (1 - y) x0 + y W [x; v]."""
    size = game.n_regular
    leaders = jnp.zeros((game.n_leaders, size + 1)).at[:, -1].set(game.v0 + move)
    heard = game.network.average(jnp.concatenate([affine_map, leaders]))
    y = jnp.broadcast_to(game.openness, size)[:, None]
    return (1 - y) * jnp.eye(size, size + 1) + y * heard


policy = FilteredLeaders(poll_noise=0.3, delay=1)  # those of polls-v1
