"""Hard games: how often the default search fails, beside the paper's alternation."""

import itertools
import warnings

import numpy as np

import stackjax as sj
from benchmarks.measure import Row, ratio
from benchmarks.releases import against, both_releases
from benchmarks.workloads import hard_game, small_hard_games


def _as_on_a_gpu() -> object:
    from stackjax.runtime.strategy import JAX_CUDA  # which the last release lacks

    return JAX_CUDA


def _count_apart(first: dict[str, list], second: dict[str, list]) -> int:
    return int(np.sum(np.abs(np.subtract(first["opinions"], second["opinions"])).max(1) > 1e-6))


def hard_games(method: str, quick: bool, rivals: bool = False, strategy: str = "auto") -> dict[str, list]:
    kinds = list(itertools.product((2, 3, 4, 5), ("collective", "individual"), (False, True)))
    kinds, each = (kinds[:1], 8) if quick else (kinds, 313 if rivals else 250)
    warnings.simplefilter("ignore", sj.ConvergenceWarning)
    batches = (
        sj.stack([hard_game(n * each + i, *kind) for i in range(each)]) for n, kind in enumerate(kinds)
    )
    if rivals:
        batches = (games.replace(aims=np.linspace(-0.8, 0.8, games.n_leaders)) for games in batches)
    runs = [
        sj.solve_batch(
            games, tol=1e-9, method=method, strategy=_as_on_a_gpu() if strategy == "gpu" else strategy
        )
        for games in batches
    ]
    return {
        "failed": np.concatenate([~run.converged for run in runs]).tolist(),
        "opinions": np.concatenate([run.opinions.mean(2) for run in runs]).tolist(),
    }


def convergence(quick: bool) -> list[Row]:
    with both_releases(cores=None) as releases:
        now, paper = (releases["now"](hard_games, method, quick) for method in ("auto", "alternating"))
        camps = releases["now"](hard_games, "auto", quick, True)
        in_jax, as_on_a_gpu = (
            releases["now"](hard_games, "auto", quick, False, name) for name in ("jax", "gpu")
        )
        camps_in_jax = releases["now"](hard_games, "auto", quick, True, "jax")
        before = releases["before"](hard_games, "auto", quick) if "before" in releases else None
    unit = f"of {len(now['failed']):,} games"
    of_rivals = f"of {len(camps['failed']):,} games"
    rows = [
        ratio("failures of the default", sum(now["failed"]), at_most=0, unit=unit),
        ratio("failures in JAX alone", sum(in_jax["failed"]), at_most=0, unit=unit),
        ratio("failures of the paper's alternation", sum(paper["failed"]), unit=unit),
        ratio(
            "games in which JAX reaches another equilibrium", _count_apart(now, in_jax), at_most=2, unit=unit
        ),
        ratio(
            "the same, with a GPU's form of the loops", _count_apart(now, as_on_a_gpu), at_most=2, unit=unit
        ),
        ratio(
            "failures with rivals",
            sum(camps["failed"]),
            at_most=sum(camps_in_jax["failed"]) + 2,
            unit=of_rivals,
        ),
        ratio("failures with rivals, in JAX alone", sum(camps_in_jax["failed"]), unit=of_rivals),
    ]
    if before:
        rows.append(against("at another equilibrium", _count_apart(now, before), at_most=2, unit=unit))

    failures = slowest = total = 0
    warnings.simplefilter("ignore", sj.ConvergenceWarning)
    for objective, seed in itertools.product(
        ("collective", "individual")[: 2 - quick], range(2 if quick else 10)
    ):
        scale = (1, 0) if seed % 2 else (50, 50)
        runs = sj.solve_batch(small_hard_games(seed, 8 if quick else 50_000, objective, *scale))
        failures = failures + int(np.sum(~runs.converged))
        total = total + len(runs.converged)
        slowest = max(slowest, int(runs.iterations.max()))
    return [
        *rows,
        ratio("failures among small hard games", failures, at_most=0, unit=f"of {total:,}"),
        ratio("the slowest step among those", slowest, unit="responses"),
    ]
