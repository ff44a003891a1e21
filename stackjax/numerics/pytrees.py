"""Pytrees that mix arrays with other things, as a module holds both its weights and its activation."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

Instance = TypeVar("Instance")


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def fields_of(instance: Any) -> dict[str, Any]:
    """A data class's fields by name. Unlike `dataclasses.asdict`, it copies nothing."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def set_fields(instance: object, **values: object) -> None:
    """Set attributes of a frozen data class, while it is being built."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def replace_unchecked(instance: Instance, **values: object) -> Instance:
    """A copy with other fields, for which `__init__` does not run: the values are known to be valid."""
    changed = copy.copy(instance)
    set_fields(changed, **values)
    return changed


@dataclasses.dataclass(frozen=True)
class StaticPart:
    """A pytree with some of its leaves taken out."""

    structure: jax.tree_util.PyTreeDef
    static_leaves: tuple[object, ...]  # None where a leaf was taken

    @property
    def is_built_in(self) -> bool:
        """Whether it holds no code of a user's: no function, and no class but ours and plain containers."""
        return all(leaf is None for leaf in self.static_leaves) and _has_only_our_classes(self.structure)

    def combine(self, taken: list[Any]) -> PyTree:
        each = iter(taken)
        return jax.tree.unflatten(
            self.structure, [next(each) if leaf is None else leaf for leaf in self.static_leaves]
        )

    def without_static_leaves(self) -> "StaticPart":
        """The frame of the same pytree with None for each leaf that was not taken."""
        marks = [True if leaf is None else None for leaf in self.static_leaves]
        return partition(jax.tree.unflatten(self.structure, marks), lambda _: True)[1]


def _has_only_our_classes(structure: jax.tree_util.PyTreeDef) -> bool:
    kind, _ = structure.node_data() or (tuple, None)
    is_ours = kind in (tuple, list, dict, type(None)) or kind.__module__.partition(".")[0] == "stackjax"
    return is_ours and all(map(_has_only_our_classes, structure.children()))


def partition(tree: PyTree, wanted: Callable[[Any], bool] = is_array) -> tuple[list[Any], StaticPart]:
    leaves, structure = jax.tree.flatten(tree)
    static_leaves = tuple(None if wanted(leaf) else leaf for leaf in leaves)
    return [leaf for leaf in leaves if wanted(leaf)], StaticPart(structure, static_leaves)
