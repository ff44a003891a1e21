"""Games from an estimate's uncertainty."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special

from stackjax.analysis.fit.estimator import Estimator, Spread, game_estimator, plain_estimator
from stackjax.analysis.fit.panel import Panel
from stackjax.analysis.fit.plain_model import everyone, ties_of
from stackjax.model.batching import vary
from stackjax.model.game import Game


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """What was fitted. Unlike its estimator, it can be pickled."""

    games: list[Game]
    panel: Panel
    names: list[str]
    bounds: Mapping[str, Any]
    covariates: Mapping[str, np.ndarray]
    options: dict[str, Any]

    def estimator(self) -> Estimator:
        if self.names != ["openness"]:
            return game_estimator(
                self.games, self.panel, self.names, self.bounds, self.covariates, self.options
            )
        steps = len(self.panel.observed) - 1
        return plain_estimator(
            ties_of(self.games, steps) or everyone(self.games, steps), self.bounds, self.covariates
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    specification: Specification
    point: np.ndarray
    first: np.ndarray  # the initial opinions there
    noise: float  # of an answer
    spread: Spread

    def draw(self, fitted_games: list[Game], count: int, rng: np.random.Generator) -> list[Game]:
        """A batch for each group."""
        estimator = self.specification.estimator()
        panel = self.specification.panel
        points = self._points(estimator, count, rng)
        each = [estimator.values_at(point) for point in points]
        values = {name: np.array([own[name] for own in each]) for name in each[0]}
        if panel.unknown.any():
            values["x0"] = np.array([self._initial_opinions(estimator, point, rng) for point in points])
        by_group = {
            name: panel.by_group(rows) if rows.ndim > 1 else [rows] * len(fitted_games)
            for name, rows in values.items()
        }
        return [
            vary(game, **{name: parts[g] for name, parts in by_group.items()})
            for g, game in enumerate(fitted_games)
        ]

    def _points(self, estimator: Estimator, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw points from a multivariate t distribution, within the parameters' limits."""
        covariance, degrees_of_freedom, ends = self.spread
        region = estimator.region
        normal = rng.multivariate_normal(
            np.zeros(len(self.point)), covariance, count, method="eigh", check_valid="ignore"
        )
        changes = normal / np.sqrt(rng.chisquare(degrees_of_freedom, (count, 1)) / degrees_of_freedom)
        # Each side is stretched to its end of the interval, which a profile can make lopsided. That would
        # spoil the tight correlations of covariates' slopes.
        if estimator.design is None:
            margins = scipy.special.stdtrit(degrees_of_freedom, 0.975) * np.sqrt(np.diag(covariance))
            ends = np.where(np.isfinite(ends), ends, [region.low, region.high])
            below, above = np.abs(ends - self.point) / np.where(margins > 0, margins, 1)
            changes *= np.where(changes < 0, below, above)
        return np.clip(self.point + changes, region.low, region.high)

    def _initial_opinions(
        self, estimator: Estimator, point: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A draw given the point: their least-squares estimate from answers with fresh noise added."""
        panel = self.specification.panel
        errors = np.where(panel.scored, rng.normal(0, self.noise, panel.scored.shape), 0)
        perturbed = dataclasses.replace(panel, observed=panel.observed + errors)
        return estimator.model.estimate_initial_opinions(point, self.first, perturbed)
