"""One model's estimates, in the user's terms: where its search starts, its limits, and its intervals."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from stackjax.analysis.fit.covariance import covariance, errors_of
from stackjax.analysis.fit.game_model import GameModel
from stackjax.analysis.fit.least_squares import Model, Profile, least_squares, profiled
from stackjax.analysis.fit.panel import Panel
from stackjax.analysis.fit.plain_model import Influence, PlainModel
from stackjax.analysis.optimisers.log_coordinates import LogCoordinates
from stackjax.analysis.tune import only_ratio_of_Q_and_R_matters
from stackjax.model.game import Game

_OPENNESS_GRID = np.linspace(0, 1, 11)
_FACTORS = (1, 0.1, 10, 0.01, 100)  # of each parameter's usual size, which are tried as starts
_STEEPEST = 12  # on a logit or a logarithm, and on its change over a covariate's standard deviation


class _SearchRegion(NamedTuple):
    starts: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Estimate(NamedTuple):
    params: dict[str, float]
    errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    at_limit: tuple[str, ...]
    best: Profile
    converged: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """A point holds the model's own parameters, and then a slope for each standardised covariate."""

    model: Model
    names: list[str]
    link: str  # in which a point holds the own parameters: "identity", "logit" or "log"
    region: _SearchRegion
    covariates: Mapping[str, np.ndarray]
    held: tuple[str, ...] = ()  # which only a ratio fixes, so that they are no limits

    def search(self, panel: Panel, near: np.ndarray | None = None) -> tuple[Profile, bool]:
        """`near` is an estimate under the other view of the first wave."""
        if not panel.unknown.any():
            point, converged = self._with_first_held(panel)
            return Profile.at(point, panel.first, self.model, panel), converged
        if self.link != "log":  # the plain model's profile is cheap enough to try at every start
            return profiled(self.model, panel, self.region.starts, self.region.low, self.region.high)
        near = self._with_first_held(panel)[0] if near is None else near
        return profiled(self.model, panel, near[None], self.region.low, self.region.high)

    def _with_first_held(self, panel: Panel) -> tuple[np.ndarray, bool]:
        free = self.region.low < self.region.high

        def whole(point: np.ndarray) -> np.ndarray:
            entries = self.region.low.copy()
            entries[free] = point
            return entries

        def predict(point: np.ndarray) -> tuple[np.ndarray, ...]:
            predicted, jacobian = self.model.predict(whole(point), panel.first, panel)
            return predicted, jacobian[..., free]

        box = self.region.starts[:, free], self.region.low[free], self.region.high[free]
        point, converged = least_squares(predict, panel, *box, self.model.dtype)
        return whole(point), converged

    def estimate(self, panel: Panel, clusters: np.ndarray | None, near: np.ndarray | None = None) -> Estimate:
        best, converged = self.search(panel, near)
        rows = np.eye(len(best.point))
        own = len(self.names)
        for k, column in enumerate(self.covariates.values(), own):  # back to the user's units, and their 0
            rows[k, k] = 1 / (column.std() or 1)
            rows[own - 1, k] = -column.mean() * rows[k, k]
        centres = rows @ best.point
        errors = errors_of(rows, *covariance(self.model, panel, best, clusters), self.model.dtype)
        degrees_of_freedom = (
            max(panel.degrees_of_freedom - len(rows), 1) if clusters is None else clusters.max()
        )
        margins = scipy.special.stdtrit(degrees_of_freedom, 0.975) * errors
        back = _BACK[self.link]
        with np.errstate(over="ignore"):
            values, low, high = (
                np.r_[back(each[:own]), each[own:]]
                for each in (centres, centres - margins, centres + margins)
            )
        slopes = {"identity": np.ones(own), "log": values[:own], "logit": values[:own] * (1 - values[:own])}[
            self.link
        ]
        errors[:own] = np.where(
            np.isinf(errors[:own]), np.inf, np.nan_to_num(errors[:own], posinf=0) * slopes
        )
        names = [*self.names, *self.covariates]
        close = np.sqrt(np.finfo(self.model.dtype).eps)
        on_limit = np.minimum(best.point - self.region.low, self.region.high - best.point) <= max(close, 1e-6)
        return Estimate(
            params=dict(zip(names, values.tolist(), strict=True)),
            errors=dict(zip(names, errors.tolist(), strict=True)),
            intervals=dict(zip(names, zip(low.tolist(), high.tolist(), strict=True), strict=True)),
            at_limit=tuple(
                name for name, flag in zip(names, on_limit, strict=True) if flag and name not in self.held
            ),
            best=best,
            converged=converged,
        )


