"""Short printouts of games and results, which hold for batches and under tracing too."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from stackjax.numerics.inputs import is_traced

# Entries that are listed, and characters in a line.
_MOST_SHOWN = 4
_WIDTH = 100


def is_known(value: Any) -> bool:
    """Whether a leaf holds numbers that can be printed, and is not a tracer or a shape."""
    numeric = getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"
    return (
        numeric
        and hasattr(value, "__array__")
        and not is_traced(value)
        and getattr(value, "is_fully_addressable", True)
    )


def brief(value: Any) -> str:
    """A few numbers in full, or else their range and shape."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {brief(each)}" for name, each in value.items()) or "none"
    if isinstance(value, tuple | list):
        return (
            "("
            + ", ".join(map(brief, value[:_MOST_SHOWN]))
            + (", ..." if len(value) > _MOST_SHOWN else "")
            + ")"
        )
    if isinstance(value, float):
        return f"{value:.6g}"
    if not hasattr(value, "shape"):
        return str(value)
    if not is_known(value):
        return f"{'traced ' if is_traced(value) else ''}{value.dtype}{list(value.shape)}"
    values = np.asarray(value)
    if not values.ndim:
        return brief(values.item())
    if values.dtype == bool:
        return f"{values.sum():,} of {values.size:,}"
    if not values.size or (values.ndim == 1 and values.size <= _MOST_SHOWN):
        return brief(values.ravel().tolist())
    seen = values[~np.isnan(values)]
    span = f"{seen.min():.4g} to {seen.max():.4g}" if seen.size else "NaN"
    return f"{span}, shape {values.shape}" + (
        f", {values.size - seen.size:,} NaN" if 0 < seen.size < values.size else ""
    )


def printout(title: str, **facts: object) -> str:
    """A title, and a line for each fact that is not None."""
    shown = {name: brief(value) for name, value in facts.items() if value is not None}
    width = max(map(len, shown), default=0)
    lines = (
        f"  {name:<{width}}  {textwrap.shorten(text, _WIDTH - width, placeholder=' ...')}"
        for name, text in shown.items()
    )
    return "\n".join([title, *lines])


def fields_printout(result: Any, *names: str) -> str:
    """A printout of the named fields, or of all the fields of a named tuple."""
    return printout(
        type(result).__name__, **{name: getattr(result, name) for name in names or result._fields}
    )
