"""Array helpers shared by every layer.

A *weight* (Q, R, M or a block of S) is a scalar, a diagonal or a full matrix, and keeps that form.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def matmul(left: Array, right: Array) -> Array:
    """Multiply at full precision. GPUs default to TF32, and only a per-product setting always holds."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def inner(left: Array, right: Array) -> Array:
    return jnp.sum(left * right)


def max_norm(values: Array) -> Array:
    """The largest magnitude, with NaN counted as infinite: a max reduction need not propagate NaN."""
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)))


def weigh(weight: Array, vectors: Array) -> Array:
    """Apply a weight to a vector, or to each column of a matrix."""
    if weight.ndim == 2:
        return matmul(weight, vectors)
    return weight[:, None] * vectors if weight.ndim == 1 and vectors.ndim == 2 else weight * vectors


def half_square(weight: Array, vector: Array) -> Array:
    return inner(vector, weigh(weight, vector)) / 2


def as_matrix(weight: Array, size: int) -> Array:
    return weight if weight.ndim == 2 else weight * jnp.eye(size, dtype=weight.dtype)


def symmetric(weight: Array) -> Array:
    return (weight + weight.T) / 2 if weight.ndim == 2 else weight


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_real(name: str, value: Any) -> Any:
    """Turn user input into a real array, on the host unless it is already a JAX array."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = jnp.asarray(value) if isinstance(value, Array) or is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a real number or a regular array of them, got {value!r:.80}")
    return array


def float_type(*values: Any) -> np.dtype:
    """The widest float type among the typed arrays, as far as JAX's x64 setting allows."""
    types = [value.dtype for value in values if hasattr(value, "dtype") and value.dtype.kind == "f"]
    return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *types) if types else np.float64)


def on_device(value: Any, dtype: Any) -> Array:
    """A strongly typed array, so that `1`, `1.0` and `np.float64(1)` share one compilation."""
    if isinstance(value, Array):
        return (
            value if value.dtype == dtype and not jax.typeof(value).weak_type else jnp.asarray(value, dtype)
        )
    with np.errstate(over="ignore"):  # the checks that follow report the infinity
        return jax.device_put(np.array(value, dtype))


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def one_of(name: str, value: Any, options: Any) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
