"""A game that is one QP: its openness and its ties are fixed, and the leaders plan to the end.

The rest of a best plan is the best plan from where it leads, for rivals too. So the first step's search, held
to the tolerance in every move, solves the whole game. Each step's cost-to-go is a tail of one sum.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from stackjax.model.game import Game
from stackjax.model.problem import Problem
from stackjax.solvers.config import SolverConfig


def is_one_qp(game: Game, config: SolverConfig) -> bool:
    """The paper's methods still take such a game step by step."""
    is_fixed = game._openness is not None and game.network.n_steps is None
    return is_fixed and game.lookahead is None and config.joint


def opinions_after(problem: Problem, u: Float[Array, "horizon leaders"]) -> Float[Array, "horizon followers"]:
    assert problem.openness is not None
    y = problem.openness

    def step(x: Float[Array, " followers"], move: Float[Array, " leaders"]) -> tuple[Array, Array]:
        x = problem.next_opinions(problem.neighbour_difference(x, move), y)
        return x, x

    return lax.scan(step, problem.x0, u)[1]


def openness_and_costs(
    problem: Problem, x: Float[Array, "horizon followers"], u: Float[Array, "horizon leaders"]
) -> tuple[Float[Array, "horizon followers"], Float[Array, " horizon"]]:
    """Each step's openness and cost-to-go, from the opinions after it and its move."""
    assert problem.openness is not None
    running = jax.vmap(problem.running_cost)(jnp.concatenate([problem.x0[None], x[:-1]]), u)
    cost_to_go = lax.cumsum(running, reverse=True) + problem.terminal_cost(x[-1], problem.openness)
    return jnp.broadcast_to(problem.openness, x.shape), cost_to_go
