"""`sensitivity`: what would change an outcome."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from stackjax.analysis.loss_gradient import Floats, floats_of, judge, solve_and_keep, without_integers
from stackjax.analysis.outcomes import name_of, scalar_outcome
from stackjax.model.game import Game, require_single
from stackjax.model.printing import fields_printout
from stackjax.model.results import Solution, warn_if_failed
from stackjax.runtime.operations import DERIVATIVE_COST
from stackjax.runtime.programs import Program
from stackjax.solvers.solve import conclude
from stackjax.solvers.replies.route import Route
from stackjax.solvers.options import choose_solver
from stackjax.solvers.workload import solving_job
from stackjax.solvers.step_loop import Steps

PARAMETERS = ("Q", "R", "epsilon")


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """An outcome's derivatives. Agents are numbered followers first, then leaders."""

    value: float
    derivatives: dict[str, np.ndarray]  # in Q, R, epsilon and any aims, each in its parameter's shape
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
        `value`; `derivatives` and `elasticities` in Q, R, epsilon and any aims (from the target); the
        effects of `agents` and `edges`, which `top_agents` and `top_edges` rank; and `converged`.

    Example:
        >>> print(sj.sensitivity(game).derivatives["epsilon"].round(4))
        -0.026
    """
    require_single(game, "sensitivity")
    scalar_outcome("outcome", outcome)  # refuses an unknown name before any work
    route, stopping = choose_solver(game, **options)
    solution, found = _solving.run(game, stopping, route=route)
    value, (changes, direct) = Program(judge).bound(role="outcome", loss=outcome)(game, solution, None)
    pulled = _pulling_back.run(game, found, stopping.tol, changes, route=route)
    gradients = jax.tree.map(np.add, *jax.device_get((pulled, direct)))
    warn_if_failed(solution, "sensitivity")
    value, network = float(value), jax.device_get(game.network)
    sizes = {name: np.asarray(getattr(game, name)) for name in PARAMETERS}
    sizes |= {} if game.aims is None else {"aims": np.asarray(game.aims) - np.asarray(game.target)}
    derivatives = {name: np.asarray(getattr(gradients, name)) for name in sizes}
    changes = {name: float(np.sum(slope * sizes[name])) for name, slope in derivatives.items()}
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


def _pull_back(game: Game, found: Steps, tol: Array, changes: Floats, route: Route) -> Game:
    _, pull_back = jax.vjp(lambda game: floats_of(conclude(game, found, tol, route)), game)
    return without_integers(pull_back(changes)[0])


_solving = Program(solve_and_keep, lambda game, *_, route: solving_job(game))
_pulling_back = Program(_pull_back, lambda game, *_, route: solving_job(game).times(DERIVATIVE_COST))
