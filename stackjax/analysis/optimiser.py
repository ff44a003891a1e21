"""The loop that `tune` and `intervene` share: one compiled step at a time, keeping the best point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from tqdm import tqdm

from stackjax.numerics import lbfgs
from stackjax.numerics.arrays import max_norm

_STILL_STEPS = 10


class Search(NamedTuple):
    best: Any  # the point of the least value
    values: np.ndarray  # at each step, starting with the first point's
    records: Any  # what else each step gave, stacked
    reason: str  # "converged", "steps" (they ran out) or "failed" (the value was NaN)


def line_search(region: lbfgs.Region, reach: float) -> optax.GradientTransformationExtraArgs:
    """`numerics.lbfgs` as an optax optimiser. It has no learning rate, and ignores the scale of the loss."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        (point, unravel), (descent, region, unit) = ravel_pytree(params), state
        value, gradient = extra["value"].astype(point.dtype), ravel_pytree(gradient)[0]
        unit = jnp.where(unit > 0, unit, max_norm(gradient))  # of the loss, so that squares stay in range
        scale = jnp.where(unit > 0, unit, 1)
        descent = lbfgs.advance(descent, point, value / scale, gradient / scale, region, reach)
        return unravel(descent.proposal(region) - point), (descent, region, unit)

    def init(params: Any) -> Any:
        point = ravel_pytree(params)[0]
        return lbfgs.begin(point, region), region, jnp.zeros((), point.dtype)

    return optax.GradientTransformationExtraArgs(init, update)


def first_state(optimizer: optax.GradientTransformation, point: Any) -> Any:
    """Strongly typed, as later states are, so that the step compiles once."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(point))


def run_search(
    step: Callable[[Any, Any], tuple[Any, Any, Array, Any]],
    point: Any,
    state: Any,
    steps: int,
    backs_off: bool,
    label: str,
    progress: bool | None,
) -> Search:
    """`step(point, state)` gives the next two, with the value and a record at `point`."""
    values, records = list[Any](), list[Any]()
    best, least, reason, still = point, np.inf, "steps", 0
    with tqdm(
        total=steps, desc=label, unit="step", disable=None if progress is None else not progress
    ) as bar:
        while len(values) < steps and reason == "steps":
            moved, state, *found = step(point, state)
            value, record = jax.device_get(found)
            values.append(value)
            records.append(record)
            if value < least:
                best, least = point, value
            distance = max(
                jax.tree.leaves(jax.tree.map(lambda a, b: np.abs(np.subtract(a, b)).max(), moved, point))
            )
            point, still = moved, still + 1 if distance <= np.sqrt(np.finfo(value.dtype).eps) else 0
            bar.set_postfix(loss=f"{value:.6g}", refresh=False)
            bar.update()
            if np.isnan(value) and (not backs_off or len(values) == 1):
                reason = "failed"
            elif still >= _STILL_STEPS:
                reason = "converged"
    return Search(best, np.stack(values), jax.tree.map(lambda *leaves: np.stack(leaves), *records), reason)
