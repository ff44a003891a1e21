"""`sensitivity`: what would change an outcome."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from stackjax.analysis.loss_gradient import (
    FloatFields,
    float_fields,
    loss_and_gradients,
    solve_with_steps,
    without_integers,
)
from stackjax.analysis.outcomes import default_loss, name_of, scalar_outcome
from stackjax.migrations.pickles import public
from stackjax.model.game import SPREAD_WEIGHTS, Game, given_fields, require_single
from stackjax.model.printing import fields_printout
from stackjax.model.results import warn_if_failed
from stackjax.model.target import require_target
from stackjax.runtime.compiling import jit_with, run_program
from stackjax.solvers.config import SolverConfig
from stackjax.solvers.options import choose_solver, refuse_unknown_options
from stackjax.solvers.search.step_loop import StepSolutions
from stackjax.solvers.solution import solution_from

_SAME = {"float32": 1e-4, "float64": 1e-7}  # of the largest value: about the error of a solve

PARAMETERS = ("Q", "R", "epsilon")


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """The result of `sensitivity`. The agents are numbered with the followers first, and then the leaders.

    Attributes:
        value: the outcome.
        derivatives: its derivatives in Q, R, epsilon, and any aims, fixed openness and weights of
            polarization and disagreement that the game was given. Each has its parameter's shape.
        elasticities: the percentage change in the outcome when a whole parameter grows by 1%. Aims are
            measured from the target. They are NaN if the outcome is 0.
        agents: the derivative in each agent's initial opinion, (N + m,).
        listeners: each edge's listener.
        speakers: each edge's speaker.
        edges: each edge's weight times the derivative in it. 1% more weight, at every step, changes the
            outcome by a hundredth of this.
        converged: whether the game was solved. If not, the derivatives are NaN.
    """

    value: float
    derivatives: dict[str, np.ndarray]
    elasticities: dict[str, float]
    agents: np.ndarray
    listeners: np.ndarray
    speakers: np.ndarray
    edges: np.ndarray
    converged: bool
    outcome: str

    def top_agents(self, count: int = 10) -> list[tuple[int, float]]:
        """Pairs of (agent, derivative), with the largest absolute derivative first."""
        return [(int(i), float(self.agents[i])) for i in largest(self.agents, count)]

    def top_edges(self, count: int = 10) -> list[tuple[int, int, float]]:
        """Triples of (listener, speaker, weight × derivative), with the largest absolute effect first."""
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


def tied_with_last(values: Any, count: int) -> np.ndarray:
    """Which values are, in size, level with the last of the `count` largest."""
    sizes = np.abs(np.asarray(values))
    last = np.sort(sizes)[-min(count, len(sizes))] if len(sizes) else 0
    return np.abs(sizes - last) <= _SAME[sizes.dtype.name] * sizes.max(initial=0)


def sensitivity(game: Game, outcome: str | Callable[..., Array] | None = None, **options: Any) -> Sensitivity:
    """Differentiate an outcome in Q, R, ε, every initial opinion and every edge, in one reverse pass.

    Args:
        game: one game, with leaders.
        outcome: the name of a loss or measure, or a scalar function of the solution, or of the solution and
            its game. The default is "leader_cost", which rivals do not share, so with them name a camp's.
        options: passed to `solve`.

    Returns:
        A `Sensitivity`, with the `derivatives` and `elasticities` in the parameters. Its `top_agents` and
        `top_edges` rank the agents and the edges by their effect.

    Examples:
        >>> print(sj.sensitivity(game).derivatives["epsilon"].round(4))
        -0.026
    """
    refuse_unknown_options(sensitivity, options)
    require_single(game, "sensitivity")
    require_target(game)
    outcome = default_loss("outcome", [game]) if outcome is None else outcome
    scalar_outcome("outcome", outcome)  # refuses an unknown name before any work
    config, stopping = choose_solver(game, **options)
    solution, found = run_program(solve_with_steps, game, stopping, config=config)
    value, (changes, direct) = jit_with(loss_and_gradients, role="outcome", loss=outcome)(
        game, solution, None
    )
    pulled = run_program(_pull_back, game, found, stopping.tol, changes, config=config)
    gradients = jax.tree.map(np.add, *jax.device_get((pulled, direct)))
    warn_if_failed(solution, "sensitivity")
    value = float(value)
    network = jax.device_get(game.network)
    sizes = {name: np.asarray(getattr(game, name)) for name in PARAMETERS}
    sizes |= {} if game.aims is None else {"aims": np.asarray(game.aims) - np.asarray(game.target)}
    sizes |= {} if game.openness is None else {"openness": np.asarray(game.openness)}
    sizes |= {name: np.asarray(value) for name, value in given_fields(game).items() if name in SPREAD_WEIGHTS}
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


@partial(jax.jit, static_argnames="config")
def _pull_back(
    game: Game, found: StepSolutions, tol: Array, changes: FloatFields, config: SolverConfig
) -> Game:
    _, pull_back = jax.vjp(lambda game: float_fields(solution_from(game, found, tol, config)), game)
    return without_integers(pull_back(changes)[0])
