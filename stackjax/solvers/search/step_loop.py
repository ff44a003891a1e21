"""The loop over time steps, for a batch of games.

At each step the games queue for tiles of lanes, in order of how long their last steps took, so that a tile's
games finish together. Each gets the joint search. The stragglers queue again, for narrower tiles and as many
exact best responses as they need. What happens to a game depends on that game alone.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from stackjax.model.game import Game, plan_length, planned_moves
from stackjax.model.problem import Problem, TieLeaves, prepare
from stackjax.model.results import Status
from stackjax.numerics.arrays import leading, max_norm, row
from stackjax.numerics.lanes import (
    Batched,
    from_lanes,
    map_batch,
    process_queue,
    size_of_batch,
    spread,
    to_lanes,
)
from stackjax.numerics.transposed_table import TransposedTable, transposed_table
from stackjax.runtime.strategy import Strategy
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.paper.algorithm1 import alternate
from stackjax.solvers.search.dynamics import is_used_stage
from stackjax.solvers.search.homotopy import find_root_with_homotopy
from stackjax.solvers.search.joint_search import joint_search
from stackjax.solvers.search.one_qp import is_one_qp, openness_and_costs, opinions_after
from stackjax.solvers.search.preconditioner import CurvatureTerms, curvature_terms
from stackjax.solvers.search.root_finding import (
    MOST_MEASURED_LEADERS,
    find_root,
    initial_jacobian,
)
from stackjax.solvers.search.stage_game import StageGame, Trial
from stackjax.solvers.search.stopping import Stopping
from stackjax.solvers.widths import Tiles, tiles_for

_FEW_EVALUATIONS = 12  # after a step that took more exact responses, the joint search is skipped
_SHORTEST_TO_REST = 40  # in a shorter horizon, opinions seldom settle to round-off before the end is in sight
_ROUND_OFF = 4  # roundings; more would stop opinions that still creep


class StepSolutions(NamedTuple):
    """How each step ended, in the problem's units."""

    x: Float[Array, "horizon followers *#lanes"]  # the opinions after it
    y: Float[Array, "horizon followers *#lanes"]
    u: Float[Array, "horizon leaders *#lanes"]
    plan: Float[Array, "horizon stages leaders *#lanes"] | None  # only derivatives need it
    cost_to_go: Float[Array, "horizon *#lanes"]
    residual: Float[Array, "horizon *#lanes"]
    iterations: Int[Array, "horizon *#lanes"]
    status: Int[Array, "horizon *#lanes"]

    @classmethod
    def shapes(cls, game: Game, keeps_plans: bool = False) -> "StepSolutions":
        def each_step(*shape: int, dtype: DTypeLike = game.x0.dtype) -> Any:
            return jax.ShapeDtypeStruct((game.horizon, *shape), dtype)

        return cls(
            x=each_step(game.n_regular),
            y=each_step(game.n_regular),
            u=each_step(game.n_leaders),
            plan=each_step(plan_length(game), game.n_leaders) if keeps_plans else None,
            cost_to_go=each_step(),
            residual=each_step(),
            iterations=each_step(dtype=jnp.int32),
            status=each_step(dtype=jnp.int32),
        )


# Places in `StepResult.packed`.
_COST_TO_GO, _RESIDUAL, _ITERATIONS, _FOUND, _MOVE = range(5)


