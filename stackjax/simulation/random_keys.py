"""A run's randomness. Each use at each step has its own key, so policies can meet the same shocks."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.random_games import random_stream


class Use(enum.IntEnum):
    CONTACTS = 0
    TIES = 1
    NOISE = 2
    POLICY = 3
    MEMORY = 4


def seed_of(key: Any) -> Array | None:
    """Any kind of JAX key as two plain integers."""
    if key is None:
        return None
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        data = jax.random.key_data(key)
        return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if dtype == np.uint32 and shape == (2,):
        return key
    raise ValueError(
        f"key must be one JAX key, such as jax.random.key(0); for many, use jax.vmap. Got {key!r:.60}"
    )


def key_for(seed: Array | None, use: Use, step: Any = 0) -> Array | None:
    if seed is None:
        return None
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, step), use.value)


@random_stream(True)
def normal(key: Any, like: Array) -> Array:
    """In float32, so that both precisions meet the same shocks. A longer draw begins with a shorter one."""
    return jax.random.normal(key, like.shape, jnp.float32).astype(like.dtype)


@random_stream(True)
def exponential(key: Any, like: Array) -> Array:
    return jax.random.exponential(key, like.shape, jnp.float32).astype(like.dtype)
