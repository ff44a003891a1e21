"""How a study varies a parameter."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.numerics.pytrees import set_fields


def _plain(value: Any) -> Any:
    if isinstance(value, str) and value[:1].isalpha():
        return str(value)
    return tuple(map(float, value)) if np.ndim(value) else float(value)


@dataclasses.dataclass(frozen=True)
class Grid:
    """Each of these values in turn. Every combination of a study's grids is played on each network.

    Attributes:
        values: distinct numbers; or for `network` and `objective`, names; or for `aims` and `R`, rows too.

    Examples:
        >>> print(sj.Study(game, 2, parameters={"R": sj.Grid([0.5, 2])}).game(1).R)
        2.0
    """

    values: Sequence[Any]

    def __post_init__(self) -> None:
        values = tuple(map(_plain, self.values))
        if not values or len(set(values)) < len(values):
            raise ValueError(f"a grid needs one or more distinct values, got {values}")
        set_fields(self, values=values)


@dataclasses.dataclass(frozen=True)
class Uniform:
    """A value drawn uniformly from [low, high] for each network.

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
        return self.at(jax.random.uniform(key, dtype=jnp.float32).astype(float))

    def at(self, share: Any) -> Any:
        """The value with this share of the range below it, on the host or on a device."""
        return self.low + share * (self.high - self.low)


@dataclasses.dataclass(frozen=True)
class LogUniform(Uniform):
    """A value whose logarithm is drawn uniformly, for each network.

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
