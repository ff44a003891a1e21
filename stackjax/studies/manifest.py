"""A study's settings, as its manifest holds them. A study resumes only where they are the same."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from stackjax.analysis.outcomes import DEFAULT_OUTCOMES
from stackjax.model.game import Game
from stackjax.model.random_games import RandomGames
from stackjax.model.sources import Seeded, Source, Traced
from stackjax.model.world import NUMBERS, POLL_NUMBERS, World
from stackjax.runtime.strategy import choose_strategy
from stackjax.studies.design import StudyPlan, fixes_openness
from stackjax.studies.fingerprints import describe, digest_of_values
from stackjax.studies.sampler import Scenario
from stackjax.studies.store import OWN
from stackjax.studies.sweeps import Sweep


def settings_of(
    games: int, seed: int, source: Source, parameters: Mapping[str, Any], scenario: Scenario, plan: StudyPlan
) -> dict[str, Any]:
    configuration = plan.configurations[0]
    recorder = plan.recorder
    is_traced = isinstance(source, Traced)
    options = dict(recorder.options)
    example = configuration.examples[0] if is_traced else configuration.made(0)[0]
    return {
        "games": int(games),
        "seed": int(seed),
        "source": _described(source),
        "horizon": example.horizon,
        "objective": example.objective if isinstance(example.objective, str) else "matrix",
        "bracket": example.bracket,
        "fixed": {
            name: describe(0.0 if name == "target" and value is None else value)
            for name, value in parameters.items()
            if not isinstance(value, Sweep)
        },
        "sweeps": {
            name: {"kind": type(sweep).__name__, **dataclasses.asdict(sweep)}
            for name, sweep in sorted(parameters.items())
            if isinstance(sweep, Sweep)
        },
        "outcomes": OWN if callable(recorder.outcomes) else "default",
        "gradients": sorted(recorder.gradients),
        "method": options["method"],
        "tol": options["tol"],
        "max_iter": options["max_iter"],
        "dtype": example.x0.dtype.name,
        "strategy": choose_strategy(recorder.strategy).name,
        "more_outcomes": []
        if callable(recorder.outcomes)
        else sorted(set(recorder.outcomes or ()) - set(DEFAULT_OUTCOMES)),
        "trajectories": recorder.trajectories,
        "equilibria": recorder.equilibria,
        "compare": [*recorder.baselines, *scenario.policies],
        "policies": {name: digest_of_values(policy) for name, policy in scenario.policies.items()},
        "world": scenario.world and _described_world(scenario.world),
        "lookahead": example.lookahead,
        "fixed_openness": fixes_openness(plan.configurations),
        "shapes": {name: column.shape for name, column in plan.columns.items() if column.shape},
        "labels": [] if is_traced else list(configuration.made(0)[1]),
    }


def _described_world(world: World) -> dict[str, Any]:
    facts = {name: describe(getattr(world, name)) for name in (*NUMBERS, *POLL_NUMBERS)}
    facts["ties"] = None if world.ties is None else OWN
    return facts if world.model is None else facts | {"model": digest_of_values(world.model)}


def _described(source: Source) -> dict[str, Any]:
    if not isinstance(source, Traced):
        return {"seeds" if isinstance(source, Seeded) else "list": OWN}
    if isinstance(source.origin, Game):
        return {"game": digest_of_values(source.origin)}
    return dataclasses.asdict(source.origin) if isinstance(source.origin, RandomGames) else {"function": OWN}