class StepResult(NamedTuple):
    """How one step ended.

    A queue runs a compiled kernel for each leaf that it stores, so the small numbers share one array.
    Read them by the properties, which allow for leading axes.
    """

    x: Float[Array, "followers *#lanes"]
    y: Float[Array, "followers *#lanes"]
    plan: Float[Array, "stages leaders *#lanes"]
    packed: Float[Array, "numbers *#lanes"]

    @classmethod
    def of(
        cls, trial: Trial, x_next: Float[Array, "followers *#lanes"], iterations: Int[Array, "*#lanes"]
    ) -> "StepResult":
        scalars = (trial.cost_to_go, trial.residual, iterations, trial.found)
        packed = jnp.concatenate([*(each.astype(x_next.dtype)[None] for each in scalars), trial.u])
        return cls(x=x_next, y=trial.y, plan=trial.plan, packed=packed)

    @property
    def residual(self) -> Float[Array, "*batch"]:
        return self.packed[..., _RESIDUAL]

    @property
    def iterations(self) -> Float[Array, "*batch"]:
        return self.packed[..., _ITERATIONS]

    @property
    def u(self) -> Float[Array, "*batch leaders"]:
        return self.packed[..., _MOVE:]

    def as_guess(self, games: Batched[Game], problems: Batched[Problem]) -> "StepResult":
        """The guess for a batch's next step. A receding plan drops the played move, and repeats its last."""
        # Under a fixed openness the best plan is affine in the opinions, so the last is the nearer guess.
        if games.lookahead is None or problems.openness is not None:
            return self
        return self._replace(plan=jnp.concatenate([self.plan[:, :1], self.plan[:, :-1]], 1))

    def repeated(self, running_cost: Float[Array, "#batch"], steps: Int[Array, ""]) -> "StepResult":
        """The next step's results for a batch, if it repeats this one."""
        plan = jnp.where(is_used_stage(self.plan[0], steps)[None], self.plan, 0)
        packed = self.packed.at[:, _COST_TO_GO].add(-running_cost).at[:, _ITERATIONS].set(0)
        return self._replace(plan=plan, packed=packed)

    def as_solutions(self, tol: Float[Array, "..."]) -> StepSolutions:
        return StepSolutions(
            x=self.x,
            y=self.y,
            u=self.u,
            plan=self.plan,
            cost_to_go=self.packed[..., _COST_TO_GO],
            residual=self.residual,
            iterations=self.iterations.astype(jnp.int32),
            status=step_status(self.residual, self.packed[..., _FOUND] > 0, tol),
        )


def step_status(
    residual: Float[Array, "*steps"], found: Bool[Array, "*steps"], tol: Float[Array, "..."]
) -> Int[Array, "*steps"]:
    """The `Status` of steps that ended at this residual, where both best responses were `found` or not."""
    status = jnp.where(residual <= tol, Status.CONVERGED.value, Status.MAX_ITER.value)
    status = jnp.where(found, status, Status.REPLY_FAILED.value)
    return jnp.where(jnp.isfinite(residual), status, Status.NOT_FINITE.value).astype(jnp.int32)


class WarmStart(NamedTuple):
    """What a game takes from one step to the next."""

    last: StepResult
    jacobian: Float[Array, "leaders leaders"]  # of the fixed-point residual
    struggled: Bool[Array, ""]
    effort: Float[Array, ""]  # a running mean of the iterations, which sets its place in the queues


def find_equilibria(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    stopping: Batched[Stopping],
    keeps_plans: bool,
) -> Batched[StepSolutions]:
    size = size_of_batch((games, stopping))

    def prepared(game: Game) -> tuple[Problem, CurvatureTerms]:
        problem = prepare(game)
        return problem, curvature_terms(problem)

    problems, terms = map_batch(prepared, games)
    is_whole = is_one_qp(games, config)
    solve_step = step_solver(config, strategy, games, problems, terms, stopping, size, is_whole)
    start = spread(map_batch(partial(cold_start, plan_length(games)), problems, terms), size)
    ties = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), problems.ties_by_step)
    steps: Any = planned_moves(games)
    tol = spread(jnp.asarray(stopping.tol), size)
    if is_whole:
        _, first = solve_step(start, jnp.int32(games.horizon), None)
        return map_batch(_played_out, problems, first.as_solutions(tol))
    can_rest = (
        config.joint and games.horizon >= _SHORTEST_TO_REST and games.lookahead is None and ties is None
    )

    def play_step(
        carry: tuple[Batched[WarmStart], Bool[Array, " batch"]], now: tuple[Int[Array, ""], TieLeaves | None]
    ) -> tuple[tuple[Batched[WarmStart], Bool[Array, " batch"]], Batched[StepSolutions]]:
        warm, settled = carry
        if can_rest:
            (warm, settled), result = _solve_or_rest(solve_step, problems, tol, carry, now[0])
        else:
            warm, result = solve_step(warm, *now)
        solutions = result.as_solutions(tol)
        return (warm, settled), solutions if keeps_plans else solutions._replace(plan=None)

    _, solutions = lax.scan(play_step, (start, jnp.zeros(size, bool)), (steps, ties))
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), solutions)


