"""From flags to a world, and to the policies that --compare names."""

import importlib.util
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from stackjax.cli.inputs import given
from stackjax.model.random_games import key_from
from stackjax.model.world import World
from stackjax.numerics.inputs import one_of
from stackjax.simulation.baselines import BASELINES, Baselines
from stackjax.simulation.policies import scattered

WORLD_FLAGS = ("noise", "contacts", "confidence", "model_error", "polled", "poll_noise", "delay")


def baselines_from(args: Namespace, options: dict[str, Any]) -> Baselines:
    flags = given(args, WORLD_FLAGS)
    numbers = {name: value for name, value in flags.items() if name != "model_error"}
    model = scattered(flags["model_error"]) if "model_error" in flags else None
    world = World(**numbers, model=model) if flags else None
    return Baselines(world=world, model=None, key=key_from(args.seed), options=options)


def compared(args: Namespace) -> dict[str, Any]:
    """The policies that --compare names, by name. A baseline's value is its name again."""
    if args.compare is None:
        return {}
    words = [word.strip() for each in args.compare for word in each.split(",") if word.strip()] or [
        *BASELINES
    ]
    names = [word.rpartition(":")[2] for word in dict.fromkeys(words)]
    found = dict[str, Any]()
    for word in dict.fromkeys(words):
        file, _, name = word.rpartition(":")
        if not file:
            one_of("each of --compare, unless it is FILE.py:NAME,", name, (*BASELINES, "equilibrium"))
            found |= {} if name == "equilibrium" else {name: name}
        else:
            is_taken = names.count(name) > 1 or name in (*BASELINES, "equilibrium")
            found[f"{Path(file).stem}_{name}" if is_taken else name] = load_policy(Path(file), name)
    return found


def load_policy(path: Path, name: str) -> Any:
    if not path.is_file() or path.suffix != ".py":
        raise ValueError(f"the policy {name} should be in {path}, and there is no such Python file")
    spec: Any = importlib.util.spec_from_file_location(f"_policies_{path.stem}", path)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent.absolute()))  # for the files beside it
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"running {path} raised {type(error).__name__}: {error}") from error
    if not callable(policy := getattr(module, name, None)):
        raise ValueError(f"{path} has no policy called {name!r}; define it as a function of seen")
    return policy
