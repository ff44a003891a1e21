"""A game as the solvers see it: the terms of its dynamics and of both costs.

Opinions are measured from the target, in a unit of the game's own, so that no solver sees the user's.
Every method but `matrices` also works on lanes; see `numerics.lanes`.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax.model.game import Game, given_fields, has_rivals
from stackjax.model.network import Network, as_blocks, degrees, shares
from stackjax.model.spread import Laplacian, Spread
from stackjax.model.validation import is_valid
from stackjax.numerics.arrays import extremes, half_square, inner, pairwise_sum, row, symmetric, weigh
from stackjax.numerics.blocks import Block, Looped

# A scalar, a diagonal or a matrix.
Weight = Float[Array, "#followers *#lanes"] | Float[Array, "followers followers *#lanes"]
TieLeaves = list[Float[Array, "..."]]  # the float leaves of (Wr, Ws, anchor, laplacian)


class Problem(NamedTuple):
    """A game in dimensionless form, measured from the target.

    A scalar weight has shape (1,) here, so that it broadcasts as a diagonal does.
    """

    Wr: Block | Looped
    Ws: Block
    x0: Float[Array, "#followers *#lanes"]
    v0: Float[Array, "#leaders *#lanes"]
    # What the neighbour difference is measured from: x0, but see `_ties`.
    anchor: Float[Array, "#followers *#lanes"]
    Q: Weight
    R: Float[Array, "#leaders *#lanes"] | Float[Array, "leaders leaders *#lanes"]
    epsilon: Float[Array, "#followers *#lanes"]
    M: Weight | None  # None is the collective objective, 11ᵀ
    S11: Weight
    S12_S22: tuple[Weight, Weight] | None
    bounds: tuple[Float[Array, "leaders *#lanes"], Float[Array, "leaders *#lanes"]] | None  # on the moves u
    unit: Float[Array, "*#lanes"]  # on the user's scale
    valid: Bool[Array, "*#lanes"]
    ties_by_step: TieLeaves | None  # if the ties change, those of each step; the fields above hold the last
    aim: Float[Array, "1 *#lanes"] | None  # the leaders' mean aim, unless it is the target
    rivalry: Float[Array, "leaders *#lanes"] | None  # each one's aim less that mean, if they have one each
    openness: Float[Array, "followers *#lanes"] | None = None  # if it is fixed, and not the followers' choice
    spread: Spread | None = None
    laplacian: Laplacian | None = None  # if disagreement has a weight

    def during(self, step: TieLeaves | None) -> "Problem":
        """The problem under one row of `ties_by_step`, which the leaders take to last."""
        if step is None:
            return self
        numbers = iter(step)
        ties = (self.Wr, self.Ws, self.anchor, self.laplacian)
        Wr, Ws, anchor, laplacian = jax.tree.map(
            lambda leaf: next(numbers) if leaf.dtype.kind == "f" else leaf, ties
        )
        return self._replace(Wr=Wr, Ws=Ws, anchor=anchor, laplacian=laplacian, ties_by_step=None)

    def at(self, step: Int[Array, ""]) -> "Problem":
        return self.during(jax.tree.map(lambda leaf: row(leaf, step), self.ties_by_step))

    def neighbour_difference(
        self, x: Float[Array, "#followers *#lanes"], u: Float[Array, "#leaders *#lanes"]
    ) -> Float[Array, "#followers *#lanes"]:
        """h = Wr x + Ws (v0 + u) - x0: what each follower hears, less its initial opinion."""
        return self.heard(x, self.v0 + u) - self.anchor

    def next_opinions(
        self, h: Float[Array, "#followers *#lanes"], y: Float[Array, "#followers *#lanes"]
    ) -> Float[Array, "#followers *#lanes"]:
        """The Friedkin-Johnsen update, x+ = x0 + h y. `LinearDynamics` rearranges it for its sweeps."""
        return self.x0 + h * y

    def heard(
        self, x: Float[Array, "#followers *#lanes"], v: Float[Array, "#leaders *#lanes"]
    ) -> Float[Array, "#followers *#lanes"]:
        """What each follower hears, from the followers' opinions and the leaders'."""
        return self.Wr.times(x) + self.Ws.times(v)

    def own_share(self, y: Float[Array, "#followers *#lanes"]) -> Float[Array, "#followers *#lanes"]:
        """What each follower keeps of its own: the next opinions are this, plus y times what it hears."""
        return self.x0 - y * self.anchor

    def homogeneous(self) -> "Problem":
        """The problem with every initial opinion at the target, which leaves the dynamics' linear part."""
        zero, still = (jnp.zeros((len(a), *(1,) * (a.ndim - 1)), a.dtype) for a in (self.x0, self.v0))
        return self._replace(x0=zero, anchor=zero, v0=still, aim=None, rivalry=None)

    def with_forcing_scaled(self, share: Float[Array, ""]) -> "Problem":
        """The problem with its constant terms scaled by `share`. At 0, everything rests at the target."""
        x0, anchor, v0, aim = jax.tree.map(lambda a: share * a, (self.x0, self.anchor, self.v0, self.aim))
        return self._replace(x0=x0, anchor=anchor, v0=v0, aim=aim)

    def drift(self, y: Float[Array, "#followers *#lanes"]) -> Float[Array, "#followers *#lanes"]:
        """d, the constant term of the dynamics."""
        return self.x0 + y * (self.Ws.times(self.v0) - self.anchor)

    def matrices(
        self, y: Float[Array, "#followers *#lanes"]
    ) -> tuple[
        Float[Array, "followers followers"], Float[Array, "followers leaders"], Float[Array, " followers"]
    ]:
        """A, B and d, dense."""
        A = y[:, None] * self.Wr.matrix(len(self.x0))
        B = y[:, None] * self.Ws.matrix(len(self.v0))
        return A, B, self.drift(y)

    def clip(self, u: Float[Array, "#leaders *#lanes"]) -> Float[Array, "#leaders *#lanes"]:
        return u if self.bounds is None else jnp.clip(u, *self.bounds)

    def follower_cost(
        self, x_next: Float[Array, "#followers *#lanes"], y: Float[Array, "#followers *#lanes"]
    ) -> Float[Array, "*#lanes"]:
        distance = x_next.sum(0) ** 2 / 2 if self.M is None else half_square(self.M, x_next)
        return distance + half_square(self.epsilon, y)

    def from_aim(self, x: Float[Array, "#followers *#lanes"]) -> Float[Array, "#followers *#lanes"]:
        return x if self.aim is None else x - self.aim

    def distance(self, weight: Weight, x: Float[Array, "#followers *#lanes"]) -> Float[Array, "*#lanes"]:
        """The leaders' mean cost of these opinions."""
        cost = half_square(weight, self.from_aim(x))
        return cost if self.rivalry is None else cost + self.rivals_constant(weight, x)

    def rivals_constant(
        self, weight: Weight, like: Float[Array, "#followers *#lanes"]
    ) -> Float[Array, "*#lanes"]:
        """What rivals pay on average even where everyone stands at their mean aim."""
        return jnp.mean(jnp.square(self.rivalry), 0) * half_square(weight, jnp.ones_like(like))  # type: ignore[arg-type]

    def running_cost(
        self, x: Float[Array, "#followers *#lanes"], u: Float[Array, "#leaders *#lanes"]
    ) -> Float[Array, "*#lanes"]:
        return self.cost_of_opinions(x) + half_square(self.R, u)

    def cost_of_opinions(self, x: Float[Array, "#followers *#lanes"]) -> Float[Array, "*#lanes"]:
        """At any step but the end."""
        distance = self.distance(self.Q, x)
        return distance if self.spread is None else distance + self.spread.cost(self.laplacian, x)

    def running_gradient(self, x: Float[Array, "#followers *#lanes"]) -> Float[Array, "#followers *#lanes"]:
        """The gradient of `running_cost` in the opinions, which drives the costates."""
        return self.weigh_opinions(self.from_aim(x))

    def weigh_opinions(self, x: Float[Array, "#followers *#lanes"]) -> Float[Array, "#followers *#lanes"]:
        """(Q + p C + d L) x."""
        weighed = weigh(self.Q, x)
        return weighed if self.spread is None else weighed + self.spread.gradient(self.laplacian, x)

    def terminal_cost(
        self, x: Float[Array, "#followers *#lanes"], y: Float[Array, "#followers *#lanes"]
    ) -> Float[Array, "*#lanes"]:
        cost = self.distance(self.S11, x)
        if self.S12_S22 is None:
            return cost
        S12, S22 = self.S12_S22
        d = self.drift(y)
        return cost + inner(x, weigh(S12, d)) + half_square(S22, d)


