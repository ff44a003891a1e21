"""`stackjax tune`."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from stackjax import plots
from stackjax.analysis import losses
from stackjax.analysis.tuning import tune
from stackjax.cli.console import claim_folder, notice, report, write_json
from stackjax.cli.inputs import announced_case, parameter_name, parameter_names, solver_options
from stackjax.files.games.cases import Case
from stackjax.files.stored.runs import load_run
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.plots.style import save

_REASONS = {
    "converged": "the parameters stopped changing",
    "steps": "the steps ran out (--steps allows more)",
    "failed": "the game did not converge",
}


def run(args: Namespace) -> bool:
    case = announced_case(args)
    folder = claim_folder(args, ("summary.json", "history.csv", "tuning.png"))
    name, loss = ("misfit", _fit(args, case)) if args.observed else (args.loss, args.loss)
    try:
        bounds: Any = {parameter_name(param): (float(low), float(high)) for param, low, high in args.limit}
    except ValueError as error:
        raise ValueError(f"--limit takes a parameter and two numbers: {error}") from None
    game = (
        case.game.replace(epsilon=np.broadcast_to(case.game.epsilon, case.game.x0.shape))
        if args.pull
        else case.game
    )
    tuned = tune(
        game,
        loss,
        parameter_names(args.params),
        args.steps,
        bounds=bounds,
        pull=args.pull,
        **solver_options(args),
    )
    summary = {
        "loss_name": name,
        "initial_loss": tuned.losses[0],
        "loss": tuned.loss,
        "params": tuned.params,
        "steps": len(tuned.losses),
        "reason": tuned.reason,
        "converged": tuned.reason != "failed",
        "held_Q_scale": tuned.held_Q_scale,
    }
    lines = [
        f"{name}: {tuned.losses[0]:.6g} at first, {tuned.loss:.6g} at best",
        *(
            f"{param:<8}{_brief(tuned.history[param][0])} -> {_brief(value)}"
            for param, value in tuned.params.items()
        ),
        f"stopped after {len(tuned.losses)} steps: {_REASONS[tuned.reason]}",
    ]
    report(args, summary, lines)
    if tuned.held_Q_scale:
        notice("note: only the ratio of Q to R changes any move, so Q was held and R tuned")
    if folder:
        each = [f"epsilon of {name}" for name in case.follower_ids]
        names = [name for param, value in tuned.params.items() for name in (each if value.ndim else [param])]
        rows = enumerate(np.column_stack([tuned.losses, *tuned.history.values()]).tolist())
        write_csv(folder / "history.csv", ["step", "loss", *names], ([step, *row] for step, row in rows))
        save(
            folder / "tuning.png",
            partial(plots.tuning_loss, tuned),
            partial(plots.tuning_parameters, tuned),
            columns=2,
        )
        write_json(folder / "summary.json", summary)
        notice(f"wrote the history and its figure to {folder}")
    return tuned.reason != "failed"


def _brief(value: np.ndarray) -> str:
    return f"{value.min():.4g} to {value.max():.4g}" if value.ndim else f"{value:.4g}"


def _fit(args: Namespace, case: Case) -> Any:
    observed = load_run(args.observed)
    if (observed.follower_ids, observed.leader_ids) != (case.follower_ids, case.leader_ids):
        raise ValueError(
            f"the run in {args.observed} has other followers or leaders than this game; give the same inputs"
        )
    return losses.fit_to(observed.solution)