def _played_out(problem: Problem, first: StepSolutions) -> StepSolutions:
    """Every step of a game that is one QP, from the first."""
    assert first.plan is not None
    u = first.plan[::-1]
    x = opinions_after(problem, u)
    y, cost_to_go = openness_and_costs(problem, x, u)
    return StepSolutions(
        x=x,
        y=y,
        u=u,
        plan=None,
        cost_to_go=cost_to_go,
        residual=jnp.full(len(u), first.residual),
        iterations=jnp.pad(first.iterations[None], (0, len(u) - 1)),
        status=jnp.full(len(u), first.status),
    )


def _solve_or_rest(
    solve_step: Callable[..., tuple[Batched[WarmStart], Batched[StepResult]]],
    problems: Batched[Problem],
    tol: Float[Array, "#batch"],
    carry: tuple[Batched[WarmStart], Bool[Array, " batch"]],
    steps: Int[Array, ""],
) -> tuple[tuple[Batched[WarmStart], Bool[Array, " batch"]], Batched[StepResult]]:
    """A game rests after a step that ended where it began, if its plan plays the same move again.

    The followers then respond as they did, so the rest of the plan keeps its gradient and the bound on its
    error. "The same" is to round-off, which is all that a sweep could tell.
    """
    before, settled = carry
    # A search at each power of two keeps the cost-to-go from losing its digits to subtraction.
    rests = settled & (steps & (steps - 1) != 0)
    searched, _ = solve_step(before, steps, None, ~rests)
    running_cost = map_batch(Problem.running_cost, problems, before.last.x, before.last.u)
    repeated = before._replace(last=before.last.repeated(running_cost, steps))
    after = jax.tree.map(lambda a, b: jnp.where(leading(rests, a.ndim), a, b), repeated, searched)
    result = after.last
    next_move = row(result.plan.swapaxes(0, 1), jnp.maximum(steps - 2, 0))
    settled = _is_same(before.last.x, result.x) & _is_same(result.u, next_move) & (result.residual <= tol)
    return (after, settled), result


def _is_same(before: Float[Array, "batch size"], after: Float[Array, "batch size"]) -> Bool[Array, " batch"]:
    return max_norm((after - before).T) <= _ROUND_OFF * jnp.finfo(after.dtype).eps * max_norm(before.T)


def step_solver(
    config: SolverConfig,
    strategy: Strategy,
    games: Batched[Game],
    problems: Batched[Problem],
    terms: Batched[CurvatureTerms],
    stopping: Batched[Stopping],
    size: int,
    is_one_qp: bool = False,
) -> Callable[..., tuple[Batched[WarmStart], Batched[StepResult]]]:
    """A function that solves one step of each game that is `wanted`."""
    tiles = tiles_for(strategy, games, size)
    transposed = shared_transpose(strategy, problems, tiles.first) if config.joint else None

    def solve_step(
        warm: Batched[WarmStart],
        steps: Int[Array, ""],
        ties: TieLeaves | None,
        wanted: Bool[Array, " batch"] | bool = True,
    ) -> tuple[Batched[WarmStart], Batched[StepResult]]:
        valid = spread(problems.valid, size) & wanted
        queues = StepQueues(
            problems=problems.during(ties),
            terms=terms,
            stopping=stopping,
            steps=steps,
            config=config,
            fixed_loops=strategy.fixed_loops,
            tiles=tiles,
            is_one_qp=is_one_qp,
            transposed=transposed,
        )
        result, stragglers = warm.last, valid
        if config.joint:
            tried = valid & ~warm.struggled
            result = queues.by_joint_search(warm, tried)
            stragglers = valid & ~(tried & (result.residual <= spread(stopping.tol, size)))
        result, jacobian = queues.by_exact_responses(warm, stragglers, result)
        after = WarmStart(
            last=result.as_guess(games, problems),
            jacobian=jacobian,
            struggled=stragglers & (result.iterations > _FEW_EVALUATIONS),
            effort=(warm.effort + result.iterations) / 2,
        )
        return after, result

    return solve_step


def shared_transpose(strategy: Strategy, problems: Batched[Problem], width: int) -> TransposedTable | None:
    """A table of Wrᵀ for lanes that share a fixed, sparse network. Its loop has no fixed length."""
    share_network = all(len(leaf) == 1 for leaf in jax.tree.leaves(problems.Wr))
    if strategy.fixed_loops or not (width > 1 and share_network and problems.ties_by_step is None):
        return None
    return transposed_table(jax.tree.map(lambda leaf: leaf[0][..., None], problems.Wr))


