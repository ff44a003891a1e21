"""What `stackjax study` prints, and writes into its folder's report."""

import itertools
import re
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import stackjax
from stackjax.cli.advice import exactly
from stackjax.cli.console import draw, draws, notice, report, write_json
from stackjax.cli.inputs import parameter_names
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.model.notes import FIXED_SIDES, SHARED_COST
from stackjax.studies.columns import AIM, CAMP_COST, CAMP_SHARE, LEADER_COST
from stackjax.studies.results import StudyResults

_PLOTTED = ("leader_cost", "mean_final", "variance", "effort")
_OVER_TIME = ("mean_opinion", "spread", "leader_opinions", "mean_openness", "cost_to_go")
_BY_POLICY = ("mean_opinion", "spread", "leader_opinions")
_MOST_PRINTED_CELLS = 40
_MOST_DRAWN_CELLS = 6


def report_on(
    args: Namespace, results: StudyResults, opinions: tuple[Any, Any] | None, leader_ids: list[str] | None
) -> None:
    folder = args.out / "report"
    scalars = [name for name in results.outcomes if results[name].ndim == 1]
    folder.mkdir(exist_ok=True)
    rivals = results.rivals.costs if results.rivals.exist else []
    shares = [] if results.rivals.sides_are_fixed or not rivals else results.rivals.shares
    asked = [*(name for name in parameter_names(args.outcomes or "") if name in scalars), *rivals, *shares]
    shown = list(dict.fromkeys([*_PLOTTED, *asked]))
    if rivals:
        _explain_camps(results, leader_ids)
    own = [name for name in scalars if not _is_compared(name, results)]
    summary: dict[str, Any] = {
        "games": len(results),
        "converged": not results.unconverged,
        "unconverged": results.unconverged,
        "strategy": results.manifest["settings"].get("strategy"),
        "outcomes": results.summary(outcomes=scalars).to_dict("index"),
    }
    if leader_ids:
        summary["leaders"] = leader_ids
    table = results.summary(by_cell=True, outcomes=scalars)
    _write(folder / "summary.csv", table)
    lines = [f"{len(results):,} games, of which {results.unconverged:,} did not converge"]
    if results.grids:
        summary["cells"] = _cells(table, results.grids)
        lines += _by_cell(
            table["mean"].unstack()[shown],
            "means",
            "summary.csv",
            leader_ids,
        )
    else:
        lines += [
            _text(table.loc[own], leader_ids),
            "ci_low and ci_high are the 95% confidence interval of the mean, if it is random",
        ]
    if len(results.policies) > 1:
        pooled, pairs = (results.comparison(by_cell=by_cell, outcomes=scalars) for by_cell in (False, True))
        summary["comparison"] = {name: pooled.loc[name].to_dict("index") for name in pooled.index.unique(0)}
        _write(folder / "comparison.csv", pairs)
        brief = pairs[
            ["mean", *(["ci_low", "ci_high", "q05", "q95"] if results.is_random else []), "left_out"]
        ]
        lines += ["", "paired differences on the same games, each the first of a pair minus the second"]
        for name in dict.fromkeys(["leader_cost", *asked]) if results.grids else ():
            what = f"differences in {_with_ids(name, leader_ids)}"
            lines += _by_cell(brief.xs(name, level="outcome"), what, "comparison.csv", leader_ids)
        lines += [] if results.grids else [_text(brief, leader_ids)]
        ranked_by = rivals or ["leader_cost"]
        rankings = {name: results.ranking(name) for name in ranked_by}
        ranking = pd.concat(rankings, names=["outcome"]) if rivals else rankings["leader_cost"]
        _write(folder / "ranking.csv", ranking)
        summary["ranking"] = ranking.reset_index().to_dict("records")
        lines += [line for name, each in rankings.items() for line in _ranking_lines(each, name, leader_ids)]
        for name, count in (
            rankings[ranked_by[0]].failed.groupby("policy").sum().loc[lambda count: count > 0].items()
        ):
            notice(
                f"warning: {name} failed, or gave no finite cost, in {count:,} of {len(results):,} games. "
                "It has no mean and no rank where it did"
            )
    if "equilibria" in results.arrays:
        summary["several_equilibria"] = share = np.mean(results["equilibria"][results["converged"]] > 1)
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
        _draw(args, results, shown, leader_ids)
    elif any(path.suffix in (".png", ".pdf", ".svg") for path in folder.iterdir()):
        notice(f"note: the figures in {folder} are from an earlier run, and were not drawn again")
    notice(f"wrote the report to {folder}")


def _explain_camps(results: StudyResults, leader_ids: list[str] | None) -> None:
    notice(f"note: leader_cost is {SHARED_COST}; {results.rivals.costs[0]} is a cost that someone pays")
    if leader_ids:
        numbered = ", ".join(f"{name} is leader {j}" for j, name in enumerate(leader_ids))
        notice(f"note: in the stored columns, {numbered}")
    if len(results.policies) > 1:
        notice(
            "note: each policy that is compared moves every leader, so passive stops a camp's rivals too. "
            "To change one camp's policy alone, compare a policies.per_leader"
        )
    if results.rivals.shares and results.rivals.sides_are_fixed:
        notice(f"note: {FIXED_SIDES}")