def opinion_bounds(game: Game) -> tuple[Float[Array, " leaders"], Float[Array, " leaders"]] | None:
    """Where each leader's opinion may go, under `leader_bounds` and `bracket` together."""
    if game.leader_bounds is None and not game.bracket:
        return None
    low, high = (jnp.full_like(game.v0, bound) for bound in game.leader_bounds or (-jnp.inf, jnp.inf))
    if game.bracket:
        low = jnp.where((game.v0 >= game.target) & (low < game.target), game.target, low)
        high = jnp.where((game.v0 <= game.target) & (high > game.target), game.target, high)
    return low, high


def fixed_openness(game: Game) -> Float[Array, " followers"] | None:
    return None if game.openness is None else jnp.broadcast_to(game.openness, game.x0.shape)


def least_degree(game: Game) -> float:
    """Under "degree", what a follower with no ties is taken to have, which is far below round-off.

    Its openness d / (1 + d) and its shares w / d have a smooth product, but the shares jump at d = 0. With
    this added to d in both, the product is the same, and so has the one-sided derivative in a first tie.
    """
    return float(jnp.finfo(game.x0.dtype).eps) ** 2 if game.follows_degree else 0


def _solvers_openness(game: Game) -> Float[Array, " followers"] | None:
    openness = fixed_openness(game)
    if openness is None or not game.follows_degree:
        return openness
    totals = degrees(game.network)[:-1]
    return openness + jnp.where(totals > 0, 0, least_degree(game) / (1 + totals))


