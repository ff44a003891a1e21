"""The loop over steps, for a pool of games.

At each step the games queue for tiles of lanes, in order of how long their last steps took, so that a tile's
games finish together. The first try is the joint search, or a few exact replies if the strategy factorises
first. The stragglers queue again, for narrower tiles and as many exact replies as they need. What happens
to a game depends on that game alone.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.game import Game, plan_length, planned_moves
from stackjax.model.problem import Problem, prepare
from stackjax.model.results import Status
from stackjax.numerics.arrays import leading, max_norm, row
from stackjax.numerics.lanes import each_item, from_lanes, pool_size, spread, to_lanes, work_through
from stackjax.numerics.transposed_table import TransposedTable
from stackjax.runtime.exporting import exportable
from stackjax.runtime.strategy import Strategy, Tiles
from stackjax.solvers.preconditioner import CurvatureTerms, curvature_terms
from stackjax.solvers.dynamics import is_move
from stackjax.solvers.replies.route import Route
from stackjax.solvers.root_finding import (
    MOST_MEASURED_LEADERS,
    accelerate,
    alternate,
    broyden,
    first_jacobian,
)
from stackjax.solvers.joint_search import search_jointly
from stackjax.solvers.workload import item_size, shared_transpose
from stackjax.solvers.homotopy import accelerate_or_soften
from stackjax.solvers.stage_game import Stage, Trial
from stackjax.solvers.stopping import Stopping

_FIRST_REPLIES = 8  # in a first try by exact replies: enough for nearly every easy step
_FEW_REPLIES = 12  # after a step that took more exact replies, the first try is skipped
_SHORTEST_TO_REST = 40  # in a shorter horizon, opinions seldom settle to round-off before the end is in sight
_ROUND_OFF = 4  # roundings; more would stop opinions that still creep


@exportable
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
            jax.ShapeDtypeStruct((n, *s), game.x0.dtype)
            for s in ((size,), (size,), (m,), (plan_length(game), m), (), ())
        ]
        return cls(*floats, *[jax.ShapeDtypeStruct((n,), jnp.int32)] * 2)  # type: ignore[arg-type]


class _Outcome(NamedTuple):
    """How one step ended. The small numbers share an array, since the queues take a kernel for each leaf."""

    x: Array
    y: Array
    plan: Array
    figures: Array  # along the last axis: the cost-to-go, residual, iterations, whether found, and the move

    @classmethod
    def of(cls, trial: Trial, x: Array, iterations: Array) -> "_Outcome":
        scalars = (trial.cost_to_go, trial.residual, iterations, trial.found)
        return cls(
            x,
            trial.y,
            trial.plan,
            jnp.concatenate([*(each.astype(x.dtype)[None] for each in scalars), trial.u]),
        )

    @property
    def residual(self) -> Array:
        return self.figures[..., 1]

    @property
    def iterations(self) -> Array:
        return self.figures[..., 2]

    @property
    def u(self) -> Array:
        return self.figures[..., 4:]

    def a_step_on(self) -> "_Outcome":
        """For a window that moves: each plan drops the move that was played, and repeats its last."""
        return self._replace(plan=jnp.concatenate([self.plan[:, :1], self.plan[:, :-1]], 1))

    def played_again(self, spent: Array, moves: Array) -> "_Outcome":
        """The next step's outcome, if it repeats this one, which cost `spent`."""
        plan = jnp.where(is_move(self.plan[0], moves)[None], self.plan, 0)
        return self._replace(plan=plan, figures=self.figures.at[:, 0].add(-spent).at[:, 2].set(0))

    def as_steps(self, tol: Array) -> Steps:
        cost_to_go, found = self.figures[..., 0], self.figures[..., 3] > 0
        status = jnp.where(self.residual <= tol, Status.CONVERGED.value, Status.MAX_ITER.value)
        status = jnp.where(found, status, Status.REPLY_FAILED.value)
        status = jnp.where(jnp.isfinite(self.residual), status, Status.NOT_FINITE.value)
        counts = (self.iterations.astype(jnp.int32), status.astype(jnp.int32))
        return Steps(self.x, self.y, self.u, self.plan, cost_to_go, self.residual, *counts)


