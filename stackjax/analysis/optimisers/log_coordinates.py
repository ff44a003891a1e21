"""Logarithmic coordinates for positive weights: any step in them gives a valid weight of the same form."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Parameters = dict[str, np.ndarray]

_WIDEST_RANGE = 1e6  # either way from the start, so that a loss with no minimum cannot reach 0 or infinity
_ON_LIMIT = 1e-6  # in the logarithm


def _spectrum(weight: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(weight) if weight.ndim == 2 else weight


def _on_spectrum(function: Callable[[np.ndarray], np.ndarray], weight: np.ndarray) -> np.ndarray:
    if weight.ndim < 2:
        return np.asarray(function(weight))
    values, vectors = np.linalg.eigh((weight + weight.T) / 2)
    result = (vectors * function(values)) @ vectors.T
    return (result + result.T) / 2


@dataclasses.dataclass(frozen=True)
class LogCoordinates:
    """The logarithm of each scalar or diagonal, and the matrix logarithm of each matrix, in one vector."""

    given: Parameters
    limits: dict[str, tuple[float, float]]  # on the values, or on a matrix's eigenvalues
    bounds: Mapping[str, Any]  # those that the user set
    hold_Q_scale: bool

    @classmethod
    def around(
        cls, values: Mapping[str, Any], bounds: Mapping[str, Any], hold_Q_scale: bool
    ) -> "LogCoordinates":
        if unknown := bounds.keys() - values.keys():
            raise ValueError(f"bounds names {', '.join(sorted(unknown))}, which params does not")
        given = {name: np.asarray(value) for name, value in values.items()}
        for name, value in given.items():
            if not value.max() > 0:
                raise ValueError(
                    f"{name} is 0, and tuning can only multiply it; start it at a positive value"
                )
        limits = {name: _limits(name, bounds.get(name), value) for name, value in given.items()}
        return cls(given, limits, bounds, hold_Q_scale)

    def start(self) -> np.ndarray:
        tiny = np.finfo(float).tiny
        logarithms = {
            name: _on_spectrum(lambda each: np.log(np.maximum(each, tiny)), value.astype(float))
            for name, value in self.given.items()
        }
        return self.project(self.join(logarithms))

    def split(self, point: np.ndarray) -> Parameters:
        parts = np.split(point, np.cumsum([value.size for value in self.given.values()])[:-1])
        return {
            name: part.reshape(value.shape)
            for (name, value), part in zip(self.given.items(), parts, strict=True)
        }

    def join(self, parts: Mapping[str, Any]) -> np.ndarray:
        return np.concatenate([np.ravel(parts[name]) for name in self.given], dtype=float)

    def values(self, point: np.ndarray) -> Parameters:
        def value(name: str, logarithm: np.ndarray) -> np.ndarray:
            # exp(log(b)) need not be b.
            value = _on_spectrum(lambda each: np.clip(np.exp(each), *self.limits[name]), logarithm)
            return np.where(self._zeros(name), 0, value).astype(self.given[name].dtype)

        return {name: value(name, logarithm) for name, logarithm in self.split(point).items()}

    def pull_back(self, point: np.ndarray, gradients: Mapping[str, Any]) -> np.ndarray:
        """The gradient in the coordinates, from those in the values."""

        def one(name: str, logarithm: np.ndarray) -> np.ndarray:
            gradient = np.asarray(gradients[name], float)
            if logarithm.ndim < 2:
                return np.where(self._zeros(name), 0, gradient * np.exp(logarithm))
            # In the eigenvectors' basis, the exponential's derivative is its divided differences.
            values, vectors = np.linalg.eigh(logarithm)
            apart = np.maximum(np.abs(values[:, None] - values), np.finfo(float).tiny)
            differences = np.exp(np.maximum(values[:, None], values)) * -np.expm1(-apart) / apart
            return vectors @ (differences * (vectors.T @ (gradient + gradient.T) @ vectors) / 2) @ vectors.T

        return self.without_flat_part(
            self.join({name: one(name, each) for name, each in self.split(point).items()})
        )

    def without_flat_part(self, change: np.ndarray) -> np.ndarray:
        """Take out of a gradient or a step whatever would rescale Q as a whole."""
        if not self.hold_Q_scale:
            return change
        parts = self.split(change)
        Q = parts["Q"]
        unit = np.eye(len(Q)) if Q.ndim == 2 else 1.0 * ~self._zeros("Q")
        return self.join(parts | {"Q": Q - unit * np.sum(Q * unit) / np.sum(unit)})

    def project(self, point: np.ndarray) -> np.ndarray:
        def inside(name: str, logarithm: np.ndarray) -> np.ndarray:
            return _on_spectrum(lambda each: np.clip(each, *self._range(name, each)), logarithm)

        return self.join({name: inside(name, each) for name, each in self.split(point).items()})

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits that apply entry by entry."""
        ends = {
            name: np.log(self.limits[name]) if value.ndim < 2 else (-np.inf, np.inf)
            for name, value in self.given.items()
        }
        low, high = (
            self.join({name: np.full(value.shape, ends[name][side]) for name, value in self.given.items()})
            for side in (0, 1)
        )
        return low, high

    def at_limit(self, point: np.ndarray) -> dict[str, bool]:
        """The parameters that lie on a limit, and for each whether that limit is ours and not the user's."""
        found: dict[str, bool] = {}
        for name, logarithm in self.split(point).items():
            spectrum = _spectrum(logarithm) if logarithm.ndim == 2 else logarithm[~self._zeros(name)]
            for side, end in enumerate(self._range(name, spectrum)):
                if (np.abs(spectrum - end) <= _ON_LIMIT).any():
                    theirs = self.bounds.get(name, (None, None))[side]
                    ours = theirs is None or not 0 < theirs < np.inf or abs(np.log(theirs) - end) > _ON_LIMIT
                    found[name] = found.get(name, False) or bool(ours)
        return found

    def _range(self, name: str, logarithms: np.ndarray) -> tuple[float, float]:
        low, high = np.log(self.limits[name])
        value = self.given[name]
        if (value).ndim == 2:  # any worse conditioned, it is singular to working precision
            low = max(low, min(high, logarithms.max()) + 0.75 * np.log(np.finfo(value.dtype).eps))
        return low, high

    def _zeros(self, name: str) -> np.ndarray:
        """Entries of a diagonal that start at 0 stay there, unless a bound says otherwise."""
        value = self.given[name]
        unbounded_below = name not in self.bounds or not self.bounds[name][0]
        return np.asarray((value <= 0) & (value.ndim == 1 and unbounded_below))


def _limits(name: str, bounds: Any, value: np.ndarray) -> tuple[float, float]:
    spectrum = _spectrum(value)
    smallest = float(spectrum[spectrum > 0].min())
    largest = float(spectrum.max())
    if bounds is not None and np.shape(bounds) != (2,):
        raise ValueError(f"the bounds on {name} must be a pair (low, high), got {bounds!r}")
    low, high = (None, None) if bounds is None else bounds
    low = 0.0 if low is None else float(low)
    high = np.inf if high is None else float(high)
    if not (0 <= low <= high and high > 0 and low < np.inf):
        raise ValueError(f"the bounds on {name} must have 0 <= low <= high and high > 0, got {bounds!r}")
    low_limit = low or min(smallest, high) / _WIDEST_RANGE
    return low_limit, high if high < np.inf else max(largest, low) * _WIDEST_RANGE
