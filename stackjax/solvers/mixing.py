"""The linear system of a steady state, (I - Y Wr) x = b, solved to a bound on its error.

A small residual is not a small error: the system can amplify it by κ = |(I - Y Wr)⁻¹|∞, which is the longest
time that anyone takes to forget an opinion. The transposed system has the same κ in the 1-norm.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.model.game import Game
from stackjax.model.network import Network, as_blocks, degrees
from stackjax.model.reachability import settles
from stackjax.model.validation import is_valid
from stackjax.numerics.arrays import max_norm
from stackjax.numerics.blocks import Block, SparseBlock, read_at
from stackjax.numerics.krylov import Iterate, solve_large
from stackjax.solvers.search.stopping import Stopping

ACCURACY = {"float32": 1e-3, "float64": 1e-8}  # that `converged` promises, unless `tol` is looser
_MANY_EDGES = 50_000  # past this, laying out a block pays for its compiling
_ROUNDING = 2  # how far a computed residual can be out, in roundings of the solution
_ROUND_OFF = 16  # in the same units: a residual that counts as meeting any `tol`
_LOOSE = 0.05  # the residual to which κ is solved, which leaves it 5% high
_SAFETY = 3  # on an estimate of κ, which can be low


class Outcome(enum.IntEnum):
    SETTLED = 0
    MAX_ITER = 1
    PRECISION = 2
    NOT_UNIQUE = 3
    INVALID = 4


class Conditioning(NamedTuple):
    amplification: Array  # κ; infinite if it is not known
    outcome: Array  # so far


class Mixing(NamedTuple):
    """x = kept * x0 + scale * Σ weight * (the speaker's opinion), over each follower's edges."""

    network: Network
    kept: Array
    scale: Array

    @classmethod
    def of(cls, network: Network, openness: Array | None) -> "Mixing":
        total = degrees(network)[:-1]
        if openness is None:  # d / (1 + d), in a form that is smooth at degree 0
            return cls(network, 1 / (1 + total), 1 / (1 + total))
        scale = jnp.where(total > 0, openness / jnp.where(total > 0, total, 1), 0)
        return cls(network, jnp.where(total > 0, 1 - openness, 1), scale)

    def hear(self, opinions: Array, first: int = 0) -> Array:
        """What each follower takes from the agents numbered from `first`, who hold these opinions."""
        place = self.network.speakers - first
        within = jnp.clip(place, 0, len(opinions) - 1)
        said = jnp.where(place == within, self.network.weights * read_at(opinions, within), 0)
        return self.scale * jax.ops.segment_sum(said, self.network.listeners, len(self.kept))

    def constant(self, x0: Array, v: Array) -> Array:
        """b."""
        return self.kept * x0 + self.hear(v, len(x0)) if len(v) else self.kept * x0

    def times(self, x: Array, transposed: bool) -> Array:
        """The product with the system's matrix, by the edge list, which is the cheaper to differentiate."""
        return x - (jax.linear_transpose(self.hear, x)(x)[0] if transposed else self.hear(x))

    def solve(
        self, rhs: Array, transposed: bool, known: Conditioning, stopping: Stopping, size: Array | float = 0
    ) -> tuple[Array, Array]:
        """The solution, or NaN, and the `Outcome`. The error is measured against `size` or the solution."""
        eps, accuracy = jnp.finfo(rhs.dtype).eps, _accuracy(stopping)
        norm = (lambda vector: jnp.abs(vector).sum()) if transposed else max_norm

        def excess(solution: Array, residual: Array) -> Array:
            asked = jnp.maximum(stopping.tol * max_norm(rhs), _ROUND_OFF * eps * max_norm(solution))
            allowed = (
                accuracy * jnp.maximum(jnp.maximum(size, norm(rhs) / 2), norm(solution)) / known.amplification
            )
            allowed -= _ROUNDING * eps * norm(solution)
            times = jnp.maximum(
                max_norm(residual) / asked, jnp.where(allowed > 0, norm(residual) / allowed, jnp.inf)
            )
            return jnp.where(max_norm(rhs) == 0, 0, times)

        sound = known.outcome == Outcome.SETTLED.value
        end = self._iterate(rhs, transposed, excess, jnp.where(sound, stopping.max_iter, 0))
        outcome = jnp.where(sound, _outcome(end, stopping), known.outcome)
        return jnp.where(outcome == Outcome.SETTLED.value, end.solution, jnp.nan), outcome

    def conditioning(self, game: Game, openness: Array | None, stopping: Stopping) -> Conditioning:
        """Whether there is one steady state, and κ: from the openness alone, if that is enough."""
        eps, valid = jnp.finfo(self.kept.dtype).eps, is_valid(vars(game))
        unique = anchored = jnp.array(True)
        if openness is not None:
            valid &= ((openness >= 0) & (openness <= 1)).all()
            unique, anchored = settles(self.network, self.kept > 0)

        def budget(amplification: Array, possible: Array) -> Array:
            enough = amplification * 2 * _ROUND_OFF * eps <= _accuracy(stopping)
            return jnp.where(valid & possible & ~enough, stopping.max_iter, 0)

        least = 1 / self.kept.min()
        bound, end = self._bound(budget(least, anchored))
        least = jnp.minimum(least, bound)
        if self.network.signed:
            estimate, end = self._estimate(budget(least, unique))
            least = jnp.minimum(least, estimate)
        outcome = jnp.where(jnp.isfinite(least), Outcome.SETTLED.value, _outcome(end, stopping))
        outcome = jnp.where(unique, outcome, Outcome.NOT_UNIQUE.value)
        return Conditioning(least, jnp.where(valid, outcome, Outcome.INVALID.value).astype(jnp.int32))

    def _bound(self, max_iter: Array) -> tuple[Array, Iterate]:
        """With foes made friends the inverse has no negative entry, so its norm is its product with ones."""
        eps = jnp.finfo(self.kept.dtype).eps
        friendly = self._replace(
            network=dataclasses.replace(self.network, weights=jnp.abs(self.network.weights))
        )

        def excess(solution: Array, residual: Array) -> Array:
            return jnp.maximum(max_norm(residual), _ROUNDING * eps * max_norm(solution)) / _LOOSE

        end = friendly._iterate(jnp.ones_like(self.kept), False, excess, max_iter)
        slack = max_norm(end.residual) + _ROUNDING * eps * max_norm(end.solution)
        return jnp.where(end.excess <= 1, max_norm(end.solution) / (1 - slack), jnp.inf), end

    def _estimate(self, max_iter: Array) -> tuple[Array, Iterate]:
        """One step of Hager's estimator, for a system that only its foes make regular."""
        eps = jnp.finfo(self.kept.dtype).eps

        def excess(solution: Array, residual: Array) -> Array:
            return max_norm(residual) / jnp.maximum(jnp.sqrt(eps), _ROUND_OFF * eps * max_norm(solution))

        probe = jnp.sin(
            jnp.arange(1, len(self.kept) + 1, dtype=self.kept.dtype) * 12.9898
        )  # follows no pattern of ties
        first = self._iterate(probe, True, excess, max_iter)
        end = self._iterate(jnp.where(first.solution < 0, -1, jnp.ones_like(probe)), False, excess, max_iter)
        end = end._replace(
            excess=jnp.maximum(first.excess, end.excess), steps=jnp.maximum(first.steps, end.steps)
        )
        return jnp.where(end.excess <= 1, _SAFETY * jnp.maximum(max_norm(end.solution), 1), jnp.inf), end

    def _iterate(self, rhs: Array, transposed: bool, excess: Any, max_iter: Array) -> Iterate:
        network, size = self.network, len(rhs)
        weights, scale = lax.stop_gradient((network.weights, self.scale))
        among = (network.listeners < size) & (network.speakers < size)
        edges = (jnp.where(among, each, 0) for each in (network.listeners, network.speakers, weights))
        block: Block = SparseBlock(jnp.zeros((0, size), jnp.int32), jnp.zeros((0, size), rhs.dtype), *edges)
        if len(weights) > _MANY_EDGES:
            block = as_blocks(network, weights)[0]

        def forwards(x: Array) -> Array:
            return x - scale * block.times(x)

        def backwards(x: Array) -> Array:
            return block.transposed()(-scale * x, x)

        return solve_large(
            *(backwards, forwards) if transposed else (forwards, backwards), rhs, excess, max_iter
        )


def _accuracy(stopping: Stopping) -> Array:
    return jnp.maximum(ACCURACY[np.dtype(stopping.tol.dtype).name], stopping.tol)


def _outcome(end: Iterate, stopping: Stopping) -> Array:
    # An infinite excess means that round-off alone is too much, however long the iteration.
    cut_short = (end.steps >= stopping.max_iter) & jnp.isfinite(end.excess)
    failure = jnp.where(cut_short, Outcome.MAX_ITER.value, Outcome.PRECISION.value)
    return jnp.where(end.excess <= 1, Outcome.SETTLED.value, failure).astype(jnp.int32)
