"""Least squares over waves of opinion with gaps: the best point, and its standard errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

_DESCENTS = 3  # from the best starts, as the error can have several minima
_FLAT = {"float32": 1e-3, "float64": 1e-7}  # a singular value this small is the error of a derivative
EVALUATIONS = 200  # in each descent; tens are usual


class Panel(NamedTuple):
    observed: np.ndarray
    n_fitted: int

    def rows(self, values: np.ndarray, held_out: bool = False) -> np.ndarray:
        """Of an array that begins (waves, N), the entries for which there is an observation to fit."""
        waves = slice(self.n_fitted, None) if held_out else slice(1, self.n_fitted)
        return values[waves][~np.isnan(self.observed[waves])]

    def residuals(self, predicted: np.ndarray, held_out: bool = False) -> np.ndarray:
        return self.rows(predicted - self.observed, held_out)

    def rmse(self, predicted: np.ndarray, held_out: bool = False) -> float:
        return float(np.sqrt(np.mean(self.residuals(predicted, held_out) ** 2)))


def least_squares(
    predict: Callable[[np.ndarray], tuple[np.ndarray, ...]],
    panel: Panel,
    starts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    dtype: Any,
) -> tuple[np.ndarray, bool]:
    """The best point that descents from the best starts reach, and whether its descent ended by itself."""
    unit = np.nanmax(panel.observed) - np.nanmin(panel.observed) or 1  # so that no tolerance has units
    last: dict[bytes, tuple[np.ndarray, ...]] = {}

    def both(point: np.ndarray) -> tuple[np.ndarray, ...]:
        if (key := point.tobytes()) not in last:
            predicted, jacobian = predict(point)
            sound = 1 if np.isfinite(jacobian).all() else np.nan  # SciPy steps back from a NaN
            last.clear()
            last[key] = sound * panel.residuals(predicted) / unit, panel.rows(jacobian) / unit
        return last[key]

    def error(point: np.ndarray) -> float:
        return float(np.nan_to_num(np.sum(both(point)[0] ** 2), nan=np.inf))

    errors = np.array([error(start) for start in starts])
    if not np.isfinite(errors).any():
        raise ValueError("the game did not converge at any start of fit; solve the game itself to see why")
    if not len(low):
        return starts[0], True
    tol, tried = (
        10 * np.finfo(dtype).eps ** 0.8,
        np.argsort(errors, kind="stable")[: min(_DESCENTS, np.isfinite(errors).sum())],
    )
    limits = {"ftol": tol, "xtol": tol, "gtol": np.finfo(float).eps, "max_nfev": EVALUATIONS}
    descents = [
        scipy.optimize.least_squares(
            lambda x: both(x)[0], starts[i], lambda x: both(x)[1], (low, high), "dogbox", **limits
        )
        for i in tried
    ]
    best = min(descents, key=lambda descent: descent.cost)
    # An error that falls for ever also flattens, and round-off can end its descent short of the limit.
    for place in np.flatnonzero(best.grad):
        on_limit = np.where(np.arange(len(low)) == place, low if best.grad[place] > 0 else high, best.x)
        best.x = on_limit if error(on_limit) <= error(best.x) else best.x
    return best.x, bool(best.status > 0)


def standard_errors(
    residuals: np.ndarray, jacobian: np.ndarray, scales: np.ndarray, dtype: Any
) -> np.ndarray:
    """From s² (JᵀJ)⁻¹; infinite for a parameter that is part of a direction which the data miss."""
    _, sizes, directions = np.linalg.svd(jacobian, full_matrices=False)
    flat = _FLAT[np.dtype(dtype).name]
    felt = sizes > flat * max(sizes[0], np.linalg.norm(residuals))
    variance = residuals @ residuals / (len(residuals) - felt.sum())
    errors = scales * np.sqrt(variance * np.sum((directions[felt] / sizes[felt, None]) ** 2, 0))
    return np.where(np.sum(directions[~felt] ** 2, 0) > np.sqrt(flat), np.inf, errors)
