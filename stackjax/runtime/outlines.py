"""Telling that two traces compute the same, without lowering either: JAX keeps much of what it lowers."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

_LARGEST_CONSTANT = 1000  # numbers, that are worth copying into a key
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy"}  # running never calls these


def outline(value: Any) -> Any:
    """Equal for two jaxprs only if they compute the same. A `TypeError` means that there is no telling."""
    if hasattr(value, "eqns"):
        return _of_jaxpr(getattr(value, "jaxpr", value)), outline(list(getattr(value, "consts", ())))
    if isinstance(value, tuple | list):
        return type(value), *map(outline, value)
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        if np.size(value) > _LARGEST_CONSTANT:
            raise TypeError("a large constant")
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if callable(value):
        raise TypeError("a function, which may close over anything")
    hash(value)
    return type(value), value


def _of_jaxpr(jaxpr: Any) -> Hashable:
    places: dict[Any, int] = {}

    def atom(each: Any) -> Hashable:
        own = (
            outline(np.asarray(each.val))
            if isinstance(each, core.Literal)
            else places.setdefault(each, len(places))
        )
        return own, each.aval

    def equation(each: Any) -> Hashable:
        params = [(name, value) for name, value in sorted(each.params.items()) if name not in _RULES]
        return each.primitive, outline(params), *map(atom, [*each.invars, *each.outvars])

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))
