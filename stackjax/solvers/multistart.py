"""Looking for every equilibrium of one step of one game.

Every equilibrium is a response to some move, so responses to probes all over the moves that could pay show
where they can lie. Searches then start from there: some as `solve` would, which reach the equilibria that
attract its iteration, and some with a measured Jacobian, which reach those that repel it too.

The residual points inwards far out, so the roots' indices, the signs of det(-J), add up to 1. Where those
found do not, one is missing, and the search goes on. With one leader that says that the count is odd.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stackjax.numerics.arrays import select
from stackjax.numerics.factorisations import determinant
from stackjax.solvers.search.root_finding import (
    BROYDEN_EVALUATIONS,
    MOST_MEASURED_LEADERS,
    difference_step,
    find_root,
    initial_jacobian,
)
from stackjax.solvers.search.stage_game import StageGame, Trial
from stackjax.solvers.search.stopping import Stopping, move_scale

# In each of two passes; one leader's are dense enough to bracket roots.
_PROBES = 16
_PROBES_ON_A_LINE = 64
_STARTS = 6  # of each kind, at every step
_PAIRED = 6  # between each two of the first so many equilibria, another is looked for
_HALVINGS = 12  # of the segment between two equilibria, before the search starts from there
_PATIENCE = 420  # responses for a search that follows the flow: two rounds, and the start of a third
_BRACKET_EVALUATIONS = 200  # bisection alone would be done in half
_FURTHER_STARTS = 96  # at most, while the indices show that a root is missing
_MARGIN = 0.25  # of the range of the responses seen, by which others may pass it


class DistinctRoots(NamedTuple):
    """Distinct equilibria, in the order of finding, and then NaN."""

    moves: Float[Array, "_ leaders"]
    costs: Float[Array, " room"]
    count: Int[Array, ""]  # type: ignore[assignment]

    def with_trial(self, stage: StageGame, trial: Trial, stopping: Stopping) -> "DistinctRoots":
        u = stage.problem.clip(trial.u)
        known = (jnp.abs(self.moves - u[None]).max(1) <= _same_root(u, stopping)).any()
        new = (trial.residual <= stopping.tol) & trial.found & ~known & (self.count < len(self.costs))
        longer = DistinctRoots(
            moves=self.moves.at[self.count].set(u),
            costs=self.costs.at[self.count].set(trial.cost_to_go),
            count=self.count + 1,
        )
        return select(new, longer, self)


def _same_root(u: Float[Array, " leaders"], stopping: Stopping) -> Float[Array, "..."]:
    """A residual of tol leaves a move this far from a root at which the residual is all but flat."""
    return jnp.sqrt(stopping.tol) * move_scale(u)


def find_distinct_equilibria(stage: StageGame, played: Trial, stopping: Stopping, room: int) -> DistinctRoots:
    """`played` is the move that was played here, with guesses at the responses."""
    m = len(played.u)
    probes, residuals = _probe(stage, played, stopping)
    starts = _Starts.from_probes(played.u, probes, residuals)
    checks_index = 1 < m <= MOST_MEASURED_LEADERS

    def search(state: _Progress) -> _Progress:
        is_planned = state.planned_starts < _planned(len(starts.listed), state.found)
        start, follows_flow = _next_start(stage, played, stopping, starts, state, is_planned)
        jacobian = _measured_jacobian(stage, played, start, stopping, ~follows_flow)
        most = jnp.minimum(stopping.max_iter, jnp.where(follows_flow, _PATIENCE, BROYDEN_EVALUATIONS))
        end, _ = find_root(stage, played._replace(u=start), jacobian, stopping._replace(max_iter=most))
        found = state.found.with_trial(stage, end.trial, stopping)
        index_sum = state.index_sum
        if checks_index:
            is_new = found.count > state.found.count
            index = jnp.sign(determinant(-_measured_jacobian(stage, played, end.trial.u, stopping, is_new)))
            index_sum += jnp.where(is_new, index, 0)
        return _Progress(
            planned_starts=state.planned_starts + is_planned.astype(jnp.int32),
            further_starts=state.further_starts + (~is_planned).astype(jnp.int32),
            found=found,
            index_sum=index_sum,
        )

    def goes_on(state: _Progress) -> Bool[Array, ""]:
        root_is_missing = checks_index & (state.index_sum != 1) & (state.further_starts < _FURTHER_STARTS)
        return (state.planned_starts < _planned(len(starts.listed), state.found)) | root_is_missing

    dtype = residuals.dtype
    none_yet = DistinctRoots(
        moves=jnp.full((room, m), jnp.nan, dtype), costs=jnp.full(room, jnp.nan, dtype), count=jnp.int32(0)
    )
    first = _Progress(
        planned_starts=jnp.int32(0),
        further_starts=jnp.int32(0),
        found=none_yet,
        index_sum=jnp.zeros((), dtype),
    )
    found = lax.while_loop(goes_on, search, first).found
    if m > 1:
        return found
    return _find_remaining_roots_on_line(stage, played, stopping, probes.ravel(), residuals.ravel(), found)


class _Progress(NamedTuple):
    planned_starts: Int[Array, ""]  # that have been tried
    further_starts: Int[Array, ""]
    found: DistinctRoots
    index_sum: Float[Array, ""]  # over the roots


class _Starts(NamedTuple):
    listed: Float[Array, "listed leaders"]
    n_following_flow: int  # the first so many of those are searched from as `solve` would
    offsets: Float[Array, "further leaders"]  # in [-1, 1], one for each further start
    low: Float[Array, " leaders"]  # the box in which the responses lay
    high: Float[Array, " leaders"]

    @classmethod
    def from_probes(
        cls,
        played: Float[Array, " leaders"],
        probes: Float[Array, "2 probes leaders"],
        residuals: Float[Array, "2 probes leaders"],
    ) -> "_Starts":
        m = len(played)
        responses = (probes + residuals)[:, : _STARTS // 2].reshape(-1, m)
        following_flow = jnp.concatenate([played[None], 0 * played[None], responses])
        _, close_probes = probes
        _, close_residuals = residuals
        nearest_to_roots = close_probes[jnp.argsort(jnp.abs(close_residuals).max(1))[:_STARTS]]
        return cls(
            listed=jnp.concatenate([following_flow, nearest_to_roots]),
            n_following_flow=len(following_flow),
            offsets=jnp.asarray(
                _low_discrepancy_points(2 * _FURTHER_STARTS, m)[_FURTHER_STARTS:], probes.dtype
            ),
            low=jnp.nanmin(close_probes, 0),
            high=jnp.nanmax(close_probes, 0),
        )


def _next_start(
    stage: StageGame,
    played: Trial,
    stopping: Stopping,
    starts: _Starts,
    state: _Progress,
    is_planned: Bool[Array, ""],
) -> tuple[Float[Array, " leaders"], Bool[Array, ""]]:
    """A move, and whether the search from it follows the flow.

    The planned starts are those listed, and then one on the basin boundary between each two known roots.
    Further starts are by turns near such a boundary, and anywhere among the responses.
    """
    n_listed = len(starts.listed)
    number = state.planned_starts
    further = state.further_starts
    offset = starts.offsets[further]

    n_paired = jnp.clip(state.found.count, 1, _PAIRED)
    on_boundary = jnp.where(is_planned, number >= n_listed, (further % 2 == 0) & (n_paired > 1))
    pairs = jnp.asarray([(a, b) for b in range(_PAIRED) for a in range(b)], jnp.int32)
    pair = jnp.where(
        is_planned, number - n_listed, further // 2 % jnp.maximum(n_paired * (n_paired - 1) // 2, 1)
    )
    ends = state.found.moves[pairs[jnp.maximum(pair, 0)]]
    aside = jnp.where(is_planned, 0, jnp.abs(ends[1] - ends[0]).max() * offset / 2)
    between = _basin_boundary(stage, played, ends + aside[None], stopping, on_boundary & (len(played.u) > 1))

    listed = starts.listed[jnp.minimum(number, n_listed - 1)]
    anywhere = (starts.low + starts.high + (starts.high - starts.low) * offset) / 2
    start = jnp.where(on_boundary, between, jnp.where(is_planned, listed, anywhere))
    lacks_an_attractor = ~is_planned & ~on_boundary & (state.index_sum < 1)
    return start, (number < starts.n_following_flow) | lacks_an_attractor


def _planned(listed: int, found: DistinctRoots) -> Int[Array, ""]:
    paired = jnp.minimum(found.count, _PAIRED)
    return listed + paired * (paired - 1) // 2


def _basin_boundary(
    stage: StageGame,
    guess: Trial,
    ends: Float[Array, "2 leaders"],
    stopping: Stopping,
    wanted: Bool[Array, ""],
) -> Float[Array, " leaders"]:
    """Where the residual, between two equilibria, turns from pointing at one to pointing at the other."""

    def halve(_: Int[Array, ""], ends: Float[Array, "2 leaders"]) -> Float[Array, "2 leaders"]:
        middle = ends.mean(0)
        onward = (
            stage.fixed_point_residual(stage.evaluate(middle, guess, stopping)) * (ends[1] - ends[0])
        ).sum() > 0
        return ends.at[onward.astype(jnp.int32)].set(middle)

    return lax.fori_loop(jnp.int32(0), _HALVINGS * wanted.astype(jnp.int32), halve, ends).mean(0)


def residuals_at(
    stage: StageGame, guess: Trial, moves: Float[Array, "probes leaders"], stopping: Stopping
) -> Float[Array, "probes leaders"]:
    return lax.map(lambda u: stage.fixed_point_residual(stage.evaluate(u, guess, stopping)), moves)


def _probe(
    stage: StageGame, played: Trial, stopping: Stopping
) -> tuple[Float[Array, "2 probes leaders"], Float[Array, "2 probes leaders"]]:
    """Probes and their residuals, (2, probes, m): first far and wide, and then where the responses lay."""
    m = len(played.u)
    terms = stage.terms
    spread = jnp.asarray(_low_discrepancy_points(_PROBES_ON_A_LINE if m == 1 else _PROBES, m), played.u.dtype)
    # No response costs more than standing still, when no opinion is further than 2 units from the target.
    stakes = stage.steps.astype(spread.dtype) * len(stage.x) * terms.weights.max()
    for further in (stage.problem.aim, stage.problem.rivalry):
        stakes *= 1 if further is None else (1 + jnp.abs(further).max()) ** 2
    reach = jnp.arcsinh(jnp.maximum(2 * jnp.sqrt(stakes / terms.least_R), 1))

    def look(
        probes: Float[Array, "probes leaders"], _: None
    ) -> tuple[
        Float[Array, "probes leaders"], tuple[Float[Array, "probes leaders"], Float[Array, "probes leaders"]]
    ]:
        residuals = residuals_at(stage, played, probes, stopping)
        evaluations = jnp.concatenate([probes + residuals, played.u[None]])
        low = jnp.nanmin(evaluations, 0)[None]
        high = jnp.nanmax(evaluations, 0)[None]
        return (low + high) / 2 + (0.5 + _MARGIN) * (high - low) * spread, (probes, residuals)

    return lax.scan(look, jnp.sinh(reach * spread), length=2)[1]


def _low_discrepancy_points(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Points all over [-1, 1]^size, whose first few are spread out too: multiples of irrational numbers."""
    if size == 1:
        return np.linspace(-1, 1, count)[np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1), None]
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, int(n**0.5) + 1)))
    return 2 * (np.arange(1, count + 1)[:, None] * np.sqrt(list(itertools.islice(primes, size))) % 1) - 1


