"""A game made ready to play: opinions measured from the target, with its dynamics and costs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stackjax.model.arrays import as_real, half_square, inner, symmetric, weigh
from stackjax.model.blocks import Block
from stackjax.model.game import Game, require_single
from stackjax.model.network import listening_blocks
from stackjax.model.validation import is_valid


class Problem(NamedTuple):
    Wr: Block
    Ws: Block
    x0: Array
    v0: Array
    anchor: Array  # x0, but 0 for those who listen to nobody, so that nothing pulls on them
    Q: Array
    R: Array
    epsilon: Array
    M: Array | None  # None is the collective objective, 11ᵀ
    S11: Array
    S12_S22: tuple[Array, Array] | None
    bounds: tuple[Array, Array] | None  # on the moves u, (m,) each
    valid: Array

    def pull(self, x: Array, u: Array) -> Array:
        """h, such that the next opinions are x0 + h * y."""
        return self.Wr.times(x) + self.Ws.times(self.v0 + u) - self.anchor

    def drift(self, y: Array) -> Array:
        """d, the constant term of the dynamics."""
        return self.x0 + y * (self.Ws.times(self.v0) - self.anchor)

    def matrices(self, y: Array) -> tuple[Array, Array, Array]:
        """A, B and d, dense."""
        return weigh(y, self.Wr.matrix(len(self.x0))), weigh(y, self.Ws.matrix(len(self.v0))), self.drift(y)

    def clip(self, u: Array) -> Array:
        return u if self.bounds is None else jnp.clip(u, *self.bounds)

    def follower_cost(self, x_next: Array, y: Array) -> Array:
        distance = x_next.sum() ** 2 / 2 if self.M is None else half_square(self.M, x_next)
        return distance + half_square(self.epsilon, y)

    def running_cost(self, x: Array, u: Array) -> Array:
        return half_square(self.Q, x) + half_square(self.R, u)

    def terminal_cost(self, x: Array, y: Array) -> Array:
        cost = half_square(self.S11, x)
        if self.S12_S22 is None:
            return cost
        (S12, S22), d = self.S12_S22, self.drift(y)
        return cost + inner(x, weigh(S12, d)) + half_square(S22, d)


def opinion_bounds(game: Game) -> tuple[Array, Array] | None:
    """Where each leader's opinion may go, under `leader_bounds` and `bracket` together."""
    if game.leader_bounds is None and not game.bracket:
        return None
    low, high = (jnp.full_like(game.v0, bound) for bound in game.leader_bounds or (-jnp.inf, jnp.inf))
    if game.bracket:
        low = jnp.where((game.v0 >= game.target) & (low < game.target), game.target, low)
        high = jnp.where((game.v0 <= game.target) & (high > game.target), game.target, high)
    return low, high


def prepare(game: Game) -> Problem:
    Wr, Ws, listens = listening_blocks(game.network)
    valid = is_valid(vars(jax.lax.stop_gradient(game)))
    # NaN ends every loop at once, and no number from an invalid game can pass for an answer.
    x0 = (game.x0 - game.target) * jnp.where(valid, 1, jnp.nan)
    if isinstance(game.objective, str):
        M = None if game.objective == "collective" else jnp.ones((), x0.dtype)
    else:
        M = symmetric(game.objective)
    S11, *others = game.terminal if isinstance(game.terminal, tuple) else (game.terminal,)
    return Problem(
        Wr=Wr,
        Ws=Ws,
        x0=x0,
        v0=game.v0 - game.target,
        anchor=jnp.where(listens, x0, 0),
        Q=symmetric(game.Q),
        R=symmetric(game.R),
        epsilon=game.epsilon,
        M=M,
        S11=symmetric(S11),
        S12_S22=(others[0], symmetric(others[1])) if others else None,
        bounds=jax.tree.map(lambda bound: bound - game.v0, opinion_bounds(game)),
        valid=valid,
    )


def dynamics(game: Game, openness: Array) -> tuple[Array, Array, Array]:
    """The paper's A (N, N), B (N, m) and d (N,): x+ = A x + B u + d, with x measured from the target."""
    require_single(game, "dynamics")
    openness = as_real("openness", openness)
    if openness.shape != game.x0.shape:
        raise ValueError(f"openness has shape {openness.shape}; give one value a follower, {game.x0.shape}")
    return prepare(game).matrices(jnp.asarray(openness, game.x0.dtype))
