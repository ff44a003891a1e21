"""A permutation test: whether this network fits better than the same ties among the wrong people."""

import numpy as np
import scipy.optimize

from stackjax.analysis.fit.panel import Panel
from stackjax.analysis.fit.plain_model import Influence, PlainModel

# Of the initial opinions and the openness: errors enter as their squares.
_ACCURACY = 1e-4
_RESOLUTION = 0.02


def _best_prediction(model: PlainModel, panel: Panel) -> np.ndarray:
    tried = [np.broadcast_to(panel.first, panel.observed.shape)]

    def error(openness: float) -> float:
        point = np.array([openness])
        first = tried[-1][0]
        first = model.estimate_initial_opinions(point, first, panel) if panel.unknown.any() else first
        tried.append(model.opinions(point, first, panel))
        return panel.rmse(tried[-1])

    scipy.optimize.minimize_scalar(error, bounds=(0, 1), method="bounded", options={"xatol": _RESOLUTION})
    return min(tried, key=panel.rmse)


def permutation_test(ties: list[Influence], panel: Panel, count: int) -> tuple[float, float, float]:
    """The shuffles' median error, fitted and held out, and the share of them that fit as well as the truth.

    The true network is fitted as roughly as they are, so that without influence it is one more of them.
    """
    model = PlainModel(ties, accuracy=_ACCURACY)
    rng = np.random.default_rng(0)
    errors = []
    holds_out = panel.n_fitted < len(panel.observed)
    for _ in range(count):
        other = panel.shuffled(rng)
        predicted = _best_prediction(model, other)
        errors.append((other.rmse(predicted), other.held_out_rmse(predicted) if holds_out else np.nan))
    fitted, held_out = np.transpose(errors)
    as_well = fitted <= panel.rmse(_best_prediction(model, panel)) * (1 + 1e-9)
    return float(np.median(fitted)), float(np.median(held_out)), float(as_well.mean())
