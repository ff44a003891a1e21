"""Logarithmic coordinates for positive weights: any step in them gives a valid weight of the same form."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.numerics.arrays import matmul, symmetric
from stackjax.numerics.quadratic import Box

Point = dict[str, Array]

_WIDEST_RANGE = 1e6  # either way from the start, so that a loss with no minimum cannot reach 0 or infinity


def _clipped_log(low: float, high: float, values: Array) -> Array:
    return jnp.log(jnp.clip(values, low, high))


def _on_spectrum(function: Any, weight: Array) -> Array:
    if weight.ndim < 2:
        return function(weight)
    values, vectors = jnp.linalg.eigh(weight)
    return symmetric(matmul(vectors * function(values)[None], vectors.T))


@dataclasses.dataclass(frozen=True)
class LogCoordinates:
    """The logarithm of each scalar or diagonal, and the matrix logarithm of each full matrix."""

    start: Point
    limits: dict[str, tuple[float, float]]  # on the values, or on a matrix's eigenvalues
    zeros: dict[str, np.ndarray]  # entries of a diagonal that start at 0 stay there
    hold_Q_scale: bool

    @classmethod
    def around(cls, values: Point, bounds: Mapping[str, Any], hold_Q_scale: bool) -> "LogCoordinates":
        if unknown := bounds.keys() - values.keys():
            raise ValueError(f"bounds names {', '.join(sorted(unknown))}, which params does not")
        start, limits, zeros = {}, {}, {}
        for name, value in values.items():
            if not (largest := float(np.max(value))) > 0:
                raise ValueError(f"{name} is 0, which no factor can move; start it at a positive value")
            limits[name] = low, high = _limits(name, bounds.get(name), np.asarray(value))
            floor = max(low, largest * float(jnp.finfo(value.dtype).eps) ** 0.75) if value.ndim == 2 else low
            start[name] = _on_spectrum(partial(_clipped_log, min(floor, high), high), value)
            unbounded_below = name not in bounds or not bounds[name][0]
            zeros[name] = (np.asarray(value) <= 0) & (value.ndim == 1 and unbounded_below)
        return cls(start, limits, zeros, hold_Q_scale)

    def values(self, point: Point) -> Point:
        def value(name: str, logarithm: Array) -> Array:
            if logarithm.ndim == 2:
                return symmetric(jax.scipy.linalg.expm(symmetric(logarithm)))
            value = jnp.exp(logarithm)
            rounding = jnp.clip(value, *self.limits[name]) - value  # exp(log(b)) need not be b
            value += jax.lax.stop_gradient(rounding)
            return jnp.where(self.zeros[name], 0, value)

        return {name: value(name, logarithm) for name, logarithm in point.items()}

    def without_flat_part(self, change: Point) -> Point:
        """Take out of a gradient or a step whatever would rescale Q as a whole."""
        if not self.hold_Q_scale:
            return change
        Q = change["Q"]
        unit = jnp.eye(len(Q), dtype=Q.dtype) if Q.ndim == 2 else jnp.asarray(~self.zeros["Q"], Q.dtype)
        return change | {"Q": Q - unit * jnp.sum(Q * unit) / unit.sum()}

    def project(self, point: Point) -> Point:
        def inside(name: str, logarithms: Array) -> Array:
            low, high = np.log(self.limits[name]).tolist()
            if point[name].ndim == 2:  # a matrix any worse conditioned is singular to working precision
                low = jnp.maximum(
                    low, jnp.minimum(high, logarithms.max()) + 0.75 * jnp.log(jnp.finfo(logarithms.dtype).eps)
                )
            return jnp.clip(logarithms, low, high)

        return {name: _on_spectrum(partial(inside, name), value) for name, value in point.items()}

    def box(self) -> Box:
        """The limits that apply entry by entry, flattened like the point."""
        spans = {
            name: np.log(self.limits[name]) if v.ndim < 2 else (-np.inf, np.inf)
            for name, v in self.start.items()
        }
        low, high = (
            jnp.concatenate(
                [jnp.full(v.size, spans[name][side], v.dtype) for name, v in sorted(self.start.items())]
            )
            for side in (0, 1)
        )
        return low, high


def _limits(name: str, bounds: Any, value: np.ndarray) -> tuple[float, float]:
    spectrum = np.linalg.eigvalsh(value) if value.ndim == 2 else value
    smallest, largest = float(spectrum[spectrum > 0].min()), float(spectrum.max())
    if bounds is not None and np.shape(bounds) != (2,):
        raise ValueError(f"the bounds on {name} must be a pair (low, high), got {bounds!r}")
    low, high = (None, None) if bounds is None else bounds
    low, high = 0.0 if low is None else float(low), np.inf if high is None else float(high)
    if not (0 <= low <= high and high > 0 and low < np.inf):
        raise ValueError(f"the bounds on {name} must have 0 <= low <= high and high > 0, got {bounds!r}")
    low_limit = low or min(smallest, high) / _WIDEST_RANGE
    return low_limit, high if high < np.inf else max(largest, low) * _WIDEST_RANGE
