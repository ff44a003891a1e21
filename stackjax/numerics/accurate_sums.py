"""Sums by segment whose round-off does not grow with a segment's length."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_HEADROOM = 4  # bits: a segment's rough size can be less than half of its true one


def longest_segment(segments: Array, count: int) -> Array:
    """Indices from `count` on belong to none."""
    return jax.ops.segment_sum(jnp.ones_like(segments), segments, count).max()


def accurate_sums(terms: Array, segments: Array, count: int, wanted: Array | bool = True) -> Array:
    """`segment_sum`, to two roundings of the sum of the terms' sizes; or the plain one, if not `wanted`."""
    plain = jax.ops.segment_sum(terms, segments, count)

    def correction() -> Array:
        exact = _in_fixed_point(lax.stop_gradient(terms), segments, count) - lax.stop_gradient(plain)
        return jnp.where(jnp.isfinite(plain), exact, 0)

    if isinstance(wanted, bool):
        return plain + correction() if wanted else plain
    return plain + lax.cond(wanted, correction, lambda: jnp.zeros_like(plain))


def _in_fixed_point(terms: Array, segments: Array, count: int) -> Array:
    """Integers add exactly, so each term is written as a few long digits of its segment's size."""
    floats, whole = np.finfo(terms.dtype), np.dtype(f"int{8 * terms.dtype.itemsize}")
    size = jnp.maximum(jax.ops.segment_sum(jnp.abs(terms), segments, count), floats.tiny)
    exponent = lax.bitcast_convert_type(size, whole) >> whole.type(floats.nmant) << whole.type(floats.nmant)
    unit = lax.bitcast_convert_type(exponent, terms.dtype)  # a power of two, so dividing by it is exact
    carry_bits = math.ceil(math.log2(max(len(terms), 2)))
    first_bits, later_bits = floats.bits - 1 - _HEADROOM, floats.bits - 1 - carry_bits
    later = max(0, math.ceil((floats.nmant + 2 + carry_bits - first_bits) / later_bits))
    rest, digit_sums = terms / unit.at[segments].get(mode="clip"), []
    for bits in [first_bits] + [later_bits] * later:
        digits = jnp.round(rest := rest * 2.0**bits)
        rest -= digits
        digit_sums.append((jax.ops.segment_sum(digits.astype(whole), segments, count), bits))
    total = jnp.zeros_like(unit)
    for sums, bits in reversed(digit_sums):
        total = (total + sums.astype(terms.dtype)) * 2.0**-bits
    return total * unit