def shown_openness(game: Game, y: Float[Array, "*steps followers"]) -> Float[Array, "*steps followers"]:
    """The solvers' openness without the trace of `least_degree`."""
    return jnp.broadcast_to(game.openness, y.shape) if game.follows_degree else y  # type: ignore[arg-type]


def _unit(game: Game, M: Weight | None) -> Float[Array, ""]:
    """Half the span of the initial opinions, the target, and wherever the bounds force a leader to be."""
    bounds = opinion_bounds(game)
    forced = game.v0 if bounds is None else jnp.clip(game.v0, *bounds)
    opinions = jnp.concatenate([game.x0, game.v0, forced, game.target[None]])
    if game.network.signed:  # a foe hears the opposite
        opinions = jnp.concatenate([opinions, -opinions])
    # A consensus has no span, and its only other opinion-sized number is √(ε / M).
    weight = 1 if M is None else jnp.where(M.any(), jnp.abs(M).max(), 1)
    least = jnp.finfo(opinions.dtype).eps * jnp.sqrt(game.epsilon.min() / weight)
    lowest, highest = extremes(opinions)
    span = highest / 2 - lowest / 2
    return jnp.where(span > 0, jnp.maximum(span, least), least / jnp.finfo(opinions.dtype).eps)


def _weight(value: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.atleast_1d(symmetric(value))


def _ties(
    network: Network, x0: Float[Array, " followers"], target: Float[Array, ""], self_loops: bool, least: float
) -> tuple[Block | Looped, Block, Float[Array, " followers"]]:
    """Wr, Ws and the anchor, under one step's weights. For `least`, see `least_degree`."""
    attention, listens = shares(network, least)
    Wr, Ws = as_blocks(network, attention)
    anchor = x0
    if network.signed:  # a foe's opinion is reversed about the user's 0, and not about the target
        hostility = jax.ops.segment_sum(jnp.where(attention < 0, -attention, 0), network.listeners, len(x0))
        anchor += 2 * target * hostility
    if least:
        totals = degrees(network)[:-1]
        return Wr, Ws, jnp.where(listens, anchor, x0 * totals / (totals + least))
    # Whoever listens to nobody listens to itself. That leaves it at x0, unless something else has moved it.
    if network.n_steps is None and not self_loops:
        return Wr, Ws, jnp.where(listens, anchor, 0)
    return Looped(Wr, (~listens).astype(x0.dtype)), Ws, anchor


@functools.partial(jax.jit, static_argnames="self_loops")
def prepare(game: Game, *, self_loops: bool = False) -> Problem:
    """Make a game dimensionless, as the solvers take it.

    `self_loops` is for starting from any opinions, since noise can move a follower who has no ties.
    """
    if isinstance(game.objective, str):
        M = None if game.objective == "collective" else jnp.ones(1, game.x0.dtype)
    else:
        M = _weight(game.objective)
    unit = _unit(*lax.stop_gradient((game, M)))  # any unit gives the same answer, so it has no derivative
    x0 = (game.x0 - game.target) / unit
    network = game.network
    ties_by_step = None

    spread = Spread.of(game)

    def ties(
        weights: Float[Array, " slots"],
    ) -> tuple[Block | Looped, Block, Float[Array, " followers"], Laplacian | None]:
        weighted = dataclasses.replace(network, weights=weights)
        laplacian = None if spread is None or spread.disagreement is None else Laplacian.of(weighted)
        return *_ties(weighted, x0, game.target / unit, self_loops, least_degree(game)), laplacian

    Wr, Ws, anchor, laplacian = ties(network.weights if network.n_steps is None else network.weights[-1])
    if network.n_steps is not None:
        ties_by_step = [
            leaf for leaf in jax.tree.leaves(jax.vmap(ties)(network.weights)) if leaf.dtype.kind == "f"
        ]
    S11, *others = game.terminal if isinstance(game.terminal, tuple) else (game.terminal,)
    aim = rivalry = None
    if game.aims is not None:
        aims = jnp.atleast_1d(game.aims - game.target) / unit
        aim = pairwise_sum(aims)[None] / len(aims)
        rivalry = aims - aim if has_rivals(game) else None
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
        valid=is_valid(given_fields(lax.stop_gradient(game))),
        ties_by_step=ties_by_step,
        aim=aim,
        rivalry=rivalry,
        openness=_solvers_openness(game),
        spread=spread,
        laplacian=laplacian,
    )
