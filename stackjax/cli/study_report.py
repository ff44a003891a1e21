"""What `stackjax study` prints, and writes into its folder's report."""

import itertools
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import stackjax
from stackjax.cli.advice import exactly
from stackjax.cli.camps import SHARED_COST
from stackjax.cli.console import draw, draws, notice, report, write_json
from stackjax.cli.inputs import parameter_names
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.studies.results import StudyResults

_PLOTTED = ("leader_cost", "mean_final", "disagreement", "effort")
_OVER_TIME = ("mean_opinion", "spread", "leader_opinions", "mean_openness", "cost_to_go")
_BY_POLICY = ("mean_opinion", "spread", "leader_opinions")
_MOST_PRINTED_CELLS, _MOST_DRAWN_CELLS = 40, 6


def report_on(args: Namespace, results: StudyResults, opinions: tuple[Any, Any] | None) -> None:
    folder, scalars = args.out / "report", [name for name in results.outcomes if results[name].ndim == 1]
    folder.mkdir(exist_ok=True)
    rivals = [name for name in scalars if name.startswith("cost_of_leader_")]
    shown = list(dict.fromkeys([*_PLOTTED, *(asked := [*parameter_names(args.outcomes or ""), *rivals])]))
    if rivals:
        notice(f"note: leader_cost is {SHARED_COST}; cost_of_leader_1 is the first leader's own")
    own = [name for name in scalars if not _is_compared(name, results)]
    summary: dict[str, Any] = {
        "games": len(results),
        "converged": not results.unconverged,
        "unconverged": results.unconverged,
        "strategy": results.manifest["settings"].get("strategy"),
        "outcomes": results.summary(outcomes=scalars).to_dict("index"),
    }
    table = results.summary(by_cell=True, outcomes=scalars)
    _write(folder / "summary.csv", table)
    lines = [f"{len(results):,} games, of which {results.unconverged:,} did not converge"]
    if results.grids:
        summary["cells"] = _cells(table, results.grids)
        lines += _by_cell(
            table["mean"].unstack()[shown],
            "means",
            "summary.csv",
        )
    else:
        lines += [
            _text(table.loc[own]),
            "ci_low and ci_high bound the mean with 95% confidence, where it is random",
        ]
    if "compare" in results.manifest["settings"]:
        pooled, pairs = (results.comparison(by_cell=by_cell, outcomes=scalars) for by_cell in (False, True))
        summary["comparison"] = {name: pooled.loc[name].to_dict("index") for name in pooled.index.unique(0)}
        _write(folder / "comparison.csv", pairs)
        brief = pairs[["mean", *["ci_low", "ci_high", "q05", "q95"] * results.is_random, "left_out"]]
        lines += ["", "paired differences on the same games; a negative cost favours the first of a pair:"]
        for name in dict.fromkeys(["leader_cost", *asked]) if results.grids else ():
            lines += _by_cell(brief.xs(name, level="outcome"), f"differences in {name}", "comparison.csv")
        lines += [] if results.grids else [_text(brief)]
        _write(folder / "ranking.csv", ranking := results.ranking())
        summary["ranking"] = ranking.reset_index().to_dict("records")
        lines += _ranking_lines(ranking, bool(rivals))
        for name, count in ranking.failed.groupby("policy").sum().loc[lambda count: count > 0].items():
            notice(
                f"warning: {name} failed, or gave no finite cost, in {count:,} of {len(results):,} games. "
                "The ranking leaves those out for every policy, which may flatter it"
            )
    if "equilibria" in results.arrays:
        summary["several_equilibria"] = share = results.statistics(results["equilibria"] > 1)["mean"]
        lines.append(f"at least {100 * share:.3g}% of the games have a step with several equilibria")
    report(args, summary, lines)
    if (share := summary["outcomes"]["left_range"]["mean"]) > 0:
        mend = "; --bounds {} {} keeps them in it".format(*map(exactly, opinions)) if opinions else ""
        notice(
            f"note: in {100 * share:.3g}% of the games a leader left the range of the initial opinions{mend}"
        )
    write_json(folder / "summary.json", summary)
    if args.csv:
        results.to_csv(args.csv, overwrite=args.overwrite)
    if draws(args):
        _draw(args, results, shown)
    elif any(path.suffix in (".png", ".pdf", ".svg") for path in folder.iterdir()):
        notice(f"note: the figures in {folder} are from an earlier run, and were not drawn again")
    notice(f"wrote the report to {folder}")