def _with_ids(text: Any, leader_ids: list[str] | None) -> Any:
    """A column's name or a label, in which a leader goes by its id and not by its number."""
    if not (leader_ids and isinstance(text, str)):
        return text
    stems = "|".join((AIM, CAMP_COST, CAMP_SHARE, LEADER_COST, "R"))
    text = re.sub(rf"({stems})\[(\d+)\]", lambda found: f"{found[1]}[{leader_ids[int(found[2])]}]", text)
    return re.sub(r"(?<=of )leader (\d+)", lambda found: leader_ids[int(found[1])], text)


def _is_compared(column: str, results: StudyResults) -> bool:
    return any(
        column.removeprefix(f"{name}_") in set(results.outcomes) - {column} for name in results.policies
    )


def _ranking_lines(ranking: pd.DataFrame, outcome: str, leader_ids: list[str] | None) -> list[str]:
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
    return [
        "",
        f"policies ranked by {_with_ids(outcome, leader_ids)}, on the same games and shocks:",
        *_by_cell(shown, "ranks", "ranking.csv", leader_ids)[1:],
    ]


def _text(table: pd.DataFrame, leader_ids: list[str] | None) -> str:
    named = partial(_with_ids, leader_ids=leader_ids)
    table = table.rename(index=named, columns=named).rename_axis(index=named)
    return table.to_string(float_format="{:.4g}".format, na_rep="-")


def _by_cell(table: pd.DataFrame, what: str, file: str, leader_ids: list[str] | None) -> list[str]:
    shown = (
        f"the first {_MOST_PRINTED_CELLS} rows"
        if len(table) > _MOST_PRINTED_CELLS
        else "each cell of the grid"
    )
    caption = f"{what} for {shown} (report/{file} has every statistic):"
    return ["", caption, _text(table.head(_MOST_PRINTED_CELLS), leader_ids)]


def _cells(table: pd.DataFrame, grids: list[str]) -> list[dict[str, Any]]:
    groups = table.reset_index(grids).groupby(grids)
    return [
        dict(zip(grids, cell, strict=True)) | {"outcomes": rows.drop(columns=grids).to_dict("index")}
        for cell, rows in groups
    ]


def _write(path: Any, table: pd.DataFrame) -> None:
    header = [name or "outcome" for name in table.index.names]
    write_csv(path, [*header, *table.columns], table.reset_index().itertuples(False))


def _draw(args: Namespace, results: StudyResults, outcomes: list[str], leader_ids: list[str] | None) -> None:
    plots = stackjax.plots
    settings = results.manifest["settings"]
    costs = (results.rivals.costs if results.rivals.exist else []) or ["leader_cost"]

    brief_ids = leader_ids and [stackjax.plots.style.short(name) for name in leader_ids]

    def labelled(panel: Callable[[Any], Any], ax: Any) -> None:
        panel(ax)
        bars = [image.colorbar.ax for image in ax.images if image.colorbar]
        keys = ax.get_legend().get_texts() if ax.get_legend() else []
        for text in (ax.title, ax.xaxis.label, *(each.yaxis.label for each in (ax, *bars)), *keys):
            text.set_text(_with_ids(text.get_text(), brief_ids))

    def figure(name: str, *panels: Callable[[Any], Any], **layout: Any) -> None:
        draw(args, f"report/{name}", *(partial(labelled, panel) for panel in panels), **layout)

    def each_outcome(name: str, plot: Any, *before: str, **options: Any) -> None:
        figure(
            name, *(partial(plot, results, *before, outcome, **options) for outcome in outcomes), columns=2
        )

    each_outcome("histograms", plots.histogram)
    pair = next(iter(results.differences(_PLOTTED[0]))) if settings["compare"] else None
    if pair:
        each_outcome("comparison", plots.comparison)
        figure(
            "ranking", *(partial(plots.ranking, results, cost) for cost in costs), columns=min(len(costs), 2)
        )
    for x in results.axes:
        each_outcome(f"sweep_{x}", plots.sweep, x)
        if any(name in outcomes for name in results.rivals.shares):
            figure(f"shares_{x}", partial(plots.shares, results, x, ids=leader_ids))
        if pair:
            each_outcome(f"comparison_{x}", plots.comparison, x=x)
            both = (plots.ranking, plots.comparison)
            figure(
                f"ranking_{x}",
                *(partial(plot, results, cost, x=x) for cost in costs for plot in both),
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
        panels += [partial(plots.trajectory, results, "mean_opinion", x=by, pair=pair)] if pair else []
        figure("trajectories" + (f"_{by}" if by else ""), *panels, columns=2)
    if args.trajectories and pair:
        cells = [dict(zip(results.grids, cell, strict=True)) for cell in results.cells()]
        cells = cells if len(cells) <= _MOST_DRAWN_CELLS else [{}]
        panels = [partial(plots.policies, results, name, cell=cell) for cell in cells for name in _BY_POLICY]
        figure("policies", *panels, columns=len(_BY_POLICY))
