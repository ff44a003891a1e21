"""The linear system of a steady state, (I - Y Wr) x = b, solved to a bound on its error.

A small residual is not a small error: the system can amplify it by κ = |(I - Y Wr)⁻¹|∞, which is the longest
time that anyone takes to forget an opinion. The transposed system has the same κ in the 1-norm.

A plain sum's round-off grows with its length, and a hub's can be a million long. So the sums that the bound
rests on are accurate ones, and the iteration between two residuals need not be.
"""

import dataclasses
import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax.model.game import Game, given_fields
from stackjax.model.network import Network, as_blocks, strengths
from stackjax.model.reachability import settles
from stackjax.model.validation import is_valid
from stackjax.numerics.accurate_sums import accurate_sums, longest_segment
from stackjax.numerics.arrays import max_norm
from stackjax.numerics.blocks import Block, SparseBlock, read_at
from stackjax.numerics.krylov import Iterate, solve_unsymmetric
from stackjax.numerics.linear import Operator
from stackjax.solvers.search.stopping import Stopping

ACCURACY = {"float32": 1e-3, "float64": 1e-8}  # that `converged` promises, unless `tol` is looser
_MANY_EDGES = 50_000  # past this, laying out a block pays for its compiling
_ROUNDING = 3.5  # how far a residual by accurate sums can be out, in roundings of the solution
_FEW_TIES = 32  # in a large network in float64, sums no longer than this stay plain, and are allowed for
_HARMLESS = 1e-3  # round-off in the iteration's own sums, which the next residual then mends
_ROUND_OFF = 16  # in the same units: a residual that counts as meeting any `tol`
_LOOSE = 0.05  # the residual to which κ is solved, which leaves it 5% high
_SAFETY = 3  # on an estimate of κ, which can be low


class SteadyStatus(enum.IntEnum):
    SETTLED = 0
    MAX_ITER = 1
    PRECISION = 2
    NOT_UNIQUE = 3
    INVALID = 4


class Conditioning(NamedTuple):
    amplification: Float[Array, ""]  # κ; infinite if it is not known
    status: Int[Array, ""]  # so far


