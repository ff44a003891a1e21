"""`stackjax recruit`."""

from argparse import Namespace
from functools import partial

import numpy as np

import stackjax
from stackjax.analysis.recruit import recruit
from stackjax.cli.console import claim_folder, draw, draws, notice, plain, report, write_json
from stackjax.cli.inputs import agents_named, announced_case, leader_named, refuse_rivals, solver_options
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.solvers.solve import solve


def run(args: Namespace) -> bool:
    case = announced_case(args)
    folder = claim_folder(args, ("summary.json", "recruits.csv"), ("losses", "network"))
    size = case.game.n_regular
    options = solver_options(args)
    candidates = args.only and [i for i in agents_named(case, args.only) if i < size]
    camp = None if args.camp is None else leader_named("--camp", args.camp, case.leader_ids)
    if camp is None and args.loss is None:
        refuse_rivals(case.game, case.leader_ids, "--loss")
    found = recruit(
        case.game,
        args.count,
        args.loss,
        camp=camp,
        candidates=candidates,
        shortlist=args.shortlist,
        **options,
    )
    chosen, popular = ([case.ids[i] for i in team] for team in (found.followers, found.by_degree))
    summary = {
        "loss_name": found.loss_name,
        **({} if camp is None else {"camp": case.leader_ids[camp]}),
        "initial_loss": found.initial_loss,
        "recruits": chosen,
        "gains": found.gains,
        "losses": found.losses,
        "uncounted_losses": found.uncounted_losses,
        "by_degree": popular,
        "degree_gains": found.degree_gains,
        "degree_losses": found.degree_losses,
        "shortlist": None if found.shortlist is None else len(found.shortlist),
        "left_out": found.left_out,
        "converged": not found.left_out,
    }
    columns = {
        "id": chosen,
        "gain": found.gains,
        "by_degree": popular,
        "degree_gain": found.degree_gains,
        "loss": found.losses,
        "degree_loss": found.degree_losses,
        "uncounted_loss": found.uncounted_losses,
    }
    rows = list(zip(*map(plain, columns.values()), strict=True))
    width = max(map(len, [*chosen, "recruit"]))
    lines = [
        ("" if camp is None else f"for the camp of {case.leader_ids[camp]}, ")
        + f"what the recruits gain the others in {found.loss_name}:",
        f"{'gain':>12}  {'recruit':<{width}}{'its gain':>14}  the choice by degree",
        *(
            f"{gain:>12.6g}  {name:<{width}}{np.nan if other_gain is None else other_gain:>14.6g}  {other}"
            for name, gain, other, other_gain, *_ in rows
        ),
        f"{found.loss_name} is {found.initial_loss:.6g} with no recruit, and {found.losses[-1]:.6g} with "
        "these, who no longer count as followers",
        "every candidate was tried"
        if found.shortlist is None
        else f"tried a shortlist of {len(found.shortlist):,}",
    ]
    report(args, summary, lines)
    if folder:
        write_csv(folder / "recruits.csv", list(columns), rows)
        write_json(folder / "summary.json", summary)
        notice(f"wrote the recruits to {folder}")
    if draws(args):
        plots = stackjax.plots
        ids = [name for name in case.ids if name not in chosen] + chosen
        marked = range(len(ids) - len(chosen), len(ids))
        after = solve(found.game, **options)
        draw(args, "losses", partial(plots.recruits, found))
        draw(
            args,
            "network",
            lambda ax: plots.network(found.game, after, ax, ids=ids, recruits=marked),
            wide=True,
        )
    return not found.left_out
