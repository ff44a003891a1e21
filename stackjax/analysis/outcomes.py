"""The losses and measures that can be given by name."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from stackjax.analysis import losses, measures
from stackjax.model.game import Game
from stackjax.model.results import Path
from stackjax.numerics.arrays import one_of

Outcome = Callable[..., Array]  # (game, solution, *data) -> scalar

LOSSES = {
    loss.__name__: loss
    for loss in (
        losses.leader_cost,
        losses.mean_final,
        losses.target_distance,
        losses.disagreement,
        losses.effort,
    )
}
MEASURES: dict[str, Callable[[Game, Array], Array]] = {
    "polarization": lambda game, opinions: measures.polarization(opinions),
    "edge_disagreement": lambda game, opinions: measures.edge_disagreement(game.network, opinions),
    "controversy": lambda game, opinions: measures.controversy(opinions),
}
OUTCOMES = (*LOSSES, *MEASURES)
# Those that mean something for a steady state.
OF_OPINIONS = MEASURES | {
    "mean_final": lambda game, opinions: opinions.mean(),
    "target_distance": lambda game, opinions: (opinions.mean() - game.target) ** 2,
    "disagreement": lambda game, opinions: opinions.var(),
}


def scalar_outcome(role: str, outcome: str | Callable[..., Array]) -> Outcome:
    """Look up a named outcome, or make a function of the solution refuse to return anything but a scalar."""
    if callable(outcome):
        return lambda game, *arguments: as_scalar(role, outcome(*arguments))
    one_of(role, outcome, OUTCOMES)

    def named(game: Game, solution: Path) -> Array:
        return (
            LOSSES[outcome](solution) if outcome in LOSSES else MEASURES[outcome](game, solution.opinions[-1])
        )

    return named


def name_of(outcome: Any, otherwise: str) -> str:
    """What to call it in a figure."""
    name = outcome if isinstance(outcome, str) else getattr(outcome, "__name__", "")
    return name if name.isidentifier() else otherwise


def as_scalar(role: str, value: Any) -> Array:
    value = jnp.asarray(value)
    if value.shape or value.dtype.kind != "f":
        raise ValueError(f"{role} must return a float scalar, got {value.dtype} of shape {value.shape}")
    return value