def _measured_jacobian(
    stage: StageGame, guess: Trial, u: Float[Array, " leaders"], stopping: Stopping, wanted: Bool[Array, ""]
) -> Float[Array, "leaders leaders"]:
    plain = jnp.asarray(initial_jacobian(u))
    if len(u) > MOST_MEASURED_LEADERS:
        return plain

    def measure() -> Float[Array, "..."]:
        step = difference_step(u, stopping)
        residuals = residuals_at(stage, guess, jnp.concatenate([u[None], u[None] - step * plain]), stopping)
        return (residuals[1:] - residuals[:1]).T / step

    return lax.cond(wanted, measure, lambda: plain)


class _Bracket(NamedTuple):
    ends: Float[Array, " 2"]  # at which the residual has opposite signs
    residuals: Float[Array, " 2"]
    trial: Trial
    evaluations: Int[Array, ""]


def _find_remaining_roots_on_line(
    stage: StageGame,
    guess: Trial,
    stopping: Stopping,
    moves: Float[Array, " probes"],
    residuals: Float[Array, " probes"],
    found: DistinctRoots,
) -> DistinctRoots:
    """With one leader, look to both sides of each root, until roots explain each change of sign."""

    def look_again(state: tuple[Int[Array, ""], DistinctRoots]) -> tuple[Int[Array, ""], DistinctRoots]:
        found = state[1]
        reach = 1.01 * _same_root(found.moves.T, stopping)[:, None] * np.array([[-1, 1]], residuals.dtype)
        sides = (found.moves + reach).ravel()

        def measure(number: Int[Array, ""], at_sides: Float[Array, "..."]) -> Float[Array, "..."]:
            return at_sides.at[number].set(
                stage.fixed_point_residual(stage.evaluate(sides[number][None], guess, stopping))[0]
            )

        at_sides = lax.fori_loop(jnp.int32(0), 2 * found.count, measure, jnp.full_like(sides, jnp.nan))
        known = jnp.concatenate([moves, sides]), jnp.concatenate([residuals, at_sides])
        return found.count, _bracket_all(stage, guess, stopping, *known, found)

    return lax.while_loop(lambda state: state[0] < state[1].count, look_again, (jnp.int32(-1), found))[1]


