"""`stackjax solve`."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stackjax.cli.console import claim_folder, notice, plain, report, write_json
from stackjax.cli.inputs import announced_case, game_parameters, solver_options
from stackjax.files.games.cases import Case
from stackjax.files.stored.runs import save_run
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.model import results
from stackjax.model.game import Game
from stackjax.runtime.programs import run_once
from stackjax.solvers.anticipation import anticipate
from stackjax.solvers.equilibrium import solve
from stackjax.solvers.simulation import simulate

_LITTLE_GAIN = 0.01
_TABLES = ("opinions.csv", "openness.csv", "leaders.csv", "steps.csv")
_FIGURES = ("leader_opinions.png", "cost_to_go.png", "openness.png", "opinions.png")


def run(args: Namespace) -> bool:
    case = announced_case(args)
    game, folder = case.game, claim_folder(args, ("run.npz", "summary.json", *_TABLES, *_FIGURES))
    options = solver_options(args) | {"leader": args.leader_solver, "follower": args.follower_solver}
    fields, passive_cost = run_once(_solve_and_stand_still, game, **options)
    equilibrium = results.Solution(**fields)
    results.warn_if_failed(equilibrium, "solve")
    played: results.Path = jax.device_get(anticipate(game)) if args.anticipate else equilibrium
    summary = {
        "n_regular": game.n_regular,
        "n_leaders": game.n_leaders,
        "leaders": case.leader_ids,
        "horizon": game.horizon,
        "target": args.target,
        "converged": bool(equilibrium.converged and played.converged),
        "iterations": equilibrium.iterations.sum(),
        "residual": equilibrium.residual.max(),
        "anticipated": args.anticipate,
        "leader_cost": played.leader_cost,
        "equilibrium_cost": equilibrium.leader_cost,
        "passive_cost": float(passive_cost),
        "mean_initial": played.opinions[0].mean(),
        "mean_final": played.opinions[-1].mean(),
        "brackets_target": played.brackets_target,
        "left_range": played.left_range,
    }
    report(args, summary, _lines(summary))
    if played.left_range:
        low, high = (extreme(np.concatenate([game.x0, game.v0])) for extreme in (np.min, np.max))
        notice(
            "note: a leader left the range of the initial opinions; "
            f"--bounds {low:g} {high:g} keeps them in it"
        )
    if folder:
        _write(folder, case, played, equilibrium, game_parameters(args))
        write_json(folder / "summary.json", summary)
        notice(f"wrote the trajectories and figures to {folder}")
    return bool(summary["converged"])


def _solve_and_stand_still(game: Game, **options: Any) -> tuple[dict[str, Any], Any]:
    return vars(solve(game, **options)), simulate(game).leader_cost


def _lines(summary: dict[str, Any]) -> Iterator[str]:
    yield "{n_regular:,} followers, {n_leaders:,} leaders, {horizon:,} steps, target {target:g}".format(
        **summary
    )
    yield "mean opinion   {mean_initial:.4g} at first, {mean_final:.4g} at the end".format(**summary)
    costs = "{equilibrium_cost:.6g} in equilibrium, {passive_cost:.6g} doing nothing"
    if summary["anticipated"]:
        costs = "{leader_cost:.6g} anticipating (a local optimum), " + costs
    yield "leader cost    " + costs.format(**summary)
    if summary["converged"]:
        yield f"steering       {_gain(summary)}"
    verdict = "yes" if summary["converged"] else "NO, so do not rely on these figures"
    effort = "{iterations:,} iterations, largest residual {residual:.1e}".format(**summary)
    yield f"converged      {verdict} ({effort})"
    if summary["brackets_target"]:
        yield "Assumption 1   held: the leaders bracket the target at every step"
    else:
        yield "Assumption 1   broken: the leaders do not always bracket the target (see --bracket)"


def _gain(summary: dict[str, Any]) -> str:
    cost, passive = float(summary["leader_cost"]), summary["passive_cost"]
    share = 1 - cost / passive if passive > 0 else 0.0
    if share >= _LITTLE_GAIN:
        return f"gains {100 * share:.3g}% on doing nothing"
    size = (
        f"little ({100 * share:.2g}%)"
        if share > 0
        else f"nothing ({100 * abs(share):.2g}% worse than standing still)"
    )
    anticipate = "" if summary["anticipated"] else ", or --anticipate"
    return f"gains {size}; try a smaller --r with a --target away from the mean opinion{anticipate}"


def _write(
    folder: Path, case: Case, played: results.Path, equilibrium: results.Solution, settings: dict[str, Any]
) -> None:
    from stackjax import plots  # matplotlib is slow to import
    from stackjax.plots.style import save

    save_run(
        folder / "run.npz",
        played,
        case.follower_ids,
        case.leader_ids,
        settings=plain(settings),
        overwrite=True,
    )
    groups = (
        (case.follower_ids, played.opinions),
        (case.follower_ids, played.openness),
        (case.leader_ids, played.leader_opinions),
    )
    for name, (ids, series) in zip(_TABLES, groups, strict=False):
        rows = ([agent, *values.tolist()] for agent, values in zip(ids, series.T, strict=True))
        write_csv(folder / name, ["id", *(f"step_{k}" for k in range(len(series)))], rows)
    names = [
        name
        for name in ("cost_to_go", "follower_cost", "iterations", "residual", "status")
        if np.ndim(getattr(played, name, 0))
    ]
    write_csv(
        folder / "steps.csv",
        ["step", *names],
        zip(range(len(played.status)), *(getattr(played, name).tolist() for name in names), strict=True),
    )

    save(folder / "leader_opinions.png", lambda ax: plots.leader_opinions(played, ax, ids=case.leader_ids))
    save(folder / "cost_to_go.png", lambda ax: plots.cost_to_go(equilibrium, ax))
    save(folder / "openness.png", lambda ax: plots.openness(played, ax))
    save(folder / "opinions.png", lambda ax: plots.opinions(played, ax))
