"""Where the classes that a pickle may name have gone. A pickle names each class by its module."""

import importlib
import sys
import types

# The module that a release named, and the one that holds its classes now.
MOVED = {
    "files.cases": "files.games.cases",
    "files.graph": "files.graphs.graph",
    "files.runs": "files.stored.runs",
    "model.blocks": "numerics.blocks",
    "solvers.projected_gradient": "numerics.projected_gradient",
    "solvers.riccati": "solvers.replies.riccati",
    "studies.sensitivity": "analysis.sensitivity",
    "studies.tuning": "analysis.tuning",
}


class _Forwarding(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # a tool that looks through every module must not make this one load
            raise AttributeError(name)
        home = MOVED[self.__name__.removeprefix("stackjax.")]
        return getattr(importlib.import_module(f"stackjax.{home}"), name)


def forward_old_modules() -> None:
    for old in MOVED:
        sys.modules.setdefault(f"stackjax.{old}", _Forwarding(f"stackjax.{old}"))
