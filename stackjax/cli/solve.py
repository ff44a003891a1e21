"""`stackjax solve`."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stackjax.cli import advice
from stackjax.cli.camps import camp_lines, camp_summaries
from stackjax.cli.console import claim_folder, draw, draws, notice, number_of, plain, report, write_json
from stackjax.cli.inputs import announced_case, game_parameters, given, leader_parameters, solver_options
from stackjax.cli.world_flags import WORLD_FLAGS, baselines_from, compared
from stackjax.files.games.cases import Case
from stackjax.files.stored.runs import save_run
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.model import results
from stackjax.model.costs import leader_costs
from stackjax.model.game import Game, has_rivals
from stackjax.model.notes import SHARED_COST, fixed_sides
from stackjax.simulation.baselines import Baselines
from stackjax.solvers.equilibria import Equilibria, equilibria

_TABLES = ("opinions.csv", "openness.csv", "leaders.csv", "steps.csv")
_FIGURES = ("leader_opinions", "cost_to_go", "openness", "opinions")
_MOST_GAPS = 6  # steps whose gap is drawn


def run(args: Namespace) -> bool:
    case = announced_case(args)
    several = args.equilibria
    tables = ("run.npz", "summary.json", *_TABLES, *(["equilibria.csv"] if several else []))
    game = case.game
    folder = claim_folder(
        args,
        tables,
        (
            *_FIGURES,
            *(["gap"] if several else []),
            *(["camps", "network"] if has_rivals(case.game) else []),
        ),
    )
    options = solver_options(args) | {"leader": args.leader_solver, "follower": args.follower_solver}
    baselines = baselines_from(args, options)
    rivals = compared(args)
    equilibrium, iterations = jax.device_get(baselines.equilibrium(game))
    if not baselines.is_plain:  # `solve` has warned already
        results.warn_if_failed(equilibrium, "solve")
    played = equilibrium
    if args.anticipate:
        played, iterations = jax.device_get(baselines.anticipating(game))
    found = (
        jax.device_get(equilibria(game, equilibrium, **given(args, ("tol", "strategy")))) if several else None
    )
    summary: dict[str, Any] = {
        "n_regular": game.n_regular,
        "n_leaders": game.n_leaders,
        "leaders": case.leader_ids,
        "horizon": game.horizon,
        "target": args.target or 0.0,
        "converged": bool(equilibrium.converged and played.converged),
        "iterations": int(iterations),
        "residual": played.residual.max() if isinstance(played, results.Solution) else None,
        "anticipated": args.anticipate,
        "leader_cost": played.leader_cost,
        "equilibrium_cost": equilibrium.leader_cost,
        "passive_cost": _played(baselines, game, "passive").leader_cost,
        "mean_initial": played.opinions[0].mean(),
        "mean_final": played.opinions[-1].mean(),
        "brackets_target": played.brackets_target,
        "left_range": played.left_range,
    }
    if not baselines.is_plain:
        summary["world"] = given(args, WORLD_FLAGS) | {"seed": args.seed}
    if game.openness is not None:
        summary["openness"] = args.openness
    if game.aims is not None:
        summary["aims"] = game.aims
    if disagree := has_rivals(game) and np.ptp(np.asarray(game.aims)) > 0:
        summary |= {
            "leader_costs": leader_costs(game, played),
            "camps": camp_summaries(baselines, case, played),
            "fixed_sides": None if args.noise else fixed_sides(game, played),
        }
    if rivals:
        runs = {name: _played(baselines, game, leaders) for name, leaders in rivals.items()}
        summary["compared"] = {
            name: run.leader_cost if run.converged else np.nan for name, run in runs.items()
        }
        summary["converged"] &= all(bool(run.converged) for run in runs.values())
    if found:
        summary["equilibria"] = _listed(found, equilibrium, np.flatnonzero(found.count > 1))
    steering = (
        advice.steering(args, baselines, game, played)
        if summary["converged"] and not (args.json or disagree)
        else None
    )
    report(args, summary, _lines(summary, game, steering))
    if played.left_range:
        notice(advice.range_note(game))
    if folder:
        _write(
            folder,
            case,
            played,
            {"target": summary["target"]}
            | game_parameters(args)
            | summary.get("world", {})
            | leader_parameters(args, case.leader_ids),
        )
        if found:
            rows = (
                [step["step"], cost, *move, i == step["played"]]
                for step in _listed(found, equilibrium, range(game.horizon))
                for i, (cost, move) in enumerate(zip(step["cost_to_go"], step["controls"], strict=True))
            )
            write_csv(
                folder / "equilibria.csv",
                ["step", "cost_to_go", *(f"move of {name}" for name in case.leader_ids), "played"],
                rows,
            )
        if draws(args):
            _draw(args, case, played, equilibrium, found)
        write_json(folder / "summary.json", summary)
        notice(f"wrote the results to {folder}")
    return bool(summary["converged"])


def _played(baselines: Baselines, game: Game, leaders: Any) -> results.Path:
    run = jax.device_get(baselines.under(game, leaders))
    if not isinstance(run, results.Plan):  # `anticipate` has warned already
        results.warn_if_failed(run, "simulate")
    return run


def _listed(found: Equilibria, run: results.Path, steps: Any) -> list[dict[str, Any]]:
    def entry(step: int, count: int) -> dict[str, Any]:
        listed = {name: getattr(found, name)[step, :count].tolist() for name in ("controls", "cost_to_go")}
        distances = np.abs(found.controls[step, :count] - np.asarray(run.controls)[step]).max(1)
        played = int(distances.argmin()) if count and run.converged else None
        return {"step": step, "count": count, "played": played, **listed}

    return [entry(int(step), int(found.count[step])) for step in steps]


def _lines(summary: dict[str, Any], game: Game, steering: str | None) -> Iterator[str]:
    sizes = {"follower": game.n_regular, "leader": game.n_leaders, "step": game.horizon}
    yield (
        ", ".join(number_of(count, noun) for noun, count in sizes.items()) + f", target {summary['target']:g}"
    )
    if world := summary.get("world"):
        numbers = ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in world.items())
        yield f"world          {numbers}: one run; use a study for confidence intervals"
    if game.openness is not None:
        low = float(game.openness.min())
        high = float(game.openness.max())
        yield f"openness       fixed at {low:.4g}" + (f" to {high:.4g}" if high > low else "")
    if "aims" in summary and "camps" not in summary:
        yield f"aim            the leaders want {np.ravel(summary['aims'])[0]:g}"
    yield "mean opinion   {mean_initial:.4g} at first, {mean_final:.4g} at the end".format(**summary)
    costs = "{equilibrium_cost:.6g} in equilibrium, {passive_cost:.6g} doing nothing"
    if summary["anticipated"]:
        costs = "{leader_cost:.6g} anticipating (a local optimum), " + costs
        costs = costs.replace("a local optimum", "planned once") if world else costs
    yield "leader cost    " + costs.format(**summary) + (f" ({SHARED_COST})" if "camps" in summary else "")
    for name, cost in summary.get("compared", {}).items():
        yield f"               {cost:.6g} under {name}"
    yield from camp_lines(summary.get("camps", []), summary["n_regular"], summary.get("fixed_sides"))
    if steering:
        yield f"steering       {steering}"
    verdict = "yes" if summary["converged"] else "NO, so do not rely on these figures"
    effort = "evaluations of the cost" if summary["anticipated"] else "iterations"
    effort += "" if summary["residual"] is None else ", largest residual {residual:.1e}"
    yield f"converged      {verdict} ({summary['iterations']:,} {effort.format(**summary)})"
    if summary["brackets_target"]:
        yield "Assumption 1   held: the leaders bracket the target at every step"
    else:
        yield f"Assumption 1   broken: the leaders do not always bracket the target{advice.bracketing(game)}"
    if "equilibria" in summary:
        steps = summary["equilibria"]
        where = f"several at {len(steps)} of {game.horizon} steps" if steps else "no step with several"
        yield f"equilibria     {where} (a search can miss some)"
        for step in steps:
            costs = ", ".join(
                f"{cost:.6g}" + (" (played)" if i == step["played"] else "")
                for i, cost in enumerate(step["cost_to_go"])
            )
            yield f"  step {step['step']}: {step['count']} found, with cost-to-go {costs}"


def _write(folder: Path, case: Case, played: results.Path, settings: dict[str, Any]) -> None:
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


def _draw(
    args: Namespace, case: Case, played: results.Path, equilibrium: results.Path, found: Equilibria | None
) -> None:
    from stackjax import plots  # matplotlib is slow to import
    from stackjax.plots.runs import remaining_cost

    game = case.game
    draw(args, "leader_opinions", partial(plots.leader_opinions, played, ids=case.leader_ids, aims=game.aims))
    if isinstance(played, results.Solution):
        draw(args, "cost_to_go", partial(plots.cost_to_go, played, lookahead=game.lookahead))
        if not game.lookahead:
            notice(
                "note: the cost-to-go falls mostly because fewer steps remain, so its fall does not "
                "show convergence"
            )
    else:
        draw(args, "cost_to_go", partial(remaining_cost, game, played))
    draw(args, "openness", partial(plots.openness, played))
    draw(args, "opinions", partial(plots.opinions, played, aims=game.aims))
    if has_rivals(game):
        draw(args, "camps", partial(plots.camps, game, played))
        draw(args, "network", partial(plots.network, game, played, ids=case.ids), wide=True)
    if found and game.n_leaders > 2:
        notice("note: the fixed-point residual is drawn only for one or two leaders")
    elif found:
        steps = np.flatnonzero(found.count > 1)[:_MOST_GAPS].tolist() or [0]
        draw(
            args,
            "gap",
            *(partial(plots.gap, game, equilibrium, found, step, ids=case.leader_ids) for step in steps),
            columns=2,
        )