class SteadySystem(NamedTuple):
    """x = kept * x0 + scale * Σ weight * (the speaker's opinion), over each follower's edges."""

    network: Network
    anchoring: Float[Array, " followers"]
    scale: Float[Array, " followers"]
    largest_degree: Int[Array, ""]  # that any follower has

    @classmethod
    def of(
        cls,
        network: Network,
        openness: Float[Array, ""] | Float[Array, " followers"] | None,
        beyond_degree: Float[Array, " followers"] | float = 0.0,
    ) -> "SteadySystem":
        """An openness of None is "degree". `beyond_degree` is added to that, to carry a derivative."""
        size = network.n_regular
        most = longest_segment(network.listeners, network.n_regular)
        total = accurate_sums(
            strengths(network), network.listeners, size, _needs_accurate_sums(network, most)
        )
        if openness is None:  # d / (1 + d), in a form that is smooth at degree 0
            more = jnp.where(total > 0, beyond_degree, 0)
            anchoring = 1 / (1 + total) - more
            scale = 1 / (1 + total) + more / jnp.where(total > 0, total, 1)
            return cls(network=network, anchoring=anchoring, scale=scale, largest_degree=most)
        scale = jnp.where(total > 0, openness / jnp.where(total > 0, total, 1), 0)
        return cls(
            network=network, anchoring=jnp.where(total > 0, 1 - openness, 1), scale=scale, largest_degree=most
        )

    def listen(
        self, opinions: Float[Array, " _"], first: int = 0, accurately: Bool[Array, ""] | bool = False
    ) -> Float[Array, " followers"]:
        """What each follower takes from the agents numbered from `first`, who hold these opinions."""
        place = self.network.speakers - first
        within = jnp.clip(place, 0, len(opinions) - 1)
        said = jnp.where(place == within, self.network.weights * read_at(opinions, within), 0)
        return self.scale * accurate_sums(said, self.network.listeners, len(self.anchoring), accurately)

    def listen_transposed(
        self, values: Float[Array, " followers"], count: int, accurately: Bool[Array, ""] | bool = False
    ) -> Float[Array, " _"]:
        """The transpose of `listen`, for the first `count` agents."""
        passed = (self.scale * values).at[self.network.listeners].get(mode="fill", fill_value=0)
        return accurate_sums(self.network.weights * passed, self.network.speakers, count, accurately)

    def constant(
        self, x0: Float[Array, " followers"], v: Float[Array, " leaders"]
    ) -> Float[Array, " followers"]:
        """b."""
        accurately = _needs_accurate_sums(self.network, self.largest_degree)
        return self.anchoring * x0 + self.listen(v, len(x0), accurately) if len(v) else self.anchoring * x0

    def foe_share(self) -> Float[Array, " followers"]:
        """Each follower's openness, times the share of its attention that goes to foes."""
        foes = jnp.where(self.network.weights < 0, -self.network.weights, 0)
        return self.scale * accurate_sums(foes, self.network.listeners, len(self.anchoring))

    def power(self, solution: Float[Array, " followers"]) -> Float[Array, " agents"]:
        """The transpose of `constant`."""
        size = len(solution)
        m = self.network.n_leaders
        return jnp.concatenate(
            [
                self.anchoring * solution,
                *([self.listen_transposed(solution, size + m, True)[size:]] if m else []),
            ]
        )

    def times(
        self, x: Float[Array, " followers"], transposed: bool, accurately: Bool[Array, ""] | bool = False
    ) -> Float[Array, " followers"]:
        """The product with the system's matrix, by the edge list, which is the cheaper to differentiate."""
        return x - (
            self.listen_transposed(x, len(x), accurately) if transposed else self.listen(x, 0, accurately)
        )

    def solve(
        self,
        rhs: Float[Array, " followers"],
        transposed: bool,
        known: Conditioning,
        stopping: Stopping,
        size: Float[Array, ""] | None = None,
    ) -> tuple[Float[Array, " followers"], Int[Array, ""]]:
        """The solution, or NaN, and the `SteadyStatus`. The error is set against `size`, if given."""
        eps = jnp.finfo(rhs.dtype).eps
        accuracy = _accuracy(stopping)
        norm = (lambda vector: jnp.abs(vector).sum()) if transposed else max_norm

        def excess(
            solution: Float[Array, " followers"], residual: Float[Array, " followers"]
        ) -> Float[Array, ""]:
            requested = jnp.maximum(stopping.tol * max_norm(rhs), _ROUND_OFF * eps * max_norm(solution))
            measure = jnp.maximum(norm(rhs) / 2, norm(solution)) if size is None else size
            allowed = accuracy * measure / known.amplification - _rounding(self.network) * norm(solution)
            times = jnp.maximum(
                max_norm(residual) / requested, jnp.where(allowed > 0, norm(residual) / allowed, jnp.inf)
            )
            return jnp.where(max_norm(rhs) == 0, 0, times)

        sound = known.status == SteadyStatus.SETTLED.value
        end = self._iterate(rhs, transposed, excess, jnp.where(sound, stopping.max_iter, 0))
        status = jnp.where(sound, _status_of(end, stopping), known.status)
        return jnp.where(status == SteadyStatus.SETTLED.value, end.solution, jnp.nan), status

    def conditioning(
        self, game: Game, openness: Float[Array, ""] | Float[Array, " followers"] | None, stopping: Stopping
    ) -> Conditioning:
        """Whether there is one steady state, and κ: from the openness alone, if that is enough."""
        eps = jnp.finfo(self.anchoring.dtype).eps
        valid = is_valid(given_fields(game))
        unique = anchored = jnp.array(True)
        if openness is not None:
            valid &= ((openness >= 0) & (openness <= 1)).all()
            unique, anchored = settles(self.network, self.anchoring > 0)

        def budget(amplification: Float[Array, ""], possible: Bool[Array, ""]) -> Int[Array, ""]:
            enough = amplification * 2 * max(_ROUND_OFF * eps, _rounding(self.network)) <= _accuracy(stopping)
            return jnp.where(valid & possible & ~enough, stopping.max_iter, 0)

        least = 1 / self.anchoring.min()
        bound, end = self._bound(budget(least, anchored))
        least = jnp.minimum(least, bound)
        if self.network.signed:
            estimate, end = self._estimate(budget(least, unique))
            least = jnp.minimum(least, estimate)
        status = jnp.where(jnp.isfinite(least), SteadyStatus.SETTLED.value, _status_of(end, stopping))
        status = jnp.where(unique, status, SteadyStatus.NOT_UNIQUE.value)
        return Conditioning(least, jnp.where(valid, status, SteadyStatus.INVALID.value).astype(jnp.int32))

    def _bound(self, max_iter: Int[Array, ""]) -> tuple[Float[Array, ""], Iterate]:
        """Bound the norm of the inverse.

        With absolute weights the inverse has no negative entry, so its norm comes from its product with ones.
        """
        friendly = self._replace(
            network=dataclasses.replace(self.network, weights=jnp.abs(self.network.weights))
        )

        def excess(
            solution: Float[Array, " followers"], residual: Float[Array, " followers"]
        ) -> Float[Array, ""]:
            return jnp.maximum(max_norm(residual), _rounding(self.network) * max_norm(solution)) / _LOOSE

        end = friendly._iterate(jnp.ones_like(self.anchoring), False, excess, max_iter)
        slack = max_norm(end.residual) + _rounding(self.network) * max_norm(end.solution)
        return jnp.where(end.excess <= 1, max_norm(end.solution) / (1 - slack), jnp.inf), end

    def _estimate(self, max_iter: Int[Array, ""]) -> tuple[Float[Array, ""], Iterate]:
        """One step of Hager's estimator, for a system that only its foes make regular."""
        eps = jnp.finfo(self.anchoring.dtype).eps

        def excess(
            solution: Float[Array, " followers"], residual: Float[Array, " followers"]
        ) -> Float[Array, ""]:
            return max_norm(residual) / jnp.maximum(jnp.sqrt(eps), _ROUND_OFF * eps * max_norm(solution))

        # Follows no pattern of ties.
        probe = jnp.sin(jnp.arange(1, len(self.anchoring) + 1, dtype=self.anchoring.dtype) * 12.9898)
        first = self._iterate(probe, True, excess, max_iter)
        end = self._iterate(jnp.where(first.solution < 0, -1, jnp.ones_like(probe)), False, excess, max_iter)
        end = end._replace(
            excess=jnp.maximum(first.excess, end.excess), steps=jnp.maximum(first.steps, end.steps)
        )
        return jnp.where(end.excess <= 1, _SAFETY * jnp.maximum(max_norm(end.solution), 1), jnp.inf), end

    def _iterate(
        self,
        rhs: Float[Array, " followers"],
        transposed: bool,
        excess: Callable[[Float[Array, " followers"], Float[Array, " followers"]], Float[Array, ""]],
        max_iter: Int[Array, ""],
    ) -> Iterate:
        network = self.network
        size = len(rhs)
        weights, scale = lax.stop_gradient((network.weights, self.scale))
        among = (network.listeners < size) & (network.speakers < size)
        block: Block = SparseBlock(
            neighbours=jnp.zeros((0, size), jnp.int32),
            weights=jnp.zeros((0, size), rhs.dtype),
            spill_rows=jnp.where(among, network.listeners, 0),
            spill_columns=jnp.where(among, network.speakers, 0),
            spill_weights=jnp.where(among, weights, 0),
        )
        if len(weights) > _MANY_EDGES:
            block = as_blocks(network, weights)[0]

        def forwards(x: Float[Array, " followers"]) -> Float[Array, " followers"]:
            return x - scale * block.times(x)

        def backwards(x: Float[Array, " followers"]) -> Float[Array, " followers"]:
            return block.transposed()(-scale * x, x)

        def product(
            transposed: bool, accurately: Callable[[Int[Array, ""]], Bool[Array, ""] | bool]
        ) -> Operator:
            most = (
                longest_segment(jnp.where(among, network.speakers, size), size)
                if transposed
                else self.largest_degree
            )
            accurate = partial(lax.stop_gradient(self).times, transposed=transposed, accurately=True)
            plain = backwards if transposed else forwards
            if isinstance(wanted := accurately(most), bool):
                return accurate if wanted else plain
            return lambda x: lax.cond(wanted, accurate, plain, x)

        def too_long(most: Int[Array, ""]) -> Bool[Array, ""] | bool:
            longest = int(_HARMLESS / float(np.finfo(rhs.dtype).eps))
            return len(weights) > longest and most > longest

        exact = product(transposed, partial(_needs_accurate_sums, network))
        return solve_unsymmetric(
            product(transposed, too_long), product(not transposed, too_long), rhs, excess, max_iter, exact
        )


def _needs_accurate_sums(network: Network, longest: Int[Array, ""]) -> Bool[Array, ""] | bool:
    """Whether sums up to this long are made accurate."""
    return longest > _FEW_TIES if _may_be_plain(network) else True


def _may_be_plain(network: Network) -> bool:
    return network.weights.dtype == np.float64 and len(network.weights) > _MANY_EDGES


def _rounding(network: Network) -> float:
    """How far a computed residual can be out, as a share of the solution."""
    return (_ROUNDING + _FEW_TIES * _may_be_plain(network)) * float(np.finfo(network.weights.dtype).eps)


def _accuracy(stopping: Stopping) -> Float[Array, ""]:
    return jnp.maximum(ACCURACY[np.dtype(stopping.tol.dtype).name], stopping.tol)


def _status_of(end: Iterate, stopping: Stopping) -> Int[Array, ""]:
    # An infinite excess means that round-off alone is too much, however long the iteration.
    cut_short = (end.steps >= stopping.max_iter) & jnp.isfinite(end.excess)
    failure = jnp.where(cut_short, SteadyStatus.MAX_ITER.value, SteadyStatus.PRECISION.value)
    return jnp.where(end.excess <= 1, SteadyStatus.SETTLED.value, failure).astype(jnp.int32)
