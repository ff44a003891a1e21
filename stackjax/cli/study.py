"""`stackjax study`."""

import re
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from stackjax.cli.arguments import FAMILY_FLAGS
from stackjax.cli.console import notice
from stackjax.cli.inputs import (
    case_from,
    family_from,
    game_parameters,
    given,
    parameter_names,
    refuse_flags,
    solver_options,
)
from stackjax.cli.process import leave_cluster
from stackjax.cli.study_report import report_on
from stackjax.model.families import SETTINGS, RandomGames
from stackjax.studies.results import SWEEPABLE
from stackjax.studies.study import Study
from stackjax.studies.sweeps import Grid, LogUniform, Sweep, Uniform

_RANGES = {"uniform": Uniform, "log": LogUniform, "loguniform": LogUniform}


def run(args: Namespace) -> bool:
    if args.out is None:
        raise ValueError("a study needs --out DIR, the folder that it is stored in")
    if args.csv and args.csv.exists() and not args.overwrite:
        raise ValueError(f"{args.csv} exists; choose another name, or pass --overwrite")
    parameters = game_parameters(args)
    # A column of ε belongs to the network, and is no change to make to it.
    in_column = (
        args.graph and re.fullmatch(r"[^\d.+-][^:,]*", args.epsilon) and args.epsilon not in ("nan", "inf")
    )
    column = {"epsilon": parameters.pop("epsilon")} if in_column else {}
    parameters |= {name: _sweep(name, parameters[name]) for name in SWEEPABLE if name in parameters}
    settings = {name: _sweep(name, text) for name, text in given(args, SETTINGS).items()}
    parameters |= {name: value for name, value in settings.items() if not isinstance(value, float)}
    fixed = {name: value for name, value in settings.items() if isinstance(value, float)}
    gradients = parameter_names(args.gradients or "")
    study = Study(
        _source(args, parameters, column) if args.graph else family_from(args, fixed),
        args.games,
        args.seed,
        parameters=parameters,
        outcomes=parameter_names(args.outcomes or ""),
        gradients=gradients,
        compare=parameter_names(args.compare or ""),
        trajectories=args.trajectories,
        equilibria=args.equilibria,
        **solver_options(args),
    )
    results, unconverged = study.fill(args.out, args.chunk_size, args.width, progress=True)
    reports = jax.process_index() == 0
    leave_cluster()
    if reports:
        report_on(args, results, _range_of(study.source))
    return not unconverged


def _sweep(name: str, text: str) -> float | Sweep:
    kind, *ends = text.split(":")
    try:
        if ends:
            low, high = map(float, ends)
            return _RANGES[kind](low, high)
        return Grid([float(value) for value in text.rstrip(",").split(",")]) if "," in text else float(text)
    except (KeyError, ValueError) as error:
        forms = "a number, a grid like 0.1,1,10, or a range like uniform:0:1 or log:0.01:1"
        raise ValueError(f"--{name.lower()} {text} is not {forms} ({error})") from None


def _source(args: Namespace, parameters: dict[str, Any], column: dict[str, str]) -> Any:
    refuse_flags(args, ("network", *FAMILY_FLAGS), "describes random networks, and cannot go with a GRAPH")
    target = parameters["target"]
    if isinstance(target, Grid | Uniform):  # the leaders are chosen once, about the middle of the sweep
        target = np.median(target.values if isinstance(target, Grid) else (target.low, target.high))
    case = case_from(args, {"target": target} | column)
    notice(case.description)
    if not any(isinstance(value, Uniform) for value in parameters.values()):
        notice("note: nothing here is random, so games beyond one for each point of the grid are repeats")
    return case.game


def _range_of(source: Any) -> tuple[Any, Any] | None:
    """Of everyone's initial opinions, if all games have the same. Two of a family's leaders span theirs."""
    if isinstance(source, RandomGames):
        return (-1, 1) if source.leaders > 1 else None
    opinions = np.r_[source.x0, source.v0]
    return opinions.min(), opinions.max()