def cold_start(length: int, problem: Problem, terms: CurvatureTerms) -> WarmStart:
    no_move = jnp.zeros_like(problem.v0)
    trial = Trial.starting(no_move, jnp.zeros_like(problem.x0), jnp.tile(no_move, (length, 1)))
    # Before any step is solved: cheap control and cheap openness take more iterations.
    cheapness = terms.weights.max() / terms.least_R / jnp.sqrt(problem.epsilon.min())
    return WarmStart(
        last=StepResult.of(trial, problem.x0, jnp.int32(1)),
        jacobian=jnp.asarray(initial_jacobian(no_move)),
        struggled=jnp.array(False),
        effort=jnp.fmin(jnp.fmax(1 + jnp.log2(cheapness) / 8, 0.1), 4),  # at 0 it would not queue
    )


@dataclasses.dataclass(frozen=True)
class StepQueues:
    """The ways to put a batch's games through one step. Each starts a game afresh from its last step."""

    problems: Batched[Problem]
    terms: Batched[CurvatureTerms]
    stopping: Batched[Stopping]
    steps: Int[Array, ""]  # in the leaders' plans
    config: SolverConfig
    fixed_loops: bool
    tiles: Tiles
    is_one_qp: bool
    transposed: TransposedTable | None

    @jax.named_scope("joint_search")
    def by_joint_search(self, warm: Batched[WarmStart], wanted: Bool[Array, " batch"]) -> Batched[StepResult]:
        width = self.tiles.first

        def solve_tile(shared: Batched[tuple], guesses: Batched[tuple]) -> Batched[StepResult]:
            (problem, terms, stopping), (x, y, plan) = to_lanes((shared, spread(guesses, width)))
            found = joint_search(self._stage(problem, terms, x, self.transposed), plan, y, stopping)
            return from_lanes(StepResult.of(found.trial, found.x_next, found.sweeps), width)

        batch = ((self.problems, self.terms, self.stopping), (warm.last.x, warm.last.y, warm.last.plan))
        return process_queue(solve_tile, batch, warm.last, jnp.where(wanted, warm.effort, 0), width)

    @jax.named_scope("exact_responses")
    def by_exact_responses(
        self, warm: Batched[WarmStart], wanted: Bool[Array, " batch"], earlier: Batched[StepResult]
    ) -> tuple[Batched[StepResult], Float[Array, "batch leaders leaders"]]:
        """The `earlier` results and the Jacobians, with those of the wanted games replaced."""

        def solve_one(
            problem: Problem,
            terms: CurvatureTerms,
            stopping: Stopping,
            last: StepResult,
            jacobian: Float[Array, "leaders leaders"],
        ) -> tuple[StepResult, Float[Array, "leaders leaders"]]:
            stage = self._stage(problem, terms, last.x)
            planned = Trial.starting(row(last.plan, self.steps - 1), last.y, last.plan)
            if self.config.method == "alternating":  # from the last step's move, as in the paper
                end = alternate(stage, planned._replace(u=last.u), stopping)
            elif problem.openness is not None:  # the leaders' best response does not depend on their move
                end = alternate(stage, planned, stopping)
            elif problem.rivalry is not None and len(jacobian) <= MOST_MEASURED_LEADERS:
                end, jacobian = find_root_with_homotopy(stage, planned, jacobian, stopping)
            else:
                end, jacobian = find_root(stage, planned, jacobian, stopping)
            trial = end.trial._replace(u=problem.clip(end.trial.u))
            x_next = problem.next_opinions(problem.neighbour_difference(last.x, trial.u), trial.y)
            return StepResult.of(trial, x_next, end.evaluations), jacobian

        batch = (self.problems, self.terms, self.stopping, warm.last, warm.jacobian)
        priority = jnp.where(wanted, warm.effort, 0)
        width = self.tiles.stragglers if self.config.joint else self.tiles.exact
        return process_queue(partial(map_batch, solve_one), batch, (earlier, warm.jacobian), priority, width)

    def _stage(
        self,
        problem: Problem,
        terms: CurvatureTerms,
        x: Float[Array, "followers *#lanes"],
        transposed: TransposedTable | None = None,
    ) -> StageGame:
        return StageGame(
            problem=problem,
            terms=terms,
            x=x,
            steps=self.steps,
            config=self.config,
            fixed_loops=self.fixed_loops,
            is_one_qp=self.is_one_qp,
            transposed=transposed,
        )
