"""What a pickle of an earlier release lacks, or calls by another name."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from stackjax.migrations.studies import (
    todays_name,
    todays_parameter,
    todays_strategy,
    under_todays_names,
    upgrade,
)

Kind = TypeVar("Kind", bound=type)
State = dict[str, Any]  # an object's attributes

# By class: the fields that were added after its first release, with the values that they stood for.
_LATE_FIELDS: dict[str, State] = {
    "Game": dict.fromkeys(
        ("lookahead", "aims", "openness", "polarization_weight", "disagreement_weight", "_counted")
    ),
    "World": dict.fromkeys(("polled", "_poll_noise", "_delay", "model"))
    | {"most_polled": 0, "most_delay": 0},
    "Fitted": dict.fromkeys(
        ("intervals", "other", "influence", "shuffled_share", "n_clusters", "_uncertainty")
    )
    | {"first_wave": "exact", "shuffles": 0},
    "Tuned": {"at_limit": (), "loss_name": "loss"},
    "Trained": {"loss_name": "loss"},
    "Recruits": {"loss_name": "loss", "uncounted_losses": None, "degree_gains": None},
    "Intervention": {"norm": 1, "objective": "objective"},
    "Sensitivity": {"outcome": "outcome"},
}


def _game(state: State) -> State:
    if "_target_given" in state:
        return state
    return state | {"_target_given": np.ones(np.shape(state["target"]), np.int32)}


def _equilibrium(state: State) -> State:
    options = (
        (name, todays_strategy(each) if name == "strategy" else each) for name, each in state["options"]
    )
    return state | {"options": tuple(options)}


def _study(state: State) -> State:
    """Only the settings are taken. A pickle also held what was worked out from them."""
    outcomes = state["outcomes"]
    return {name: value for name, value in state.items() if not name.startswith("_")} | {
        "strategy": todays_strategy(state.get("strategy", "auto")),
        "parameters": {todays_parameter(name): value for name, value in state["parameters"].items()},
        "gradients": tuple(map(todays_parameter, state["gradients"])),
        "outcomes": tuple(map(todays_name, outcomes)) if isinstance(outcomes, tuple) else outcomes,
    }


def _results(state: State) -> State:
    if "roles" in state["manifest"]:
        return state
    manifest = upgrade(state["manifest"])
    columns = state["arrays"] if "arrays" in state else state["_load"]()
    return {"manifest": manifest, "_load": under_todays_names(columns, manifest).copy}


def _with_todays(field: str) -> Callable[[State], State]:
    return lambda state: state | {field: todays_name(state[field])}


# Each leaves a state of today's as it is.
_UPGRADES: dict[str, Callable[[State], State]] = {
    "Game": _game,
    "Equilibrium": _equilibrium,
    "Study": _study,
    "StudyResults": _results,
    "Task": _with_todays("loss"),
}


def migrated(kind: Kind) -> Kind:
    """Let a frozen data class load the pickles of every release."""
    late_fields = _LATE_FIELDS.get(kind.__name__, {})
    as_of_today = _UPGRADES.get(kind.__name__, dict)

    def restore(instance: object, state: State) -> None:
        lacking = {
            name: value for name, value in late_fields.items() if not {name, f"_{name}"} & state.keys()
        }
        for name, value in as_of_today(lacking | state).items():
            object.__setattr__(instance, name, value)

    kind.__setstate__ = restore  # type: ignore[attr-defined]
    return kind


def public(kind: Kind) -> Kind:
    """For a class that stackjax exports: its pickles name it as `stackjax.Name`, wherever it moves."""
    kind.__module__ = "stackjax"
    return (
        migrated(kind)
        if dataclasses.is_dataclass(kind) and kind.__name__ in _LATE_FIELDS | _UPGRADES
        else kind
    )
