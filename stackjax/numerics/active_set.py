"""Exact minimisers of strictly convex quadratics over a box, and their derivatives."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Int

from stackjax.numerics.arrays import inner, matmul, max_norm
from stackjax.numerics.factorisations import cholesky, solve_cholesky
from stackjax.numerics.implicit import implicit
from stackjax.numerics.krylov import Operator

Box = tuple[Float[Array, "size *#lanes"], Float[Array, "size *#lanes"]]  # low and high

_PATIENCE = 5  # block pivots that may fail to help, before single ones take over


class Quadratic(Protocol):
    """A pytree that stands for a quadratic function of a flat vector."""

    def value(self, z: Float[Array, "size *#lanes"]) -> Float[Array, "*#lanes"]: ...

    def gradient(self, z: Float[Array, "size *#lanes"]) -> Float[Array, "size *#lanes"]: ...

    def inverse(
        self, free: Bool[Array, "size *#lanes"] | None
    ) -> Callable[..., Float[Array, "size *#lanes"]]:
        """A solver (rhs, error=None) for the Hessian, with the identity in place of rows that are not free.

        An iterative solver may stop once the answer is within `error`; by default it goes to round-off.
        """


class DenseQuadratic(NamedTuple):
    """½ zᵀ hessian z + linearᵀ z."""

    hessian: Float[Array, "size size"]
    linear: Float[Array, "size *#lanes"]

    def value(self, z: Float[Array, "size *#lanes"]) -> Float[Array, "*#lanes"]:
        return inner(z, self.gradient(z) + self.linear) / 2

    def gradient(self, z: Float[Array, "size *#lanes"]) -> Float[Array, "size *#lanes"]:
        return matmul(self.hessian, z) + self.linear

    def inverse(
        self, free: Bool[Array, "size *#lanes"] | None
    ) -> Callable[..., Float[Array, "size *#lanes"]]:
        hessian = self.hessian
        if free is not None:
            hessian = jnp.where(free[:, None] & free[None], hessian, jnp.eye(len(free), dtype=hessian.dtype))
        factor = cholesky(hessian)
        return lambda rhs, error=None: solve_cholesky(factor, rhs)


class _Pivoting(NamedTuple):
    z: Float[Array, "size *#lanes"]
    side: Int[Array, "size *#lanes"]  # -1 or 1 where a bound is guessed to hold
    wrong: Int[Array, ""]  # how many guesses were
    fewest_wrong: Int[Array, ""]
    patience: Int[Array, ""]
    pivots: Int[Array, ""]


def minimise(
    quadratic: Quadratic, box: Box | None, start: Float[Array, "size *#lanes"], error: Float[ArrayLike, ""]
) -> tuple[Float[Array, " size"], Bool[Array, ""]]:
    """The minimiser to within `error`, and whether it was found. Not differentiable: see `differentiable`.

    Under bounds this is block principal pivoting: guess which bounds hold, minimise over the other
    variables, and change every wrong guess. When that stops helping, only the last wrong guess
    changes, which ends in finitely many steps (Júdice and Pires; Murty).
    """
    if box is None and isinstance(quadratic, DenseQuadratic):  # a direct solve has no use for a start
        return -quadratic.inverse(None)(quadratic.linear), jnp.array(True)
    if box is None:
        return start - quadratic.inverse(None)(quadratic.gradient(start), error), jnp.array(True)
    low, high = box
    index = jnp.arange(len(start))

    def pivot(state: _Pivoting) -> _Pivoting:
        z, side, _, fewest, patience, count = state
        free = side == 0
        z = _pinned(z, side, box)
        z -= quadratic.inverse(free)(jnp.where(free, quadratic.gradient(z), 0), error)
        slack = error + 8 * jnp.finfo(z.dtype).eps * max_norm(z)
        beyond = jnp.where(z < low - slack, -1, jnp.where(z > high + slack, 1, 0))
        wrong = jnp.where(
            free, beyond != 0, (side.astype(z.dtype) * quadratic.gradient(z) > 0) & (low < high)
        )
        n_wrong = wrong.sum(dtype=jnp.int32)
        patience = jnp.where(n_wrong < fewest, _PATIENCE, patience - 1)
        change = jnp.where(patience > 0, wrong, index == jnp.max(jnp.where(wrong, index, -1)))
        return _Pivoting(
            z=z,
            side=jnp.where(change, beyond, side),
            wrong=n_wrong,
            fewest_wrong=jnp.minimum(fewest, n_wrong),
            patience=patience,
            pivots=count + 1,
        )

    def unfinished(state: _Pivoting) -> Bool[Array, ""]:
        return (state.wrong > 0) & (state.pivots < 20 * len(start) + 100)

    side = jnp.where(start <= low, -1, jnp.where(start >= high, 1, 0))
    many = jnp.int32(len(start) + 1)
    end = lax.while_loop(
        unfinished,
        pivot,
        _Pivoting(
            z=start,
            side=side,
            wrong=many,
            fewest_wrong=many,
            patience=jnp.int32(_PATIENCE),
            pivots=jnp.int32(0),
        ),
    )
    return jnp.clip(end.z, low, high), end.wrong == 0


def active_sides(
    quadratic: Quadratic,
    box: Box | None,
    z: Float[Array, "size *#lanes"],
    held: Bool[Array, "size *#lanes"] | None = None,
) -> Int[Array, "size *#lanes"] | None:
    """-1 or 1 where the minimiser presses on its low or high bound, and 0 where it is free.

    A variable that touches a bound without pressing on it counts as free, unless `held` marks it.
    """
    if box is None:
        return None
    quadratic, (low, high), z = lax.stop_gradient((quadratic, box, z))
    gradient = quadratic.gradient(z)
    tie = (gradient == 0) & ((low == high) if held is None else held)
    return jnp.where((z <= low) & ((gradient > 0) | tie), -1, jnp.where((z >= high) & (gradient < 0), 1, 0))


class Face(NamedTuple):
    """A quadratic with its active bounds held."""

    quadratic: Quadratic
    box: Box | None
    side: Int[Array, "size *#lanes"] | None

    def pinned(self, z: Float[Array, "size *#lanes"]) -> Float[Array, "size *#lanes"]:
        return z if self.box is None or self.side is None else _pinned(z, self.side, self.box)

    def stationarity(self, z: Float[Array, "size *#lanes"]) -> Float[Array, "size *#lanes"]:
        pinned = self.pinned(z)  # in the gradient too, which keeps the Jacobian symmetric
        gradient = self.quadratic.gradient(pinned)
        return gradient if self.side is None else jnp.where(self.side == 0, gradient, z - pinned)

    def inverse(self) -> Callable[..., Float[Array, "size *#lanes"]]:
        """A solver for the Jacobian of `stationarity`. Not differentiable."""
        return lax.stop_gradient(self.quadratic).inverse(None if self.side is None else self.side == 0)


def differentiable(face: Face, z: Float[Array, "size *#lanes"]) -> Float[Array, "size *#lanes"]:
    """Give the minimiser `z` its derivatives in the quadratic and the box."""
    return implicit(_stationarity, _inverse_on_face, z, (), face)[0]


def differentiable_solution(
    face: Face, rhs: Float[Array, "size *#lanes"], solution: Float[Array, "size *#lanes"]
) -> Float[Array, "size *#lanes"]:
    """Give what the face's inverse made of `rhs` its derivatives in the quadratic."""
    return implicit(
        _is_solution, lambda op, b, known: _inverse_on_face(op, b, known[0]), solution, (), (face, rhs)
    )[0]


def _is_solution(
    solution: Float[Array, "size *#lanes"], _: object, parameters: tuple[Face, Float[Array, "size *#lanes"]]
) -> tuple[Float[Array, "size *#lanes"], tuple[()]]:
    face, rhs = parameters
    return jax.jvp(face.stationarity, (jnp.zeros_like(solution),), (solution,))[1] - rhs, ()


def _pinned(
    z: Float[Array, "size *#lanes"], side: Int[Array, "size *#lanes"], box: Box
) -> Float[Array, "size *#lanes"]:
    return jnp.where(side < 0, box[0], jnp.where(side > 0, box[1], z))


def _stationarity(
    z: Float[Array, "size *#lanes"], _: object, face: Face
) -> tuple[Float[Array, "size *#lanes"], tuple[()]]:
    return face.stationarity(z), ()


def _inverse_on_face(
    operator: Operator, rhs: Float[Array, "size *#lanes"], face: Face
) -> Float[Array, "size *#lanes"]:
    solve = face.inverse()
    return lax.custom_linear_solve(operator, rhs, lambda _, b: solve(b), symmetric=True)
