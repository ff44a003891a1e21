"""Telling a pattern in a table of means from sampling noise."""

import numpy as np

FEWEST_DRAWS = 8  # with fewer, noise cannot be measured, and every effect is kept
_REPLICATES = 200
_CONFIDENCE = 0.99


def cell_means(
    values: np.ndarray, cell: np.ndarray, draw: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean, and whether it is mostly noise: its own variance is over half that between the cells.

    Games of one draw count as one, and a cell with one draw cannot show that it is not noise.
    """
    size = shape[0] * shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        counts = np.bincount(cell, minlength=size)
        means = np.bincount(cell, values, size) / counts
        pairs, pair = np.unique(draw.astype(np.int64) * size + cell, return_inverse=True)
        draws = np.bincount(pairs % size, minlength=size)
        squares = np.bincount(pair, values - means[cell]) ** 2
        variances = np.bincount(pairs % size, squares, size) * draws / (draws - 1) / counts**2
    between = np.var(means[counts > 0]) if len(values) else 0
    return means.reshape(shape), ((draws == 1) | (variances > between / 2)).reshape(shape)


def steady_means(
    values: np.ndarray, cell: np.ndarray, draw: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, list[bool]]:
    """Each cell's mean, and whether the effects of rows, of columns and of their interplay are kept in it.

    An effect is kept if it is larger than noise alone would be 99 times in 100. Noise is simulated by
    flipping the sign of all the residuals of a draw at once, since its games share a network.
    """
    size = shape[0] * shape[1]
    counts = np.bincount(cell, minlength=size)
    filled = (counts > 0).reshape(shape)

    def effects(values: np.ndarray) -> list[np.ndarray]:
        table = (np.bincount(cell, values, size) / np.maximum(counts, 1)).reshape(shape)
        parts = []
        for axis in (None, 1, 0):
            mean = table.sum(axis, keepdims=True) / np.maximum(filled.sum(axis, keepdims=True), 1)
            parts.append(mean * filled)
            table = table - parts[-1]
        return [*parts, table]

    def sizes(parts: list[np.ndarray]) -> list[float]:
        return [float(np.sum(part**2)) for part in parts[1:]]

    parts = effects(values)
    rng = np.random.default_rng(0)
    residuals = (values - np.sum(parts, 0).ravel()[cell]) * np.sqrt(counts / np.maximum(counts - 1, 1))[cell]
    if (lone := counts[cell] == 1).any() and not lone.all():  # a cell's only game shows no noise of its own
        residuals[lone] = rng.choice(residuals[~lone], lone.sum())
    flips = (rng.choice((-1.0, 1.0), draw.max(initial=0) + 1)[draw] for _ in range(_REPLICATES))
    noise = np.quantile([sizes(effects(residuals * signs)) for signs in flips], _CONFIDENCE, axis=0)
    kept = ((sizes(parts) >= noise) | (len(np.unique(draw)) < FEWEST_DRAWS)).tolist()
    return np.where(filled, np.sum(parts, 0, where=np.array([True, *kept])[:, None, None]), np.nan), kept
