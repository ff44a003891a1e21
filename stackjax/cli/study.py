"""`stackjax study`."""

import itertools
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stackjax.cli.arguments import FAMILY_FLAGS
from stackjax.cli.console import notice, report, write_json
from stackjax.cli.inputs import (
    FILE_FLAGS,
    case_from,
    game_parameters,
    given,
    parameter_names,
    refuse_flags,
    solver_options,
)
from stackjax.cli.runtime import leave_cluster
from stackjax.files.spreadsheets import write_csv
from stackjax.model.families import RandomGames
from stackjax.studies.results import SWEEPABLE, StudyResults
from stackjax.studies.study import Study
from stackjax.studies.sweeps import Grid, LogUniform, Sweep, Uniform

_RANGES = {"uniform": Uniform, "log": LogUniform, "loguniform": LogUniform}
_PLOTTED = ("leader_cost", "mean_final", "disagreement", "effort")


def run(args: Namespace) -> bool:
    if args.out is None:
        raise ValueError("a study needs --out DIR, the folder that it is stored in")
    if args.csv and args.csv.exists() and not args.overwrite:
        raise ValueError(f"{args.csv} exists; choose another name, or pass --overwrite")
    parameters = game_parameters(args)
    parameters |= {name: _sweep(name, parameters[name]) for name in SWEEPABLE}
    gradients = parameter_names(args.gradients or "")
    study = Study(
        _source(args, parameters),
        args.games,
        args.seed,
        parameters=parameters,
        gradients=gradients,
        **solver_options(args),
    )
    results, unconverged = study.fill(args.out, args.chunk_size, args.width, progress=True)
    reports = jax.process_index() == 0
    leave_cluster()
    if reports:
        _report(args, results)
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


def _source(args: Namespace, parameters: dict[str, Any]) -> Any:
    if args.graph is None:
        refuse_flags(args, FILE_FLAGS, "needs a GRAPH to apply to")
        if args.leaders is not None and not args.leaders.isdecimal():
            raise ValueError(f"without a GRAPH, --leaders is their number; got {args.leaders!r}")
        args.leaders = args.leaders and int(args.leaders)
        args.opinions = "uniform" if args.opinions == "random" else args.opinions
        return RandomGames(**given(args, ("network", "leaders", "opinions", *FAMILY_FLAGS)))
    refuse_flags(args, ("network", *FAMILY_FLAGS), "describes random networks, and cannot go with a GRAPH")
    target = parameters["target"]
    if isinstance(target, Grid | Uniform):  # the leaders are chosen once, about the middle of the sweep
        target = np.median(target.values if isinstance(target, Grid) else (target.low, target.high))
    case = case_from(args, {"target": target})
    notice(case.description)
    if not any(isinstance(value, Uniform) for value in parameters.values()):
        notice("note: nothing here is random, so games beyond one for each point of the grid are repeats")
    return case.game


def _report(args: Namespace, results: StudyResults) -> None:
    table, folder = results.summary(), args.out / "report"
    summary = {
        "games": len(results),
        "converged": not results.unconverged,
        "unconverged": results.unconverged,
        "outcomes": table.to_dict("index"),
    }
    count = f"{len(results):,} games, of which {results.unconverged:,} did not converge"
    legend = "ci_low and ci_high bound the mean with 95% confidence; unconverged games are left out"
    report(args, summary, [count, table.to_string(float_format="{:.4g}".format), legend])
    folder.mkdir(exist_ok=True)
    write_json(folder / "summary.json", summary)
    write_csv(folder / "summary.csv", ["outcome", *table.columns], table.itertuples())
    if args.csv:
        results.to_csv(args.csv, overwrite=args.overwrite)
    _draw(folder, results)
    notice(f"wrote the report to {folder}")


def _draw(folder: Path, results: StudyResults) -> None:
    from stackjax import plots  # matplotlib is slow to import, so not before the games are under way
    from stackjax.plots.style import save

    save(
        folder / "histograms.png", *(partial(plots.histogram, results, name) for name in _PLOTTED), columns=2
    )
    swept = list(results.manifest["settings"]["sweeps"])
    for x in swept:
        save(
            folder / f"sweep_{x}.png",
            *(partial(plots.sweep, results, x, name) for name in _PLOTTED),
            columns=2,
        )
    for x, y in itertools.combinations(swept, 2):
        save(
            folder / f"heat_map_{x}_{y}.png",
            *(partial(plots.heat_map, results, x, y, name) for name in _PLOTTED),
            columns=2,
        )
