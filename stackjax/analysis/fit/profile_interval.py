"""A 95% interval from the profile of the sum of squares, by an F test.

A value is inside if, with all else fitted again, the squares exceed their least by under a share F(1, ν) / ν.
The degrees of freedom ν leave out the estimated initial opinions. Unlike the curvature at the estimate, this
holds where the squares are far from a parabola.
"""

import functools

import numpy as np
import scipy.optimize
import scipy.special

from stackjax.analysis.fit.least_squares import Model, Profile
from stackjax.analysis.fit.panel import Panel

_ACCURACY = 1e-3  # of an end, as a share of its distance from the estimate


def profile_interval(
    model: Model,
    panel: Panel,
    best: Profile,
    box: tuple[np.ndarray, np.ndarray],
    row: np.ndarray,
    trace: np.ndarray,
    margin: float,
    degrees_of_freedom: int,
) -> tuple[float, float]:
    """For `row @ point`. An end is infinite if the data allow every value up to the box's edge.

    The search begins at the curvature's `margin`. Its `trace` is how the point moves with the value.
    """
    allowance = best.squares * scipy.special.stdtrit(degrees_of_freedom, 0.975) ** 2 / degrees_of_freedom
    centre = float(row @ best.point)
    low, high = box

    def excess_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        found = Profile.at(point, best.predicted[0], model, panel)
        if not np.isfinite(found.squares):  # the game did not converge there
            return 1 / _ACCURACY, 0 * point
        return (found.squares - best.squares) / allowance, 2 * found.gradient / allowance

    @functools.cache
    def outside(change: float) -> float:
        """A function that is above 0 outside the interval. The square root makes it nearly linear."""
        if change == 0:
            return -1.0
        start = np.clip(best.point + change * trace, low, high)
        if np.count_nonzero(low < high) == 1:
            excess = excess_and_gradient(start)[0]
        else:
            unit = row / np.linalg.norm(row)
            value = (centre + change) / np.linalg.norm(row)
            excess = scipy.optimize.minimize(
                excess_and_gradient,
                start,
                jac=True,
                method="SLSQP",
                bounds=scipy.optimize.Bounds(low, high),
                constraints=scipy.optimize.LinearConstraint(unit, value, value),
                options={"ftol": _ACCURACY},
            ).fun
        return float(np.sqrt(max(excess, 0))) - 1

    def end(sign: int) -> float:
        room = float(np.maximum(sign * row * low, sign * row * high).sum()) - sign * centre
        inside = 0.0
        tried = min(margin, room / 4)
        while inside < room and outside(sign * tried) <= 0:
            inside = tried
            tried = min(2 * tried, room)
        if inside >= room:
            return sign * np.inf
        distance = scipy.optimize.brentq(lambda d: outside(sign * d), inside, tried, xtol=_ACCURACY * tried)
        return centre + sign * distance

    return end(-1), end(1)
