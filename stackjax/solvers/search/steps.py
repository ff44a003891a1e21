"""Solving a pool of games, one time step after another.

At each step the games queue for tiles of lanes, in order of how long their last steps took, so that a tile's
games finish together. The first try is the joint search; or, where an accelerator can condense the plan, a
few exact replies, which take far fewer launches. Games that it leaves unsolved queue again for narrower
tiles, and as many exact replies as they need. What happens to a game depends on that game alone.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.game import Game
from stackjax.model.problem import Problem, prepare
from stackjax.model.results import Status
from stackjax.numerics.lanes import each_item, from_lanes, pool_size, spread, to_lanes, work_through
from stackjax.runtime.strategy import shared_audiences, tile_widths
from stackjax.solvers.options import Route, Stopping
from stackjax.solvers.replies.curvature import CurvatureTerms, curvature_terms
from stackjax.solvers.search.exact import accelerate, alternate, first_slope
from stackjax.solvers.search.joint import search_jointly
from stackjax.solvers.search.stage import Stage, Trial

_FEW_REPLIES = 12  # after a step that took more exact replies, the first try is skipped
_FIRST_REPLIES = 8


class Steps(NamedTuple):
    """How each step ended, in the problem's units."""

    x: Array  # the opinions after it
    y: Array
    u: Array
    plan: Array
    cost_to_go: Array
    residual: Array
    iterations: Array
    status: Array

    @classmethod
    def shapes(cls, game: Game) -> "Steps":
        n, size, m = game.horizon, game.n_regular, game.n_leaders
        floats = [
            jax.ShapeDtypeStruct((n, *s), game.x0.dtype) for s in ((size,), (size,), (m,), (n, m), (), ())
        ]
        return cls(*floats, *[jax.ShapeDtypeStruct((n,), jnp.int32)] * 2)  # type: ignore[arg-type]


class _Experience(NamedTuple):
    """What a game's earlier steps say about its next."""

    slope: Array  # of the gap
    struggled: Array
    effort: Array  # a running mean of the iterations, in sixteenths


class _Outcome(NamedTuple):
    trial: Trial
    x: Array
    iterations: Array


def find_equilibria(route: Route, on_cpu: bool, games: Game, stopping: Stopping) -> Steps:
    route, size = route._replace(counted=not on_cpu), pool_size((games, stopping))
    whole, terms = each_item(lambda game: (problem := prepare(game), curvature_terms(problem)), games)
    route = route._replace(joint=route.joint and (on_cpu or route.matrix_free))
    widths = tile_widths(games, size, on_cpu)
    transposed = shared_audiences(whole.Wr, widths.first, on_cpu) if route.joint else None

    def step(
        state: tuple[_Outcome, _Experience], now: tuple[Array, list[Array] | None]
    ) -> tuple[tuple[_Outcome, _Experience], Steps]:
        (last, (slope, struggled, effort)), steps, problems = state, now[0], whole.during(now[1])

        def jointly(problem: Problem, terms: CurvatureTerms, stopping: Stopping, *start: Array) -> _Outcome:
            problem, terms, stopping, (x, plan, y) = to_lanes(
                (problem, terms, stopping, spread(start, widths.first))
            )
            stage = Stage(problem, terms, x, steps, route, transposed)
            return from_lanes(_Outcome(*search_jointly(stage, plan, y, stopping)), widths.first)

        def by_replies(
            problem: Problem, terms: CurvatureTerms, stopping: Stopping, last: _Outcome, slope: Array
        ) -> tuple[_Outcome, Array]:
            stage = Stage(problem, terms, last.x, steps, route)
            if route.method == "alternating":
                trial, count = alternate(stage, last.trial, stopping)
            else:  # from the move that the leaders had planned for this step
                trial, count, slope = accelerate(
                    stage, last.trial._replace(u=last.trial.plan[steps - 1]), slope, stopping
                )
            u = problem.clip(trial.u)
            return _Outcome(
                trial._replace(u=u), problem.x0 + problem.peer_gap(last.x, u) * trial.y, count
            ), slope

        outcome, tol = last, spread(stopping.tol, size)
        waiting = spread(problems.valid, size) & jnp.isfinite(last.x.sum(1))
        if route.joint:
            pool = (problems, terms, stopping, last.x, last.trial.plan, last.trial.y)
            outcome = jax.named_scope("joint_search")(work_through)(
                jointly, pool, last, jnp.where(waiting & ~struggled, effort, 0), widths.first
            )
            waiting &= struggled | ~(outcome.trial.residual <= tol)
        elif widths.exact < widths.first and not on_cpu:
            brief = stopping._replace(max_iter=jnp.minimum(stopping.max_iter, _FIRST_REPLIES))
            outcome, learnt = jax.named_scope("first_replies")(work_through)(
                partial(each_item, by_replies),
                (problems, terms, brief, last, slope),
                (last, slope),
                jnp.where(waiting & ~struggled, effort, 0),
                widths.first,
            )
            waiting &= struggled | (outcome.iterations >= _FIRST_REPLIES)
            slope = jnp.where(waiting[:, None, None], slope, learnt)  # the second try repeats the first
        outcome, slope = jax.named_scope("exact_replies")(work_through)(
            partial(each_item, by_replies),
            (problems, terms, stopping, last, slope),
            (outcome, slope),
            jnp.where(waiting, effort, 0),
            widths.exact,
        )
        trial = outcome.trial
        record = Steps(
            outcome.x,
            trial.y,
            trial.u,
            trial.plan,
            trial.cost_to_go,
            trial.residual,
            outcome.iterations,
            _status(outcome, tol),
        )
        struggled = waiting & (outcome.iterations > _FEW_REPLIES)
        return (outcome, _Experience(slope, struggled, effort // 2 + 8 * outcome.iterations)), record

    start = spread(each_item(partial(_start, games.horizon), whole, terms), size)
    schedule = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), whole.ties_by_step)
    _, records = lax.scan(step, start, (jnp.arange(games.horizon, 0, -1, dtype=jnp.int32), schedule))
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), records)


def _start(horizon: int, problem: Problem, terms: CurvatureTerms) -> tuple[_Outcome, _Experience]:
    still = jnp.zeros_like(problem.v0)
    unknown = still[0] + jnp.nan
    trial = Trial(
        still, jnp.zeros_like(problem.x0), jnp.tile(still, (horizon, 1)), unknown, unknown, jnp.array(True)
    )
    experience = _Experience(first_slope(still), jnp.array(False), _guess_effort(problem, terms))
    return _Outcome(trial, problem.x0, jnp.int32(1)), experience


def _guess_effort(problem: Problem, terms: CurvatureTerms) -> Array:
    """A place in the first step's queue: cheap control and cheap openness take more iterations."""
    cheapness = terms.weights.max() / terms.least_R / jnp.sqrt(problem.epsilon.min())
    return jnp.clip((16 + 2 * jnp.log2(cheapness)).astype(jnp.int32), 1, 64)  # at 0 it would not queue


def _status(outcome: _Outcome, tol: Array) -> Array:
    trial = outcome.trial
    status = jnp.where(trial.residual <= tol, Status.CONVERGED.value, Status.MAX_ITER.value)
    status = jnp.where(trial.found, status, Status.REPLY_FAILED.value)
    return jnp.where(jnp.isfinite(trial.residual + outcome.x.sum(1)), status, Status.NOT_FINITE.value).astype(
        jnp.int32
    )
