"""The covariance of a fit's point."""

import numpy as np

from stackjax.analysis.fit.least_squares import Model, Profile
from stackjax.analysis.fit.panel import Panel

_FLAT = {"float32": 1e-3, "float64": 1e-7}  # a singular value this small is the error of a derivative
_STEP = {"float32": 2e-2, "float64": 1e-3}  # for the curvature of a profile


def informative_clusters(model: Model, panel: Panel, best: Profile, clusters: np.ndarray) -> np.ndarray:
    """Each follower's cluster, numbered afresh, or -1 if it says nothing, like dropouts or a person alone."""
    responses = np.abs(best.jacobian).sum(2).sum(0, where=panel.scored)
    moves = np.bincount(clusters, responses) > _rounding(model, panel)
    has_spare_answers = np.bincount(clusters, panel.scored.sum(0) - panel.unknown) > 0
    counts = moves & has_spare_answers
    return np.where(counts, np.cumsum(counts) - 1, -1)[clusters]


def _rounding(model: Model, panel: Panel) -> float:
    return 100 * np.finfo(model.dtype).eps * np.nanmax(np.abs(panel.observed)) * np.sqrt(panel.scored.sum())


def covariance(
    model: Model, panel: Panel, best: Profile, clusters: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the fitted point, and its unidentified directions as rows.

    `clusters` is from `informative_clusters`.
    """
    jacobian = best.jacobian[panel.scored]
    flat = _FLAT[model.dtype.name]
    _, sizes, directions = np.linalg.svd(jacobian / panel.unit, full_matrices=False)
    rounding = _rounding(model, panel)
    identified = sizes > max(flat * max(sizes[0], np.sqrt(best.squares) / panel.unit), rounding / panel.unit)
    basis = directions[identified].T
    curvature = spread = np.diag((sizes[identified] * panel.unit) ** 2)
    if panel.unknown.any() and identified.any():
        curvature, spread = _of_the_profile(model, panel, best, basis)
        if (
            not np.isfinite(spread).all()
            or np.linalg.eigvalsh(curvature)[0] <= flat**2 * (sizes[0] * panel.unit) ** 2
        ):
            return np.zeros((len(best.point),) * 2), directions
    spread = spread * best.squares / max(panel.degrees_of_freedom - identified.sum(), 1)
    if clusters is not None:
        count = clusters.max() + 1
        scores = np.einsum("tn,tnp->pn", best.residuals, best.jacobian @ basis)
        if count <= identified.sum():  # their scores add up to 0, so they show no spread
            return np.zeros((len(best.point),) * 2), directions
        counted = clusters >= 0
        by_cluster = [np.bincount(clusters[counted], score[counted], count) for score in scores]
        sums = np.reshape(by_cluster, (-1, count))
        # On a limit the scores do not add up to 0, and their mean is no noise.
        sums -= sums.mean(1, keepdims=True)
        sandwich = sums @ sums.T * count / (count - 1)
        spread = sandwich if (np.diag(sandwich) > flat * np.diag(spread)).all() else spread
    inverse = basis @ np.linalg.inv(curvature)
    return inverse @ spread @ inverse.T, directions[~identified]


def _of_the_profile(
    model: Model, panel: Panel, best: Profile, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The curvature, and the variance of the gradient for a unit of noise, by differences along `basis`.

    Noise in the estimated initial opinions adds to that variance. It adds twice as much to the squares of
    the profiled misses' Jacobian, so the variance is midway between those and the curvature.
    """
    step = _STEP[model.dtype.name]
    bends = []
    changes = []
    for direction in basis.T:
        up, down = (
            Profile.at(best.point + h * direction, best.predicted[0], model, panel) for h in (step, -step)
        )
        bends.append((up.gradient - down.gradient) @ basis / (2 * step))
        changes.append((up.residuals - down.residuals).ravel() / (2 * step))
    curvature = (np.array(bends) + np.transpose(bends)) / 2
    squares = np.array(changes) @ np.transpose(changes)
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] <= 0:  # as it can be on a limit
        return squares, squares
    return curvature, (curvature + squares) / 2


def errors_of(
    rows: np.ndarray, covariance: np.ndarray, unidentified_directions: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    """The standard errors of linear functions of the point. An unidentified one's is infinite."""
    unidentified = np.sum((rows @ unidentified_directions.T) ** 2, 1) > np.sqrt(_FLAT[dtype.name]) * np.sum(
        rows**2, 1
    )
    return np.where(
        unidentified, np.inf, np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", rows, covariance, rows), 0))
    )
