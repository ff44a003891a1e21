"""A game made ready to play, with its dynamics and costs.

Opinions are measured from the target, in a unit of the game's own, so that no solver sees the user's.
Every method but `matrices` also works on lanes.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.model.game import Game, has_rivals, require_single
from stackjax.model.network import Network, as_blocks, shares
from stackjax.model.validation import is_valid
from stackjax.numerics.arrays import as_real, half_square, inner, row, symmetric, weigh
from stackjax.numerics.blocks import Block, Looped
from stackjax.runtime.primitive import isolated


class Problem(NamedTuple):
    """A scalar weight has shape (1,) here, so that it broadcasts as a diagonal does."""

    Wr: Block | Looped
    Ws: Block
    x0: Array
    v0: Array
    anchor: Array  # what the peer gap is measured from: x0, but see `_ties`
    Q: Array
    R: Array
    epsilon: Array
    M: Array | None  # None is the collective objective, 11ᵀ
    S11: Array
    S12_S22: tuple[Array, Array] | None
    bounds: tuple[Array, Array] | None  # on the moves u, (m,) each
    unit: Array  # on the user's scale
    valid: Array
    ties_by_step: (
        list[Array] | None
    )  # if the ties change, their numbers at each step; the fields hold the last
    aim: Array | None  # (1,) the leaders' mean aim, unless it is the target
    rivalry: Array | None  # (m,) each one's aim less that mean, if they have one each

    def during(self, step: list[Array] | None) -> "Problem":
        """The problem under one row of `ties_by_step`, which the leaders take to last."""
        if step is None:
            return self
        numbers = iter(step)
        ties = (self.Wr, self.Ws, self.anchor)
        Wr, Ws, anchor = jax.tree.map(lambda leaf: next(numbers) if leaf.dtype.kind == "f" else leaf, ties)
        return self._replace(Wr=Wr, Ws=Ws, anchor=anchor, ties_by_step=None)

    def at(self, step: Array) -> "Problem":
        return self.during(jax.tree.map(lambda leaf: row(leaf, step), self.ties_by_step))

    def peer_gap(self, x: Array, u: Array) -> Array:
        """h, such that the next opinions are x0 + h * y."""
        return self.heard(x, self.v0 + u) - self.anchor

    def heard(self, x: Array, v: Array) -> Array:
        """What each follower hears, from the followers' opinions and the leaders'."""
        return self.Wr.times(x) + self.Ws.times(v)

    def kept(self, y: Array) -> Array:
        """What each follower keeps of its own: the next opinions are this, plus y times what it hears."""
        return self.x0 - y * self.anchor

    def at_rest(self) -> "Problem":
        """With every initial opinion at the target, which leaves the linear part of the dynamics."""
        zero, still = (jnp.zeros((len(a), *(1,) * (a.ndim - 1)), a.dtype) for a in (self.x0, self.v0))
        return self._replace(x0=zero, anchor=zero, v0=still, aim=None, rivalry=None)

    def driven_by(self, share: Array) -> "Problem":
        """Itself at a share of 1, and at rest at 0."""
        x0, anchor, v0, aim = jax.tree.map(lambda a: share * a, (self.x0, self.anchor, self.v0, self.aim))
        return self._replace(x0=x0, anchor=anchor, v0=v0, aim=aim)

    def drift(self, y: Array) -> Array:
        """d, the constant term of the dynamics."""
        return self.x0 + y * (self.Ws.times(self.v0) - self.anchor)

    def matrices(self, y: Array) -> tuple[Array, Array, Array]:
        """A, B and d, dense."""
        A, B = y[:, None] * self.Wr.matrix(len(self.x0)), y[:, None] * self.Ws.matrix(len(self.v0))
        return A, B, self.drift(y)

    def clip(self, u: Array) -> Array:
        return u if self.bounds is None else jnp.clip(u, *self.bounds)

    def follower_cost(self, x_next: Array, y: Array) -> Array:
        distance = x_next.sum(0) ** 2 / 2 if self.M is None else half_square(self.M, x_next)
        return distance + half_square(self.epsilon, y)

    def off_aim(self, x: Array) -> Array:
        return x if self.aim is None else x - self.aim

    def distance(self, weight: Array, x: Array) -> Array:
        """The leaders' mean cost of these opinions."""
        cost = half_square(weight, self.off_aim(x))
        return cost if self.rivalry is None else cost + self.discord(weight, x)

    def discord(self, weight: Array, like: Array) -> Array:
        """What rivals pay on average even where everyone stands at their mean aim."""
        return jnp.mean(jnp.square(self.rivalry), 0) * half_square(weight, jnp.ones_like(like))  # type: ignore[arg-type]

    def running_cost(self, x: Array, u: Array) -> Array:
        return self.distance(self.Q, x) + half_square(self.R, u)

    def terminal_cost(self, x: Array, y: Array) -> Array:
        cost = self.distance(self.S11, x)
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


