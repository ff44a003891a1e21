"""`verify`: what each side could gain by deviating alone.

It minimises the costs as the model defines them, by L-BFGS from what was played. It shares no
formula, recursion or factorisation with the solvers that it checks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from stackjax.migrations.pickles import public
from stackjax.model.game import Game, plan_length, planned_moves, require_leaders, require_single
from stackjax.model.printing import fields_printout
from stackjax.model.problem import Problem, prepare
from stackjax.model.results import Path, require_run_of
from stackjax.numerics.active_set import Box
from stackjax.numerics.lbfgs import minimise_lbfgs
from stackjax.runtime.compiling import run_program
from stackjax.runtime.exporting import exportable
from stackjax.runtime.primitive import isolated
from stackjax.solvers.search.dynamics import LinearDynamics, is_used_stage
from stackjax.solvers.search.leader_response import PlanCost
from stackjax.solvers.search.preconditioner import curvature_terms
from stackjax.solvers.search.stopping import move_scale

_MOST_EVALUATIONS = 20_000  # of one cost, past which a gain is unknown


@public
@exportable
class Gains(NamedTuple):
    """The cost that each side could save at each step, (n,); for rivals, (n, m). NaN if unknown."""

    leaders: Float[Array, " horizon"] | Float[Array, "horizon leaders"]
    followers: Float[Array, " horizon"]

    def __repr__(self) -> str:
        return fields_printout(self)


def verify(game: Game, solution: Path) -> Gains:
    """Check a run against the definition of equilibrium: how much could each side gain by deviating?

    The leaders' gain compares their best plan with the best plan that begins with the move they played. Both
    plans hold the followers' openness fixed. A move outside the bounds gives NaN.

    If the leaders have different aims, each deviates alone. The others keep the plans that best continue what
    was played.

    Followers whose openness is fixed gain 0, or NaN if the run used another openness.

    Args:
        game: one game, with leaders.
        solution: a result of `solve`, `simulate` or `anticipate` for that game.

    Returns:
        A named tuple of `leaders` and `followers`, which are the cost that each side could save at each step,
        (n,). At an equilibrium both are 0, to round-off. If each leader has its own aim, `leaders` is (n, m).

    Examples:
        >>> print(sj.verify(game, sj.solve(game)).leaders.max() < 1e-6)
        True
    """
    require_single(game, "verify")
    require_leaders(game)
    require_run_of(game, solution)
    played = (solution.opinions[:-1], solution.openness, solution.controls)
    return run_program(
        _verify, *lax.stop_gradient((game, [jnp.asarray(values, game.x0.dtype) for values in played]))
    )


@jax.jit
def _verify(game: Game, played: list[Float[Array, "horizon _"]]) -> Gains:
    return isolated(_gains, game, played)


@jax.jit
def _gains(game: Game, played: list[Float[Array, "horizon _"]]) -> Gains:
    whole = prepare(game, self_loops=True)
    opinions, openness, controls = played
    eps = jnp.finfo(opinions.dtype).eps
    unit = whole.unit
    controls /= unit

    def at_step(step: tuple) -> Gains:
        x, y, u, steps, ties = step
        problem = whole.during(ties)
        cost = PlanCost(
            dynamics=LinearDynamics(problem, y, steps),
            terms=curvature_terms(problem),
            x=x,
            length=plan_length(game),
            matrix_free=True,
        )
        guess = controls[::-1] if game.lookahead is None else jnp.tile(u, (game.lookahead, 1))
        start = jnp.where(is_used_stage(guess, steps), guess, 0).ravel()
        box = cost.box() or (jnp.full_like(start, -jnp.inf), jnp.full_like(start, jnp.inf))
        first_move = jnp.repeat(jnp.arange(len(guess), dtype=steps.dtype) == steps - 1, len(u))
        low, high = (jnp.where(first_move, start, bound) for bound in box)
        if problem.rivalry is None:
            gain = _gain(cost.value, start, (low, high), box)
        else:
            gain = _gains_of_rivals(cost, start, (low, high), box)
        allowed = jnp.abs(problem.clip(u) - u).max() <= 8 * eps * move_scale(u)
        return Gains(
            leaders=jnp.where(allowed, gain, jnp.nan),
            followers=_gain_of_followers(problem, problem.neighbour_difference(x, u), y),
        )

    remaining = planned_moves(game)
    gains = lax.map(
        at_step, ((opinions - game.target) / unit, openness, controls, remaining, whole.ties_by_step)
    )
    return jax.tree.map(lambda gain: jnp.where(whole.valid, gain * unit * unit, jnp.nan), gains)


def _gain_of_followers(
    problem: Problem, h: Float[Array, " followers"], y: Float[Array, " followers"]
) -> Float[Array, ""]:
    eps = jnp.finfo(y.dtype).eps
    if problem.openness is not None:
        return jnp.where(jnp.abs(y - problem.openness).max() <= eps, jnp.zeros((), y.dtype), jnp.nan)

    def cost(y: Float[Array, " followers"]) -> Float[Array, ""]:
        return problem.follower_cost(problem.next_opinions(h, y), y)

    response = minimise_lbfgs(cost, y, (jnp.zeros_like(y), jnp.ones_like(y)), eps, _MOST_EVALUATIONS)
    return jnp.where(response.settled, jnp.maximum(cost(y) - response.value, 0), jnp.nan)


def _gain(
    cost: Callable[[Float[Array, " moves"]], Float[Array, ""]],
    start: Float[Array, " moves"],
    first_move_held: Box,
    box: Box,
) -> Float[Array, ""]:
    """The least cost with the first move held, less that with it free."""
    eps = jnp.finfo(start.dtype).eps
    kept = minimise_lbfgs(cost, start, first_move_held, eps, _MOST_EVALUATIONS)
    free = minimise_lbfgs(cost, kept.point, box, eps, _MOST_EVALUATIONS)
    return jnp.where(kept.settled & free.settled, jnp.maximum(kept.value - free.value, 0), jnp.nan)


def _gains_of_rivals(
    cost: PlanCost, start: Float[Array, " moves"], first_move_held: Box, box: Box
) -> Float[Array, " leaders"]:
    """A run holds no plans. They are found again by descending each leader's own cost in its own moves."""
    problem: Any = cost.dynamics.problem
    m = len(problem.v0)
    owner = jnp.arange(len(start), dtype=jnp.int32) % m

    def own_cost(leader: Int[Array, ""], z: Float[Array, " moves"]) -> Float[Array, ""]:
        """One leader's cost of the plan z, with the others' effort, which it cannot change."""
        alone = problem._replace(aim=problem.aim + problem.rivalry[leader], rivalry=None)
        return cost.with_problem(alone, cost.x).value(z)

    def own_slopes(leader: Int[Array, ""]) -> Float[Array, " moves"]:
        return jnp.where(
            owner == leader, jax.grad(lambda z: own_cost(leader, z) - cost.value(z))(0 * start), 0
        )

    leaders = jnp.arange(m, dtype=jnp.int32)
    slopes = lax.map(own_slopes, leaders).sum(0)
    plans = minimise_lbfgs(
        lambda z: cost.value(z) + (slopes * z).sum(),
        start,
        first_move_held,
        jnp.finfo(start.dtype).eps,
        _MOST_EVALUATIONS,
    )

    def gain(leader: Int[Array, ""]) -> Float[Array, ""]:
        own = [
            tuple(jnp.where(owner == leader, end, plans.point) for end in ends)
            for ends in (first_move_held, box)
        ]
        return _gain(partial(own_cost, leader), plans.point, *own)  # type: ignore[arg-type]

    return jnp.where(plans.settled, lax.map(gain, leaders), jnp.nan)
