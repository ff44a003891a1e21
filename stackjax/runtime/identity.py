"""Which static values may name a kept program: exact built-in types, and stackjax's own code.

Neither names nor equality tell whose code something is. `functools.wraps` and `jax.jit` copy a function's
module and name, and named tuples of different classes can be equal. So objects are compared by identity.
"""

import dataclasses
import sys
import types
from typing import Any

import jax
import numpy as np

_NUMPY_SCALARS = (np.bool_, np.int32, np.int64, np.float32, np.float64, np.str_)
_SCALARS = (types.NoneType, bool, int, float, str, *_NUMPY_SCALARS)
_CONTAINERS = (types.NoneType, tuple, list, dict)  # those that a pytree's structure names
_JITTED = type(jax.jit(lambda: None))


def is_ours(code: object) -> bool:
    """Whether this very function or class is defined at the top of one of stackjax's modules."""
    if not (isinstance(code, type) or type(code) in (types.FunctionType, _JITTED)):
        return False
    module_name = getattr(code, "__module__", None)
    if not (isinstance(module_name, str) and module_name.startswith("stackjax.")):
        return False
    namespace = getattr(sys.modules.get(module_name), "__dict__", {})
    if namespace.get(getattr(code, "__qualname__", None)) is not code:
        return False
    if isinstance(code, type):
        return True
    # A wrapper that was patched into our module still has the globals of the module that defined it.
    function = getattr(code, "__wrapped__", None) if type(code) is _JITTED else code
    return getattr(function, "__globals__", None) is namespace


def static_key(value: Any) -> str | None:
    """Text that tells this static value from every other, in any process; None if any of it is not ours."""
    kind = type(value)
    if _is_one_of(kind, _SCALARS) or isinstance(value, np.dtype):
        return repr(value)
    if _is_one_of(value, _CONTAINERS) or is_ours(value):
        return f"{value.__module__}.{value.__qualname__}"
    if (parts := _parts_of(value)) is None:
        return None
    keys = []
    for part in parts:
        if (key := static_key(part)) is None:
            return None
        keys.append(key)
    return f"{kind.__module__}.{kind.__qualname__}({', '.join(keys)})"


def _parts_of(value: Any) -> list[Any] | None:
    """What a container holds; None unless it is a built-in one, a pytree's structure, or ours."""
    kind = type(value)
    if kind is tuple or kind is list:
        return list(value)
    if kind is dict:
        return list(value.items())
    if kind is jax.tree_util.PyTreeDef:
        return [value.node_data(), value.children()]
    if not is_ours(kind):
        return None
    if isinstance(value, tuple):
        return list(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _is_one_of(value: object, options: tuple[object, ...]) -> bool:
    """`in` would ask the value whether it is equal."""
    return any(value is option for option in options)
