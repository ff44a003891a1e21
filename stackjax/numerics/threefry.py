"""Four functions of `jax.random`, with the same results, that compile five times sooner on a CPU.

There JAX hashes by a loop of ten kernels for each draw. Written out, the hash is one kernel. It is
Threefry-2x32 with 20 rounds (Salmon and others, 2011), and entry i of a draw is the hash of the counter i.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, UInt32

_ROTATIONS = np.array([13, 15, 26, 6, 17, 29, 16, 24], np.uint32)
_PARITY = np.uint32(0x1BD11BDA)


def split(key: PRNGKeyArray, count: int = 2) -> Array:
    if not _is_default_stream(key):
        return jax.random.split(key, count)
    return _as_keys(*_hash(key, jnp.arange(count, dtype=np.uint32)))


def fold_in(key: PRNGKeyArray, number: Int[ArrayLike, ""] | UInt32[ArrayLike, ""] | int) -> PRNGKeyArray:
    if not _is_default_stream(key):
        return jax.random.fold_in(key, number)
    return _as_keys(*_hash(key, jnp.asarray(number, np.uint32)))


def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """In float32, on [0, 1)."""
    if not _is_default_stream(key):
        return jax.random.uniform(key, shape, np.float32)
    return (_bits(key, shape) >> 9).astype(np.float32) / 2**23


def below(key: PRNGKeyArray, shape: tuple[int, ...], limit: Int[Array, "..."] | int) -> Int[Array, "..."]:
    """Integers from 0 to `limit` - 1: a random 64-bit number modulo the limit, in 32-bit arithmetic."""
    if not _is_default_stream(key):
        return jax.random.randint(key, shape, 0, limit, np.int32)
    limit = jnp.broadcast_to(jnp.asarray(limit).astype(np.uint32), shape)
    high, low = lax.rem(jax.vmap(lambda own: _bits(own, shape))(split(key)), limit[None])
    word = lax.rem(jnp.square(lax.rem(np.uint32(2**16), limit)), limit)
    return lax.rem(high * word + low, limit).astype(np.int32)


def _is_default_stream(key: PRNGKeyArray) -> bool:
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    is_partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return is_typed and jax.random.key_impl(key) == "threefry2x32" and is_partitionable


def _bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    return jnp.bitwise_xor(*_hash(key, jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)))


def _as_keys(first: UInt32[Array, "*shape"], second: UInt32[Array, "*shape"]) -> Array:
    words = jnp.stack([first, second], -1)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jax.jit
def _hash(
    key: PRNGKeyArray, counters: UInt32[Array, "*shape"]
) -> tuple[UInt32[Array, "*shape"], UInt32[Array, "*shape"]]:
    words = jax.random.key_data(key)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    first = schedule[0]
    second = schedule[1] + counters
    # By `lax`, whose operations are traced sooner than operators.
    for done, rotation in enumerate(np.resize(_ROTATIONS, 20), 1):
        first = lax.add(first, second)
        rotated = lax.bitwise_or(
            lax.shift_left(second, rotation), lax.shift_right_logical(second, 32 - rotation)
        )
        second = lax.bitwise_xor(first, rotated)
        if done % 4 == 0:
            injection = done // 4
            first = lax.add(first, schedule[injection % 3])
            second = lax.add(second, lax.add(schedule[(injection + 1) % 3], np.uint32(injection)))
    return first, second
