"""Looking for every equilibrium of one step of one game.

Every equilibrium is a reply to some move, so replies to probes all over the moves that could pay show
where they can lie. Searches then start from there: some as `solve` would, which reach the equilibria that
attract its iteration, and some with a measured Jacobian, which reach those that repel it too.

The gap points inwards far out, so the roots' indices, the signs of det(-J), add up to 1. Where those
found do not, one is missing, and the search goes on. With one leader that says that the count is odd.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax.numerics.arrays import select
from stackjax.numerics.factorisations import determinant
from stackjax.solvers.root_finding import (
    BROYDEN_REPLIES,
    MOST_MEASURED_LEADERS,
    accelerate,
    first_jacobian,
    nudge,
)
from stackjax.solvers.stage_game import Stage, Trial
from stackjax.solvers.stopping import Stopping, move_scale

_PROBES, _PROBES_ON_A_LINE = 16, 64  # in each of two passes; one leader's are dense enough to bracket roots
_STARTS = 6  # of each kind, at every step
_PAIRED = 6  # between each two of the first so many equilibria, another is looked for
_HALVINGS = 12  # of the segment between two equilibria, before the search starts from there
_PATIENCE = 420  # replies for a search that follows the flow: two rounds, and the start of a third
_BRACKET_REPLIES = 200  # bisection alone would be done in half
_FURTHER_STARTS = 96  # at most, while the indices show that a root is missing
_MARGIN = 0.25  # of the range of the replies seen, by which others may pass it


class Found(NamedTuple):
    """Distinct equilibria, in the order of finding, and then NaN."""

    moves: Array
    costs: Array
    count: Array  # type: ignore[assignment]

    def with_trial(self, stage: Stage, trial: Trial, stopping: Stopping) -> "Found":
        u = stage.problem.clip(trial.u)
        known = (jnp.abs(self.moves - u[None]).max(1) <= _same_root(u, stopping)).any()
        new = (trial.residual <= stopping.tol) & trial.found & ~known & (self.count < len(self.costs))
        longer = Found(
            self.moves.at[self.count].set(u), self.costs.at[self.count].set(trial.cost_to_go), self.count + 1
        )
        return select(new, longer, self)


def _same_root(u: Array, stopping: Stopping) -> Array:
    """A residual of tol leaves a move this far from a root at which the gap is all but flat."""
    return jnp.sqrt(stopping.tol) * move_scale(u)


def find_several(stage: Stage, played: Trial, stopping: Stopping, room: int) -> Found:
    """`played` is the move that was played here, with guesses at the replies."""
    m = len(played.u)
    probes, gaps = _survey(stage, played, stopping)
    found = Found(jnp.full((room, m), jnp.nan, gaps.dtype), jnp.full(room, jnp.nan, gaps.dtype), jnp.int32(0))

    nearest = jnp.argsort(jnp.abs(gaps[1]).max(1))[:_STARTS]
    flowing = jnp.concatenate(
        [played.u[None], 0 * played.u[None], (probes + gaps)[:, : _STARTS // 2].reshape(-1, m)]
    )
    starts = jnp.concatenate([flowing, probes[1][nearest]])
    pairs = jnp.asarray([(a, b) for b in range(_PAIRED) for a in range(b)], jnp.int32)

    further = jnp.asarray(_spread_out(2 * _FURTHER_STARTS, m)[_FURTHER_STARTS:], gaps.dtype)
    low, high = jnp.nanmin(probes[1], 0), jnp.nanmax(probes[1], 0)

    def search(state: _Progress) -> _Progress:
        number, tries, found, index = state
        planned = number < _planned(len(starts), found)
        # Further starts are by turns anywhere among the replies, and on a ridge near two known roots.
        paired, anywhere = jnp.clip(found.count, 1, _PAIRED), (low + high + (high - low) * further[tries]) / 2
        on_ridge = jnp.where(planned, number >= len(starts), (tries % 2 == 0) & (paired > 1))
        pair = jnp.where(
            planned, number - len(starts), tries // 2 % jnp.maximum(paired * (paired - 1) // 2, 1)
        )
        ends = found.moves[pairs[jnp.maximum(pair, 0)]]
        aside = jnp.where(planned, 0, jnp.abs(ends[1] - ends[0]).max() * further[tries] / 2)
        between = _watershed(stage, played, ends + aside[None], stopping, on_ridge & (m > 1))
        listed = starts[jnp.minimum(number, len(starts) - 1)]
        start, flows = (
            jnp.where(on_ridge, between, jnp.where(planned, listed, anywhere)),
            number < len(flowing),
        )
        flows |= ~planned & ~on_ridge & (index < 1)  # then it is one that attracts
        jacobian = _measured_jacobian(stage, played, start, stopping, ~flows)
        most = jnp.minimum(stopping.max_iter, jnp.where(flows, _PATIENCE, BROYDEN_REPLIES))
        end, _ = accelerate(stage, played._replace(u=start), jacobian, stopping._replace(max_iter=most))
        longer = found.with_trial(stage, end.trial, stopping)
        if is_checked:
            is_new = longer.count > found.count
            sign = jnp.sign(determinant(-_measured_jacobian(stage, played, end.trial.u, stopping, is_new)))
            index += jnp.where(is_new, sign, 0)
        return _Progress(
            number + planned.astype(jnp.int32), tries + (~planned).astype(jnp.int32), longer, index
        )

    def more(state: _Progress) -> Array:
        missing = is_checked & (state.index != 1) & (state.tries < _FURTHER_STARTS)
        return (state.number < _planned(len(starts), state.found)) | missing

    is_checked, none = 1 < m <= MOST_MEASURED_LEADERS, jnp.int32(0)
    found = lax.while_loop(more, search, _Progress(none, none, found, jnp.zeros((), gaps.dtype))).found
    return _fill_the_line(stage, played, stopping, probes.ravel(), gaps.ravel(), found) if m == 1 else found


class _Progress(NamedTuple):
    number: Array  # of planned starts so far
    tries: Array  # of further ones
    found: Found
    index: Array  # type: ignore[assignment]  # the sum over the roots


def _planned(listed: int, found: Found) -> Array:
    paired = jnp.minimum(found.count, _PAIRED)
    return listed + paired * (paired - 1) // 2


def _watershed(stage: Stage, guess: Trial, ends: Array, stopping: Stopping, wanted: Array) -> Array:
    """Where the gap, between two equilibria, turns from pointing at one to pointing at the other."""

    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean(0)
        onward = (stage.gap(stage.attempt(middle, guess, stopping)) * (ends[1] - ends[0])).sum() > 0
        return ends.at[onward.astype(jnp.int32)].set(middle)

    return lax.fori_loop(jnp.int32(0), _HALVINGS * wanted.astype(jnp.int32), halve, ends).mean(0)


def gaps_at(stage: Stage, guess: Trial, moves: Array, stopping: Stopping) -> Array:
    return lax.map(lambda u: stage.gap(stage.attempt(u, guess, stopping)), moves)


def _survey(stage: Stage, played: Trial, stopping: Stopping) -> tuple[Array, Array]:
    """Probes and their gaps, (2, probes, m): first far and wide, and then where the replies lay."""
    m, terms = len(played.u), stage.terms
    spread = jnp.asarray(_spread_out(_PROBES_ON_A_LINE if m == 1 else _PROBES, m), played.u.dtype)
    # No reply costs more than standing still, when no opinion is further than 2 units from the target.
    stakes = stage.steps.astype(spread.dtype) * len(stage.x) * terms.weights.max()
    for further in (stage.problem.aim, stage.problem.rivalry):
        stakes *= 1 if further is None else (1 + jnp.abs(further).max()) ** 2
    reach = jnp.arcsinh(jnp.maximum(2 * jnp.sqrt(stakes / terms.least_R), 1))

    def look(probes: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        gaps = gaps_at(stage, played, probes, stopping)
        replies = jnp.concatenate([probes + gaps, played.u[None]])
        low, high = jnp.nanmin(replies, 0)[None], jnp.nanmax(replies, 0)[None]
        return (low + high) / 2 + (0.5 + _MARGIN) * (high - low) * spread, (probes, gaps)

    return lax.scan(look, jnp.sinh(reach * spread), length=2)[1]


def _spread_out(count: int, size: int) -> np.ndarray:
    """Points all over [-1, 1]^size, whose first few are spread out too: multiples of irrational numbers."""
    if size == 1:
        return np.linspace(-1, 1, count)[np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1), None]
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, int(n**0.5) + 1)))
    return 2 * (np.arange(1, count + 1)[:, None] * np.sqrt(list(itertools.islice(primes, size))) % 1) - 1


def _measured_jacobian(stage: Stage, guess: Trial, u: Array, stopping: Stopping, wanted: Array) -> Array:
    plain = jnp.asarray(first_jacobian(u))
    if len(u) > MOST_MEASURED_LEADERS:
        return plain

    def measure() -> Array:
        step = nudge(u, stopping)
        gaps = gaps_at(stage, guess, jnp.concatenate([u[None], u[None] - step * plain]), stopping)
        return (gaps[1:] - gaps[:1]).T / step

    return lax.cond(wanted, measure, lambda: plain)


class _Bracket(NamedTuple):
    ends: Array  # (2,), at which the gap has opposite signs
    gaps: Array
    trial: Trial
    replies: Array


def _fill_the_line(
    stage: Stage, guess: Trial, stopping: Stopping, moves: Array, gaps: Array, found: Found
) -> Found:
    """With one leader, look to both sides of each root, until roots explain each change of sign."""

    def look_again(state: tuple[Array, Found]) -> tuple[Array, Found]:
        found = state[1]
        reach = 1.01 * _same_root(found.moves.T, stopping)[:, None] * np.array([[-1, 1]], gaps.dtype)
        sides = (found.moves + reach).ravel()

        def measure(number: Array, at_sides: Array) -> Array:
            return at_sides.at[number].set(stage.gap(stage.attempt(sides[number][None], guess, stopping))[0])

        at_sides = lax.fori_loop(jnp.int32(0), 2 * found.count, measure, jnp.full_like(sides, jnp.nan))
        known = jnp.concatenate([moves, sides]), jnp.concatenate([gaps, at_sides])
        return found.count, _bracket_all(stage, guess, stopping, *known, found)

    return lax.while_loop(lambda state: state[0] < state[1].count, look_again, (jnp.int32(-1), found))[1]


def _bracket_all(
    stage: Stage, guess: Trial, stopping: Stopping, moves: Array, gaps: Array, found: Found
) -> Found:
    """The gap is continuous on a line, so each change of its sign holds an equilibrium."""
    moves, gaps = lax.sort((moves, gaps), num_keys=1)
    explained = ((moves[None, :-1] <= found.moves) & (found.moves <= moves[None, 1:])).any(0)
    changes = ((gaps[:-1] > 0) != (gaps[1:] > 0)) & ~explained & jnp.isfinite(moves[1:])
    (places,) = jnp.nonzero(changes, size=len(found.costs))

    def narrow(last: _Bracket) -> _Bracket:
        # Secants and halvings take turns: the first are quick, and the second get down a cliff.
        share = jnp.where(last.replies % 2 == 0, last.gaps[0] / (last.gaps[0] - last.gaps[1]), 0.5)
        trial = stage.attempt((last.ends[0] + share * (last.ends[1] - last.ends[0]))[None], guess, stopping)
        replaced = (last.gaps > 0) == (stage.gap(trial) > 0)
        return _Bracket(
            jnp.where(replaced, trial.u, last.ends),
            jnp.where(replaced, stage.gap(trial), last.gaps),
            trial,
            last.replies + 1,
        )

    def is_open(bracket: _Bracket) -> Array:
        return (bracket.replies == 0) | (
            (bracket.trial.residual > stopping.tol) & (bracket.replies < _BRACKET_REPLIES)
        )

    def close(number: Array, found: Found) -> Found:
        pair = places[number] + np.arange(2, dtype=places.dtype)
        end = lax.while_loop(is_open, narrow, _Bracket(moves[pair], gaps[pair], guess, jnp.int32(0)))
        return found.with_trial(stage, end.trial, stopping)

    return lax.fori_loop(jnp.int32(0), jnp.minimum(changes.sum(dtype=jnp.int32), len(places)), close, found)