class Carry(NamedTuple):
    """What a game takes from one step to the next."""

    last: _Outcome
    jacobian: Array  # of the gap
    struggled: Array
    effort: Array  # a running mean of the iterations, which sets its place in the queues


def find_equilibria(route: Route, strategy: Strategy, games: Game, stopping: Stopping) -> Steps:
    size = pool_size((games, stopping))
    whole, terms = each_item(lambda game: (problem := prepare(game), curvature_terms(problem)), games)
    search = step_search(route, strategy, games, whole, terms, stopping, size)

    def step(carry: Carry, now: tuple[Array, list[Array] | None]) -> tuple[Carry, _Outcome]:
        return search(carry, *now)

    start = spread(each_item(partial(cold_start, plan_length(games)), whole, terms), size)
    ties_by_step = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), whole.ties_by_step)
    inputs: Any = planned_moves(games), ties_by_step
    if (
        route.joint
        and games.horizon >= _SHORTEST_TO_REST
        and games.lookahead is None
        and ties_by_step is None
    ):
        resting = partial(_search_or_rest, search, whole, stopping.tol)
        _, outcomes = lax.scan(resting, (start, jnp.zeros(size, bool)), inputs[0])
    else:
        _, outcomes = lax.scan(step, start, inputs)
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), outcomes.as_steps(stopping.tol[None]))


def _search_or_rest(
    search: Callable[..., tuple[Carry, _Outcome]], problems: Problem, tol: Array, state: Any, moves: Array
) -> tuple[tuple[Carry, Array], _Outcome]:
    """A game rests after a step that ended where it began, if its plan plays the same move again.

    The followers then reply as they did, so the rest of the plan keeps its gradient and the bound on its
    error. "The same" is to round-off, which is all that a sweep could tell.
    """
    before, settled = state
    # A search at each halving keeps the cost-to-go from losing its digits to subtraction.
    rests = settled & (moves & (moves - 1) != 0)
    searched, _ = search(before, moves, None, ~rests)
    spent = each_item(Problem.running_cost, problems, before.last.x, before.last.u)
    repeated = before._replace(last=before.last.played_again(spent, moves))
    after = jax.tree.map(lambda a, b: jnp.where(leading(rests, a.ndim), a, b), repeated, searched)
    outcome, planned = after.last, row(after.last.plan.swapaxes(0, 1), jnp.maximum(moves - 2, 0))
    settled = _is_same(before.last.x, outcome.x) & _is_same(outcome.u, planned) & (outcome.residual <= tol)
    return (after, settled), outcome


def _is_same(before: Array, after: Array) -> Array:
    return max_norm((after - before).T) <= _ROUND_OFF * jnp.finfo(after.dtype).eps * max_norm(before.T)


def step_search(
    route: Route,
    strategy: Strategy,
    games: Game,
    whole: Problem,
    terms: CurvatureTerms,
    stopping: Stopping,
    size: int,
) -> Callable[..., tuple[Carry, _Outcome]]:
    """The search of one step, from its carry, the moves that are planned, its ties, and who is `wanted`."""
    route = route._replace(joint=route.joint and (route.matrix_free or not strategy.factorises_first))
    tiles = strategy.tiles(item_size(games), size)
    transposed = shared_transpose(whole.Wr, tiles.first, strategy) if route.joint else None

    def search(
        carry: Carry, moves: Array, ties: list[Array] | None, wanted: Array | bool = True
    ) -> tuple[Carry, _Outcome]:
        valid = spread(whole.valid, size) & wanted
        searches = _Searches(whole.during(ties), terms, stopping, moves, route, strategy, tiles, transposed)
        outcome, jacobian, solved = searches.first_try(carry, valid & ~carry.struggled)
        stragglers = valid & ~solved
        outcome, jacobian = searches.exact_replies(carry, stragglers, (outcome, jacobian))
        struggled = stragglers & (outcome.iterations > _FEW_REPLIES)
        last = outcome if games.lookahead is None else outcome.a_step_on()
        return Carry(last, jacobian, struggled, (carry.effort + outcome.iterations) / 2), outcome

    return search