_BACK: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda openness: np.clip(openness, 0, 1),
    "logit": scipy.special.expit,
    "log": np.exp,
}


def _standardised(covariates: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.transpose([(column - column.mean()) / (column.std() or 1) for column in covariates.values()])


def _with_slopes(starts: np.ndarray, low: Any, high: Any, count: int) -> _SearchRegion:
    steepest = np.full(count, _STEEPEST, float)
    return _SearchRegion(
        starts=np.pad(np.clip(starts, low, high), ((0, 0), (0, count))),
        low=np.r_[low, -steepest],
        high=np.r_[high, steepest],
    )


def plain_estimator(
    ties: list[Influence], bounds: Mapping[str, Any], covariates: Mapping[str, np.ndarray]
) -> Estimator:
    if unknown := bounds.keys() - {"openness"}:
        raise ValueError(f"bounds names {', '.join(sorted(unknown))}, which params does not")
    low, high = (
        default if end is None else end
        for end, default in zip(bounds.get("openness", (0, 1)), (0, 1), strict=True)
    )
    if not 0 <= low < high <= 1:
        raise ValueError(f"the bounds on openness must have 0 <= low < high <= 1, got {bounds['openness']!r}")
    starts = low + (high - low) * _OPENNESS_GRID[:, None]
    if not covariates:
        return Estimator(
            model=PlainModel(ties),
            names=["openness"],
            link="identity",
            region=_with_slopes(starts, low, high, 0),
            covariates={},
        )
    design = _standardised(covariates)
    low, high = np.clip(scipy.special.logit([low, high]), -_STEEPEST, _STEEPEST)
    region = _with_slopes(scipy.special.logit(starts[1:-1]), low, high, len(covariates))
    return Estimator(
        model=PlainModel(ties, np.c_[np.ones(len(design)), design]),
        names=["openness"],
        link="logit",
        region=region,
        covariates=covariates,
    )


def game_estimator(
    games: Sequence[Game],
    panel: Panel,
    names: list[str],
    bounds: Mapping[str, Any],
    covariates: Mapping[str, np.ndarray],
    options: dict[str, Any],
) -> Estimator:
    if arrays := [name for name in names for game in games if getattr(game, name).ndim]:
        raise ValueError(
            f"fit estimates scalars, and {arrays[0]} is an array here; use tune with losses.fit_to"
        )
    if covariates and "epsilon" not in names:
        raise ValueError("covariates explain the openness or epsilon, so one of those must be among params")
    names = sorted(names, key=lambda name: name == "epsilon" and bool(covariates))  # its slopes follow it
    given = {name: np.asarray(getattr(games[0], name), float) for name in names}
    # ε is the square of an opinion, so its usual size is the data's.
    usual = given | ({"epsilon": np.asarray((panel.unit / 2) ** 2)} if "epsilon" in names else {})
    boxes = [LogCoordinates.around(each, bounds, False) for each in (usual, given)]
    low, high = boxes[0].box()
    centres = [box.start() for box in boxes]
    low = np.minimum(low, centres[1])
    high = np.maximum(high, centres[1])
    held = ("Q",) if all(only_ratio_of_Q_and_R_matters(game, names) for game in games) else ()
    for place in map(names.index, held):
        low[place] = high[place] = centres[1][place]
    factors = np.log(list(itertools.product(_FACTORS, repeat=len(names))))
    starts = np.unique(np.clip(np.r_[centres[0] + factors, centres[1][None]], low, high), axis=0)
    model = GameModel(games, names, _standardised(covariates) if covariates else None, options)
    return Estimator(
        model=model,
        names=names,
        link="log",
        region=_with_slopes(starts, low, high, len(covariates)),
        covariates=covariates,
        held=held,
    )
