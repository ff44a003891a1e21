"""`stackjax fit`."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import stackjax
from stackjax.analysis.fit.fit import fit
from stackjax.analysis.fit.result import Fitted
from stackjax.cli.console import claim_folder, draw, draws, notice, report, write_json
from stackjax.cli.fit_inputs import Group, groups_from
from stackjax.cli.inputs import limits_from, parameter_names, solver_options
from stackjax.files.stored.spreadsheets import write_csv

_REPORTED = (
    *("params", "errors", "intervals", "first_wave", "other", "n_clusters", "rmse", "baselines", "held_out"),
    *("shuffled_share", "shows_influence", "verdict", "at_limit", "unidentified", "converged"),
)


def run(args: Namespace) -> bool:
    params = parameter_names(args.params)
    is_plain = params == ["openness"]
    groups = groups_from(args, is_plain)
    folder = claim_folder(
        args, ("summary.json", "fitted.csv", *(["agents.csv"] if is_plain else [])), ("fit", "estimates")
    )
    parts: dict[str, list[Group]] = {}
    for group in groups:
        parts.setdefault(group.by, []).append(group)
    fits = {}
    errors = {}
    for by, members in parts.items():
        try:
            fits[by] = _fit(args, params, members, f"{args.by} = {by}: " if args.by else "")
        except ValueError as error:
            if not args.by:
                raise
            errors[by] = f"{args.by} = {by} could not be fitted: {error}"
    if not fits:
        raise ValueError("\n".join(errors.values()))
    summaries = {
        by: {
            "waves": max(len(group.waves) for group in parts[by]),
            **{name: getattr(fitted, name) for name in _REPORTED},
        }
        for by, fitted in fits.items()
    }
    converged = all(fitted.converged for fitted in fits.values())
    summary = {"by": args.by, "fits": summaries, "converged": converged} if args.by else summaries[""]
    summary |= {"not_fitted": errors} if errors else {}
    summary["log"] = bool(args.log)
    texts = [(f"{args.by} = {by}\n" if args.by else "") + fitted.summary() for by, fitted in fits.items()]
    report(args, summary, ["\n\n".join(texts)])
    if folder:
        labels = [name for name in ("by", "group") if getattr(args, name)]
        rows = (row for by, fitted in fits.items() for row in _rows(parts[by], fitted, labels))
        values = [("log_" if args.log else "") + name for name in ("observed", "fitted")]
        write_csv(folder / "fitted.csv", ["id", "wave", *values, *labels], rows)
        if is_plain:
            agents = (row for by, fitted in fits.items() for row in _agents(parts[by], fitted, labels))
            write_csv(folder / "agents.csv", ["id", "opinion", "openness", *labels], agents)
        write_json(folder / "summary.json", summary)
        notice(f"wrote the results to {folder}")
    if draws(args):
        plots = stackjax.plots
        names = dict.fromkeys(name for fitted in fits.values() for name in fitted.params)
        panels = [partial(plots.estimates, fits, name) for name in names]
        draw(args, "estimates", *panels, partial(_named, args, plots.baselines, fits, ""), columns=2)
        each = (plots.fitted_opinions, plots.fitted_waves)
        draw(
            args,
            "fit",
            *(partial(_named, args, plot, fitted, by) for by, fitted in fits.items() for plot in each),
            columns=2,
        )
    if errors:
        raise ValueError("\n".join([*errors.values(), "the others were fitted"]))
    return converged


def _fit(args: Namespace, params: list[str], groups: list[Group], whose: str) -> Fitted:
    with warnings.catch_warnings(record=True, action="always") as said:
        fitted = fit(
            [group.case.game for group in groups],
            [group.waves for group in groups],
            params,
            first_wave=args.first_wave,
            covariates=[group.covariates for group in groups] if args.covariates else None,
            clusters=[group.cluster for group in groups] if args.cluster else None,
            shuffles=args.shuffles,
            hold_out=args.hold_out or 0,
            bounds=limits_from(args),
            **solver_options(args),
        )
    for warning in said:
        notice(f"warning: {whose}{warning.message}")
    return fitted


def _rows(groups: list[Group], fitted: Fitted, labels: list[str]) -> Iterator[list[Any]]:
    for group, observed, predicted in zip(groups, fitted.observed, fitted.predicted, strict=True):
        own = [group.by if name == "by" else group.name for name in labels]
        for name, *series in zip(
            group.case.follower_ids, observed.T.tolist(), predicted.T.tolist(), strict=True
        ):
            for wave, (seen, value) in enumerate(zip(*series, strict=True), 1):
                yield [name, wave, "" if np.isnan(seen) else seen, value, *own]


def _agents(groups: list[Group], fitted: Fitted, labels: list[str]) -> Iterator[list[Any]]:
    """Each agent's initial opinion and openness, for --opinions and --openness to read.

    A leader's openness is 0.
    """
    for group, game in zip(groups, fitted.game, strict=True):
        own = [group.by if name == "by" else group.name for name in labels]
        openness = np.r_[np.broadcast_to(game.openness, game.n_regular), np.zeros(game.n_leaders)]
        for row in zip(group.case.ids, np.r_[game.x0, game.v0].tolist(), openness.tolist(), strict=True):
            yield [*row, *own]


def _named(args: Namespace, plot: Any, fitted: Any, by: str, ax: Any) -> None:
    plot(fitted, ax).title.set_text((f"{by}: " if by else "") + ax.get_title())
    for label in (ax.xaxis.label, ax.yaxis.label) if args.log else ():
        label.set_text(label.get_text().replace("opinion units", "log of the answers"))
