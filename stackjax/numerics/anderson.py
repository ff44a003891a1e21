"""Anderson's acceleration of a fixed-point iteration, for each lane by itself."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from stackjax.numerics.arrays import leading, row, unrolled_sum, with_row
from stackjax.numerics.linear import solve_definite

_MEMORY = 4  # past steps; each costs a pass over the plan, and more save few sweeps
_RIDGE = 1e-6  # much less, and round-off can decide which of several fixed points is reached


class AndersonState(NamedTuple):
    """The last step and where it led, and a ring of how both have changed."""

    step: Float[Array, "size *#lanes"]
    image: Float[Array, "size *#lanes"]
    residual_differences: Float[Array, "memory size *#lanes"]
    iterate_differences: Float[Array, "memory size *#lanes"]
    gram: Float[Array, "memory memory *#lanes"]  # of the turns


def initial_state(point: Float[Array, "size *#lanes"]) -> AndersonState:
    memory = jnp.zeros((_MEMORY, *point.shape), point.dtype)
    return AndersonState(
        step=point,
        image=point,
        residual_differences=memory,
        iterate_differences=memory,
        gram=jnp.zeros((_MEMORY, _MEMORY, *point.shape[1:]), point.dtype),
    )


def extrapolate(
    state: AndersonState,
    point: Float[Array, "size *#lanes"],
    step: Float[Array, "size *#lanes"],
    count: Int[Array, ""],
) -> tuple[Float[Array, "size *#lanes"], AndersonState]:
    """The next point, after the plain iteration proposed `step` from `point`. `count` steps came before."""
    image = point + step
    slot = count % _MEMORY
    residual_differences = with_row(
        state.residual_differences, slot, jnp.where(count > 0, step - state.step, 0)
    )
    iterate_differences = with_row(state.iterate_differences, slot, image - state.image)

    inner_products = _inner_products(residual_differences, row(residual_differences, slot))
    index = leading(jnp.arange(_MEMORY, dtype=slot.dtype), point.ndim)
    gram = jnp.where(
        index[None] == slot,
        inner_products[:, None],
        jnp.where(index[:, None] == slot, inner_products[None], state.gram),
    )
    # A ridge in proportion to each turn. One that is 0 gets a share of 0.
    floor = jnp.finfo(point.dtype)
    ridged = jnp.where(
        index[None] == index[:, None], gram * (1 + max(_RIDGE, 64 * float(floor.eps))) + floor.tiny, gram
    )
    coefficients = solve_definite(ridged, _inner_products(residual_differences, step)[:, None])
    return image - unrolled_sum(
        coefficients[k] * iterate_differences[k] for k in range(_MEMORY)
    ), AndersonState(step, image, residual_differences, iterate_differences, gram)


def _inner_products(
    rows: Float[Array, "memory size *#lanes"], vector: Float[Array, "size *#lanes"]
) -> Float[Array, "memory *#lanes"]:
    """Folded first: XLA hands a large sum of products to a library that can be 20 times slower on a CPU."""
    terms = (rows * vector[None]).reshape(len(rows), math.gcd(len(vector), 8), -1, *vector.shape[1:])
    return unrolled_sum(jnp.unstack(terms, axis=1)).sum(1)
