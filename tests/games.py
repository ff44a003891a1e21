"""Games for the tests. They keep to a few shapes, since each new shape is a compilation."""

import jax
import numpy as np

import stackjax as sj

N = 7
M = 2
HORIZON = 4
COUNT = 12  # games in a batch: enough for lanes
ROUTES = {
    "default": {},
    "matrix_free": {"leader": "matrix_free"},
    "paper": {"method": "alternating", "leader": "riccati", "follower": "projected_gradient"},
}


def pick(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def log_uniform(seed, low, high):
    return np.exp(np.random.default_rng(seed).uniform(np.log(low), np.log(high), COUNT))


def known_game(objective="collective"):
    W = [[0, 1, 0, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 1]]
    return sj.Game(sj.Network.from_matrix(W), [0.8, 0.5, -0.2], [-1, 1], 4, 1, 0.5, 0.1, objective)


def random_weights(rng, size=N, leaders=M, density=0.5):
    W = rng.uniform(0.2, 1, (size, size + leaders)) * (rng.random((size, size + leaders)) < density)
    W[np.arange(size), (np.arange(size) + 1) % size] = 1
    return W


def complete_network(W, **options):
    """Every entry is an edge, zero or not, so that all networks of a size have one shape."""
    listeners, speakers = np.indices(W.shape[-2:]).reshape(2, -1)
    size, agents = W.shape[-2:]
    return sj.Network.from_edges(
        listeners, speakers, W.reshape(*W.shape[:-2], -1), size, agents - size, **options
    )


def plain_game(seed=0, W=None, **changes):
    rng = np.random.default_rng(seed)
    W = random_weights(rng) if W is None else np.asarray(W, float)
    size = len(W)
    leaders = W.shape[1] - len(W)
    values = {"x0": rng.uniform(-0.6, 1, size), "v0": np.linspace(-1, 1, leaders), "horizon": HORIZON}
    return sj.Game(
        complete_network(W), **values | {"Q": 1.0, "R": 0.5, "epsilon": 0.3, "target": 0.05} | changes
    )


def positive_definite(rng, size):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T / size + 0.2 * np.eye(size)


def full_game(seed=0, **changes):
    """Every weight is a full matrix."""
    rng = np.random.default_rng([seed, 1])
    S = positive_definite(rng, 2 * N)
    weights = {name: positive_definite(rng, size) for name, size in (("Q", N), ("R", M), ("objective", N))}
    return plain_game(seed, **weights | {"terminal": (S[:N, :N], S[:N, N:], S[N:, N:])} | changes)


def sparse_game(seed=0, **changes):
    """Diagonal weights and a horizon of two buckets, with a hub that overflows the neighbour table."""
    rng = np.random.default_rng([seed, 2])
    W = random_weights(np.random.default_rng(0), 12, 3, density=0.15) * rng.uniform(0.5, 2, (12, 15))
    W[0] = rng.uniform(0.5, 2, 15)
    sizes = {"Q": 12, "R": 3, "objective": 12, "terminal": 12}
    values = {name: rng.uniform(0.3, 1.5, size) for name, size in sizes.items()} | {
        "epsilon": 0.1,
        "horizon": 8,
    }
    network = sj.Network.from_matrix(W, storage="sparse")
    return sj.Game(network, rng.uniform(-1, 1, 12), [-1, 0.3, 1], **values | {"target": 0.1} | changes)


def bounded_game(seed=0, **changes):
    return plain_game(seed, **{"R": 0.05, "leader_bounds": ([-1.2, 0.7], [-0.8, 1.1])} | changes)


def changing_weights(seed=0, signed=True):
    """A matrix for each step, with foes, and with followers who at some steps listen to nobody."""
    rng = np.random.default_rng([seed, 3])
    W = np.stack([random_weights(rng) for _ in range(HORIZON)])
    W[1, 2] = W[3, 4] = 0
    return W * (rng.choice([1, 1, -1], W.shape) if signed else 1)


def rich_game(seed=0, **changes):
    """Changing ties, foes, and an ε for each follower."""
    network = complete_network(changing_weights(seed), signed=True, storage="sparse")
    epsilon = np.random.default_rng([seed, 4]).uniform(0.03, 0.6, N)
    return plain_game(seed, **{"target": 0.2, "terminal": 0.7, "epsilon": epsilon} | changes).replace(
        network=network
    )
