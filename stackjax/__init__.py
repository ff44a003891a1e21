"""A differentiable JAX solver for steering opinion on social networks.

Names load on first use, so that `stackjax --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from stackjax import plots
    from stackjax._warnings import ConvergenceWarning
    from stackjax.files.cases import Case
    from stackjax.files.graphs import read_graph
    from stackjax.files.loading import load_game
    from stackjax.files.runs import load_run, save_run
    from stackjax.model.families import RandomGames, paper_game
    from stackjax.model.game import Game
    from stackjax.model.network import Network
    from stackjax.model.problem import dynamics
    from stackjax.model.results import Path, Plan, Solution, Status
    from stackjax.model.stacking import stack
    from stackjax.solvers.anticipation import anticipate
    from stackjax.solvers.batch import solve_batch
    from stackjax.solvers.equilibrium import algorithm1, solve
    from stackjax.solvers.projected_gradient import box_qp
    from stackjax.solvers.riccati import backward_recursion
    from stackjax.solvers.simulation import simulate
    from stackjax.solvers.verification import verify
    from stackjax.studies import losses
    from stackjax.studies.results import load_study
    from stackjax.studies.sensitivity import sensitivity
    from stackjax.studies.study import Study
    from stackjax.studies.sweeps import Grid, LogUniform, Uniform
    from stackjax.studies.tuning import tune

_HOMES = {
    "_warnings": ["ConvergenceWarning"],
    "files.cases": ["Case"],
    "files.loading": ["load_game"],
    "files.graphs": ["read_graph"],
    "files.runs": ["load_run", "save_run"],
    "model.families": ["RandomGames", "paper_game"],
    "model.game": ["Game"],
    "model.network": ["Network"],
    "model.problem": ["dynamics"],
    "model.results": ["Path", "Plan", "Solution", "Status"],
    "model.stacking": ["stack"],
    "solvers.anticipation": ["anticipate"],
    "solvers.batch": ["solve_batch"],
    "solvers.equilibrium": ["algorithm1", "solve"],
    "solvers.projected_gradient": ["box_qp"],
    "solvers.riccati": ["backward_recursion"],
    "solvers.simulation": ["simulate"],
    "solvers.verification": ["verify"],
    "studies.results": ["load_study"],
    "studies.sensitivity": ["sensitivity"],
    "studies.study": ["Study"],
    "studies.sweeps": ["Grid", "LogUniform", "Uniform"],
    "studies.tuning": ["tune"],
}
_MODULES = {"losses": "studies.losses", "plots": "plots"}

__all__ = [
    "Case",
    "ConvergenceWarning",
    "Game",
    "Grid",
    "LogUniform",
    "Network",
    "Path",
    "Plan",
    "RandomGames",
    "Solution",
    "Status",
    "Study",
    "Uniform",
    "algorithm1",
    "anticipate",
    "backward_recursion",
    "box_qp",
    "dynamics",
    "load_game",
    "load_run",
    "load_study",
    "losses",
    "paper_game",
    "plots",
    "read_graph",
    "save_run",
    "sensitivity",
    "simulate",
    "solve",
    "solve_batch",
    "stack",
    "tune",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"stackjax.{_MODULES[name]}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"stackjax.{home}"), name)
    raise AttributeError(f"module 'stackjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
