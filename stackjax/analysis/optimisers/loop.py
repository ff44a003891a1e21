"""The loop that `tune` and `intervene` share. It runs on the host, so the optimiser compiles with no loss."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from stackjax._caller import outside_stackjax
from stackjax.runtime.progress import progress_bar

REASONS = {
    "converged": "the gradient at the best point is zero, apart from what your own limits block",
    "kink": "no step does better, but the gradient is not zero: the loss has a kink, a jump or noise here",
    "limit": "a parameter ran to stackjax's own limit, so the loss may have no minimum",
    "steps": "the steps ran out",
    "failed": "the game did not converge",
}
# The projected gradient that counts as zero, as a share of the first gradients or of the value. A line
# search sees a fall of about its square, so it is the root of the default tolerance of a solve.
_STATIONARY = {"float32": 3e-3, "float64": 1e-5}
_PATIENCE = 10  # steps that stand still before giving up
_JUMP = 10  # times the change that the slopes explain
_LEFT_AT_A_JUMP = 1e-4  # of what has been gained
_MOST_IDLE = 30  # steps that move and gain nothing: enough to halve the longest one down to round-off


class Evaluation(NamedTuple):
    point: np.ndarray
    value: Any  # NaN where a solve failed
    gradient: np.ndarray
    record: Any = None


class Stepper(Protocol):
    def advance(self, point: np.ndarray, value: float, gradient: np.ndarray) -> np.ndarray:
        """The next point to try."""

    def projected_gradient(self, point: np.ndarray, gradient: np.ndarray) -> float: ...

    def forget(self) -> None:
        """Drop what was learnt of the curvature."""


@dataclasses.dataclass
class SearchHistory:
    best: Evaluation
    values: list[Any]  # at each step, starting with the first point's
    records: list[Any]
    reason: str = "steps"  # one of REASONS

    def take(self, found: Evaluation) -> None:
        self.values.append(found.value)
        self.records.append(found.record)
        if found.value < self.best.value:
            self.best = found


def _is_at_a_jump(search: SearchHistory, tried: Evaluation, resolution: float) -> bool:
    """Whether the loss rose by far more than either slope explains, as between two equilibria.

    Closing in on a jump takes dozens of steps, so it stops once the slopes leave next to nothing to gain.
    """
    best = search.best
    step = tried.point - best.point
    explained = max(np.sum(np.abs(each.gradient * step)) for each in (best, tried))
    jumps = tried.value - best.value > max(_JUMP * explained, resolution * abs(best.value))
    return bool(jumps and explained < _LEFT_AT_A_JUMP * (search.values[0] - best.value))


def run_search(
    evaluate: Callable[[np.ndarray], Evaluation],
    method: Stepper,
    start: np.ndarray,
    steps: int,
    label: str,
    progress: bool | None,
    line_search: bool = True,
    warn_if_flat: bool = True,
) -> SearchHistory:
    """Only a test of the gradient at the best point gives "converged"; standing still is no proof.

    A method with a `line_search` backs off from a NaN, and is begun afresh where it stalls.
    """
    now = evaluate(start)
    search = SearchHistory(best=now, values=[now.value], records=[now.record])
    if np.isnan(now.value):
        return dataclasses.replace(search, reason="failed")
    if warn_if_flat and not now.gradient.any():
        warnings.warn(
            "the gradient is exactly 0 at the start, so nothing will change. The loss may not depend on "
            "these values; or this is a maximum, or a plateau where every openness is 0 or 1: "
            "try another start",
            stacklevel=outside_stackjax(),
        )
    kind = np.result_type(now.value, np.float32)
    resolution = np.sqrt(np.finfo(kind).eps)
    scale = np.abs(now.gradient).max()
    still = 0
    idle = 0
    last_stall = np.inf

    def gained(since: float, share: float) -> bool:
        return search.best.value < since - share * (search.values[0] - search.best.value)

    def is_stationary() -> bool:
        negligible = _STATIONARY[kind.name] * max(scale, abs(search.best.value))
        return method.projected_gradient(search.best.point, search.best.gradient) <= negligible

    with progress_bar(progress, total=steps, initial=1, desc=label, unit="step") as bar:
        while len(search.values) < steps:
            point = method.advance(now.point, float(now.value), now.gradient)
            so_far = search.best.value
            still = still + 1 if np.abs(point - now.point).max() <= resolution else 0
            # The value could not tell so short a step from none.
            if still and line_search and is_stationary():
                return dataclasses.replace(search, reason="converged")
            now = evaluate(point)
            search.take(now)
            is_at_a_jump = line_search and _is_at_a_jump(search, now, resolution)
            idle = 0 if gained(so_far, resolution**1.5) or not line_search else idle + 1
            bar.set_postfix(loss=f"{search.best.value:.6g}", refresh=False)
            bar.update()
            if len(search.values) == 2:  # the start may be the minimum, where the gradient has no size
                scale = np.fmax(scale, np.abs(now.gradient).max())
            if not (line_search or np.isfinite(now.gradient).all()):
                return dataclasses.replace(search, reason="failed")
            if still >= _PATIENCE or idle >= _MOST_IDLE or is_at_a_jump:
                if is_stationary():
                    return dataclasses.replace(search, reason="converged")
                if not (line_search and gained(last_stall, resolution)):
                    return dataclasses.replace(search, reason="kink")
                method.forget()
                now = search.best
                still = 0
                idle = 0
                last_stall = search.best.value
    return search
