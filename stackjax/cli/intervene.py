"""`stackjax intervene`."""

import dataclasses
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import stackjax
from stackjax.analysis.intervene import intervene, named_objective, require_target_for
from stackjax.analysis.new_ties import absent_pairs
from stackjax.analysis.optimisers.loop import REASONS
from stackjax.cli.console import claim_folder, draw, draws, notice, number_of, report, write_json
from stackjax.cli.inputs import (
    agents_named,
    announced_case,
    game_parameters,
    given,
    outcome_from,
    solver_options,
    steady_case,
)
from stackjax.cli.rankings import tie_lines
from stackjax.files.games.cases import Case
from stackjax.files.graphs.reading import read_graph
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.files.tables.text import some
from stackjax.numerics.inputs import whole_number
from stackjax.solvers.solve import solve
from stackjax.solvers.steady_state import checked_openness, steady_state

_REASONS = REASONS | {"steps": "the steps ran out (--steps allows more)"}


def run(args: Namespace) -> bool:
    if args.change == "openness" and args.openness is None:
        args.openness = "degree"  # as in settle
        notice("note: the openness starts from d / (1 + d) for degree d; --openness gives another start")
    top = whole_number("--top", args.top)
    steady = args.openness is not None
    case, openness = steady_case(args, game_parameters(args)) if steady else (announced_case(args), None)
    folder = claim_folder(args, ("summary.json", "changes.csv"), ("search", "network"))
    options = given(args, ("tol", "max_iter")) if steady else solver_options(args)
    name = outcome_from(args, args.loss or ("polarization" if steady else None), case.game, case.leader_ids)
    require_target_for(case.game, name, steady)
    if isinstance(openness, str):  # "degree", under which fading ties are harmless
        case = dataclasses.replace(case, game=case.game.replace(openness=openness))
    sign = -1 if args.maximise else 1
    loss = named_objective(name, steady, options)
    fixed = None if openness is None else checked_openness(case.game, openness)
    pairs = None if args.new_ties is None else _new_ties(args, case)
    found = intervene(
        case.game,
        lambda game, openness=fixed: sign * loss(game, openness),
        args.change,
        args.budget,
        count=args.count,
        new_ties=pairs,
        bounds=args.limit,
        mask=args.only and _mask(case, args.change, args.only, pairs),
        symmetric=args.symmetric,
        norm=args.norm,
        keep_degrees=args.keep_degrees,
        keep_total=args.keep_total,
        openness=openness if args.change == "openness" else None,
        steps=args.steps,
    )
    found = dataclasses.replace(found, values=sign * found.values, objective=name)
    changes = found.top_changes(found.before.size if folder else top, case.ids)
    changed = int(np.count_nonzero(found.after != found.before))
    budget = 1.0 if args.budget is None and args.count is None else args.budget
    reasons = (
        _REASONS
        if args.count is None
        else _REASONS | {"converged": "none of the swaps that were tried does better"}
    )
    summary = {
        "loss_name": name,
        "initial_loss": found.values[0],
        "loss": found.value,
        "budget": budget,
        "count": args.count,
        "norm": args.norm,
        "spent": found.spent,
        "changed": changed,
        "steps": len(found.values),
        "reason": found.reason,
        "converged": found.reason != "failed",
        "changes": changes[:top],
    }
    lines = [
        f"{name}{' of the steady state' if steady else ''}: "
        f"{found.values[0]:.6g} at first, {found.value:.6g} after",
        f"spent {found.spent:.4g}{'' if budget is None else f' of {budget:g}'} "
        f"on {number_of(changed, 'change')}; the largest:",
        *(f"{row['before']:>10.4g} -> {row['after']:<10.4g}  {_who(row)}" for row in changes[:top]),
        *tie_lines((found.after - found.before)[found.after != found.before], top),
        f"stopped after {len(found.values)} steps: {reasons[found.reason]}",
    ]
    report(args, summary, lines)
    if case.graph and not case.graph.directed and args.change == "weights" and not args.symmetric:
        notice(
            "note: the two directions of an edge were changed separately; --symmetric keeps the "
            "network undirected"
        )
    if folder:
        header = list(changes[0]) if changes else ["id", "before", "after"]
        write_csv(folder / "changes.csv", header, (list(row.values()) for row in changes))
        write_json(folder / "summary.json", summary)
        notice(f"wrote every change to {folder}")
    if draws(args):
        runs = ((case.game, openness), (found.game, found.after if args.change == "openness" else openness))
        before, after = (
            steady_state(*run, **options) if steady else solve(run[0], **options) for run in runs
        )
        draw(args, "search", partial(stackjax.plots.intervention, found))
        picture = partial(
            stackjax.plots.network, found.game, after, ids=case.ids, changed=found, before=before
        )
        draw(args, "network", picture, wide=True)
    return found.reason != "failed"


def _new_ties(args: Namespace, case: Case) -> np.ndarray:
    """The offered pairs, by their places. A file's arcs run the same way as the network's."""
    if args.new_ties == "all":
        return absent_pairs(case.game.network, args.symmetric)
    edges = args.edges or ("undirected" if case.graph and not case.graph.directed else "listens")
    offered = read_graph(Path(args.new_ties), edges=edges, encoding=args.encoding, weight="none")
    names = offered.ids
    if (graph := case.graph) is not None:
        names = [
            name if i is None else graph.ids[i] for name, i in zip(names, graph.indices(names), strict=True)
        ]
    place = {name: i for i, name in enumerate(case.ids)}
    if unknown := [name for name in names if name not in place]:
        raise ValueError(f"--new-ties names agents who are not in the network: {some(unknown)}")
    pairs = np.array([place[name] for name in names])[np.column_stack(offered.matrix.nonzero())]
    return pairs if offered.directed else pairs[pairs[:, 0] < case.game.n_regular]


def _mask(case: Case, change: str, who: str, pairs: np.ndarray | None) -> np.ndarray:
    game = case.game
    named = np.isin(np.arange(len(case.ids) + 1), agents_named(case, who))
    if pairs is not None:
        return named[pairs].any(1)
    if change == "weights":
        return named[np.asarray(game.network.listeners)] | named[np.asarray(game.network.speakers)]
    return named[game.n_regular : -1] if change == "leaders" else named[: game.n_regular]


def _who(row: dict[str, Any]) -> str:
    if "id" in row:
        return row["id"]
    return f"{row['listener']} listens to {row['speaker']}" + (
        f" at step {row['step']}" if "step" in row else ""
    )
