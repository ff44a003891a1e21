"""Sums by segment whose round-off does not grow with a segment's length."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

_HEADROOM = 4  # bits: a segment's rough size can be less than half of its true one


def longest_segment(segments: Int[Array, " terms"], count: int) -> Int[Array, ""]:
    """Indices from `count` on belong to none."""
    return jax.ops.segment_sum(jnp.ones_like(segments), segments, count).max()


def accurate_sums(
    terms: Float[Array, " terms"],
    segments: Int[Array, " terms"],
    count: int,
    wanted: Bool[Array, ""] | bool = True,
) -> Float[Array, " segments"]:
    """`segment_sum`, to two roundings of the sum of the terms' sizes; or the plain one, if not `wanted`."""
    plain = jax.ops.segment_sum(terms, segments, count)

    def correction() -> Float[Array, " segments"]:
        exact = _in_fixed_point(lax.stop_gradient(terms), segments, count) - lax.stop_gradient(plain)
        return jnp.where(jnp.isfinite(plain), exact, 0)

    if isinstance(wanted, bool):
        return plain + correction() if wanted else plain
    return plain + lax.cond(wanted, correction, lambda: jnp.zeros_like(plain))


def _in_fixed_point(
    terms: Float[Array, " terms"], segments: Int[Array, " terms"], count: int
) -> Float[Array, " segments"]:
    """Integers add exactly, so each term is written as a few long digits of its segment's size."""
    floats = np.finfo(terms.dtype)
    whole = np.dtype(f"int{8 * terms.dtype.itemsize}")
    size = jnp.maximum(jax.ops.segment_sum(jnp.abs(terms), segments, count), floats.tiny)
    exponent = lax.bitcast_convert_type(size, whole) >> whole.type(floats.nmant) << whole.type(floats.nmant)
    unit = lax.bitcast_convert_type(exponent, terms.dtype)  # a power of two, so dividing by it is exact
    carry_bits = math.ceil(math.log2(max(len(terms), 2)))
    first_bits = floats.bits - 1 - _HEADROOM
    later_bits = floats.bits - 1 - carry_bits
    later = max(0, math.ceil((floats.nmant + 2 + carry_bits - first_bits) / later_bits))
    rest = terms / unit.at[segments].get(mode="clip")
    digit_sums = []
    for bits in [first_bits] + [later_bits] * later:
        rest = rest * 2.0**bits
        digits = jnp.round(rest)
        rest -= digits
        digit_sums.append((jax.ops.segment_sum(digits.astype(whole), segments, count), bits))
    total = jnp.zeros_like(unit)
    for sums, bits in reversed(digit_sums):
        total = (total + sums.astype(terms.dtype)) * 2.0**-bits
    return total * unit