def cold_start(length: int, problem: Problem, terms: CurvatureTerms) -> Carry:
    still = jnp.zeros_like(problem.v0)
    trial = Trial.starting(still, jnp.zeros_like(problem.x0), jnp.tile(still, (length, 1)))
    # Before any step is solved: cheap control and cheap openness take more iterations.
    cheapness = terms.weights.max() / terms.least_R / jnp.sqrt(problem.epsilon.min())
    effort = jnp.fmin(jnp.fmax(1 + jnp.log2(cheapness) / 8, 0.1), 4)  # at 0 it would not queue
    jacobian = jnp.asarray(first_jacobian(still))
    return Carry(_Outcome.of(trial, problem.x0, jnp.int32(1)), jacobian, jnp.array(False), effort)


@dataclasses.dataclass(frozen=True)
class _Searches:
    """The queues of one step. The first three fields are pools."""

    problems: Problem
    terms: CurvatureTerms
    stopping: Stopping
    steps: Array  # in the leaders' plans
    route: Route
    strategy: Strategy
    tiles: Tiles
    transposed: TransposedTable | None

    def first_try(self, carry: Carry, wanted: Array) -> tuple[_Outcome, Array, Array]:
        """The outcomes and Jacobians, and which games are solved."""
        last, priority, width = carry.last, jnp.where(wanted, carry.effort, 0), self.tiles.first
        if self.route.joint:
            pool = (self.problems, self.terms, self.stopping, last[:3])
            with jax.named_scope("joint_search"):
                outcome = work_through(self._jointly, pool, last, priority, width)
            return outcome, carry.jacobian, wanted & (outcome.residual <= self.stopping.tol)
        if not (self.strategy.factorises_first and self.tiles.stragglers < width):
            return last, carry.jacobian, jnp.zeros_like(wanted)
        brief = self.stopping._replace(max_iter=jnp.minimum(self.stopping.max_iter, _FIRST_REPLIES))
        with jax.named_scope("first_replies"):
            outcome, learnt = self._by_replies(broyden, brief, carry, priority, width, (last, carry.jacobian))
        solved = wanted & (outcome.iterations < _FIRST_REPLIES)
        return outcome, jnp.where(solved[:, None, None], learnt, carry.jacobian), solved

    @jax.named_scope("exact_replies")
    def exact_replies(
        self, carry: Carry, wanted: Array, results: tuple[_Outcome, Array]
    ) -> tuple[_Outcome, Array]:
        """`results`, with those of the wanted games replaced. Each starts afresh from its last step."""
        priority = jnp.where(wanted, carry.effort, 0)
        softens = self.problems.rivalry is not None and carry.jacobian.shape[-1] <= MOST_MEASURED_LEADERS
        search = accelerate_or_soften if softens else accelerate
        return self._by_replies(search, self.stopping, carry, priority, self.tiles.stragglers, results)

    def _jointly(self, problem: Problem, terms: CurvatureTerms, stopping: Stopping, start: Any) -> _Outcome:
        problem, terms, stopping, (x, y, plan) = to_lanes(
            (problem, terms, stopping, spread(start, self.tiles.first))
        )
        stage = Stage(problem, terms, x, self.steps, self.route, self.strategy, self.transposed)
        return from_lanes(_Outcome.of(*search_jointly(stage, plan, y, stopping)), self.tiles.first)

    def _by_replies(
        self, search: Any, stopping: Stopping, carry: Carry, priority: Array, width: int, results: Any
    ) -> Any:
        def one(
            problem: Problem, terms: CurvatureTerms, stopping: Stopping, last: _Outcome, jacobian: Array
        ) -> tuple[_Outcome, Array]:
            stage = Stage(problem, terms, last.x, self.steps, self.route, self.strategy)
            if self.route.method == "alternating":  # from the last step's move, as in the paper
                end = alternate(stage, Trial.starting(last.u, last.y, last.plan), stopping)
            else:  # from the move that the leaders had planned for this step
                planned = row(last.plan, self.steps - 1)
                end, jacobian = search(stage, Trial.starting(planned, last.y, last.plan), jacobian, stopping)
            trial = end.trial._replace(u=problem.clip(end.trial.u))
            x = problem.x0 + problem.peer_gap(last.x, trial.u) * trial.y
            return _Outcome.of(trial, x, end.attempts), jacobian

        pool = (self.problems, self.terms, stopping, carry.last, carry.jacobian)
        return work_through(partial(each_item, one), pool, results, priority, width)