def _bracket_all(
    stage: StageGame,
    guess: Trial,
    stopping: Stopping,
    moves: Float[Array, " probes"],
    residuals: Float[Array, " probes"],
    found: DistinctRoots,
) -> DistinctRoots:
    """The residual is continuous on a line, so each change of its sign holds an equilibrium."""
    moves, residuals = lax.sort((moves, residuals), num_keys=1)
    explained = ((moves[None, :-1] <= found.moves) & (found.moves <= moves[None, 1:])).any(0)
    changes = ((residuals[:-1] > 0) != (residuals[1:] > 0)) & ~explained & jnp.isfinite(moves[1:])
    (places,) = jnp.nonzero(changes, size=len(found.costs))

    def narrow(last: _Bracket) -> _Bracket:
        # Secants and halvings take turns: the first are quick, and the second get down a steep stretch.
        share = jnp.where(
            last.evaluations % 2 == 0, last.residuals[0] / (last.residuals[0] - last.residuals[1]), 0.5
        )
        trial = stage.evaluate((last.ends[0] + share * (last.ends[1] - last.ends[0]))[None], guess, stopping)
        replaced = (last.residuals > 0) == (stage.fixed_point_residual(trial) > 0)
        return _Bracket(
            ends=jnp.where(replaced, trial.u, last.ends),
            residuals=jnp.where(replaced, stage.fixed_point_residual(trial), last.residuals),
            trial=trial,
            evaluations=last.evaluations + 1,
        )

    def is_open(bracket: _Bracket) -> Bool[Array, ""]:
        return (bracket.evaluations == 0) | (
            (bracket.trial.residual > stopping.tol) & (bracket.evaluations < _BRACKET_EVALUATIONS)
        )

    def close(number: Int[Array, ""], found: DistinctRoots) -> DistinctRoots:
        pair = places[number] + np.arange(2, dtype=places.dtype)
        end = lax.while_loop(
            is_open,
            narrow,
            _Bracket(ends=moves[pair], residuals=residuals[pair], trial=guess, evaluations=jnp.int32(0)),
        )
        return found.with_trial(stage, end.trial, stopping)

    return lax.fori_loop(jnp.int32(0), jnp.minimum(changes.sum(dtype=jnp.int32), len(places)), close, found)
