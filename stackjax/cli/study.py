"""`stackjax study`."""

import itertools
import re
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
from stackjax.cli.process import leave_cluster
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.model.families import SETTINGS, RandomGames
from stackjax.studies.results import BASELINES, SWEEPABLE, StudyResults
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
        _source(args, parameters, column) if args.graph else _family(args, fixed),
        args.games,
        args.seed,
        parameters=parameters,
        outcomes=parameter_names(args.outcomes or ""),
        gradients=gradients,
        compare=parameter_names(args.compare or ""),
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


def _family(args: Namespace, settings: dict[str, Any]) -> RandomGames:
    refuse_flags(args, FILE_FLAGS, "needs a GRAPH to apply to")
    if args.leaders is not None and not args.leaders.isdecimal():
        raise ValueError(f"without a GRAPH, --leaders is their number; got {args.leaders!r}")
    args.leaders = args.leaders and int(args.leaders)
    args.opinions = "uniform" if args.opinions == "random" else args.opinions
    others = ("network", "leaders", "opinions", *(FAMILY_FLAGS.keys() - SETTINGS.keys()))
    return RandomGames(**given(args, others) | settings)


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
    own = [name for name in table.index if name.partition("_")[0] not in BASELINES]
    lines = [count, table.loc[own].to_string(float_format="{:.4g}".format), legend]
    folder.mkdir(exist_ok=True)
    if "compare" in results.manifest["settings"]:
        pairs = results.comparison()
        summary["comparison"] = {name: pairs.loc[name].to_dict("index") for name in pairs.index.unique(0)}
        brief = pairs[["mean", "ci_low", "ci_high", "left_out"]].to_string(float_format="{:.4g}".format)
        lines += ["", "paired differences between kinds of leader, on the same games:", brief]
        write_csv(
            folder / "comparison.csv",
            ["outcome", "pair", *pairs.columns],
            pairs.reset_index().itertuples(False),
        )
    report(args, summary, lines)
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
    if compared := "compare" in results.manifest["settings"]:
        save(
            folder / "comparison.png",
            *(partial(plots.comparison, results, name) for name in _PLOTTED),
            columns=2,
        )
    for x in swept:
        if compared:
            panels = (partial(plots.comparison, results, name, x=x) for name in _PLOTTED)
            save(folder / f"comparison_{x}.png", *panels, columns=2)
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
        if compared:
            pair = next(iter(results.differences(_PLOTTED[0])))
            panels = (partial(plots.heat_map, results, x, y, name, pair=pair) for name in _PLOTTED)
            save(folder / f"comparison_{x}_{y}.png", *panels, columns=2)
