"""Studies of formats 1 to 4, as format 5 would hold them. Their files stay as they are."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

Manifest = dict[str, Any]

# What the digest of such a manifest covers.
DIGESTED = ("settings", "columns", "chunk_size", "first_digest", "compile")
# A setting that cannot be compared with today's. Solving some rows again still shows a change.
UNKNOWN = "unknown"

_BOOKKEEPING = ("game", "draw", "converged", "status", "iterations")
_PARAMETERS = ("Q", "R", "epsilon", "target", "aims")
_OPTIONAL_OUTCOMES = ("controversy", "edge_disagreement", "polarization")
_OVER_TIME = ("mean_opinion", "spread", "leader_opinions", "mean_openness")
_STEMS = {
    "aim": "aims",
    "cost": "leader_costs",
    "camp_cost": "camp_cost",
    "camp_share": "camp_share",
    "R": "R",
}
_UNFAIR = (
    "it began when only the paper's leaders and the anticipating ones got the wrong model of model_error, "
    "and other policies saw the true game. Today every policy gets that model"
)


def todays_strategy(name: str) -> str:
    """JAX had a search for each kind of device."""
    return "jax" if name in ("cpu", "accelerator") else name


def todays_name(name: str) -> str:
    """Of one of our own outcomes or parameters. Leaders were counted from 1."""
    if (found := re.fullmatch(r"(\w+)_of_leader_(\d+)", name)) and found[1] in _STEMS:
        return f"{_STEMS[found[1]]}[{int(found[2]) - 1}]"
    return "variance" if name == "disagreement" else name


def todays_parameter(name: str) -> str:
    """Any other may be a keyword of the user's source."""
    return todays_name(name) if name.startswith("R_of_leader_") else name


def upgrade(manifest: Manifest) -> Manifest:
    """`stored_as` gives each renamed column's name in the chunks that were written before format 5."""
    if "roles" in manifest:
        return manifest
    settings = manifest["settings"]
    renamed = {old: new for old, new in _renamings(manifest) if old in manifest["columns"] and new != old}
    upgraded = {
        "settings": _todays_settings(settings, manifest["columns"], renamed),
        "columns": [renamed.get(name, name) for name in manifest["columns"]],
        "roles": {renamed.get(name, name): _role(name, settings) for name in manifest["columns"]},
        "stored_as": {new: old for old, new in renamed.items()},
        "first_digest": manifest.get("first_digest", manifest["digest"]),
    }
    has_model_error = "model_error" in settings["fixed"] | settings["sweeps"]
    if has_model_error and settings.get("policies") and not settings.get("every_policy_gets_the_model"):
        upgraded["cannot_grow"] = _UNFAIR
    return {name: value for name, value in manifest.items() if name != "compile"} | upgraded


def under_todays_names(arrays: Mapping[str, Any], manifest: Manifest) -> dict[str, Any]:
    """The arrays of a chunk, or of pickled results, with the names of the upgraded manifest."""
    stored_as = manifest.get("stored_as", {})
    todays = {old: new for new, old in stored_as.items() if new not in arrays}
    return {todays.get(name, name): values for name, values in arrays.items()}


def _role(column: str, settings: Mapping[str, Any]) -> str:
    if column in _BOOKKEEPING:
        return "bookkeeping"
    is_input = (
        column in (*_PARAMETERS, *settings["sweeps"], *settings.get("labels", ()))
        or (column == "openness" and settings.get("fixed_openness"))
        or (column.startswith("aim_of_leader_") and settings["outcomes"] == "default")
    )
    return "input" if is_input else "outcome"


def _renamings(manifest: Manifest) -> Iterator[tuple[str, str]]:
    """Old and new names of every column that may be ours. A user's function replaces all of our outcomes."""
    settings = manifest["settings"]
    users = {*settings["sweeps"], *settings.get("labels", ())}
    outcomes = {name: name for name in manifest["columns"]}
    if settings["outcomes"] == "default":
        outcomes = {name: todays_name(name) for name in outcomes if name not in users}
        if "variance" in users:
            outcomes["disagreement"] = "final_variance"
    yield from ((name, todays_parameter(name)) for name in settings["sweeps"])
    for old, new in outcomes.items():
        yield old, new
        for policy in settings.get("compare", ()):
            if f"{policy}_{old}" not in users:
                yield f"{policy}_{old}", f"{policy}_{new}"
        for parameter in settings["gradients"]:
            yield f"d_{old}_d_{parameter}", f"d_{new}_d_{todays_parameter(parameter)}"


def _todays_settings(
    settings: Mapping[str, Any], columns: Iterable[str], renamed: Mapping[str, str]
) -> dict[str, Any]:
    is_ours = settings["outcomes"] == "default"
    source = settings["source"]
    world = settings.get("world")
    kept = {name: value for name, value in settings.items() if name != "every_policy_gets_the_model"}
    return kept | {
        # Games were digested in the order of their leaves, and format 1 digested a function's program.
        "source": {"game": UNKNOWN}
        if "game" in source
        else {"function": "own"}
        if "function" in source
        else source,
        "world": world and world | ({"model": UNKNOWN} if "model" in world else {}),
        "policies": dict.fromkeys(settings.get("policies", ()), UNKNOWN),
        "fixed": {todays_parameter(name): value for name, value in settings["fixed"].items()},
        "sweeps": {todays_parameter(name): value for name, value in settings["sweeps"].items()},
        "gradients": sorted(map(todays_parameter, settings["gradients"])),
        "outcomes": "default" if is_ours else "own",
        "more_outcomes": _more_outcomes(columns) if is_ours else [],
        "trajectories": set(_OVER_TIME) <= set(columns),
        "equilibria": "equilibria" in columns if is_ours else UNKNOWN,
        "strategy": todays_strategy(settings.get("strategy", UNKNOWN)),
        "shapes": {renamed.get(name, name): shape for name, shape in settings.get("shapes", {}).items()},
        "compare": settings.get("compare", []),
        "labels": settings.get("labels", []),
        "lookahead": settings.get("lookahead"),
        "fixed_openness": settings.get("fixed_openness", False),
    }


def _more_outcomes(columns: Iterable[str]) -> list[str]:
    return [name for name in _OPTIONAL_OUTCOMES if name in columns]
