"""What `fit` returns, and what it says."""

import dataclasses
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from stackjax._caller import worded
from stackjax.migrations.pickles import public
from stackjax.model.printing import brief, fields_printout
from stackjax.numerics.inputs import whole_number
from stackjax.numerics.pytrees import fields_of

BASELINES = {
    "model": "this fit",
    "no_change": "no change",
    "openness": "best fixed openness",
    "everyone": "everyone hears everyone",
    "shuffled": "shuffled ties",
}
_COLUMNS = ("estimate", "std err", "[0.025", "0.975]")
_LEVEL = 0.05
# The answers are heavy-tailed if the largest is so many times the median, and this share of them makes
# most of the squared error. Under normal noise it makes 28%.
_SKEW = 10
_FEW = 0.05
_FEWEST_LARGE = 3
_MOST_OF_IT = 0.8
_LEAST_GAIN = 1e-3  # of the RMSE, for one model to be called better than another


class Summary(str):
    """Text that shows as it is at a prompt."""

    def __repr__(self) -> str:
        return str(self)


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    """The result of `fit`. For several groups, `game`, `observed` and `predicted` are lists.

    Attributes:
        params: the estimates, by name.
        errors: their standard errors. That of an unidentified parameter is infinite.
        intervals: their 95% confidence intervals.
        first_wave: whether those take the first wave as "exact" or as "noisy".
        other: the "params", "errors" and "intervals" under the other assumption about the first wave.
        rmse: the root-mean-square error. Its denominator leaves out one answer for each estimated initial
            opinion.
        baselines: the same for the simpler models "no_change", "openness", "everyone" and "shuffled".
        held_out: the RMSE on the waves that were held out, for this "model" and for each baseline.
        shuffled_share: the share of the permuted networks that fit as well as the true one.
        at_limit: the parameters that ended on a bound, where a standard error does not hold.
        unidentified: the parameters that the data cannot determine.
        game: the game with the estimates, which include the initial opinions and any fixed openness.
        observed: the answers, (waves, N).
        predicted: the model's opinions, in the same shape.
        converged: whether the least-squares search reached a minimum.
    """

    params: dict[str, float]
    errors: dict[str, float]
    rmse: float
    baselines: dict[str, float]
    held_out: dict[str, float]
    at_limit: tuple[str, ...]
    unidentified: tuple[str, ...]
    game: Any
    observed: Any
    predicted: Any
    n_fitted: int  # waves, the first among them
    converged: bool
    # The defaults are for older pickles.
    intervals: Any
    first_wave: str
    other: Any
    influence: Any  # the plain model's openness and its interval, with the first wave taken as noisy
    shuffles: int
    shuffled_share: float | None
    n_clusters: int | None  # those that say anything of the parameters
    _uncertainty: Any

    def draws(self, count: int, seed: int = 0) -> Any:
        """Sample games from the estimate's uncertainty. Solving them all shows how sure a conclusion is.

        The parameters are drawn jointly and within their limits, with the quantiles of `intervals`. Any
        initial opinions that were estimated are drawn with them.

        Args:
            count: how many games to draw.
            seed: the random seed.

        Returns:
            A batch for `solve_batch`. For several groups, a list with a batch for each.
        """
        count = whole_number("count", count)
        if self._uncertainty is None:
            raise ValueError("this fit was stored without its uncertainty; fit it again")
        if self.unidentified:
            raise ValueError(
                f"nothing can be drawn, since {', '.join(self.unidentified)} has no finite error"
            )
        is_list = isinstance(self.game, list)
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        batches = self._uncertainty.draw(self.game if is_list else [self.game], count, rng)
        return batches if is_list else batches[0]

    def rmse_by_model(self, held_out: bool = False) -> dict[str, float]:
        """The RMSE of this fit and of each baseline. A plain fit is itself the best fixed openness."""
        errors = self.held_out if held_out else {"model": self.rmse} | self.baselines
        is_repeat = list(self.params) == ["openness"] and self.baselines["openness"] == self.rmse
        return {name: error for name, error in errors.items() if not (is_repeat and name == "openness")}

    @property
    def shows_influence(self) -> bool:
        """Whether people move towards those whom they hear, by more than noise in their answers explains."""
        return self.influence is not None and self.influence[1] > 0

    @property
    def verdict(self) -> str:
        """Whether there is influence, and whether it runs along this network, in plain sentences."""
        if self.influence is None:
            return "This fit has no test of influence; fit it again."
        if domination := self.domination():
            return f"{domination[0].upper()}{domination[1:]}."
        figures = "a fixed openness is {:.3g} (95% interval {:.3g} to {:.3g})".format(*self.influence)
        found = (
            "There is evidence of influence" if self.shows_influence else "There is no evidence of influence"
        )
        view = (
            " The test of the network takes the first wave as exact."
            if self.first_wave == "exact" and "everyone" in self.baselines
            else ""
        )
        return f"{found}: allowing for noise in every answer, {figures}. {self._on_the_network()}{view}"

    def domination(self) -> str | None:
        """What to say if the answers have so heavy a tail that least squares sees only a few of them."""
        parts = (each if isinstance(each, list) else [each] for each in (self.observed, self.predicted))
        observed, predicted = (np.hstack(each)[: self.n_fitted] for each in parts)
        seen = ~np.isnan(observed)
        answers = observed[seen]
        squares = np.sort((predicted - observed)[seen] ** 2)
        few = max(_FEWEST_LARGE, round(_FEW * len(answers)))
        is_skewed = answers.min() >= 0 and answers.max() > _SKEW * np.median(answers) > 0
        is_exact = squares.sum() <= np.finfo(np.float32).eps * np.median(answers) ** 2
        if not is_skewed or is_exact or 4 * few > len(answers):
            return None
        if (share := squares[-few:].sum() / squares.sum()) < _MOST_OF_IT:
            return None
        return (
            f"a few answers dominate the fit, so it cannot tell whether there is influence: {few:,} of the "
            f"{len(answers):,} make {share:.0%} of the squared error, and the largest is "
            f"{answers.max() / np.median(answers):,.0f} times the median. Fit their logarithms, with "
            + worded("np.log(observed)", "--log")
        )

    def _on_the_network(self) -> str:
        if "everyone" not in self.baselines:
            return "Everyone hears everyone here, so there is no network to test."
        if self.baselines["openness"] >= self.baselines["everyone"] * (1 - _LEAST_GAIN):
            return "This network explains no more than everyone hearing everyone."
        if self.shuffled_share is None or _LEVEL * (self.shuffles + 1) < 1:
            too_few = "a permutation test needs 19 shuffles or more"
            if not self.shows_influence:
                return f"Nor is this network shown to matter; {too_few}."
            return f"This network fits better than everyone hearing everyone; {too_few}."
        count = round(self.shuffled_share * self.shuffles)
        as_well = f"{count} of {self.shuffles} shuffles fit as well"
        if count + 1 > _LEVEL * (self.shuffles + 1):
            return f"This network is not shown to explain more than shuffled ties: {as_well}."
        caution = "homophily would look the same" if self.shows_influence else "that may be homophily"
        rivals = f"everyone hearing everyone, or shuffled ties ({as_well})"
        return f"This network explains more than {rivals}; but {caution}."

    def summary(self) -> Summary:
        """The estimates for an exact and for a noisy first wave, the baselines and the verdict, as text."""
        return Summary("\n".join(self._lines()))

    def _lines(self) -> Iterator[str]:
        groups = self.observed if isinstance(self.observed, list) else [self.observed]
        sizes = f"{sum(each.shape[1] for each in groups):,} people" + (
            f" in {len(groups):,} groups" if len(groups) > 1 else ""
        )
        errors = (
            f"errors clustered in {self.n_clusters:,}"
            if self.n_clusters
            else "the standard errors assume independent answers"
        )
        width = max(24, *map(len, self.params)) + 2
        yield f"{sizes}, {self.n_fitted} waves fitted; {errors}" + (
            "; NOT CONVERGED" if not self.converged else ""
        )
        other_view = "noisy" if self.first_wave == "exact" else "exact"
        for view, own in ((self.first_wave, fields_of(self)), (other_view, self.other)):
            if own is None:
                continue
            yield f"first wave {view}".ljust(width) + "".join(title.rjust(12) for title in _COLUMNS)
            for name, value in own["params"].items():
                low, high = (own.get("intervals") or {}).get(name, (np.nan, np.nan))
                caution = (
                    "  (the data cannot tell)"
                    if np.isinf(own["errors"][name])
                    else ("  (at a limit)" if name in own["at_limit"] else "")
                )
                numbers = f"{value:>12.6g}{own['errors'][name]:>12.3g}{low:>12.4g}{high:>12.4g}"
                yield f"  {name}".ljust(width) + numbers + caution
        if self.params.keys() - {"openness", "Q", "R", "epsilon"}:
            name, link = ("openness", "logit") if "openness" in self.params else ("epsilon", "logarithm")
            yield f"{name} is its value at covariates of 0, so centre them; the slopes are of its {link}"
            games = self.game if isinstance(self.game, list) else [self.game]
            if all(getattr(game, name) is not None for game in games):  # an older stored fit has no openness
                each = np.concatenate([np.ravel(getattr(game, name)) for game in games])
                span = f"from {each.min():.3g} to {each.max():.3g}"
                yield f"the people's own {name} runs {span}, with a mean of {each.mean():.3g}"
        yield f"{'RMSE':<{width}}{'fitted':>12}" + (f"{'held out':>12}" if self.held_out else "")
        for name, error in self.rmse_by_model().items():
            yield f"  {BASELINES[name]:<{width - 2}}{error:>12.6g}" + (
                f"{self.held_out[name]:>12.6g}" if self.held_out else ""
            )
        yield from textwrap.wrap(self.verdict, 100)

    def __repr__(self) -> str:
        names = ("params", "errors", "rmse", "baselines", "held_out", "at_limit", "unidentified", "converged")
        other = self.other and brief(self.other["params"])
        view = "noisy" if self.first_wave == "exact" else "exact"
        return fields_printout(self, *names) + (
            f"\n  with the first wave {view}: {other}; see summary()" if other else ""
        )
