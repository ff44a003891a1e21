"""Anderson's acceleration of a fixed-point iteration, for each lane by itself."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stackjax.numerics.arrays import add_up, leading, row, with_row
from stackjax.numerics.linear import solve_definite

_MEMORY = 4  # past steps; each costs a pass over the plan, and more save few sweeps
_RIDGE = 1e-6  # much less, and round-off can decide which of several fixed points is reached


class Mixer(NamedTuple):
    """The last step and where it led, and a ring of how both have changed."""

    step: Array
    image: Array
    turns: Array
    shifts: Array
    gram: Array  # of the turns


def begin(point: Array) -> Mixer:
    memory = jnp.zeros((_MEMORY, *point.shape), point.dtype)
    return Mixer(point, point, memory, memory, jnp.zeros((_MEMORY, _MEMORY, *point.shape[1:]), point.dtype))


def mix(mixer: Mixer, point: Array, step: Array, count: Array) -> tuple[Array, Mixer]:
    """The next point, after the plain iteration proposed `step` from `point`. `count` steps came before."""
    image, slot = point + step, count % _MEMORY
    turns = with_row(mixer.turns, slot, jnp.where(count > 0, step - mixer.step, 0))
    shifts = with_row(mixer.shifts, slot, image - mixer.image)

    overlaps, index = (
        _inner_products(turns, row(turns, slot)),
        leading(jnp.arange(_MEMORY, dtype=slot.dtype), point.ndim),
    )
    gram = jnp.where(
        index[None] == slot, overlaps[:, None], jnp.where(index[:, None] == slot, overlaps[None], mixer.gram)
    )
    # A ridge in proportion to each turn. One that is 0 gets a share of 0.
    floor = jnp.finfo(point.dtype)
    ridged = jnp.where(
        index[None] == index[:, None], gram * (1 + max(_RIDGE, 64 * float(floor.eps))) + floor.tiny, gram
    )
    shares = solve_definite(ridged, _inner_products(turns, step)[:, None])
    return image - add_up(shares[k] * shifts[k] for k in range(_MEMORY)), Mixer(
        step, image, turns, shifts, gram
    )


def _inner_products(rows: Array, vector: Array) -> Array:
    """Folded first: XLA hands a large sum of products to a library that can be 20 times slower on a CPU."""
    terms = (rows * vector[None]).reshape(len(rows), math.gcd(len(vector), 8), -1, *vector.shape[1:])
    return add_up(jnp.unstack(terms, axis=1)).sum(1)
