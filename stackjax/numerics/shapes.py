"""Shape checks for the functions that take bare arrays."""

from typing import Any


def require_shape(name: str, array: Any, *shapes: tuple[int | None, ...]) -> None:
    """Raise unless `array` has one of `shapes`, in which None matches any size."""
    import chex  # slow to import, and the default route never gets here

    for shape in shapes:
        try:
            return chex.assert_shape(array, shape)
        except AssertionError:
            continue
    allowed = " or ".join(str(shape or "a scalar").replace("None", "any") for shape in shapes)
    raise ValueError(f"{name} has shape {array.shape}; it must be {allowed}")
