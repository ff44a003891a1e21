"""One model's estimates, in the user's terms: where its search starts, its limits, and its intervals."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from stackjax.analysis.fit.covariance import covariance, errors_of, informative_clusters
from stackjax.analysis.fit.covariates import Design
from stackjax.analysis.fit.game_model import GameModel
from stackjax.analysis.fit.least_squares import Model, Profile, least_squares, profiled
from stackjax.analysis.fit.panel import Panel
from stackjax.analysis.fit.plain_model import Influence, PlainModel
from stackjax.analysis.fit.profile_interval import profile_interval
from stackjax.analysis.optimisers.log_coordinates import LogCoordinates
from stackjax.analysis.tune import only_ratio_of_Q_and_R_matters
from stackjax.model.game import Game

_OPENNESS_GRID = np.linspace(0, 1, 11)
_FACTORS = (1, 0.1, 10, 0.01, 100)  # of each parameter's usual size, which are tried as starts
_STEEPEST = 12  # on a logit or a logarithm, and on its change over a standard deviation of the design


class _SearchRegion(NamedTuple):
    starts: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Spread(NamedTuple):
    """The uncertainty of a point."""

    covariance: np.ndarray
    degrees_of_freedom: int
    ends: np.ndarray  # (2, parameters): of the intervals, before the link is undone


class Estimate(NamedTuple):
    params: dict[str, float]
    errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    at_limit: tuple[str, ...]
    best: Profile
    converged: bool
    n_clusters: int | None  # that say anything; None if the answers are taken as independent
    spread: Spread
    at_means: dict[str, tuple[float, float]]  # each parameter and its error, with the covariates centred


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """A point holds the model's own parameters, and then a coefficient for each column of the design."""

    model: Model
    names: list[str]
    link: str  # in which a point holds the own parameters: "identity", "logit" or "log"
    region: _SearchRegion
    covariates: Mapping[str, np.ndarray]
    design: Design | None = None
    held: tuple[str, ...] = ()  # which only a ratio fixes, so that they are no limits

    def search(self, panel: Panel, near: np.ndarray | None = None) -> tuple[Profile, bool]:
        """`near` is an estimate under the other assumption about the first wave."""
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
        if self.design is not None:  # back to the user's units, and their 0
            rows[own:, own:] = self.design.to_slopes
            rows[own - 1, own:] = -self.design.means @ self.design.to_slopes
        if clusters is not None:
            clusters = informative_clusters(self.model, panel, best, clusters)
            clusters = clusters if clusters.max() > 0 else None  # one cluster is one group
        matrix, missed = covariance(self.model, panel, best, clusters)
        errors = errors_of(rows, matrix, missed, self.model.dtype)
        degrees_of_freedom = (
            max(panel.degrees_of_freedom - len(rows), 1) if clusters is None else int(clusters.max())
        )
        centres = rows @ best.point
        margins = scipy.special.stdtrit(degrees_of_freedom, 0.975) * errors
        ends = np.array([centres - margins, centres + margins])
        if clusters is None:
            ends = self._profiled(panel, best, rows, Spread(matrix, degrees_of_freedom, ends))
        back = _BACK[self.link]
        with np.errstate(over="ignore"):
            values, low, high = (np.r_[back(each[:own]), each[own:]] for each in (centres, *ends))
        errors[:own] = self._unlinked_errors(values[:own], errors[:own])
        centred = back(best.point[:own])
        centred_errors = errors_of(np.eye(len(rows))[:own], matrix, missed, self.model.dtype)
        at_means = zip(
            np.r_[centred, values[own:]].tolist(),
            np.r_[self._unlinked_errors(centred, centred_errors), errors[own:]].tolist(),
            strict=True,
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
            n_clusters=None if clusters is None else int(clusters.max()) + 1,
            spread=Spread(matrix, degrees_of_freedom, ends),
            at_means=dict(zip(names, at_means, strict=True)),
        )

    def _unlinked_errors(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Convert standard errors of logits or logarithms to those of these values, by the delta method."""
        slopes = {"identity": np.ones(len(values)), "log": values, "logit": values * (1 - values)}[self.link]
        return np.where(np.isinf(errors), np.inf, np.nan_to_num(errors, posinf=0) * slopes)

    def _profiled(self, panel: Panel, best: Profile, rows: np.ndarray, by_curvature: Spread) -> np.ndarray:
        """The ends of the intervals, by profiling wherever that can be done."""
        ends = by_curvature.ends.copy()
        is_exact_fit = np.sqrt(best.squares) <= np.finfo(self.model.dtype).eps ** 0.5 * panel.unit
        # Each point of the game's profile would search for every initial opinion, which takes too long.
        if is_exact_fit or not np.isfinite(best.squares) or (self.link == "log" and panel.unknown.any()):
            return ends
        box = (self.region.low, self.region.high)
        for k, row in enumerate(rows):
            margin = (ends[1, k] - ends[0, k]) / 2
            if margin == 0 or (np.isinf(margin) and len(rows) > 1):
                continue
            along = row if np.isinf(margin) else by_curvature.covariance @ row
            trace = along / (row @ along)
            ends[:, k] = profile_interval(
                self.model, panel, best, box, row, trace, margin, by_curvature.degrees_of_freedom
            )
        return ends

    def values_at(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """What a game holds at this point. With covariates, the last has a value for each follower."""
        own = len(self.names)
        linked: list[Any] = list(point[:own])
        if self.design is not None:
            linked[-1] = linked[-1] + self.design.columns @ point[own:]
        return {name: _BACK[self.link](each) for name, each in zip(self.names, linked, strict=True)}


_BACK: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda openness: np.clip(openness, 0, 1),
    "logit": scipy.special.expit,
    "log": np.exp,
}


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
    design = Design.of(covariates)
    low, high = np.clip(scipy.special.logit([low, high]), -_STEEPEST, _STEEPEST)
    region = _with_slopes(scipy.special.logit(starts[1:-1]), low, high, len(covariates))
    return Estimator(
        model=PlainModel(ties, np.c_[np.ones(len(design.columns)), design.columns]),
        names=["openness"],
        link="logit",
        region=region,
        covariates=covariates,
        design=design,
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
    design = Design.of(covariates) if covariates else None
    model = GameModel(games, names, None if design is None else design.columns, options)
    return Estimator(
        model=model,
        names=names,
        link="log",
        region=_with_slopes(starts, low, high, len(covariates)),
        covariates=covariates,
        design=design,
        held=held,
    )