def _unit(game: Game, M: Array | None) -> Array:
    """Half the span of the initial opinions, the target, and wherever the bounds force a leader to be."""
    bounds = opinion_bounds(game)
    forced = game.v0 if bounds is None else jnp.clip(game.v0, *bounds)
    opinions = jnp.concatenate([game.x0, game.v0, forced, game.target[None]])
    if game.network.signed:  # a foe hears the opposite
        opinions = jnp.concatenate([opinions, -opinions])
    # A consensus has no span, and its only other opinion-sized number is √(ε / M).
    weight = 1 if M is None else jnp.where(M.any(), jnp.abs(M).max(), 1)
    least = jnp.finfo(opinions.dtype).eps * jnp.sqrt(game.epsilon.min() / weight)
    span = opinions.max() / 2 - opinions.min() / 2
    return jnp.where(span > 0, jnp.maximum(span, least), least / jnp.finfo(opinions.dtype).eps)


def _weight(value: Array) -> Array:
    return jnp.atleast_1d(symmetric(value))


def _ties(network: Network, x0: Array, target: Array) -> tuple[Block | Looped, Block, Array]:
    """Wr, Ws and the anchor, under one step's weights."""
    attention, listens = shares(network)
    (Wr, Ws), anchor = as_blocks(network, attention), x0
    if network.signed:  # a foe's opinion is reversed about the user's 0, and not about the target
        hostility = jax.ops.segment_sum(jnp.where(attention < 0, -attention, 0), network.listeners, len(x0))
        anchor += 2 * target * hostility
    # Whoever listens to nobody listens to itself. Unless the ties change, that leaves it where it began.
    if network.n_steps is None:
        return Wr, Ws, jnp.where(listens, anchor, 0)
    return Looped(Wr, (~listens).astype(x0.dtype)), Ws, anchor


@jax.jit
def prepare(game: Game) -> Problem:
    if isinstance(game.objective, str):
        M = None if game.objective == "collective" else jnp.ones(1, game.x0.dtype)
    else:
        M = _weight(game.objective)
    unit = _unit(*lax.stop_gradient((game, M)))  # any unit gives the same answer, so it has no derivative
    x0 = (game.x0 - game.target) / unit
    network, ties_by_step = game.network, None

    def ties(weights: Array) -> tuple[Block | Looped, Block, Array]:
        return _ties(dataclasses.replace(network, weights=weights), x0, game.target / unit)

    Wr, Ws, anchor = ties(network.weights if network.n_steps is None else network.weights[-1])
    if network.n_steps is not None:
        ties_by_step = [
            leaf for leaf in jax.tree.leaves(jax.vmap(ties)(network.weights)) if leaf.dtype.kind == "f"
        ]
    S11, *others = game.terminal if isinstance(game.terminal, tuple) else (game.terminal,)
    aims = None if game.aims is None else jnp.atleast_1d(game.aims - game.target) / unit
    return Problem(
        Wr=Wr,
        Ws=Ws,
        x0=x0,
        v0=(game.v0 - game.target) / unit,
        anchor=anchor,
        Q=_weight(game.Q),
        R=_weight(game.R),
        epsilon=jnp.atleast_1d(game.epsilon / unit / unit),
        M=M,
        S11=_weight(S11),
        S12_S22=(jnp.atleast_1d(others[0]), _weight(others[1])) if others else None,
        bounds=jax.tree.map(lambda bound: (bound - game.v0) / unit, opinion_bounds(game)),
        unit=unit,
        valid=is_valid(vars(lax.stop_gradient(game))),
        ties_by_step=ties_by_step,
        aim=None if aims is None else aims.mean(keepdims=True),
        rivalry=aims - aims.mean() if aims is not None and has_rivals(game) else None,
    )


def dynamics(game: Game, openness: Array, step: int | None = None) -> tuple[Array, Array, Array]:
    """The linear system that the leaders plan on: x+ = A x + B u + d, with x measured from the target.

    Args:
        game: one game.
        openness: one value for each follower, (N,).
        step: if the network changes, which step to take it from.

    Returns:
        The paper's A (N, N), B (N, m) and d (N,).

    Example:
        >>> A, B, d = sj.dynamics(game, np.full(3, 0.5))
        >>> print(A[0], B[0])
        [0.   0.25 0.  ] [0.25 0.  ]
    """
    require_single(game, "dynamics")
    game.network.at(step)  # type: ignore[arg-type]  # refuses a step that a changing network lacks
    openness = as_real("openness", openness)
    if openness.shape != game.x0.shape:
        raise ValueError(f"openness has shape {openness.shape}; give one value a follower, {game.x0.shape}")
    return isolated(_dynamics, game, jnp.asarray(openness, game.x0.dtype), np.int32(step or 0))


@jax.jit
def _dynamics(game: Game, openness: Array, step: Array) -> tuple[Array, Array, Array]:
    problem = prepare(game).at(step % game.horizon)
    A, B, d = problem.matrices(openness)
    return A, B, d * jnp.where(problem.valid, problem.unit, jnp.nan)
