"""The games that the benchmarks solve."""

import os
from pathlib import Path
from typing import Any

import numpy as np

import stackjax as sj


def random_game(
    seed: Any,
    agents: int = 96,
    leaders: int = 2,
    degree: int = 4,
    heavy_tailed: bool = False,
    **parameters: Any,
) -> sj.Game:
    """The paper's experiment with opinions that lean to one side, so that the followers have work to do."""
    rng = np.random.default_rng(seed)
    listeners = np.repeat(np.arange(agents), degree)
    speakers = (listeners + rng.integers(1, agents, len(listeners))) % agents
    if heavy_tailed:  # both degrees follow a power law with exponent 2.25
        share = rng.permutation(np.arange(1, agents + 1) ** -0.8)
        listeners, speakers = rng.choice(agents, (2, len(listeners)), p=share / share.sum())
    fans, idols = np.nonzero(rng.random((agents, leaders)) < 0.3)
    listeners = np.concatenate([listeners, fans])
    speakers = np.concatenate([speakers, agents + idols])
    network = sj.Network.from_edges(listeners, speakers, np.ones(len(listeners)), agents, leaders)
    return sj.Game(network, 2 * rng.beta(3, 2, agents) - 1, np.linspace(-1, 1, leaders), **parameters)


def random_games(count: int, **options: Any) -> sj.Game:
    return sj.stack([random_game(seed, **options) for seed in range(count)])


def hard_game(seed: int, leaders: int, objective: str, bounded: bool) -> sj.Game:
    """Cheap control and cheap openness, where the paper's alternation can cycle."""
    log_R, log_epsilon = np.random.default_rng([seed, 1]).uniform(-3, (0, 1))
    costs = {"Q": 1.0, "R": 10**log_R, "epsilon": 10**log_epsilon, "objective": objective}
    return random_game(seed, 40, leaders, horizon=10, leader_bounds=(-1, 1) if bounded else None, **costs)


def small_hard_games(seed: int, count: int, objective: str, scale: float = 1, middle: float = 0) -> sj.Game:
    """Eight followers with very uneven ties, cheap control and cheap openness, on middle ± scale."""
    rng = np.random.default_rng(seed)
    W = rng.random((count, 8, 10)) ** 6
    W[:, :, 8:] *= rng.choice([0.1, 1, 5], (count, 1, 1))
    x0 = rng.uniform(-0.5, 1, (count, 8))
    epsilon, R = 10 ** rng.uniform(-3, -1, (2, count))
    network = sj.Network.from_matrix(np.ones((8, 10)))
    v0 = middle + scale * np.array([-1.0, 1.0])
    weights = np.pad(W.reshape(count, -1), ((0, 0), (0, len(network.weights) - W[0].size)))
    game = sj.Game(network, x0[0], v0, horizon=4, Q=1.0, objective=objective, target=middle)
    return sj.vary(game, weights=weights, x0=middle + scale * x0, R=R, epsilon=epsilon * scale**2)


EASY = {"R": (0.1, 10), "epsilon": (0.01, 1)}
HARD = {"Q": (0.1, 1), "R": (0.001, 1), "epsilon": (0.001, 10)}


def log_uniform(count: int, ranges: dict[str, tuple[float, float]]) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    return {name: np.exp(rng.uniform(*np.log(ends), count)) for name, ends in ranges.items()}


def real_network(folder: str, name: str, agents: int, edges: int) -> Any:
    """The file `name` under $STACKJAX_DATA; or else an undirected stand-in of its size, with heavy tails."""
    if data := os.environ.get("STACKJAX_DATA"):
        return Path(data, folder, name)
    rng = np.random.default_rng(0)
    share = np.arange(1, agents + 1) ** -0.6
    return np.c_[np.arange(edges) % agents, rng.choice(agents, edges, p=share / share.sum())]
