"""The tuples of a run, as releases before 0.2.0 pickled them. Only loading such a pickle imports this."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import stackjax

State = stackjax.State


class Seen:
    """It had no field for the ages, which were 0."""

    def __new__(cls, step: Any, opinions: Any, *others: Any) -> Any:
        return stackjax.Seen(step, opinions, *others, age=jnp.zeros(jnp.shape(opinions), jnp.int32))  # type: ignore[misc]


def _with_late_fields(today: Any) -> type:
    """A pickle makes the tuple first, and gives its other fields afterwards, when no tuple can change.

    So this subclass shows another tuple's values, and whatever is made from it is a plain one.
    """

    class Late(today):
        def __new__(cls, *values: Any) -> Any:
            return tuple.__new__(cls, (*values, *[None] * (len(today._fields) - len(values))))

        def __setstate__(self, state: dict[str, Any]) -> None:
            self._whole = today._make(tuple.__iter__(self))._replace(**state)

        def __iter__(self) -> Iterator[Any]:
            return iter(self._whole)

        def __getitem__(self, index: Any) -> Any:
            return self._whole[index]

        def __reduce_ex__(self, _: Any) -> Any:
            return today, tuple(self)

        _make = today._make

    for name in today._fields:
        setattr(Late, name, property(lambda self, name=name: getattr(self._whole, name)))  # type: ignore[misc]
    Late.__name__ = today.__name__
    jax.tree_util.register_pytree_node(
        Late, lambda late: (list(late), None), lambda _, values: today(*values)
    )
    return Late


StateWithKnowledge = _with_late_fields(stackjax.State)
PolledSeen = _with_late_fields(stackjax.Seen)
