"""Advice for the report of one game. Each piece is tried, or is sure to hold, before it is given."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from stackjax.model.game import Game, has_rivals
from stackjax.model.notes import excluding_bounds
from stackjax.model.results import Path
from stackjax.simulation.baselines import Baselines

_LITTLE_GAIN = 0.01
_CHEAPER = 100


def _share_gained(cost: float, passive: float) -> float:
    return 1 - cost / passive if passive > 0 else 0.0


def steering(args: Namespace, baselines: Baselines, game: Game, played: Path) -> str:
    share = _share_gained(float(played.leader_cost), float(baselines.passive(game).leader_cost))
    if share >= _LITTLE_GAIN:
        return f"gains {100 * share:.3g}% on doing nothing"
    worse = share < -1e-9
    gain = f"little ({100 * share:.2g}%)" if share > 1e-9 else "nothing"
    verdict = f"costs {_percent(-share)} more than doing nothing" if worse else f"gains {gain}"
    if excluding_bounds(game, [""] * game.n_leaders):
        return f"{verdict}, within bounds that exclude a leader or the target"
    opinions = np.r_[game.x0, game.v0]
    if not (game.network.signed or opinions.min() <= float(game.target) <= opinions.max()):
        return f"{verdict}, with a target outside every opinion"
    if tried := _what_gains(args, baselines, game):
        return f"{verdict}; {tried}"
    return verdict + (
        "; --anticipate never costs more than that"
        if worse and baselines.is_plain and not has_rivals(game)
        else ""
    )


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:,.0f}%"


def _what_gains(args: Namespace, baselines: Baselines, game: Game) -> str | None:
    if game.R.ndim:
        return None
    cheaper = {"R": float(f"{float(game.R) / _CHEAPER:.2g}")}
    trials = [cheaper]
    if (args.graph is None or args.leaders not in (None, "auto")) and not (
        game.bracket or args.aims
    ):  # or they would change
        opinions = np.r_[game.x0, game.v0]
        mean = float(np.mean(np.asarray(game.x0)))
        ends = (opinions.min(), opinions.max())
        trials.append(
            cheaper | {"target": float(f"{(mean + max(ends, key=lambda end: abs(end - mean))) / 2:.3g}")}
        )
    for changes in trials:
        with warnings.catch_warnings(action="ignore"):
            trial = game.replace(**changes)
            run, _ = baselines.equilibrium(trial)
        share = _share_gained(float(run.leader_cost), float(baselines.passive(trial).leader_cost))
        if run.converged and share >= _LITTLE_GAIN:
            flags = " ".join(f"--{name.lower()} {value:g}" for name, value in changes.items())
            return f"with {flags} the equilibrium gains {100 * share:.3g}%"
    return None


def bracketing(game: Game) -> str:
    try:
        game.replace(bracket=True)
    except ValueError:
        return ""
    return " (--bracket makes them)"


def range_note(game: Game) -> str:
    opinions = np.r_[game.x0, game.v0]
    return (
        "note: a leader left the range of the initial opinions; "
        f"--bounds {exactly(opinions.min())} {exactly(opinions.max())} keeps them in it"
    )


def exactly(value: Any) -> str:
    """The shortest text that reads back as this number."""
    return str(value).removesuffix(".0")
