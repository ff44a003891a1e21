"""Hard games: how often the default search fails, beside the paper's alternation."""

import itertools
import warnings

import numpy as np

import stackjax as sj
from benchmarks.measure import Row, ratio
from benchmarks.releases import against, both_releases
from benchmarks.workloads import hard_game, small_hard_games


def hard_games(method: str, quick: bool, rivals: bool = False) -> dict[str, list]:
    kinds = list(itertools.product((2, 3, 4, 5), ("collective", "individual"), (False, True)))
    kinds, each = (kinds[:1], 8) if quick else (kinds, 125)
    warnings.simplefilter("ignore", sj.ConvergenceWarning)
    batches = (
        sj.stack([hard_game(n * each + i, *kind) for i in range(each)]) for n, kind in enumerate(kinds)
    )
    if rivals:
        batches = (games.replace(aims=np.linspace(-0.8, 0.8, games.n_leaders)) for games in batches)
    runs = [sj.solve_batch(games, tol=1e-9, method=method) for games in batches]
    return {
        "failed": np.concatenate([~run.converged for run in runs]).tolist(),
        "opinions": np.concatenate([run.opinions.mean(2) for run in runs]).tolist(),
    }


def convergence(quick: bool) -> list[Row]:
    with both_releases(cores=None) as releases:
        now, paper = (releases["now"](hard_games, method, quick) for method in ("auto", "alternating"))
        camps = releases["now"](hard_games, "auto", quick, True)
        before = releases["before"](hard_games, "auto", quick) if "before" in releases and not quick else None
    unit = f"of {len(now['failed']):,} games"
    rows = [
        ratio("failures of the default", sum(now["failed"]), at_most=0, unit=unit),
        ratio("failures when the leaders have opposite aims", sum(camps["failed"]), at_most=0, unit=unit),
        ratio("failures of the paper's alternation", sum(paper["failed"]), unit=unit),
    ]
    if before:
        apart = np.abs(np.subtract(now["opinions"], before["opinions"])).max(1) > 1e-6
        rows.append(against("at another equilibrium", int(apart.sum()), at_most=0, unit=unit))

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
