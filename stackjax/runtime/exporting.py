"""Letting `jax.export` serialise programs that take or return our pytrees."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Kind = TypeVar("Kind", bound=type)


def exportable(kind: Kind, static_from: Callable[[Any], Any] = tuple) -> Kind:
    """Register a pytree class. `static_from` rebuilds its static part from that part's JSON."""
    name = f"stackjax.{kind.__name__}"
    if issubclass(kind, tuple) and not hasattr(kind, "tree_flatten"):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda data: static_from(json.loads(data)),
        )
    return kind
