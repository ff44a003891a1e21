"""The point at which a model fits a panel best, with any unknown initial opinions profiled out."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.optimize

from stackjax.analysis.fit.panel import Panel

_DESCENTS = 3  # from the best starts, as the error can have several minima
EVALUATIONS = 200  # in each descent; tens are usual


class Model(Protocol):
    @property
    def dtype(self) -> np.dtype: ...

    def predict(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Every wave from these initial opinions, and its Jacobian in the point."""

    def estimate_initial_opinions(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> np.ndarray:
        """`first`, with those that are unknown moved to where they fit best."""


class Profile(NamedTuple):
    """The fit at one point."""

    point: np.ndarray
    predicted: np.ndarray
    jacobian: np.ndarray  # with the initial opinions held, which is all that the gradient needs
    residuals: np.ndarray

    @classmethod
    def at(cls, point: np.ndarray, first: np.ndarray, model: Model, panel: Panel) -> "Profile":
        first = model.estimate_initial_opinions(point, first, panel) if panel.unknown.any() else first
        predicted, jacobian = model.predict(point, first, panel)
        return cls(point=point, predicted=predicted, jacobian=jacobian, residuals=panel.residuals(predicted))

    @property
    def squares(self) -> float:
        return float(np.nan_to_num(np.sum(self.residuals**2), nan=np.inf))

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of half the sum of squares."""
        return np.tensordot(self.residuals, self.jacobian, 2)


def profiled(
    model: Model, panel: Panel, starts: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[Profile, bool]:
    """A descent from the best of a few starts, and whether it ended by itself."""
    best = min(
        (Profile.at(start, panel.first, model, panel) for start in starts), key=lambda each: each.squares
    )
    if not np.isfinite(best.squares) or not (low < high).any():
        return best, bool(np.isfinite(best.squares))
    size = best.squares or panel.unit**2
    eps = np.finfo(model.dtype).eps

    def error(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        found = Profile.at(point.copy(), best.predicted[0], model, panel)
        best = found if found.squares <= best.squares else best
        if not np.isfinite(found.squares + found.gradient.sum()):
            return 1.0, 0 * point  # twice the first value, so that the search steps back
        return found.squares / size / 2, found.gradient / size

    limits = {"ftol": 10 * eps, "gtol": eps**0.6, "maxfun": EVALUATIONS}
    box = scipy.optimize.Bounds(low, high)
    end = scipy.optimize.minimize(error, best.point, jac=True, method="L-BFGS-B", bounds=box, options=limits)
    return best, end.status != 1


def least_squares(
    predict: Callable[[np.ndarray], tuple[np.ndarray, ...]],
    panel: Panel,
    starts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    dtype: Any,
) -> tuple[np.ndarray, bool]:
    """The best point that descents from the best starts reach with the initial opinions held.

    And whether its descent ended by itself.
    """
    last: dict[bytes, tuple[np.ndarray, ...]] = {}

    def both(point: np.ndarray) -> tuple[np.ndarray, ...]:
        if (key := point.tobytes()) not in last:
            predicted, jacobian = predict(point)
            sound = 1 if np.isfinite(jacobian).all() else np.nan  # SciPy steps back from a NaN
            last.clear()
            last[key] = (
                sound * panel.residuals(predicted)[panel.scored] / panel.unit,
                jacobian[panel.scored] / panel.unit,
            )
        return last[key]

    def error(point: np.ndarray) -> float:
        return float(np.nan_to_num(np.sum(both(point)[0] ** 2), nan=np.inf))

    errors = np.array([error(start) for start in starts])
    if not np.isfinite(errors).any():
        raise ValueError("the game did not converge at any start of fit; solve the game itself to see why")
    if not len(low):
        return starts[0], True
    tol = 10 * np.finfo(dtype).eps ** 0.8
    tried = np.argsort(errors, kind="stable")[: min(_DESCENTS, np.isfinite(errors).sum())]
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
