"""`stackjax tune --observed`, for a table of waves."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np

import stackjax
from stackjax.analysis.fitting import Fitted, fit
from stackjax.cli.console import claim_folder, draw, draws, notice, report, write_json
from stackjax.cli.inputs import (
    case_from,
    game_parameters,
    given,
    graph_from,
    limits_from,
    parameter_names,
    solver_options,
)
from stackjax.files.games.cases import Case
from stackjax.files.games.waves import read_waves
from stackjax.files.stored.spreadsheets import write_csv

_READING = ("column", "id_column", "words", "missing", "encoding")
_RIVALS = {"model": "this fit", "no_change": "no change", "openness": "best fixed openness"}


def fit_waves(args: Namespace) -> bool:
    if args.graph is None:
        raise ValueError(
            f"{args.observed} is no stored run, and a table of waves needs the GRAPH that it belongs to"
        )
    if args.pull:
        raise ValueError("--pull fits a stored run; a table of waves gives one epsilon for all")
    params = parameter_names(args.params or "R,epsilon")
    case, observed = _case_and_waves(args, params == ["openness"])
    notice(case.description)
    folder = claim_folder(args, ("summary.json", "fitted.csv"), ["fit"])
    fitted = fit(
        case.game,
        observed,
        params,
        hold_out=args.hold_out or 0,
        bounds=limits_from(args),
        **solver_options(args),
    )
    names = ("params", "errors", "rmse", "baselines", "held_out", "at_limit", "unidentified", "converged")
    summary = {"waves": len(observed), **{name: getattr(fitted, name) for name in names}}
    report(args, summary, _lines(fitted))
    if folder:
        rows = (
            [name, wave + 1, "" if np.isnan(seen) else seen, predicted]
            for name, *series in zip(
                case.follower_ids, observed.T.tolist(), fitted.predicted.T.tolist(), strict=True
            )
            for wave, (seen, predicted) in enumerate(zip(*series, strict=True))
        )
        write_csv(folder / "fitted.csv", ["id", "wave", "observed", "fitted"], rows)
        write_json(folder / "summary.json", summary)
        notice(f"wrote each fitted opinion to {folder}")
    if draws(args):
        plots = stackjax.plots
        draw(
            args,
            "fit",
            partial(plots.fitted_opinions, fitted),
            partial(plots.fitted_waves, fitted),
            columns=2,
        )
    return fitted.converged


def _case_and_waves(args: Namespace, plain: bool) -> tuple[Case, np.ndarray]:
    """Unless --opinions says otherwise, the first wave gives everyone's initial opinion."""
    reading = given(args, _READING if args.opinions is None else _READING[2:])
    graph, waves = read_waves(graph_from(args), args.observed, welcome=True, **reading)
    if not args.horizon_given and not graph.snapshots:
        args.horizon = max(len(waves) - 1, 1)
    if plain and args.leaders is None:
        args.leaders = "none"
    if from_waves := args.opinions is None:
        seen = ~np.isnan(waves)
        earliest = waves[seen.argmax(0), np.arange(waves.shape[1])]
        args.opinions, args.words = np.where(seen.any(0), earliest, np.nanmean(earliest)), None
        if not seen[0].all():
            graph.notes.append(
                f"{np.sum(~seen[0]):,} agents lack the first wave, and start from their earliest opinion "
                "or, with none, from the mean"
            )
    case = case_from(args, game_parameters(args), graph)
    if from_waves:
        origin = f": the first wave of {args.observed};"
        case = dataclasses.replace(case, description=case.description.replace(": the opinions;", origin, 1))
    place = {name: i for i, name in enumerate(graph.ids)}
    return case, np.c_[waves, np.full(len(waves), np.nan)][
        :, [place.get(name, -1) for name in case.follower_ids]
    ]


def _lines(fitted: Fitted) -> Iterator[str]:
    yield f"{'parameter':<22}{'estimate':>12}{'standard error':>16}"
    for name, value in fitted.params.items():
        caution = (
            "  (the data cannot tell)"
            if name in fitted.unidentified
            else "  (at a limit)" * (name in fitted.at_limit)
        )
        yield f"{name:<22}{value:>12.6g}{fitted.errors[name]:>16.6g}{caution}"
    yield f"{'RMSE':<22}{'fitted':>12}" + f"{'held out':>16}" * bool(fitted.held_out)
    for name, error in ({"model": fitted.rmse} | fitted.baselines).items():
        yield f"{_RIVALS[name]:<22}{error:>12.6g}" + (
            f"{fitted.held_out[name]:>16.6g}" if fitted.held_out else ""
        )
    yield "standard errors assume independent errors, which a network does not give: they may be too low"
