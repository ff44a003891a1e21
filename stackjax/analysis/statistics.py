"""A 95% interval for a mean that allows for skew: the bootstrap-t, never narrower than Student's."""

import functools

import numpy as np
import scipy.special

_RESAMPLES = 1999
_MOST_GROUPS = 256  # more draws are resampled in batches, which leaves the skew of their mean as it is
_FEWEST_GROUPS = 5  # fewer have too few distinct resamples


def round_off_in(*arrays: np.ndarray) -> float:
    """How far apart two runs may put values of this size and precision: their last quarter of digits."""
    dtype = np.result_type(*arrays)
    eps = float(np.finfo(dtype if dtype.kind == "f" else float).eps)
    size = max(np.abs(array[np.isfinite(array)].astype(float)).max(initial=0) for array in arrays)
    return eps**0.75 * size


def mean_interval(
    values: np.ndarray, draws: np.ndarray | None = None, *, is_difference: bool = False, round_off: float = 0
) -> tuple[float, float]:
    """Values of one draw are not independent, and count as one. NaN where the draws show no spread.

    For differences, `round_off` is that of the values which were subtracted.
    """
    round_off = max(round_off, round_off_in(np.asarray(values)))
    is_share = np.asarray(values).dtype == bool
    values = np.asarray(values, float)
    draws = np.arange(len(values)) if draws is None else np.unique(draws, return_inverse=True)[1]
    if (count := draws.max(initial=0) + 1) < 2:
        return np.nan, np.nan
    mean = values.mean()
    size = np.abs(values).max() or 1
    sums = np.bincount(draws, (values - mean) / size)
    sizes = np.bincount(draws)
    error = np.sqrt(np.sum(sums**2) * count / (count - 1)) / len(values)
    quantile = scipy.special.stdtrit(count - 1, 0.975)
    if is_share and mean in (0, 1):
        half = quantile**2 / (count + quantile**2)
        return max(mean - half, 0), min(mean + half, 1)
    if np.ptp(sums / sizes) * size <= round_off:  # draws that all agree are no evidence of a width of 0
        return np.nan, np.nan
    student = quantile * error * size
    if np.isin(values, (0, 1)).all() and not is_difference:  # a share's resamples are often alike: Wilson's
        spread = student**2 / (mean * (1 - mean))
        centre = mean + spread / 2
        half = np.sqrt(student**2 + spread**2 / 4)
        return (centre - half) / (1 + spread), (centre + half) / (1 + spread)
    low = mean - student
    high = mean + student
    if count >= _FEWEST_GROUPS:
        batch = np.arange(count) % _MOST_GROUPS
        pivots = _pivots(np.bincount(batch, sums), np.bincount(batch, sizes))
        ends = mean + size * np.quantile(sums / sizes, [0, 1])  # no resample's mean is beyond the draws' own
        bootstrap = np.clip(mean - np.quantile(pivots, [0.975, 0.025]) * error * size, *ends)
        low = min(low, bootstrap[0])
        high = max(high, bootstrap[1])
    if is_difference:  # whose sign is the question
        return low, high
    # Values of one sign, such as costs, have a mean of that sign.
    return max(low, 0) if values.min() >= 0 else low, min(high, 0) if values.max() <= 0 else high


def _pivots(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each resample's mean over its own standard error, for centred sums."""
    moments = np.stack([sums, sizes, sums**2, sums * sizes, sizes**2], 1)
    total, size, squares, products, square_sizes = (_resamples(len(sums)) @ moments).T
    mean = total / size
    spread = (squares - 2 * mean * products + mean**2 * square_sizes) * len(sums) / (len(sums) - 1)
    varies = spread > 1e-12 * np.sum(sums**2)  # a resample of equal values has no pivot
    return total[varies] / np.sqrt(spread[varies]) if varies.any() else np.zeros(1)


@functools.lru_cache(8)
def _resamples(count: int) -> np.ndarray:
    """How often each resample takes each group. The seed is fixed, so an interval can be reproduced."""
    return np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES).astype(float)
