"""Fits with their baselines. The first figure counts compiling, in a new process."""

import warnings

import numpy as np
import scipy.sparse

import stackjax as sj
from benchmarks.measure import Row, in_process, peak_gib, ratio, seconds, unlisted


def _group(size: int, rng: np.random.Generator) -> tuple[sj.Game, np.ndarray]:
    """Four ties each, and four noisy waves at an openness of 0.4."""
    listeners = np.repeat(np.arange(size), 4)
    speakers = (listeners + rng.integers(1, size, 4 * size)) % size
    W = scipy.sparse.csr_array((np.full(4 * size, 0.25), (listeners, speakers)), (size, size))
    waves = [rng.uniform(-1, 1, size)]
    for _ in range(3):
        waves.append(0.4 * W @ waves[-1] + 0.6 * waves[0])
    return sj.Game(sj.Network.from_matrix(W), waves[0]), np.array(waves) + rng.normal(0, 0.1, (4, size))


def fitted(sizes: list[int]) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    games, waves = zip(*(_group(size, rng) for size in sizes), strict=True)
    return seconds(lambda: sj.fit(games, waves, "openness")), peak_gib()


def first_solve() -> float:
    game = sj.paper_game()
    return seconds(lambda: bool(sj.solve(game).converged))


def fitting(quick: bool) -> list[Row]:
    count, people = (3, 300) if quick else (1000, 100_000)
    groups, _ = in_process(fitted, np.random.default_rng(0).integers(10, 41, count).tolist(), cores=1)
    (time, memory), (less, _) = (in_process(fitted, [size], cores=1) for size in (people, people // 10))
    return [
        ratio(f"a fit of {count:,} groups of 10 to 40 people, with its baselines", groups, unit="s"),
        unlisted(ratio("that, over a first `solve`", groups / in_process(first_solve, cores=1), at_most=10)),
        ratio(f"a fit of one network of {people:,} people", time, unit="s"),
        unlisted(ratio("that, over a fit of a tenth as many", time / less, at_most=15)),
        unlisted(ratio("its peak memory", memory, unit="GiB")),
    ]
