"""Which few values to change: greedy selection, and then local search by swaps. It works in NumPy.

A round adds one candidate to a choice. The gradient screens the candidates, exact values of the objective
rank them, and the best few have all their changes optimised together.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stackjax.analysis.optimisers.feasible_set import FeasibleSet
from stackjax.analysis.optimisers.loop import Evaluation, SearchHistory, run_search
from stackjax.numerics.budget_projection import Budget
from stackjax.runtime.progress import progress_bar

_ALL_VALUED = 1000  # up to so many candidates, a greedy round values each exactly
_STEEPEST = 512  # the trials that it values otherwise
_STEEPEST_SWAPS = 128  # and that a swap values
_SHORTENED = 32  # trials that are also tried short of their bounds
_OPTIMISED = 4  # trials whose changes are then optimised together


class _Choice(NamedTuple):
    members: Int[np.ndarray, " chosen"]  # places among the candidates
    changes: Float[np.ndarray, " chosen"]
    value: float = np.nan

    def without(self, member: int) -> "_Choice":
        kept = self.members != member
        return _Choice(self.members[kept], self.changes[kept])


class _Trials(NamedTuple):
    """Choices of one size. The members that they add come last."""

    members: Int[np.ndarray, "trials chosen"]
    changes: Float[np.ndarray, "trials chosen"]

    def take(self, rows: np.ndarray) -> "_Trials":
        return _Trials(self.members[rows], self.changes[rows])


class _Round(NamedTuple):
    """The best additions to a choice."""

    at_a_bound: list[_Choice]
    anywhere: list[_Choice]


def _best(choices: Iterable[_Choice], count: int = 1) -> list[_Choice]:
    """The lowest, each with other members. One that failed is never among them."""
    distinct: dict[frozenset[int], _Choice] = {}
    for choice in sorted((each for each in choices if np.isfinite(each.value)), key=lambda each: each.value):
        distinct.setdefault(frozenset(choice.members.tolist()), choice)
    return list(distinct.values())[:count]


@dataclasses.dataclass(eq=False)
class SubsetSearch:
    """`region` has at most one sum to keep. `values_at` gives the objective alone, at many points."""

    allowed: FeasibleSet
    region: Budget
    count: int
    steps: int
    evaluate: Callable[[np.ndarray], Evaluation]
    values_at: Callable[[Iterable[np.ndarray]], Float[np.ndarray, " points"]]

    def __post_init__(self) -> None:
        self._places = self.allowed.candidates()
        self._arcs = 1 + (self._places[:, 0] != self._places[:, 1])
        sums = self.region.sums
        self._in_total = None if sums is None else sums.toarray()[0, self._places[:, 0]] * self._arcs
        self._rounds: dict[tuple[bytes, bytes, int | None], _Round] = {}

    def run(self, progress: bool | None) -> SearchHistory:
        start = self.evaluate(np.zeros(self.allowed.before.size))
        search = SearchHistory(best=start, values=[start.value], records=[], reason="failed")
        if np.isnan(start.value):
            return search
        best = nothing = _Choice(np.zeros(0, int), np.zeros(0), start.value)
        with progress_bar(progress, total=2 * self.count, desc="choosing", unit="round") as bar:

            def show(choice: _Choice) -> None:
                search.values.append(choice.value)
                bar.total = max(bar.total, bar.n + 1)
                bar.set_postfix(loss=f"{choice.value:.6g}", refresh=False)
                bar.update()

            for best in self._greedy(nothing, optimise=True):
                show(best)
            if len(self._places) <= _ALL_VALUED:  # the textbook's greedy choice, which may take another path
                *_, plain = nothing, *self._greedy(nothing, optimise=False)
                best = self._optimised(plain) if plain.value < best.value else best
            search.reason = "converged"
            for swaps, best in enumerate(self._swaps(best), 1):  # noqa: B020
                show(best)
                if swaps >= self.steps:
                    search.reason = "steps"
                    break
            bar.total = bar.n
        search.best = start._replace(point=self._point(best.members, best.changes), value=best.value)
        return search

    def _greedy(self, choice: _Choice, optimise: bool) -> Iterator[_Choice]:
        for _ in range(self.count):
            found = self._round(choice, _STEEPEST if len(self._places) > _ALL_VALUED else None)
            better = _best(map(self._optimised, found.anywhere)) if optimise else found.at_a_bound
            if not better or better[0].value >= choice.value:
                return
            yield (choice := better[0])
            if len(choice.members) == self.count:
                return

    def _swaps(self, choice: _Choice) -> Iterator[_Choice]:
        """Try to replace each member in turn, and to fill any room, until nothing helps."""
        noise = np.finfo(self.allowed.before.dtype).eps ** (2 / 3)
        tried: set[int] = set()
        while True:
            room = [-1] if len(choice.members) < self.count else []
            if not (untried := [each for each in room + choice.members.tolist() if each not in tried]):
                return
            tried.add(untried[0])
            found = self._round(choice.without(untried[0]), _STEEPEST_SWAPS)
            for better in _best(map(self._optimised, found.anywhere)):
                if better.value < choice.value - noise * abs(choice.value):
                    choice = better
                    tried = set()
            yield choice

    def _round(self, base: _Choice, most_trials: int | None) -> _Round:
        key = (base.members.tobytes(), base.changes.tobytes(), most_trials)
        if key not in self._rounds:
            here = self.evaluate(self._point(base.members, base.changes))
            slopes = np.nan_to_num(here.gradient[self._places[:, 0]] * self._arcs)
            at_a_bound: list[_Choice] = []
            shortened: list[_Choice] = []
            for trials in self._additions(base, slopes):
                start = np.pad(base.changes, (0, trials.changes.shape[1] - len(base.changes)))
                falls = np.sum(slopes[trials.members] * (start - trials.changes), 1)
                rows = np.argsort(-falls, kind="stable")[:most_trials]
                valued = self._valued(trials.take(rows))
                rises = np.array([each.value for each in valued]) - here.value
                at_a_bound += valued
                shortened += self._valued(self._shortened(trials.take(rows), start, falls[rows], rises))
            self._rounds[key] = _Round(_best(at_a_bound), _best(at_a_bound + shortened, _OPTIMISED))
        return self._rounds[key]

    def _additions(self, base: _Choice, slopes: Float[np.ndarray, " candidates"]) -> Iterator[_Trials]:
        """Each candidate at each of its bounds, as far as the budget lets it go."""
        region = self.region
        outside = np.setdiff1d(np.arange(len(self._places)), base.members)
        places = self._places[outside, 0]
        new = np.tile(outside, 2)
        bounds = np.r_[region.low[places], region.high[places]]

        def within(budget: float) -> Float[np.ndarray, " trials"]:
            reach = (max(budget, 0) / self._arcs[new]) ** (1 / region.norm)
            return np.clip(bounds, -reach, reach)

        def added(members: np.ndarray, changes: np.ndarray) -> _Trials:
            old = (np.tile(part, (len(members), 1)) for part in (base.members, base.changes))
            trials = self._fitted(_Trials(*map(np.column_stack, zip(old, (members, changes), strict=True))))
            return trials.take(trials.changes[:, -1] != 0)

        whole = within(region.total**region.norm)  # at the others' expense
        left = within(region.total**region.norm - self._arcs[base.members] @ abs(base.changes) ** region.norm)
        yield added(np.r_[new, new[left != whole]], np.r_[whole, left[left != whole]])
        if self._in_total is not None and len(base.members) + 2 <= self.count:
            # Under a fixed total a change needs a partner: one of the cheapest that go the other way.
            ways = np.sign(self._in_total[new] * whole)
            prices = slopes[new] * np.sign(whole) / self._arcs[new]
            for way in (-1, 1):
                for partner in [each for each in np.argsort(prices) if ways[each] == -way][:2]:
                    own = np.flatnonzero((ways == way) & (new != new[partner]))
                    pairs = np.column_stack([np.full_like(own, partner), own])
                    yield added(new[pairs], whole[pairs])

    def _shortened(
        self,
        trials: _Trials,
        start: Float[np.ndarray, " chosen"],
        falls: Float[np.ndarray, " trials"],
        rises: Float[np.ndarray, " trials"],
    ) -> _Trials:
        """The most promising minima on the way to each trial, by a parabola through its slope and its end."""
        curvatures = np.where(np.isfinite(rises), rises + falls, falls)  # halfway, if the end failed
        rows = np.flatnonzero((falls > 0) & (2 * curvatures > falls))
        rows = rows[np.argsort(-(falls[rows] ** 2) / curvatures[rows], kind="stable")[:_SHORTENED]]
        lengths = (falls[rows] / (2 * curvatures[rows]))[:, None]
        return self._fitted(_Trials(trials.members[rows], start + lengths * (trials.changes[rows] - start)))

    def _fitted(self, trials: _Trials) -> _Trials:
        """Shrink the changes until they keep the total and meet the budget. Shrinking breaks no bound."""
        changes = trials.changes

        def shrunk(size: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
            return np.divide(limit, size, out=np.ones_like(size), where=size > limit)

        if self._in_total is not None:
            parts = self._in_total[trials.members] * changes
            up, down = (np.maximum(sign * parts, 0).sum(1, keepdims=True) for sign in (1, -1))
            changes = changes * np.where(parts > 0, shrunk(up, down), shrunk(down, up))
        norm = self.region.norm
        size = np.sum(self._arcs[trials.members] * abs(changes) ** norm, 1, keepdims=True) ** (1 / norm)
        return _Trials(trials.members, changes * shrunk(size, self.region.total))

    def _valued(self, trials: _Trials) -> list[_Choice]:
        return list(map(_Choice, *trials, self.values_at(map(self._point, *trials))))

    def _optimised(self, choice: _Choice) -> _Choice:
        """The choice after a descent in its own members' values. One that returns to no change is dropped."""
        places = np.unique(self._places[choice.members])
        point = self._point(choice.members, choice.changes)

        def evaluate(own: np.ndarray) -> Evaluation:
            point[places] = own
            found = self.evaluate(point)
            return Evaluation(point=own, value=found.value, gradient=found.gradient[places])

        descent = self.allowed.descent(self.region.restricted_to(places))
        best = run_search(evaluate, descent, point[places], self.steps, "", False, warn_if_flat=False).best
        if not best.value < choice.value:
            return choice
        changes = best.point[np.searchsorted(places, self._places[choice.members, 0])]
        return _Choice(choice.members[changes != 0], changes[changes != 0], best.value)

    def _point(
        self, members: Int[np.ndarray, " chosen"], changes: Float[np.ndarray, " chosen"]
    ) -> np.ndarray:
        point = np.zeros(self.allowed.before.size)
        point[self._places[members]] = changes[:, None]
        return point
