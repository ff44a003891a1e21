"""`stackjax tune`: for one game, a stored run, or a family. `fit` takes over for a table of waves."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stackjax
from stackjax.analysis import losses
from stackjax.analysis.optimisers.loop import REASONS
from stackjax.analysis.statistics import mean_interval
from stackjax.analysis.outcomes import scalar_outcome
from stackjax.analysis.tune import Tuned, tune
from stackjax.cli.arguments import FAMILY_FLAGS
from stackjax.cli.console import claim_folder, draw, draws, notice, report, write_json
from stackjax.cli.inputs import (
    aims_from,
    announced_case,
    family_from,
    game_parameters,
    given,
    limits_from,
    parameter_names,
    refuse_flags,
    solver_options,
)
from stackjax.files.games.cases import Case
from stackjax.files.stored.runs import is_run, load_run
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.model.random_games import SETTINGS, key_from
from stackjax.model.game import Game
from stackjax.numerics.arrays import whole_number
from stackjax.runtime.programs import Program
from stackjax.solvers.solve_batch import solve_batch

_REASONS = REASONS | {"steps": "the steps ran out (--steps allows more)"}


def run(args: Namespace) -> bool:
    if args.games is None:
        refuse_flags(args, ("network", *FAMILY_FLAGS), "describes random games, and needs --games")
    else:
        refuse_flags(args, ("observed",), "cannot go with --games, which draws random games")
    if args.observed and not is_run(args.observed):
        from stackjax.cli.fit import fit_waves  # it needs pandas, which is slow to import

        return fit_waves(args)
    refuse_flags(args, ("hold_out", "waves", "time_column"), "needs a table of waves under --observed")
    case = None if args.games is not None else announced_case(args)
    game, fresh = _random_games(args) if case is None else (case.game, None)
    folder = claim_folder(args, ("summary.json", "history.csv"), ["tuning"])
    loss = _misfit(args.observed, case) if case and args.observed else args.loss
    start = (
        game.replace(epsilon=np.broadcast_to(case.game.epsilon if case else args.epsilon, game.n_regular))
        if args.pull
        else game
    )
    params = parameter_names(args.params or "Q,R,epsilon")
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
            else "no clear change"
        )
        lines += [
            "on {games:,} fresh games ({left_out:,} left out): {before:.6g} before, {after:.6g} after".format(
                **test
            ),
            "paired change {change:.4g}, 95% interval {ci_low:.4g} to {ci_high:.4g}: ".format(**test)
            + verdict,
        ]
    report(args, summary, lines)
    if tuned.held_Q_scale:
        notice("note: only the ratio of Q to R changes any move, so Q was held and R tuned")
    if folder:
        each = [
            f"epsilon of {name}" for name in (case.follower_ids if case else range(1, game.n_regular + 1))
        ]
        names = [name for param, value in tuned.params.items() for name in (each if value.ndim else [param])]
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
            f"{param:<8}{_brief(tuned.history[param][0])} -> {_brief(value)}"
            for param, value in tuned.params.items()
        ),
        *[f"at a limit: {', '.join(tuned.at_limit)} (--limit PARAM LOW HIGH sets one)"]
        * bool(tuned.at_limit),
        f"stopped after {len(tuned.losses)} steps: {_REASONS[tuned.reason]}",
    ]
    return summary, lines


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
    """Those to tune on, and as many others."""
    if args.graph is not None:
        raise ValueError("--games draws random networks, and cannot go with a GRAPH")
    try:
        settings = {name: float(text) for name, text in given(args, SETTINGS).items()}
    except ValueError as error:
        raise ValueError(f"--reach, --mixing and --rewiring each take one number here ({error})") from None
    family, count, parameters = (
        family_from(args, settings),
        whole_number("--games", args.games, 2),
        game_parameters(args) | ({"aims": aims_from(args.aims, None, None)} if args.aims else {}),
    )
    draw_all = Program(
        jax.vmap(lambda key, index: family(jax.random.fold_in(key, index)).replace(**parameters), (None, 0))
    )
    notice(f"{count:,} random games of the {family.network} family, each with {family.agents:,} followers")
    first, second = (
        draw_all(key_from(args.seed), indices)
        for indices in np.arange(2 * count, dtype=np.uint32).reshape(2, -1)
    )
    return first, second


def _on_fresh_games(args: Namespace, games: Game, tuned: Tuned) -> dict[str, Any]:
    outcome = scalar_outcome("loss", args.loss)
    judge = Program(jax.vmap(lambda game, run: jnp.where(run.converged, outcome(game, run), jnp.nan)))
    before, after = (
        np.asarray(judge(each, solve_batch(each, **solver_options(args))))
        for each in (games, games.replace(**tuned.params))
    )
    used = np.isfinite(before + after)
    changes = (after - before)[used]
    low, high = mean_interval(changes)
    means = {"before": before[used].mean(), "after": after[used].mean(), "change": changes.mean()}
    return {
        "games": len(used),
        "left_out": int((~used).sum()),
        **means,
        "ci_low": low,
        "ci_high": high,
    }
