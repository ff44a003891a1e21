"""Arithmetic on vectors and weights, which works on lanes too.

A *weight* (Q, R, M or a block of S) is a scalar, a diagonal or a full matrix, and keeps that form.

A vector runs along axis 0. Vectors and weights may have one more axis, last, of *lanes*: a game to each,
or a single lane for what all the games share.
"""

import functools
import re
from collections.abc import Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, Shaped

Tree = TypeVar("Tree")  # any pytree

_FEW_COLUMNS = 8  # a product with no more is written out
# From JAX 0.12.2, XLA multiplies a matrix by one column in a scalar loop on a CPU. From this many entries on,
# its library multiplies by two columns in less time.
_JAX_VERSION = tuple(map(int, re.findall(r"\d+", jax.__version__)[:3]))
_TWO_COLUMNS_FROM = 8192 if _JAX_VERSION >= (0, 12, 2) else np.inf


def matmul(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """Multiply at full precision. GPUs default to TF32, and only a per-product setting always holds."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def unrolled_sum(terms: Iterable[Float[Array, "..."]]) -> Float[Array, "..."]:
    """A sum written out, which XLA fuses with what makes the terms."""
    return functools.reduce(jnp.add, terms)


def power_of_two(count: float) -> int:
    return 1 << max(int(np.ceil(count)) - 1, 0).bit_length()


@jax.custom_jvp
def pairwise_sum(values: Float[Array, " size"]) -> Float[Array, ""]:
    """A sum in a fixed order. Under `vmap`, the order of XLA's own follows the size of the batch."""
    size = power_of_two(len(values))
    values = jnp.pad(values, (0, size - len(values)))
    while len(values) > 1:
        half = len(values) // 2
        values = values[:half] + values[half:]
    return values[0]


# A plain sum's derivative is the same, and compiles sooner.
pairwise_sum.defjvps(lambda tangent, _sum, _values: tangent.sum())


def product(
    matrix: Float[Array, "rows columns *#lanes"], vectors: Float[Array, "columns *#lanes"]
) -> Float[Array, "rows *#lanes"]:
    """Each lane's matrix times its vector."""
    if not matrix.shape[1]:
        return jnp.sum(matrix * vectors[None], 1)
    if matrix.shape[1] <= _FEW_COLUMNS < matrix.shape[0] or max(matrix.shape[:2]) <= _FEW_COLUMNS // 2:
        return unrolled_sum(matrix[:, j] * vectors[j : j + 1] for j in range(matrix.shape[1]))
    if matrix.shape[2:] in ((), (1,)):
        return _shared_product(matrix.reshape(matrix.shape[:2]), vectors)
    return jnp.sum(matrix * vectors[None], 1)


def _shared_product(
    matrix: Float[Array, "rows columns"], vectors: Float[Array, "columns *#lanes"]
) -> Float[Array, "rows *#lanes"]:
    if vectors.size > len(vectors) or matrix.size < _TWO_COLUMNS_FROM:
        return matmul(matrix, vectors)
    twice = jnp.tile(vectors.reshape(-1, 1), 2)
    return matmul(matrix, twice)[:, 0].reshape(-1, *vectors.shape[1:])


def inner(
    left: Float[Array, "#size *#lanes"], right: Float[Array, "#size *#lanes"]
) -> Float[Array, "*#lanes"]:
    return jnp.sum(left * right, 0)


def extremes(values: Float[Array, " size"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The least and the greatest. XLA makes one kernel of this, and up to six of `min` and `max`."""
    ends = tuple(jnp.asarray(end, values.dtype) for end in (np.inf, -np.inf))
    return jax.lax.reduce(
        (values, values), ends, lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])), (0,)
    )


def max_norm(values: Float[Array, "#size *#lanes"]) -> Float[Array, "*#lanes"]:
    """The largest magnitude, with NaN counted as infinite: a max reduction need not propagate NaN."""
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)), 0)


def weigh(
    weight: Float[Array, "#size *#lanes"] | Float[Array, "size size *#lanes"],
    vectors: Float[Array, "#size *#lanes"],
) -> Float[Array, "#size *#lanes"]:
    return product(weight, vectors) if weight.ndim > vectors.ndim else weight * vectors


def half_square(
    weight: Float[Array, "#size *#lanes"] | Float[Array, "size size *#lanes"],
    vector: Float[Array, "#size *#lanes"],
) -> Float[Array, "*#lanes"]:
    return inner(vector, weigh(weight, vector)) / 2


def as_matrix(weight: Float[Array, "..."], size: int) -> Float[Array, "size size"]:
    """One game's scalar, diagonal or matrix weight, as a matrix."""
    return weight if weight.ndim == 2 else jnp.diag(jnp.broadcast_to(weight, (size,)))


def leading(values: Shaped[Array, "..."], ndim: int) -> Shaped[Array, "..."]:
    """Append axes of size 1, so that `values` lines up with the first axes of an array of rank `ndim`."""
    return values.reshape(values.shape + (1,) * (ndim - values.ndim))


def row(rows: Shaped[Array, " rows *entry"], index: Int[ArrayLike, ""]) -> Shaped[Array, "*entry"]:
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def with_row(
    rows: Shaped[Array, " rows *entry"], index: Int[ArrayLike, ""] | int, values: Shaped[Array, "*entry"]
) -> Shaped[Array, " rows *entry"]:
    return jax.lax.dynamic_update_index_in_dim(rows, values, index, 0, allow_negative_indices=False)


def symmetric(weight: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return (weight + weight.T) / 2 if weight.ndim == 2 else weight


def select(condition: Bool[Array, "..."], chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees, with one condition for each lane."""

    def choose(a: Shaped[Array, "..."], b: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        return jnp.where(jnp.broadcast_to(condition, jnp.broadcast_shapes(jnp.shape(a), jnp.shape(b))), a, b)

    return jax.tree.map(choose, chosen, otherwise)
