"""How a study varies a parameter."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.migrations.pickles import public
from stackjax.numerics import threefry
from stackjax.numerics.pytrees import set_fields


def _plain(value: Any) -> Any:
    if isinstance(value, str) and value[:1].isalpha():
        return str(value)
    return tuple(map(float, value)) if np.ndim(value) else float(value)


@public
@dataclasses.dataclass(frozen=True)
class Grid:
    """Sweep a parameter over these values. Every combination of a study's grids is played on each network.

    Attributes:
        values: distinct numbers. For `network` and `objective` they are names. For `aims` and `R`, each may
            be a row with a number for each leader.

    Examples:
        >>> print(sj.Study(game, 2, parameters={"R": sj.Grid([0.5, 2])}).game(1).R)
        2.0
    """

    values: Sequence[Any]

    def __post_init__(self) -> None:
        if isinstance(self.values, str | bytes) or not np.iterable(self.values):
            raise ValueError(f"a grid takes a list of values, like Grid([{self.values!r}]); got one value")
        values = tuple(map(_plain, self.values))
        if not values or len(set(values)) < len(values):
            raise ValueError(f"a grid needs one or more distinct values, got {values}")
        set_fields(self, values=values)


@public
@dataclasses.dataclass(frozen=True)
class Uniform:
    """Draw a parameter uniformly from [low, high], once for each network.

    Attributes:
        low, high: the ends of the range.

    Examples:
        >>> print(0.1 <= sj.Study(game, 9, parameters={"R": sj.Uniform(0.1, 1)}).game(7).R <= 1)
        True
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        set_fields(self, low=float(self.low), high=float(self.high))
        if not -math.inf < self.low < self.high < math.inf:
            raise ValueError(f"a range needs finite ends with low < high, got {self.low} and {self.high}")

    def draw(self, key: Array) -> Array:
        return self.at(threefry.uniform(key).astype(float))

    def at(self, share: Any) -> Any:
        """The value with this share of the range below it, on the host or on a device."""
        return self.low + share * (self.high - self.low)


@public
@dataclasses.dataclass(frozen=True)
class LogUniform(Uniform):
    """Draw a parameter log-uniformly from [low, high], once for each network.

    Attributes:
        low, high: the ends of the range.

    Examples:
        >>> print(0.1 <= sj.Study(game, 9, parameters={"R": sj.LogUniform(0.1, 1)}).game(7).R <= 1)
        True
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise ValueError(f"a log-uniform range needs low > 0, got {self.low}")

    def at(self, share: Any) -> Any:
        exp: Any = jnp.exp if isinstance(share, Array) else math.exp
        return self.low * exp(share * math.log(self.high / self.low))


Sweep = Grid | Uniform
