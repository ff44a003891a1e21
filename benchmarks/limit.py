"""The machine's limit: what a batch would take if it were only its rows, in plain compiled loops."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import stackjax as sj
from benchmarks.measure import Row, compiled, interleaved, ratio, require, timing
from benchmarks.workloads import EASY, log_uniform, random_game, random_games

LANES = 128  # Numba's loops are fastest when long


def _in_fours(W: scipy.sparse.csr_array) -> tuple[np.ndarray, ...]:
    """Each row's edges in groups of four, so that a pass over the lanes does four products."""
    groups = np.maximum(1, -(-np.diff(W.indptr) // 4))
    starts = np.r_[0, np.cumsum(groups)]
    ends = np.zeros(4 * starts[-1], np.uint64)
    weights = np.zeros(4 * starts[-1])
    places = np.arange(W.nnz) + np.repeat(4 * starts[:-1] - W.indptr[:-1], np.diff(W.indptr))
    ends[places] = W.indices
    weights[places] = W.data
    return starts, ends.reshape(-1, 4), weights.reshape(-1, 4)


def _on_lanes(forwards, backwards, y, kept, v, Q, states, gradient):
    """One sweep of many games of one network. A row of `states` holds the followers, then the leaders."""
    size = len(y)
    steps, leaders, lanes = v.shape
    starts, ends, weights = forwards
    for t in range(steps):
        x = states[t]
        following = states[t + 1]
        x[size:] = v[t]
        for i in range(size):
            for k in range(starts[i], starts[i + 1]):
                a, b, c, d = ends[k]
                p, q, r, s = weights[k]
                so_far = kept if k == starts[i] else following
                for n in range(lanes):
                    heard = p * x[a, n] + q * x[b, n] + r * x[c, n] + s * x[d, n]
                    following[i, n] = so_far[i, n] + y[i, n] * heard
    starts, ends, weights = backwards
    costate = np.empty_like(y)
    passed = np.zeros_like(states[0])
    for t in range(steps - 1, -1, -1):
        for i in range(size):
            for n in range(lanes):
                costate[i, n] = y[i, n] * (Q * states[t + 1, i, n] + passed[i, n])
        passed[:] = 0
        for j in range(size + leaders):
            for k in range(starts[j], starts[j + 1]):
                a, b, c, d = ends[k]
                p, q, r, s = weights[k]
                for n in range(lanes):
                    passed[j, n] += (
                        p * costate[a, n] + q * costate[b, n] + r * costate[c, n] + s * costate[d, n]
                    )
        gradient[t] = passed[size:]


def _alone(starts, speakers, weights, y, kept, v, Q, states, gradient):
    """The same for one game."""
    size = len(y)
    for t in range(len(v)):
        states[t, size:] = v[t]
        for i in range(size):
            total = 0.0
            for edge in range(starts[i], starts[i + 1]):
                total += weights[edge] * states[t, speakers[edge]]
            states[t + 1, i] = kept[i] + y[i] * total
    later = np.zeros_like(states[0])
    earlier = np.zeros_like(states[0])
    for t in range(len(v) - 1, -1, -1):
        earlier[:] = 0
        for i in range(size):
            costate = y[i] * (Q * states[t + 1, i] + later[i])
            for edge in range(starts[i], starts[i + 1]):
                earlier[speakers[edge]] += weights[edge] * costate
        gradient[t] = earlier[size:]
        later, earlier = earlier, later


def _rows(loop: Any, lanes: tuple[int, ...], sweeps: int) -> tuple[Any, int]:
    """A call that makes so many sweeps, and the rows in it. A difference checks its gradient."""
    import numba

    game = random_game(0)
    rng = np.random.default_rng(0)
    sweep = numba.njit(loop, fastmath=True)
    W: scipy.sparse.csr_array = game.network.to_scipy()
    size, agents = W.shape
    steps = game.horizon
    y, kept = rng.random((2, size, *lanes))
    v = rng.random((steps, agents - size, *lanes))
    states = np.zeros((steps + 1, agents, *lanes))
    gradient = np.zeros_like(v)
    edges = (W.indptr.astype(np.uint32), W.indices.astype(np.uint32), W.data)
    given = (*((_in_fours(W), _in_fours(W.T.tocsr())) if lanes else edges), y, kept)

    def cost(v: np.ndarray) -> float:
        sweep(*given, v, 0.1, states, gradient)
        return 0.1 * np.sum(states[1:, :size] ** 2) / 2

    slope = (cost(v + 1) - cost(v - 1)) / 2
    _ = cost(v)
    require(np.isclose(slope, gradient.sum()), "the loop's gradient is wrong")
    return lambda: [sweep(*given, v, 0.1, states, gradient) for _ in range(sweeps)], sweeps * steps * int(
        np.prod(lanes)
    )


def limit(quick: bool) -> list[Row]:
    count = 12 if quick else 512
    rows = []
    batches = {
        "a sweep of R and ε on one network": (
            sj.vary(random_game(0), **log_uniform(count, EASY)),
            _on_lanes,
            (LANES,),
        )
    }
    if not quick:
        batches["a network for each game"] = (random_games(count), _alone, ())
    for name, (games, loop, lanes) in batches.items():
        ours, _ = compiled(partial(sj.solve_batch, tol=1e-8), games)
        theirs, made = _rows(loop, lanes, 100 if lanes else 4000)
        needed = float((ours().iterations * np.arange(games.horizon, 0, -1)).sum(1).mean())
        times = interleaved({"ours": ours, "theirs": theirs}, 1 if quick else 15)
        least = needed * times["theirs"] / made
        rows += [
            ratio(name, round(needed), unit="") | {"column": "Stages in a game"},
            timing(name, least) | {"column": "Those stages in Numba"},
            ratio(name, times["ours"] / count / least) | {"column": "Our solve, over Numba's time"},
        ]
    return rows
