"""Projected gradient steps of the spectral length (Birgin, Martínez and Raydan), one evaluation at a time.

A projection could turn any other direction uphill. Like `budget`, this works in NumPy.
"""

import collections

import numpy as np
from jaxtyping import Float

from stackjax.numerics.budget_projection import Projection

_MEMORY = 10  # a step may end above the last value, but not above the highest of so many
_SUFFICIENT = 1e-4  # of the fall that the gradient promises
_FIRST_STEP = 0.1
_MOST_RETREATS = 30  # from a step whose projection cannot be found


class SpectralDescent:
    def __init__(self, project: Projection, reach: float) -> None:
        """`reach` is the longest step in any entry, before it is projected."""
        self.project = project
        self.reach = reach
        self._length: float = _FIRST_STEP
        self._values: collections.deque[float] = collections.deque(maxlen=_MEMORY)

    def forget(self) -> None:
        """The next point starts a new descent that never goes uphill, since the last may have circled."""
        self._values = collections.deque(maxlen=1)

    def advance(
        self, point: Float[np.ndarray, " size"], value: float, gradient: Float[np.ndarray, " size"]
    ) -> Float[np.ndarray, " size"]:
        """The next point to try, given the value and gradient at the last."""
        if not self._values:
            return self._accept(point, value, gradient, _FIRST_STEP)
        step = point - self._point
        if not value <= max(self._values) + _SUFFICIENT * min(self._gradient @ step, 0):
            # Half of what was moved, not of what was asked: many long steps project onto one corner.
            self._length = min(self._length, np.abs(step).max()) / 2
            return self._proposal()
        curvature = step @ (gradient - self._gradient)
        length = np.abs(gradient).max() * (step @ step) / curvature if curvature > 0 else self.reach
        return self._accept(point, value, gradient, min(length, self.reach) if step.any() else _FIRST_STEP)

    def projected_gradient(
        self, point: Float[np.ndarray, " size"], gradient: Float[np.ndarray, " size"]
    ) -> float:
        """The size of the part of the gradient that could be followed: 0 at a constrained minimum."""
        if not (size := np.abs(gradient).max()):
            return 0.0
        moved = self.project(point - _FIRST_STEP * gradient / size)
        return np.inf if moved is None else size * np.abs(moved - point).max() / _FIRST_STEP

    def _accept(
        self,
        point: Float[np.ndarray, " size"],
        value: float,
        gradient: Float[np.ndarray, " size"],
        length: float,
    ) -> Float[np.ndarray, " size"]:
        self._point = point
        self._gradient = gradient
        self._length = length
        self._values.append(value)
        return self._proposal()

    def _proposal(self) -> Float[np.ndarray, " size"]:
        downhill = -self._gradient / (np.abs(self._gradient).max() or 1)
        for _ in range(_MOST_RETREATS):
            if (moved := self.project(self._point + self._length * downhill)) is not None:
                return moved
            self._length /= 4
        return self._point
