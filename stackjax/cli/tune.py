"""`stackjax tune`: for one game, a stored run, or a family."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import stackjax
from stackjax.analysis import losses
from stackjax.analysis.compare import compare_parameters
from stackjax.analysis.optimisers.loop import REASONS
from stackjax.analysis.tune import Tuned, tune
from stackjax.cli.arguments import FAMILY_FLAGS
from stackjax.cli.console import claim_folder, draw, draws, notice, report, write_json
from stackjax.cli.inputs import (
    announced_case,
    family_from,
    game_parameters,
    given,
    leader_parameters,
    limits_from,
    outcome_from,
    parameter_names,
    refuse_flags,
    solver_options,
)
from stackjax.files.games.cases import Case
from stackjax.files.stored.runs import is_run, load_run
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.model.game import Game
from stackjax.model.random_games import SETTINGS
from stackjax.model.sources import draw_batch
from stackjax.numerics.inputs import whole_number

_REASONS = REASONS | {"steps": "the steps ran out (--steps allows more)"}


def run(args: Namespace) -> bool:
    if args.games is None:
        refuse_flags(args, ("network", *FAMILY_FLAGS), "describes random games, and needs --games")
    else:
        refuse_flags(args, ("observed",), "cannot go with --games, which draws random games")
    if args.observed and not is_run(args.observed):
        raise ValueError(
            f"{args.observed} is not a run that solve --out stored; for a table of waves, use stackjax fit"
        )
    case = None if args.games is not None else announced_case(args)
    game, fresh = _random_games(args) if case is None else (case.game, None)
    folder = claim_folder(args, ("summary.json", "history.csv"), ["tuning"])
    leader_ids = case.leader_ids if case else [str(j + 1) for j in range(game.n_leaders)]
    args.loss = outcome_from(args, args.loss, game, leader_ids)
    loss = _misfit(args.observed, case) if case and args.observed else args.loss
    start = (
        game.replace(epsilon=np.broadcast_to(case.game.epsilon if case else args.epsilon, game.n_regular))
        if args.pull
        else game
    )
    usual = ["Q"] * bool(args.q) + ["R"] + ["epsilon"] * (game.openness is None)
    params = parameter_names(args.params) if args.params else usual
    tuned = tune(
        start, loss, params, args.steps, bounds=limits_from(args), pull=args.pull, **solver_options(args)
    )
    summary, lines = _summary(tuned)
    if fresh is not None:
        summary["fresh"] = test = _on_fresh_games(args, fresh, tuned)
        verdict = (
            "a real gain"
            if test["ci_high"] < 0
            else "a real loss"
            if test["ci_low"] > 0
            else "a game failed, so there is no verdict"
            if test["left_out"]
            else "no clear change"
        )
        lines += [
            "on {games:,} fresh games ({left_out:,} failed): {before:.6g} before, {after:.6g} after".format(
                **test
            ),
            "paired change {change:.4g}, 95% interval {ci_low:.4g} to {ci_high:.4g}: ".format(**test)
            + verdict,
        ]
    report(args, summary, lines)
    if tuned.held_Q_scale:
        notice("note: only the ratio of Q to R changes any move, so Q was held and R tuned")
    if folder:
        names = [name for param, value in tuned.params.items() for name in _columns(param, value, case)]
        rows = enumerate(np.column_stack([tuned.losses, *tuned.history.values()]).tolist())
        write_csv(folder / "history.csv", ["step", "loss", *names], ([step, *row] for step, row in rows))
        write_json(folder / "summary.json", summary)
        notice(f"wrote the history to {folder}")
    if draws(args):
        plots = stackjax.plots
        draw(
            args,
            "tuning",
            partial(plots.tuning_loss, tuned),
            partial(plots.tuning_parameters, tuned),
            columns=2,
        )
    return tuned.reason != "failed"


def _summary(tuned: Tuned) -> tuple[dict[str, Any], list[str]]:
    summary = {
        "loss_name": tuned.loss_name,
        "initial_loss": tuned.losses[0],
        "loss": tuned.loss,
        "params": tuned.params,
        "steps": len(tuned.losses),
        "reason": tuned.reason,
        "converged": tuned.reason != "failed",
        "held_Q_scale": tuned.held_Q_scale,
        "at_limit": tuned.at_limit,
    }
    lines = [
        f"{tuned.loss_name}: {tuned.losses[0]:.6g} at first, {tuned.loss:.6g} at best",
        *(
            f"{param:<7} {_brief(tuned.history[param][0])} -> {_brief(value)}"
            for param, value in tuned.params.items()
        ),
        *(
            [f"at a limit: {', '.join(tuned.at_limit)} (--limit PARAM LOW HIGH sets one)"]
            if tuned.at_limit
            else []
        ),
        f"stopped after {len(tuned.losses)} steps: {_REASONS[tuned.reason]}",
    ]
    return summary, lines


def _columns(param: str, value: np.ndarray, case: Case | None) -> list[str]:
    if not value.ndim:
        return [param]
    ids = range(1, len(value) + 1) if case is None else case.leader_ids if param == "R" else case.follower_ids
    return [f"{param} of {name}" for name in ids]


def _brief(value: np.ndarray) -> str:
    return f"{value.min():.4g} to {value.max():.4g}" if value.ndim else f"{value:.4g}"


def _misfit(path: Path, case: Case) -> Any:
    observed = load_run(path)
    if (observed.follower_ids, observed.leader_ids) != (case.follower_ids, case.leader_ids):
        raise ValueError(
            f"the run in {path} has other followers or leaders than this game; give the same inputs"
        )
    return losses.fit_to(observed.solution)


def _random_games(args: Namespace) -> tuple[Game, Game]:
    """The games to tune on, and as many others to test on."""
    if args.graph is not None:
        raise ValueError("--games draws random networks, and cannot go with a GRAPH")
    try:
        settings = {name: float(text) for name, text in given(args, SETTINGS).items()}
    except ValueError as error:
        raise ValueError(f"--reach, --mixing and --rewiring each take one number here ({error})") from None
    family = family_from(args, settings)
    count = whole_number("--games", args.games, 2)
    parameters = game_parameters(args) | leader_parameters(args, None)
    notice(f"{count:,} random games of the {family.network} family, each with {family.agents:,} followers")
    both = draw_batch(lambda key: family(key).replace(**parameters), args.seed, range(2 * count))
    return jax.tree.map(lambda leaf: leaf[:count], both), jax.tree.map(lambda leaf: leaf[count:], both)


def _on_fresh_games(args: Namespace, games: Game, tuned: Tuned) -> dict[str, Any]:
    found = compare_parameters(games, tuned.params, args.loss, **solver_options(args))
    change = found.changes["after - before"]
    return {
        "games": args.games,
        "left_out": found.incomplete,
        **found.means,
        "change": change.mean,
        "ci_low": change.ci_low,
        "ci_high": change.ci_high,
    }
