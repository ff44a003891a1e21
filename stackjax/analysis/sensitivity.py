"""`sensitivity`: what would change an outcome."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from stackjax.analysis.outcomes import name_of, scalar_outcome
from stackjax.model.game import Game, require_single
from stackjax.model.printing import fields_printout
from stackjax.model.results import Solution, warn_if_failed
from stackjax.runtime.staging import staged
from stackjax.solvers.equilibrium import play
from stackjax.solvers.options import choose_solver

PARAMETERS = ("Q", "R", "epsilon")


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """An outcome's derivatives. Agents are numbered followers first, then leaders."""

    value: float
    derivatives: dict[str, np.ndarray]  # in Q, R and epsilon, each in its parameter's shape
    elasticities: dict[str, float]  # % change for 1% more of the whole parameter; NaN if the value is 0
    agents: np.ndarray  # (N + m,) the derivative in each initial opinion
    listeners: np.ndarray  # the edges, as in `Network`
    speakers: np.ndarray
    edges: np.ndarray  # weight × derivative: 1% more weight, at every step, changes the outcome by 1% of it
    converged: bool
    outcome: str = "outcome"  # its name

    def top_agents(self, count: int = 10) -> list[tuple[int, float]]:
        """(agent, derivative), largest in size first."""
        return [(int(i), float(self.agents[i])) for i in largest(self.agents, count)]

    def top_edges(self, count: int = 10) -> list[tuple[int, int, float]]:
        """(listener, speaker, weight × derivative), largest in size first."""
        return [
            (int(self.listeners[e]), int(self.speakers[e]), float(self.edges[e]))
            for e in largest(self.edges, count)
        ]

    def __repr__(self) -> str:
        return fields_printout(
            self, "outcome", "value", "converged", "derivatives", "elasticities", "agents", "edges"
        )


def largest(values: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-np.abs(values), kind="stable")[:count]


def sensitivity(
    game: Game, outcome: str | Callable[[Solution], Array] = "leader_cost", **options: Any
) -> Sensitivity:
    """Differentiate an outcome in Q, R, ε, every opinion and every edge, in one reverse pass.

    Args:
        game: one game, with leaders.
        outcome: a function of the solution, or the name of a loss or measure.
        options: passed to `solve`.

    Returns:
        `value`; `derivatives` and `elasticities` in Q, R and epsilon; the effects of `agents` and `edges`,
        which `top_agents` and `top_edges` rank; and `converged`.

    Example:
        >>> print(sj.sensitivity(game).derivatives["epsilon"].round(4))
        -0.026
    """
    require_single(game, "sensitivity")
    measure = scalar_outcome("outcome", outcome)

    route, stopping = choose_solver(game, **options)

    def evaluate(game: Game, stopping: Any) -> tuple[Array, Solution]:
        solution = play(game, stopping, route)
        return measure(game, solution), solution

    differentiate = staged(jax.value_and_grad(evaluate, has_aux=True, allow_int=True))
    (value, solution), gradients = differentiate(game, stopping)
    warn_if_failed(solution, "sensitivity")
    value, network = float(value), jax.device_get(game.network)
    derivatives = {name: np.asarray(getattr(gradients, name)) for name in PARAMETERS}
    changes = {
        name: float(np.sum(slope * np.asarray(getattr(game, name)))) for name, slope in derivatives.items()
    }
    weights, effects = np.atleast_2d(network.weights, network.weights * np.asarray(gradients.network.weights))
    used = (network.listeners < game.n_regular) & weights.any(0)
    return Sensitivity(
        value=value,
        derivatives=derivatives,
        elasticities={name: change / value if value else np.nan for name, change in changes.items()},
        agents=np.concatenate([gradients.x0, gradients.v0]),
        listeners=network.listeners[used],
        speakers=network.speakers[used],
        edges=effects.sum(0)[used],
        converged=bool(solution.converged),
        outcome=name_of(outcome, "outcome"),
    )
