"""A study's settings, as its manifest holds them. A study resumes only where they are the same."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from stackjax.model.world import NUMBERS
from stackjax.numerics.pytrees import take_out
from stackjax.runtime.strategy import choose_strategy
from stackjax.studies.sampler import Cast
from stackjax.studies.fingerprints import describe, digest
from stackjax.studies.design import Whole
from stackjax.model.sources import Source, Traced
from stackjax.studies.store import OWN
from stackjax.studies.sweeps import Sweep


def settings_of(
    games: int, seed: int, source: Source, parameters: Mapping[str, Any], cast: Cast, whole: Whole
) -> dict[str, Any]:
    part, recorder = whole.parts[0], whole.recorder
    is_traced, options = isinstance(source, Traced), dict(recorder.options)
    example = part.examples[0] if is_traced else part.made(0)[0]
    # Left out when unused, as they are in older studies.
    optional = {
        "compare": [*recorder.baselines, *cast.policies],
        "policies": {name: digest(*take_out(policy)[0]) for name, policy in cast.policies.items()},
        "world": cast.world
        and {name: describe(getattr(cast.world, name)) for name in NUMBERS}
        | {"ties": cast.world.ties and OWN},
        "lookahead": example.lookahead,
        "shapes": {name: column.shape for name, column in whole.columns.items() if column.shape},
        "labels": [] if is_traced else list(part.made(0)[1]),
    }
    return {
        "games": int(games),
        "seed": int(seed),
        "source": source.described(),
        "horizon": example.horizon,
        "objective": example.objective if isinstance(example.objective, str) else "matrix",
        "bracket": example.bracket,
        "fixed": {
            name: describe(value) for name, value in parameters.items() if not isinstance(value, Sweep)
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
    } | {name: value for name, value in optional.items() if value}
