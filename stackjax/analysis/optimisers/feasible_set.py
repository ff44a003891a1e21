"""Which changes `intervene` may make, as a projection onto them."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Int

from stackjax.model.game import Game
from stackjax.model.network import Network, in_slots
from stackjax.numerics.budget_projection import Budget, Projection, onto_both
from stackjax.numerics.inputs import as_real
from stackjax.numerics.spectral_gradient import SpectralDescent

_ROUND_OFF = 1e-12  # what a projection can leave of a value that it takes to 0
_LEAST_EPSILON = 1e-3  # of its value, since it must stay positive
# The longest step before it is projected, in units: the harder the projection, the nearer it must start.
_REACH = {"budget": 1e4, "sums": 1e2, "own": 1.0}


@dataclasses.dataclass(frozen=True, eq=False)
class FeasibleSet:
    """A point is the flattened change, in units of the largest that one value could sensibly take."""

    before: np.ndarray
    low: np.ndarray  # on the new values
    high: np.ndarray
    unit: float
    mirror: np.ndarray | None  # each arc's slot the other way round, if the two change alike

    @classmethod
    def of(
        cls, game: Game, what: str, before: np.ndarray, budget: float, bounds: Any, mask: Any, symmetric: bool
    ) -> "FeasibleSet":
        low, high = _ranges(game, what, before, bounds, mask)
        if (mirror := _mirror(game.network, what) if symmetric else None) is not None:
            low = np.maximum(low, low[..., mirror])
            high = np.minimum(high, high[..., mirror])
        extent = (
            np.ptp(np.r_[game.x0, game.v0, game.target]) if what in ("x0", "v0") else np.abs(before).max()
        )
        unit = min(budget, 1 if what == "openness" else float(extent) or np.inf)
        return cls(before=before, low=low, high=high, unit=unit if 0 < unit < np.inf else 1.0, mirror=mirror)

    def values(self, point: np.ndarray) -> np.ndarray:
        change = np.where(np.abs(point) > 4 * np.finfo(float).eps, point, 0).reshape(self.before.shape)
        values = self.before + self.unit * change
        values = np.where(np.abs(values) < _ROUND_OFF * np.abs(self.before), 0, values)
        return np.clip(values.astype(self.before.dtype), self.low, self.high)

    def point(self, values: Any) -> np.ndarray:
        return (np.asarray(values, float) - self.before).ravel() / self.unit

    def gradient(self, in_values: Any) -> np.ndarray:
        return self.unit * self._alike(
            np.where(self.low < self.high, np.asarray(in_values, float), 0).ravel()
        )

    def candidates(self) -> Int[np.ndarray, "candidates 2"]:
        """The two places in a point of each value that may change. They differ for an undirected edge."""
        places = np.arange(self.before.size).reshape(self.before.shape)
        partners = places if self.mirror is None else places[..., self.mirror]
        return np.stack([places, partners], -1)[(self.low < self.high) & (places <= partners)]

    def within_budget(self, budget: float, norm: int, sums: scipy.sparse.csr_array | None) -> Budget:
        return Budget(
            low=self.point(self.low),
            high=self.point(self.high),
            total=budget / self.unit,
            norm=norm,
            sums=sums,
        )

    @staticmethod
    def descent(region: Budget) -> SpectralDescent:
        return SpectralDescent(region.project, _REACH["budget" if region.sums is None else "sums"])

    def within_own(self, project: Callable[[Any], Any]) -> SpectralDescent:
        low = self.point(self.low)
        high = self.point(self.high)

        def theirs(point: np.ndarray) -> np.ndarray:
            values = np.asarray(project(self.before + self.unit * point.reshape(self.before.shape)))
            if values.shape != self.before.shape or not np.isfinite(values).all():
                raise ValueError(
                    f"project must return finite values, as many as it is given; got shape {values.shape}"
                )
            return self.point(values)

        agreement = 64 * np.finfo(self.before.dtype).eps * max(1, np.abs(self.before).max() / self.unit)
        both: Projection = onto_both(
            theirs, lambda point: np.clip(self._alike(point), low, high), max(agreement, 1e-11)
        )
        return SpectralDescent(both, _REACH["own"])

    def _alike(self, point: np.ndarray) -> np.ndarray:
        arcs = point.reshape(self.before.shape)
        return point if self.mirror is None else ((arcs + arcs[..., self.mirror]) / 2).ravel()

    def total(self) -> scipy.sparse.csr_array:
        """The change in the sum of the weights, as a matrix of one row. Foes count as friends."""
        return scipy.sparse.csr_array(np.where(self.before < 0, -1.0, 1.0).reshape(1, -1))

    def degrees(self, network: Network) -> scipy.sparse.csr_array:
        """The change in each follower's degree, at each step, as a matrix. Foes count as friends."""
        before = np.atleast_2d(self.before)
        size = network.n_regular + 1
        step, slot = np.indices(before.shape)
        rows = step * size + np.asarray(network.listeners)
        signs = np.where(before < 0, -0.5, 0.5)
        # Half to each way of an edge, so that whatever the multipliers, its two arcs change alike.
        columns = step * before.shape[1] + np.stack(
            [slot, slot if self.mirror is None else self.mirror[slot]]
        )
        entries = (np.tile(signs.ravel(), 2), (np.tile(rows.ravel(), 2), columns.ravel()))
        return scipy.sparse.csr_array(entries, shape=(len(before) * size, before.size))


