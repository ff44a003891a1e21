"""The games that the benchmarks solve."""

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
    listeners, speakers = np.concatenate([listeners, fans]), np.concatenate([speakers, agents + idols])
    network = sj.Network.from_edges(listeners, speakers, np.ones(len(listeners)), agents, leaders)
    return sj.Game(network, 2 * rng.beta(3, 2, agents) - 1, np.linspace(-1, 1, leaders), **parameters)


def random_games(count: int, **options: Any) -> sj.Game:
    return sj.stack([random_game(seed, **options) for seed in range(count)])


def hard_game(seed: int, leaders: int, objective: str, bounded: bool) -> sj.Game:
    """Cheap control and cheap openness, where the paper's alternation can cycle."""
    log_R, log_epsilon = np.random.default_rng([seed, 1]).uniform(-3, (0, 1))
    costs = {"Q": 1.0, "R": 10**log_R, "epsilon": 10**log_epsilon, "objective": objective}
    return random_game(seed, 40, leaders, horizon=10, leader_bounds=(-1, 1) if bounded else None, **costs)
