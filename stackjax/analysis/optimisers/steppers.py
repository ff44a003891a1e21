"""How `tune` steps through its coordinates: by L-BFGS, or by an optimiser from optax."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.analysis.optimisers.log_coordinates import LogCoordinates
from stackjax.analysis.optimisers.loop import Evaluation
from stackjax.analysis.optimisers.optax_checks import checked_optimiser
from stackjax.numerics import lbfgs
from stackjax.numerics.active_set import Box

_REACH = 1.5  # the longest step in a logarithm: a factor of 4.5
_PROBE = 1e-3  # a step short enough to meet only the limits that are touched


@dataclasses.dataclass
class _InCoordinates:
    coordinates: LogCoordinates
    dtype: Any
    state: Any = None

    def projected_gradient(self, point: np.ndarray, gradient: np.ndarray) -> float:
        size = np.abs(gradient).max()
        moved = self.coordinates.project(point - _PROBE * gradient / (size or 1))
        return size * np.abs(moved - point).max() / _PROBE

    def forget(self) -> None:
        self.state = None

    def _moved(self, point: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self.coordinates.project(point + self.coordinates.without_flat_part(change))


class QuasiNewton(_InCoordinates):
    """L-BFGS, which needs no learning rate and ignores the scale of the loss."""

    def advance(self, point: np.ndarray, value: float, gradient: np.ndarray) -> np.ndarray:
        if self.state is None:
            blank = jax.eval_shape(lbfgs.begin, jax.ShapeDtypeStruct(point.shape, self.dtype))
            self.state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), blank)
            self.state = self.state._replace(
                point=point.astype(self.dtype), value=np.asarray(np.inf, self.dtype)
            )
            self._unit = np.abs(gradient).max() or 1  # of the loss, so that squares stay in range
        with np.errstate(over="ignore"):
            given = (point, np.asarray(value / self._unit), gradient / self._unit, self.coordinates.box())
            self.state, proposal = _advance(self.state, *jax.tree.map(lambda a: a.astype(self.dtype), given))
        return self._moved(point, np.asarray(proposal, float) - point)


@jax.jit
def _advance(
    state: lbfgs.LbfgsState, point: Array, value: Array, gradient: Array, box: Box
) -> tuple[Any, Array]:
    state = lbfgs.advance(state, point, value, gradient, box, _REACH)
    return state, state.proposal(box)


@dataclasses.dataclass(kw_only=True)
class FromOptax(_InCoordinates):
    """Run step by step, so that its line search calls the compiled solver and does not contain it."""

    optimizer: Any
    evaluate: Callable[[np.ndarray], Evaluation]

    def __post_init__(self) -> None:
        self.optimizer = checked_optimiser(self.optimizer, self._named(self.coordinates.start()))

    def advance(self, point: np.ndarray, value: float, gradient: np.ndarray) -> np.ndarray:
        solver = self.optimizer
        params = self._named(point)
        grad = self._named(gradient)
        with jax.disable_jit(), jax.numpy_dtype_promotion("standard"):  # which optax's line searches need
            self.state = solver.init(params) if self.state is None else self.state
            known = {"value": jnp.asarray(value, self.dtype), "grad": grad, "value_fn": self._loss()}
            change, self.state = solver.update(grad, self.state, params, **known)
        return self._moved(point, self.coordinates.join(change))

    def _named(self, vector: np.ndarray) -> dict[str, Array]:
        return {name: jnp.asarray(part, self.dtype) for name, part in self.coordinates.split(vector).items()}

    def _loss(self) -> Callable[[Any], Array]:
        """The loss as a function that optax's line searches can differentiate."""

        def at(params: Any) -> Evaluation:
            with jax.core.eval_context(), jax.disable_jit(False):
                return self.evaluate(self.coordinates.project(self.coordinates.join(params)))

        loss = jax.custom_jvp(lambda params: jnp.asarray(at(params).value, self.dtype))

        @loss.defjvp
        def _(primals: Any, tangents: Any) -> tuple[Array, Any]:
            found = at(*primals)
            terms = (jnp.sum(part * tangents[0][name]) for name, part in self._named(found.gradient).items())
            return jnp.asarray(found.value, self.dtype), sum(terms)

        return loss
