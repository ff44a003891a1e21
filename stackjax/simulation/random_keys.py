"""A run's random keys. Each use at each step has its own, so policies get common random numbers."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, UInt32

from stackjax.model.random_games import random_stream

Seed = UInt32[Array, " 2"]  # a key's data, which any kind of key can be turned into


class KeyUse(enum.IntEnum):
    CONTACTS = 0
    TIES = 1
    NOISE = 2
    POLICY = 3
    MEMORY = 4
    RESPONDENTS = 5
    ANSWERS = 6
    GAME = 7  # of a task's episode


def seed_of(key: Any) -> Seed | None:
    """Any kind of JAX key as two plain integers."""
    if key is None:
        return None
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        data = jax.random.key_data(key)
        return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if dtype == np.uint32 and shape == (2,):
        return key
    raise ValueError(
        f"key must be one JAX key, such as jax.random.key(0); for many, use jax.vmap. Got {key!r:.60}"
    )


def key_for(seed: Seed | None, use: KeyUse, step: Int[ArrayLike, ""] | int = 0) -> PRNGKeyArray | None:
    if seed is None:
        return None
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, step), use.value)


@random_stream()
def normal(key: Any, like: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Standard normal noise, of which a longer draw begins with a shorter one.

    It is drawn in float32, so that both precisions meet the same noise.
    """
    return jax.random.normal(key, like.shape, jnp.float32).astype(like.dtype)


@random_stream()
def uniform(key: Any, size: int) -> Float[Array, " size"]:
    return jax.random.uniform(key, (size,), jnp.float32)


@random_stream()
def exponential(key: PRNGKeyArray, like: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jax.random.exponential(key, like.shape, jnp.float32).astype(like.dtype)
