"""Loops that work inside a caller's `shard_map`, round code of the user's that no primitive can hide."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying(tree: Any) -> set[Any]:
    return set().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def _on_the_mesh(leaf: Any) -> Any:
    return jax.sharding.reshard(leaf, jax.P()) if jax.typeof(leaf).sharding.mesh.empty else leaf


def scan(body: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> tuple[Any, Any]:
    """`lax.scan`, with a carry that varies from the start over each mesh axis that it will come to."""
    if jax.sharding.get_abstract_mesh().explicit_axes:  # `vmap` cannot split what was made outside the mesh
        carry = jax.tree.map(_on_the_mesh, carry)
    if not in_shard_map():
        return lax.scan(body, carry, rows)
    axes = _varying(carry)
    jax.eval_shape(lambda: axes.update(_varying(body(carry, jax.tree.map(lambda leaf: leaf[0], rows))[0])))

    def cast(leaf: Any) -> Any:
        return (
            lax.pcast(leaf, tuple(lacking), to="varying")
            if (lacking := sorted(axes - _varying(leaf)))
            else leaf
        )

    def alike(carry: Any, row: Any) -> tuple[Any, Any]:
        carry, result = body(carry, row)
        return jax.tree.map(cast, carry), result

    return lax.scan(alike, jax.tree.map(cast, carry), rows)
