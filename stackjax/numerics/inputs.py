"""Checking what a user gives, and turning it into arrays."""

import sys
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree, Shaped

Numbers = Any  # what a user may give for an array: a number, a nested list, or any library's array


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def checked_index(index: Any, count: int) -> Any:
    """An index, slice or mask as an array of positions. JAX would clip one that is out of range."""
    return index if is_traced(index) else np.arange(count)[index]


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
