"""The leaders' cost of how far apart the followers' opinions are: polarization, and disagreement over ties.

It is ½ xᵀ (p C + d L) x. C takes off the mean, and L is the Laplacian of the followers' weights A, made
symmetric as (A + Aᵀ) / 2. Neither is formed, and neither notices a shift of all the opinions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stackjax.model.game import Game, spread_weights
from stackjax.model.network import Network, as_blocks
from stackjax.numerics.arrays import inner
from stackjax.numerics.blocks import Block


class Laplacian(NamedTuple):
    weights: Block  # A
    degrees: Float[Array, "followers *#lanes"]

    @classmethod
    def of(cls, network: Network) -> "Laplacian":
        """Of one step's weights, as they were given."""
        weights, _ = as_blocks(network, network.weights)
        ones = jnp.ones(network.n_regular, network.weights.dtype)
        return cls(weights, weights.transposed()(ones, weights.times(ones)) / 2)

    def times(self, x: Float[Array, "followers *#lanes"]) -> Float[Array, "followers *#lanes"]:
        heard = self.weights.times(x)
        return self.degrees * x - self.weights.transposed()(jnp.broadcast_to(x, heard.shape), heard) / 2


class Spread(NamedTuple):
    """A weight that the game was not given is None, and costs no time. Works on lanes."""

    polarization: Float[Array, "1 *#lanes"] | None
    counted: Float[Array, "followers *#lanes"] | None  # 1, or 0 for padding, which must not move the mean
    disagreement: Float[Array, "1 *#lanes"] | None

    @classmethod
    def of(cls, game: Game) -> "Spread | None":
        p, d = (None if weight is None else jnp.atleast_1d(weight) for weight in spread_weights(game))
        if p is None and d is None:
            return None
        counted = None if p is None or game._counted is None else jnp.asarray(game._counted, p.dtype)
        return cls(polarization=p, counted=counted, disagreement=d)

    def gradient(
        self, laplacian: Laplacian | None, x: Float[Array, "followers *#lanes"]
    ) -> Float[Array, "followers *#lanes"]:
        centred = self._centred(x)
        gradient = jnp.zeros_like(x) if self.polarization is None else self.polarization * centred
        if self.disagreement is None or laplacian is None:
            return gradient
        return gradient + self.disagreement * laplacian.times(centred)

    def cost(
        self, laplacian: Laplacian | None, x: Float[Array, "followers *#lanes"]
    ) -> Float[Array, "*#lanes"]:
        return inner(self._centred(x), self.gradient(laplacian, x)) / 2

    def diagonal(self, laplacian: Laplacian | None) -> Float[Array, "#followers *#lanes"]:
        """About the diagonal of p C + d L."""
        terms = [] if self.polarization is None else [self.polarization]
        if self.disagreement is not None and laplacian is not None:
            terms.append(self.disagreement * laplacian.degrees)
        return sum(terms[1:], terms[0])

    def _centred(self, x: Float[Array, "followers *#lanes"]) -> Float[Array, "followers *#lanes"]:
        """Whoever is not counted has no ties, so L cannot tell this from x."""
        if self.counted is None:
            return x - x.mean(0, keepdims=True)
        mean = inner(self.counted, x) / jnp.maximum(self.counted.sum(0), 1)
        return self.counted * (x - mean[None])
