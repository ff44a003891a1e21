"""Seeded batches that between them have every form of game that the kernel takes, and its raw calls."""

import functools
from unittest import mock

import jax
import numpy as np

import stackjax as sj
from stackjax.model.batching import join, one_game, split
from stackjax.solvers.fused import operands, pull_back, search
from stackjax.solvers.options import choose_config, choose_stopping
from stackjax.solvers.search.one_qp import is_one_qp

COUNT = 21  # no whole number of tiles
# The first games of each batch. The others are random.
CONSENSUS, BALANCED, UNHEARD_LEADERS, NO_TIES, ON_THE_TARGET = range(5)

# Each form's followers, leaders and horizon, and what it has beside the paper's game.
FORMS = {
    "the paper's game": (13, 2, 5, set()),
    "individual, with diagonal costs": (37, 3, 4, {"individual", "diagonal", "terminal", "spread"}),
    "one leader within bounds, looking ahead": (9, 1, 5, {"bounds", "lookahead", "own epsilon", "one aim"}),
    "rivals with foes and bounds": (11, 5, 3, {"rivals", "foes", "bounds", "diagonal", "terminal", "own M"}),
    "eight rivals under a fixed openness": (10, 8, 3, {"fixed", "rivals", "bracket", "lookahead"}),
    "one follower, for long enough to rest": (1, 2, 44, {"terminal"}),
    "ties that change": (9, 2, 4, {"changing", "foes", "terminal"}),
    "one QP of rivals within bounds": (
        23,
        3,
        12,
        {"fixed", "rivals", "bounds", "diagonal", "terminal", "spread"},
    ),
}


def batch_of(form, shared_network=False, seed=0):
    N, m, horizon, features = FORMS[form]
    rng = np.random.default_rng([seed, list(FORMS).index(form)])

    def log_uniform(low, high, *shape):
        return np.exp(rng.uniform(np.log(low), np.log(high), (COUNT, *shape)))

    ties = rng.random((N, N + m)) < np.r_[np.full(N, min(1, 3 / N)), np.full(m, 0.4)]
    ties[0] = ties[:, 0] = True  # a hub each way
    ties[2:3] = False  # and a follower who listens to nobody
    network = sj.Network.from_edges(*np.nonzero(ties), np.ones(ties.sum()), N, m, signed="foes" in features)
    weights = np.asarray(network.weights) * log_uniform(0.2, 2, len(network.weights))
    if "foes" in features:
        weights *= rng.choice([1, 1, 1, -1], weights.shape)
    if "changing" in features:
        weights = weights[:, None] * rng.choice([0, 0.5, 1, 2], (COUNT, horizon, weights.shape[1]))
    weights[UNHEARD_LEADERS, ..., np.asarray(network.speakers) >= N] = 0
    weights[NO_TIES] = 0

    def by(size, feature="diagonal"):
        return (size,) if feature in features else ()

    # Eighths have exact sums, so that the degenerate games lie on their kinks and not beside them.
    target = rng.integers(-2, 3, COUNT) / 8
    x0 = rng.uniform(-0.6, 1, (COUNT, N))
    v0 = np.linspace(-1, 1, m)[None] + rng.uniform(-0.1, 0.1, (COUNT, m))
    target[[CONSENSUS, BALANCED]] = x0[CONSENSUS] = v0[CONSENSUS] = 0
    x0[BALANCED] = np.linspace(-1, 1, N).round() / 2 if N > 1 else 0
    v0[BALANCED] = np.linspace(-1, 1, m)
    x0[ON_THE_TARGET, ::2] = target[ON_THE_TARGET]
    values = {
        "x0": x0,
        "v0": v0,
        "target": target,
        "Q": log_uniform(0.3, 2, *by(N)),
        "R": log_uniform(0.05, 3, *by(m)),
        "epsilon": log_uniform(0.03, 1, *by(N, "own epsilon")),
        "terminal": log_uniform(0.3, 2, *by(N)) * ("terminal" in features),
    }
    optional = {
        "own M": {"objective": log_uniform(0.5, 2, N)},
        "bounds": {"leader_bounds": (v0 - log_uniform(0.01, 0.5, m), v0 + log_uniform(0.01, 0.5, m))},
        "one aim": {"aims": rng.uniform(-0.5, 0.5, COUNT)},
        "rivals": {"aims": rng.uniform(-0.5, 0.5, (COUNT, m))},
        "fixed": {"openness": np.clip(rng.uniform(-0.2, 1.2, (COUNT, N)), 0, 1)},
        "spread": {name: log_uniform(0.1, 1) for name in ("polarization_weight", "disagreement_weight")},
    }
    for feature in features & optional.keys():
        values |= optional[feature]
    game = sj.Game(
        network.with_weights(weights[-1]),
        horizon=horizon,
        lookahead=2 if "lookahead" in features else None,
        bracket="bracket" in features,
        **{"objective": "individual" if "individual" in features else "collective"}
        | jax.tree.map(lambda each: each[-1], values),
    )
    return sj.vary(game, **values, **{} if shared_network else {"weights": weights})


def raw_calls(games):
    """The operands and results of the kernel's search, and of its pull-back from two random seeds."""
    example = one_game(games, "raw_calls")
    own, common = split(games)
    rows = join(own, jax.tree.map(lambda leaf: np.asarray(leaf)[None], common))
    stopping = jax.tree.map(lambda leaf: leaf[None], choose_stopping(games.x0.dtype, "auto"))
    rng = np.random.default_rng(0)

    calls = {}

    def keep(entry, given, results):
        calls[entry] = (
            list(map(np.array, given)),
            [np.array(each).reshape(len(each), -1) for each in results],
        )

    @jax.jit
    def run(rows):
        def record(entry, platform, leaders, given, shapes, size):
            results = operands.call_kernel(entry, platform, leaders, given, shapes, size)
            jax.debug.callback(functools.partial(keep, entry), given, jax.tree.leaves(results))
            return results

        with (
            mock.patch.object(search, "call_kernel", record),
            mock.patch.object(pull_back, "call_kernel", record),
        ):
            found = search.find_equilibria(
                "cpu", rows, stopping, True, is_one_qp(example, choose_config(example, strategy="fused"))
            )
            if rows.network.n_steps:  # whose derivatives are JAX's
                return

            def path(moving):
                steps = pull_back.reversible_steps("cpu", rows, moving, found, stopping.tol)
                return steps.x, steps.y, steps.u, steps.cost_to_go

            every_row = jax.tree.map(lambda leaf: leaf.repeat(len(found.x) // len(leaf), 0), rows)
            outputs, back = jax.vjp(path, every_row)
            jax.vmap(back)(tuple(rng.normal(size=(2, *each.shape)).astype(each.dtype) for each in outputs))

    run(rows)
    jax.effects_barrier()
    return calls


def some_games(arrays, games):
    """The rows of these games, with shared rows left shared."""
    return [each if len(each) == 1 else each[games] for each in arrays]
