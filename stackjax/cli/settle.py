"""`stackjax settle`."""

from argparse import Namespace

import jax
import numpy as np

import stackjax
from stackjax.analysis.outcomes import MEASURES
from stackjax.analysis.sensitivity import largest
from stackjax.cli.console import claim_folder, draw, draws, notice, report, write_json
from stackjax.cli.inputs import given, steady_case
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.numerics.arrays import whole_number
from stackjax.solvers.steady import social_power, steady_state


def run(args: Namespace) -> bool:
    top, (case, openness) = whole_number("--top", args.top), steady_case(args, {"target": args.target})
    folder = claim_folder(args, ("summary.json", "agents.csv"), ["network"])
    game, ids, options = case.game, case.ids, given(args, ("tol", "max_iter"))
    rest = jax.device_get(steady_state(game, openness, **options))
    power = (
        np.asarray(social_power(game, openness, **options).power)
        if rest.converged
        else np.full(len(ids), np.nan)
    )
    converged = bool(np.isfinite(power).all())
    figures = {
        name: {"initial": float(measure(game, game.x0)), "settled": float(measure(game, rest.opinions))}
        for name, measure in ({"mean": lambda _, opinions: opinions.mean()} | MEASURES).items()
    }
    powerful = [{"id": ids[i], "power": power[i]} for i in largest(power, top * converged)]
    summary = {"n_regular": game.n_regular, "leaders": case.leader_ids, "openness": args.openness}
    summary |= {"converged": converged, "unique": rest.unique, **figures, "most_powerful": powerful}
    lines = [
        f"{'':<18}{'at first':>12}{'settled':>12}",
        *(f"{name:<18}{pair['initial']:>12.6g}{pair['settled']:>12.6g}" for name, pair in figures.items()),
        "social power, each agent's weight in the settled mean:"
        if converged
        else "NO steady state was found",
        *(
            f"{row['power']:>12.4g}  {row['id']}{' (leader)' * (row['id'] in case.leader_ids)}"
            for row in powerful
        ),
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
