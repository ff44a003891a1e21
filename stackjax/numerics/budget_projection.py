"""The changes that a budget allows: a box round 0, a ball of the 1- or 2-norm, and sums that must stay 0.

This works in NumPy, on the host, between the compiled evaluations of an objective.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

# The nearest allowed point, or None if it could not be found to working precision.
Projection = Callable[[Float[np.ndarray, " size"]], Float[np.ndarray, " size"] | None]

_EXACT = 1e-13  # on the constraints, as a share of the size of what is projected
# Tens are usual.
_MOST_NEWTON_STEPS = 200
_MOST_TRIALS = 100
_FLAT_ENOUGH = 0.1  # of the dual's slope, at which a line search ends
_MOST_SWEEPS = 2000  # of Dykstra's method, which is slow only from far away


class _Primal(NamedTuple):
    """The point that some multipliers give."""

    point: Float[np.ndarray, " size"]
    response: Float[np.ndarray, " size"]  # each entry's derivative in what is projected: 0 where it sticks
    # Of each sum, and last of the ball; this is the dual's gradient.
    violation: Float[np.ndarray, " constraints"]


@dataclasses.dataclass(frozen=True, eq=False)
class Budget:
    low: Float[np.ndarray, " size"]  # at most 0
    high: Float[np.ndarray, " size"]  # at least 0
    total: float
    norm: int = 1
    sums: scipy.sparse.csr_array | None = None  # its product with a point must be 0

    def project(self, target: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"] | None:
        """The nearest point, by Newton's method on the multipliers of the sums and of the ball."""
        if not self.total:
            return np.zeros_like(target)
        if self.norm == 2 and self.sums is None:
            return self._scaled_and_clipped(target)
        sums = scipy.sparse.csr_array((0, len(target))) if self.sums is None else self.sums
        multipliers = np.zeros(sums.shape[0] + 1)
        exact = _EXACT * max(1, np.abs(target).max(initial=0))
        primal = self._primal(target, sums, multipliers)
        for _ in range(_MOST_NEWTON_STEPS):
            binds = multipliers[-1] > 0 or primal.violation[-1] > 0
            size = max(
                np.abs(primal.violation[:-1]).max(initial=0),
                abs(primal.violation[-1]) / max(1, self.total) ** self.norm if binds else 0,
            )
            if size <= exact:
                length = np.linalg.norm(primal.point, self.norm)
                return primal.point * (self.total / length if length > self.total else 1)
            direction = self._newton(primal, sums, binds, size)
            if not multipliers[-1] and direction[-1] < 0:  # the ball's multiplier cannot fall further
                direction = self._newton(primal, sums, False, size)
            multipliers, primal = self._dual_line_search(target, sums, multipliers, primal, direction)
        return None

    def restricted_to(self, places: np.ndarray) -> "Budget":
        """The same budget for these entries alone, while the others stay 0."""
        sums = None if self.sums is None else self.sums[:, places]
        return dataclasses.replace(self, low=self.low[places], high=self.high[places], sums=sums)

    def _scaled_and_clipped(self, target: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
        """Scale and clip. What sticks leaves more of the budget to the others, so the scale only grows."""
        stuck = np.zeros(len(target), bool)
        spent = 0.0
        while True:
            left = np.sqrt(max(self.total**2 - spent, 0))
            length = np.linalg.norm(target * ~stuck)
            scaled = target * (left / length if length > left else 1)
            point = np.clip(scaled, self.low, self.high)
            if not (newly := (point != scaled) & ~stuck).any():
                return point
            stuck |= newly
            spent += np.square(point[newly]).sum()

    def _primal(
        self,
        target: Float[np.ndarray, " size"],
        sums: scipy.sparse.csr_array,
        multipliers: Float[np.ndarray, " constraints"],
    ) -> _Primal:
        shifted = target - multipliers[:-1] @ sums if sums.nnz else target
        price = multipliers[-1]
        if self.norm == 1:
            free = shifted - np.clip(shifted, -price, price)
            response = (np.abs(shifted) >= price) * 1.0
        else:
            free = shifted / (1 + price)
            response = np.full_like(shifted, 1 / (1 + price))
        point = np.clip(free, self.low, self.high)
        excess = np.abs(point).sum() - self.total if self.norm == 1 else (point @ point - self.total**2) / 2
        return _Primal(
            point=point,
            response=response * ((free == point) & (self.low < self.high)),
            violation=np.append(sums @ point, excess),
        )

    def _newton(
        self, primal: _Primal, sums: scipy.sparse.csr_array, binds: bool, size: float
    ) -> Float[np.ndarray, " constraints"]:
        normal = (np.sign(primal.point) if self.norm == 1 else primal.point) * binds
        gradient = np.append(primal.violation[:-1], primal.violation[-1] if binds else 0)
        # The ridge keeps a step finite where every entry of a sum sticks, and fades as the answer nears.
        ridge = 1e-3 * min(size, 1) * (primal.response.max(initial=0) or 1)
        if not sums.nnz:
            return gradient / (normal @ (primal.response * normal) + ridge)
        rows = scipy.sparse.vstack([sums, scipy.sparse.csr_array(normal[None])], format="csr")
        hessian = (rows * primal.response[None]) @ rows.T + ridge * scipy.sparse.eye_array(len(gradient))
        jacobi = scipy.sparse.diags_array(1 / hessian.diagonal())
        return scipy.sparse.linalg.cg(hessian, gradient, rtol=1e-4, maxiter=500, M=jacobi)[0]

    def _dual_line_search(
        self,
        target: Float[np.ndarray, " size"],
        sums: scipy.sparse.csr_array,
        start: Float[np.ndarray, " constraints"],
        primal: _Primal,
        direction: Float[np.ndarray, " constraints"],
    ) -> tuple[Float[np.ndarray, " constraints"], _Primal]:
        """Along `direction` until the dual, which is concave, is nearly flat."""

        def slope(primal: _Primal) -> float:
            moving = direction != 0  # an unlimited budget's violation is infinite
            return primal.violation[moving] @ direction[moving]

        longest = start[-1] / -direction[-1] if direction[-1] < 0 else np.inf
        short = 0.0
        long = np.inf
        length = min(1.0, longest)
        first = slope(primal)
        for _ in range(_MOST_TRIALS):
            multipliers = start + length * direction
            multipliers[-1] = 0 if length == longest else max(multipliers[-1], 0)
            primal = self._primal(target, sums, multipliers)
            rising = slope(primal) > 0
            if abs(slope(primal)) <= _FLAT_ENOUGH * first or (rising and length == longest):
                break
            short, long = (length, long) if rising else (short, length)
            length = min(4 * length, longest) if long == np.inf else (short + long) / 2
        return multipliers, primal


def onto_both(
    first: Callable[[Float[np.ndarray, " size"]], Float[np.ndarray, " size"]],
    second: Callable[[Float[np.ndarray, " size"]], Float[np.ndarray, " size"]],
    agreement: float,
) -> Projection:
    """The projection onto where two convex sets meet, by Dykstra's method. It ends exactly in the second."""

    def project(target: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"] | None:
        point = target
        first_correction = np.zeros_like(target)
        second_correction = np.zeros_like(target)
        for _ in range(_MOST_SWEEPS):
            halfway = first(point + first_correction)
            first_correction += point - halfway
            point = second(halfway + second_correction)
            second_correction += halfway - point
            if np.abs(point - halfway).max() <= agreement:
                return point
        return None

    return project