def _is_compared(column: str, results: StudyResults) -> bool:
    return any(
        column.removeprefix(f"{name}_") in set(results.outcomes) - {column} for name in results.policies
    )


def _ranking_lines(ranking: pd.DataFrame, has_rivals: bool) -> list[str]:
    def interval(low: float, high: float) -> str:
        return f"[{low:.4g}, {high:.4g}]" if np.isfinite(low) else ""

    shown = ranking[["rank", "mean"]].assign(
        interval=list(map(interval, ranking.ci_low, ranking.ci_high)),
        behind=ranking.behind,
        paired=list(map(interval, ranking.behind_low, ranking.behind_high)),
        **{"failed": ranking.failed} if ranking.failed.any() else {},
    )
    shown = shown.rename(
        columns={"interval": "95% interval", "behind": "behind the first", "paired": "paired 95% interval"}
    )
    caveat = ", which no rival minimises" * has_rivals
    return [
        "",
        f"policies ranked by leader_cost{caveat}, on the same games and shocks:",
        *_by_cell(shown, "ranks", "ranking.csv"),
    ]


def _text(table: pd.DataFrame) -> str:
    return table.to_string(float_format="{:.4g}".format, na_rep="-")


def _by_cell(table: pd.DataFrame, what: str, file: str) -> list[str]:
    shown = (
        f"the first {_MOST_PRINTED_CELLS} rows"
        if len(table) > _MOST_PRINTED_CELLS
        else "each cell of the grid"
    )
    return [_text(table.head(_MOST_PRINTED_CELLS)), f"{what} for {shown}; report/{file} has every statistic"]


def _cells(table: pd.DataFrame, grids: list[str]) -> list[dict[str, Any]]:
    groups = table.reset_index(grids).groupby(grids)
    return [
        dict(zip(grids, cell, strict=True)) | {"outcomes": rows.drop(columns=grids).to_dict("index")}
        for cell, rows in groups
    ]


def _write(path: Any, table: pd.DataFrame) -> None:
    header = [name or "outcome" for name in table.index.names]
    write_csv(path, [*header, *table.columns], table.reset_index().itertuples(False))


def _draw(args: Namespace, results: StudyResults, outcomes: list[str]) -> None:
    plots, settings = stackjax.plots, results.manifest["settings"]

    def each_outcome(name: str, plot: Any, *before: str, **options: Any) -> None:
        draw(
            args,
            f"report/{name}",
            *(partial(plot, results, *before, outcome, **options) for outcome in outcomes),
            columns=2,
        )

    each_outcome("histograms", plots.histogram)
    pair = next(iter(results.differences(_PLOTTED[0]))) if "compare" in settings else None
    if pair:
        each_outcome("comparison", plots.comparison)
        draw(args, "report/ranking", partial(plots.ranking, results, "leader_cost"))
    for x in results.axes:
        each_outcome(f"sweep_{x}", plots.sweep, x)
        if pair:
            each_outcome(f"comparison_{x}", plots.comparison, x=x)
            draw(
                args,
                f"report/ranking_{x}",
                partial(plots.ranking, results, "leader_cost", x=x),
                partial(plots.comparison, results, "leader_cost", x=x),
                columns=2,
            )
    for x, y in itertools.combinations(settings["sweeps"], 2):
        each_outcome(f"heat_map_{x}_{y}", plots.heat_map, x, y, smooth=args.smooth)
        if pair:
            each_outcome(f"comparison_{x}_{y}", plots.heat_map, x, y, pair=pair, smooth=args.smooth)
    lines_by: list[str | None] = [*results.grids] or [None]
    for by in lines_by if args.trajectories else ():
        kept = [name for name in _OVER_TIME if name in results.arrays]
        panels = [partial(plots.trajectory, results, name, x=by) for name in kept]
        panels += [partial(plots.trajectory, results, "mean_opinion", x=by, pair=pair)] * bool(pair)
        draw(args, "report/trajectories" + f"_{by}" * bool(by), *panels, columns=2)
    if args.trajectories and pair:
        cells = [dict(zip(results.grids, cell, strict=True)) for cell in results.cells()]
        cells = cells if len(cells) <= _MOST_DRAWN_CELLS else [{}]
        panels = [partial(plots.policies, results, name, cell=cell) for cell in cells for name in _BY_POLICY]
        draw(args, "report/policies", *panels, columns=len(_BY_POLICY))
