"""`stackjax study`."""

import math
import re
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from stackjax.cli.arguments import FAMILY_FLAGS
from stackjax.cli.console import notice
from stackjax.cli.inputs import (
    USUAL_R,
    case_from,
    family_from,
    for_each_leader,
    game_parameters,
    given,
    leader_named,
    lists_prices,
    parameter_names,
    refuse_flags,
    solver_options,
)
from stackjax.cli.network_folders import games_by_name, network_files
from stackjax.cli.process import leave_cluster
from stackjax.cli.study_report import report_on
from stackjax.cli.world_flags import WORLD_FLAGS, compared
from stackjax.model.game import SPREAD_WEIGHTS
from stackjax.model.notes import excluding_bounds
from stackjax.model.random_games import SETTINGS, RandomGames
from stackjax.model.world import WHOLE_NUMBERS
from stackjax.studies.columns import PARAMETER_COLUMNS
from stackjax.studies.design import KINDS
from stackjax.studies.study import Study
from stackjax.studies.sweeps import Grid, LogUniform, Sweep, Uniform

_RANGES = {"uniform": Uniform, "log": LogUniform, "loguniform": LogUniform}


def run(args: Namespace) -> bool:
    if args.out is None:
        raise ValueError("a study needs --out DIR, the folder that it is stored in")
    if args.csv and args.csv.exists() and not args.overwrite:
        raise ValueError(f"{args.csv} exists; choose another name, or pass --overwrite")
    parameters: dict[str, Any] = {"target": None} | game_parameters(args)
    # A column belongs to the network, and is no change to make to it.
    column = {name: parameters.pop(name) for name in ("epsilon", "openness") if _names_a_column(args, name)}
    swept = (
        *PARAMETER_COLUMNS,
        *SPREAD_WEIGHTS,
        *KINDS,
        *(["openness"] if args.openness != "degree" else []),
    )
    parameters |= {name: _sweep(name, parameters[name]) for name in swept if parameters.get(name) is not None}
    parameters |= {name: _sweep(name, text) for name, text in given(args, WORLD_FLAGS).items()}
    source, leader_ids = (
        _graphs(args, parameters, column) if args.graph else (_family(args, parameters), None)
    )
    cells = math.prod(len(sweep.values) for sweep in parameters.values() if isinstance(sweep, Grid))
    study = Study(
        source,
        (cells * len(source) if isinstance(source, dict) else 1000) if args.games is None else args.games,
        args.seed,
        parameters=parameters,
        outcomes=parameter_names(args.outcomes or ""),
        gradients=parameter_names(args.gradients or ""),
        compare=compared(args),
        trajectories=args.trajectories,
        equilibria=args.equilibria,
        **solver_options(args),
    )
    if isinstance(source, dict) and (unplayed := len(source) - -(-study.games // cells)):
        notice(f"note: --games {study.games} leaves the last {unplayed:,} of the {len(source):,} files out")
    results, unconverged = study.fill(args.out, args.chunk_size, args.width, progress=True, mix=args.mix)
    reports = jax.process_index() == 0
    leave_cluster()
    if reports:
        report_on(args, results, _range_of(source, parameters), leader_ids)
    return not unconverged


def _names_a_column(args: Namespace, name: str) -> bool:
    text = getattr(args, name)
    words = ("nan", "inf", *(["degree"] if name == "openness" else []))
    return bool(args.graph and text and re.fullmatch(r"[^\d.+-][^:,]*", text) and text not in words)


def _sweep(name: str, text: Any) -> Any:
    kind, *ends = str(text).split(":")
    value: Any = (
        str.strip if name in ("network", "objective") else int if name in (*KINDS, *WHOLE_NUMBERS) else float
    )
    try:
        if ends:
            low, high = map(float, ends)
            return _RANGES[kind](low, high)
        return Grid([value(each) for each in kind.rstrip(",").split(",")]) if "," in kind else value(kind)
    except (KeyError, ValueError) as error:
        forms = "a number, a grid like 0.1,1,10, or a range like uniform:0:1 or log:0.01:1"
        forms = forms if value is float else "a whole number, or a grid like 2,4,8"
        raise ValueError(f"--{name.lower().replace('_', '-')} {text} is not {forms} ({error})") from None


def _of_leaders(args: Namespace, leader_ids: list[str] | None, target: Any) -> dict[str, Any]:
    """The parameters that can name leaders."""

    def rows(flag: str, text: str, otherwise: Any) -> Any:
        each = [for_each_leader(flag, row, leader_ids, otherwise) for row in text.rstrip("/").split("/")]
        return Grid(each) if len(each) > 1 else each[0]

    found = {}
    if args.aims:
        is_range = args.aims.partition(":")[0] in _RANGES
        found["aims"] = _sweep("aims", args.aims) if is_range else rows("--aims", args.aims, target)
    if lists_prices(args):
        found["R"] = rows("--r", args.r, USUAL_R)
    for text in args.leader_r or ():
        leader, equals, values = text.rpartition("=")
        if not equals or (leader_ids is None and not leader.isdecimal()):
            name = "its id" if leader_ids else "its index from 0"
            raise ValueError(f"--leader-r takes a leader, by {name}, then = and its values; got {text!r}")
        number = int(leader) if leader_ids is None else leader_named("--leader-r", leader, leader_ids)
        found[f"R[{number}]"] = _sweep("leader-r", values)
    return found


def _family(args: Namespace, parameters: dict[str, Any]) -> RandomGames:
    """The family of random games, with the first value of each swept setting.

    The sweeps themselves are added to `parameters`.
    """
    settings = given(args, ("network", "agents", "degree", *SETTINGS))
    settings |= {"leaders": args.leaders} if re.fullmatch(r"[\d,]+", args.leaders or "") else {}
    for name, text in settings.items():
        if isinstance(value := _sweep(name, text), Sweep):
            parameters[name], value = value, str(text).split(",")[0] if name in KINDS else None
        setattr(args, name, None if value is None else str(value))
    parameters |= _of_leaders(args, None, None)
    return family_from(args, {name: float(text) for name, text in given(args, SETTINGS).items()})


def _graphs(
    args: Namespace, parameters: dict[str, Any], column: dict[str, str]
) -> tuple[Any, list[str] | None]:
    """The source of games, and its leaders' ids if it is one network."""
    refuse_flags(args, ("network", *FAMILY_FLAGS), "describes random networks, and cannot go with a GRAPH")
    target = parameters["target"]
    if isinstance(target, Grid | Uniform):  # the leaders are chosen once, about the middle of the sweep
        target = np.median(target.values if isinstance(target, Grid) else (target.low, target.high))
    own = {"target": target, "leader_bounds": parameters["leader_bounds"]} | column
    if files := network_files(args):
        parameters |= _of_leaders(args, None, None)
        return games_by_name(args, files, own), None
    case = case_from(args, {"target": target} | column)
    notice(case.description)
    parameters |= _of_leaders(args, case.leader_ids, parameters["target"] or 0.0)
    if note := excluding_bounds(case.game.replace(leader_bounds=own["leader_bounds"]), case.leader_ids):
        notice(f"note: {note}")
    has_chance = ".py:" in str(args.compare) or given(args, WORLD_FLAGS).keys() - {"confidence", "delay"}
    if not (has_chance or any(isinstance(value, Uniform) for value in parameters.values())):
        notice("note: nothing here is random, so any games beyond one for each point of the grid are repeats")
    return case.game, case.leader_ids


def _range_of(source: Any, parameters: dict[str, Any]) -> tuple[Any, Any] | None:
    """The range of all initial opinions, if every game has the same. A family's leaders span theirs."""
    if isinstance(source, RandomGames):
        fewest = min(parameters["leaders"].values) if "leaders" in parameters else source.leaders
        return (-1, 1) if fewest > 1 else None
    games = source.values() if isinstance(source, dict) else [source]
    ranges = {(opinions.min(), opinions.max()) for opinions in (np.r_[game.x0, game.v0] for game in games)}
    return ranges.pop() if len(ranges) == 1 else None
