"""Where the classes that a pickle may name have gone. A pickle names each class by its module."""

import importlib
import sys
import types

# For each module that a release had and this one lacks: the modules that hold its classes now.
MOVED = {
    "analysis.fits.fitted": ["analysis.fit.result"],
    "analysis.fitting": ["analysis.fit.result"],
    "analysis.intervention": ["analysis.intervene"],
    "analysis.recruiting": ["analysis.recruit"],
    "analysis.training": ["analysis.train", "analysis.compare"],
    "analysis.tuning": ["analysis.tune"],
    "files.cases": ["files.games.cases"],
    "files.graph": ["files.graphs.graph"],
    "files.runs": ["files.stored.runs"],
    "model.blocks": ["numerics.blocks"],
    "model.families": ["model.random_games"],
    "model.varying": ["model.batching"],
    "numerics.projected_gradient": ["solvers.paper.box_qp"],
    "simulation.state": ["migrations.states"],
    "solvers.multiplicity": ["solvers.equilibria"],
    "solvers.preconditioner": ["solvers.search.preconditioner"],
    "solvers.projected_gradient": ["solvers.paper.box_qp"],
    "solvers.replies.curvature": ["solvers.search.preconditioner"],
    "solvers.replies.riccati": ["solvers.paper.backward_recursion"],
    "solvers.riccati": ["solvers.paper.backward_recursion"],
    "solvers.search.steps": ["solvers.search.step_loop"],
    "solvers.steady": ["solvers.steady_state"],
    "solvers.step_loop": ["solvers.search.step_loop"],
    "solvers.verification": ["solvers.verify"],
    "solvers.worlds.planning": ["simulation.planner"],
    "solvers.worlds.policies": ["simulation.policies"],
    "solvers.worlds.stepping": ["migrations.states", "simulation.environment"],
    "studies.sensitivity": ["analysis.sensitivity"],
    "studies.sources": ["model.sources"],
    "studies.tuning": ["analysis.tune"],
}
# By the old module and name.
RENAMED = {
    ("solvers.search.steps", "Carry"): "WarmStart",
    ("solvers.search.steps", "_Outcome"): "StepResult",
}
# A pickled `Study` held what it had worked out from its settings, in classes of these modules.
DISCARDED = ("numerics.trees", "studies.drawing", "studies.parts", "studies.rows", "studies.streaming")


class Discarded(tuple[()]):
    """Takes the place of any object, and keeps nothing of it."""

    def __new__(cls, *_: object) -> "Discarded":
        return super().__new__(cls)

    def __setstate__(self, _: object) -> None:
        pass


class _OldModule(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # a tool that looks through every module must not make this one load
            raise AttributeError(name)
        old = self.__name__.removeprefix("stackjax.")
        if old in DISCARDED:
            return Discarded
        name = RENAMED.get((old, name), name)
        for home in MOVED[old]:
            if found := getattr(importlib.import_module(f"stackjax.{home}"), name, None):
                return found
        raise AttributeError(f"{self.__name__} has moved, and nothing called {name} went with it")


def forward_old_modules() -> None:
    for old in (*MOVED, *DISCARDED):
        sys.modules.setdefault(f"stackjax.{old}", _OldModule(f"stackjax.{old}"))
