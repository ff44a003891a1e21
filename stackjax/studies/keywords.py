"""A study's parameters that go to a source of the user's, which names them as keywords."""

import dataclasses
import functools
import inspect
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from stackjax.model.sources import Seeded, Source, Traced
from stackjax.studies.sweeps import Grid, Uniform


def keywords_of(source: Source) -> set[str]:
    """The names of a source's arguments after the seed or the key."""
    function = source.make if isinstance(source, Seeded) else getattr(source, "origin", None)
    try:
        arguments = list(inspect.signature(function).parameters.values())[1:] if callable(function) else []
    except ValueError:  # it has no signature to read
        return set()
    return {each.name for each in arguments if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)}


def without_keywords(source: Source, parameters: Mapping[str, Any]) -> dict[str, Any]:
    keywords = keywords_of(source)
    return {name: value for name, value in parameters.items() if name not in keywords}


def as_arguments(grid: Grid) -> list[Any]:
    """A grid's values as a generator's arguments. A grid holds floats, and it may need integers."""
    are_whole = all(isinstance(value, float) and value.is_integer() for value in grid.values)
    return [int(value) if are_whole else value for value in grid.values]


def ranges_among(values: Mapping[str, Any]) -> tuple[tuple[str, Uniform], ...]:
    return tuple((name, value) for name, value in sorted(values.items()) if isinstance(value, Uniform))


def with_keywords(source: Source, values: Mapping[str, Any]) -> Source:
    """Each value is fixed, or a range. A traced source's ranges are drawn by its `Sampler`."""
    if not values:
        return source
    ranges = ranges_among(values)
    bound = dict(values) | {name: (sweep.low + sweep.high) / 2 for name, sweep in ranges}
    if isinstance(source, Seeded):
        return _SeededWithRanges(functools.partial(source.make, **bound), ranges)
    assert isinstance(source, Traced)
    assert callable(source.origin)
    return Traced(functools.partial(source.origin, **bound))


@dataclasses.dataclass(frozen=True, eq=False)
class _SeededWithRanges(Seeded):
    ranges: tuple[tuple[str, Uniform], ...]

    def label(self, seed: int, draw: int) -> dict[str, Any]:
        """Each range has a stream of its own, so that adding one changes no other."""
        shares = (
            np.random.default_rng([seed, draw, zlib.crc32(name.encode())]).random() for name, _ in self.ranges
        )
        drawn = {
            name: float(sweep.at(share)) for (name, sweep), share in zip(self.ranges, shares, strict=True)
        }
        return super().label(seed, draw) | drawn
