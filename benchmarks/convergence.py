"""2,000 hard games: how often the default search fails, beside the paper's alternation."""

import itertools
import warnings

import numpy as np

import stackjax as sj
from benchmarks.measure import Row, ratio
from benchmarks.workloads import hard_game


def convergence(quick: bool) -> list[Row]:
    kinds = list(itertools.product((2, 3, 4, 5), ("collective", "individual"), (False, True)))
    kinds, each = (kinds[:1], 8) if quick else (kinds, 125)
    failures, most = {"auto": 0, "alternating": 0}, 0
    warnings.simplefilter("ignore", sj.ConvergenceWarning)
    for number, kind in enumerate(kinds):
        games = sj.stack([hard_game(number * each + i, *kind) for i in range(each)])
        solutions = {method: sj.solve_batch(games, tol=1e-9, method=method) for method in failures}
        failures = {
            method: count + int(np.sum(~solutions[method].converged)) for method, count in failures.items()
        }
        most = max(most, int(solutions["auto"].iterations.max()))
    unit = f"of {len(kinds) * each:,} games"
    return [
        ratio("failures of the default", failures["auto"], at_most=0, unit=unit),
        ratio("failures of the paper's alternation", failures["alternating"], unit=unit),
        ratio("the default's slowest step", most, unit="replies"),
    ]
