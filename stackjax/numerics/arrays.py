"""Array helpers shared by every layer.

A *weight* (Q, R, M or a block of S) is a scalar, a diagonal or a full matrix, and keeps that form.

A vector runs along axis 0. Vectors and weights may have one more axis, last, of *lanes*: a game to each,
or a single lane for what all the games share.
"""

import functools
import re
import sys
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree, Shaped

Tree = TypeVar("Tree")  # any pytree
Numbers = Any  # what a user may give for an array: a number, a nested list, or any library's array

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


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def has_labels(value: object) -> bool:
    """Whether this is a pandas object with labels other than 0, 1, 2 and so on."""
    pd = sys.modules.get("pandas")  # which is slow to import, and is loaded if the user holds one
    if pd is None or not isinstance(value, pd.Series | pd.DataFrame):
        return False
    return not all(axis.equals(pd.RangeIndex(len(axis))) for axis in value.axes)


def refuse_labels(name: str, value: object) -> None:
    """For an argument that is read by position, where labels in another order would go unnoticed."""
    if has_labels(value):
        raise ValueError(
            f"{name} is a pandas object with labels, and there are no ids here to match them to; "
            "align it with case.align (or case.observed), or pass its .to_numpy() if its order is right"
        )


def outside_stackjax() -> int:
    """The `stacklevel` of the user's own line."""
    level = 1
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("stackjax.", "jax.")):
        level = level + 1
        frame = frame.f_back
    return level


def as_real(name: str, value: object) -> Any:
    """Turn user input into a real array that the caller cannot change: JAX's, or a copy on the host."""
    for part in value if isinstance(value, list | tuple) and value and np.iterable(value[0]) else [value]:
        refuse_labels(name, part)
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = jnp.asarray(value) if isinstance(value, Array) or is_traced(value) else np.array(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a real number or a regular array of them, got {value!r:.80}")
    return array


def float_type(*values: object) -> np.dtype:
    """The widest float type among the typed arrays, as far as JAX's x64 setting allows."""
    types = [value.dtype for value in values if hasattr(value, "dtype") and value.dtype.kind == "f"]
    return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *types) if types else np.float64)


def on_device(value: Any, dtype: DTypeLike) -> Shaped[Array, "..."]:
    """A strongly typed array, so that `1`, `1.0` and `np.float64(1)` share one compilation."""
    if isinstance(value, Array):
        return (
            value if value.dtype == dtype and not jax.typeof(value).weak_type else jnp.asarray(value, dtype)
        )
    with np.errstate(over="ignore"):  # the checks that follow report the infinity
        return jax.device_put(np.array(value, dtype))


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def require_fixed_count(count: int) -> None:
    if jax.export.is_symbolic_dim(count):
        raise ValueError(
            f"the number of games is symbolic ({count}), but the solver's tiles are sized by it; "
            "export for a fixed number, or map over the games with jax.lax.map"
        )


def one_of(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def require_shape(
    name: str, array: Shaped[Array, "..."] | np.ndarray, *shapes: tuple[int | None, ...]
) -> None:
    """Raise unless `array` has one of `shapes`, in which None matches any size."""
    import chex  # slow to import, and the default route never gets here

    for shape in shapes:
        try:
            return chex.assert_shape(array, shape)
        except AssertionError:
            continue
    allowed = " or ".join(str(shape or "a scalar").replace("None", "any") for shape in shapes)
    raise ValueError(f"{name} has shape {array.shape}; it must be {allowed}")