def on_real_edges(project: Callable[[Any], Any], network: Network) -> Callable[[Any], Any]:
    """`project` as a function of all slots. It sees the real edges, unless it was written for the slots."""
    weights = np.asarray(network.weights)
    used = np.asarray(network.listeners) < network.n_regular

    def without_spares(values: np.ndarray) -> np.ndarray:
        return in_slots(network, np.asarray(project(values[..., used])))

    def attempt(function: Callable[[Any], Any]) -> np.ndarray | None:
        with contextlib.suppress(ValueError, TypeError, IndexError):
            moved = weights * np.linspace(0.5, 1.5, len(used)) + 0.01 * np.abs(weights).max() * used
            if (found := np.asarray(function(moved))).shape == weights.shape:
                return found
        return None

    ours = attempt(without_spares)
    spares_last = used[: used.sum()].all()
    if (ours is not None and spares_last) or (theirs := attempt(project)) is None:
        return without_spares
    if ours is not None and (theirs[..., ~used].any() or np.allclose(ours, theirs, rtol=1e-5, atol=0)):
        return without_spares
    if ours is not None:
        message = "project picks weights by their place, so it is given every slot of network.weights"
        warnings.warn(f"{message}, of which some between the edges are spare", stacklevel=3)
    return project


def _ranges(
    game: Game, what: str, before: np.ndarray, bounds: Any, mask: Any
) -> tuple[np.ndarray, np.ndarray]:
    def shaped(name: str, value: Any) -> np.ndarray:
        given = np.asarray(as_real(name, value))
        value = in_slots(game.network, given) if what == "weights" else given
        if value.shape not in ((), before.shape[-1:], before.shape):
            shape = (game.network.by_edge(before) if what == "weights" else before).shape
            raise ValueError(f"{name} has shape {given.shape}; match that of {what}, {shape}")
        return np.broadcast_to(value, before.shape)

    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}")
    low, high = (
        shaped("bounds", default if end is None else end).astype(before.dtype)
        for end, default in zip(bounds or (None, None), (-np.inf, np.inf), strict=True)
    )
    if (low > high).any():
        raise ValueError(
            f"bounds must be (low, high), but {low[low > high][0]:g} is above {high[low > high][0]:g}"
        )
    free = shaped("mask", True if mask is None else mask) != 0
    if what == "weights":
        free = free & (np.asarray(game.network.listeners) < game.n_regular)
        low = np.where(before < 0, low, np.maximum(low, 0))
        high = np.where(before < 0, np.minimum(high, 0), high)
    elif what == "openness":
        low = np.maximum(low, 0)
        high = np.minimum(high, 1)
    elif what == "epsilon":
        low = np.where(low <= 0, _LEAST_EPSILON * before, low)
    if (outside := free & ~((low <= before) & (before <= high))).any():
        raise ValueError(
            f"bounds must hold the present {what}, but {before[outside][0]:g} is not from "
            f"{low[outside][0]:g} to {high[outside][0]:g}, and {outside.sum():,} values in all are outside. "
            "A value may always stay as it is, so widen the bounds, or mask those values"
        )
    return np.where(free, low, before), np.where(free, high, before)


def _mirror(network: Network, what: str) -> np.ndarray:
    """The slot of each arc's reverse. A tie to a leader, or an unused slot, is its own."""
    if what != "weights":
        raise ValueError("symmetric applies to weights only")
    size = network.n_regular
    weights = np.asarray(network.weights)
    listeners, speakers = (np.asarray(ends, np.int64) for ends in (network.listeners, network.speakers))
    arcs = np.flatnonzero((listeners < size) & (speakers < size))
    mirror = np.arange(len(listeners))
    there, back = (
        arcs[np.lexsort((a[arcs], b[arcs]))] for a, b in ((speakers, listeners), (listeners, speakers))
    )
    mirror[there] = back
    paired = (listeners[there] == speakers[back]) & (speakers[there] == listeners[back])
    if not paired.all() or (weights != weights[..., mirror]).any():
        raise ValueError("symmetric needs an undirected network, in which every arc has an equal one back")
    return mirror
