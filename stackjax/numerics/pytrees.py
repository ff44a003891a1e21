"""Pytrees that mix arrays with other things, as a module holds both its weights and its activation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


@dataclasses.dataclass(frozen=True)
class Frame:
    """A pytree with some of its leaves taken out."""

    structure: Any
    others: tuple[Any, ...]  # None where a leaf was taken

    def filled(self, taken: list[Any]) -> Any:
        each = iter(taken)
        return jax.tree.unflatten(
            self.structure, [next(each) if leaf is None else leaf for leaf in self.others]
        )


def take_out(tree: Any, wanted: Callable[[Any], bool] = is_array) -> tuple[list[Any], Frame]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if wanted(leaf) else leaf for leaf in leaves)
    return [leaf for leaf in leaves if wanted(leaf)], Frame(structure, others)
