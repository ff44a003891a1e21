"""`stackjax settle`."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import stackjax
from stackjax.analysis.outcomes import DEFAULT_OUTCOMES, OF_OPINIONS
from stackjax.analysis.sensitivity import largest, tied_with_last
from stackjax.cli.console import claim_folder, draw, draws, notice, report, write_json
from stackjax.cli.inputs import given, steady_case
from stackjax.cli.rankings import tie_lines
from stackjax.files.games.cases import Case
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.numerics.inputs import whole_number
from stackjax.solvers.steady_state import social_power, steady_state


def run(args: Namespace) -> bool:
    top = whole_number("--top", args.top)
    case, openness = steady_case(args, {"target": args.target})
    folder = claim_folder(args, ("summary.json", "agents.csv"), ["network"])
    game = case.game
    ids = case.ids
    options = given(args, ("tol", "max_iter"))
    rest = jax.device_get(steady_state(game, openness, **options))
    power = (
        np.asarray(social_power(game, openness, **options).power)
        if rest.converged
        else np.full(len(ids), np.nan)
    )
    converged = bool(np.isfinite(power).all())
    measures = {"mean": OF_OPINIONS["mean_final"]}
    measures |= {name: measure for name, measure in OF_OPINIONS.items() if name not in DEFAULT_OUTCOMES}
    figures = {
        name: {"initial": float(measure(game, game.x0)), "settled": float(measure(game, rest.opinions))}
        for name, measure in measures.items()
    }
    powerful = [{"id": ids[i], "power": power[i]} for i in largest(power, top * converged)]
    summary = {"n_regular": game.n_regular, "leaders": case.leader_ids, "openness": args.openness}
    summary |= {"converged": converged, "unique": rest.unique, **figures, "most_powerful": powerful}
    summary["tied_with_last"] = int(tied_with_last(power, top).sum()) - 1 if converged else None
    lines = [
        f"{'':<18}{'at first':>12}{'settled':>12}",
        *(f"{name:<18}{pair['initial']:>12.6g}{pair['settled']:>12.6g}" for name, pair in figures.items()),
        *(_power_lines(args, case, power, powerful) if converged else ["NO steady state was found"]),
    ]
    report(args, summary, lines)
    if folder:
        columns = (np.r_[game.x0, game.v0], np.r_[rest.opinions, game.v0], power)
        rows = zip(ids, *(column.tolist() for column in columns), strict=True)
        write_csv(folder / "agents.csv", ["id", "initial", "settled", "power"], rows)
        write_json(folder / "summary.json", summary)
        notice(f"wrote every agent's row to {folder}")
    if draws(args):
        draw(args, "network", lambda ax: stackjax.plots.network(game, rest, ax, ids=ids), wide=True)
    return converged


def _power_lines(args: Namespace, case: Case, power: np.ndarray, powerful: list[dict[str, Any]]) -> list[str]:
    title = "social power, each agent's weight in the settled mean:"
    if len(power) > 1 and tied_with_last(power, 1).all():
        lines = [title, f"  all {len(power):,} agents tie, at {power.mean():.4g}"]
        if args.openness == "degree" and case.graph and not case.graph.directed and not case.leader_ids:
            lines[1] += ": on an undirected network, an openness of d / (1 + d) makes influence symmetric"
            uneven = np.ptp(np.abs(case.graph.matrix).sum(1)) > 0
            lines += (
                ["  with one openness for all, such as --openness 0.9, power follows the ties"]
                if uneven
                else []
            )
        return lines
    rows = [
        f"{row['power']:>12.4g}  {row['id']}{' (leader)' if row['id'] in case.leader_ids else ''}"
        for row in powerful
    ]
    return [title, *rows, *tie_lines(power, len(powerful))]
