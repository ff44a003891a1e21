"""Steady states where a follower has very many ties, beside a direct solve in float64."""

import math

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import stackjax as sj
from stackjax.numerics.accurate_sums import accurate_sums
from stackjax.solvers.steady_system import ACCURACY

PRECISIONS = pytest.mark.parametrize("precision", ["float32", "float64"])


def star(rng, size):
    leaves = np.arange(1, size)
    hub = np.zeros(size - 1, int)
    return np.r_[hub, leaves], np.r_[leaves, hub]


def clique(rng, size):
    return np.nonzero(1 - np.eye(size))


def heavy_tail(rng, size):
    shares = 1 / np.arange(1, size + 1)
    hubs = np.random.default_rng(0).choice(size, size, p=shares / shares.sum())
    return np.r_[hubs, :size], np.r_[:size, hubs]


def assert_within_the_bound(game, openness, precision, refusal_allowed=False):
    network = game.network
    size = game.n_regular
    listeners, speakers, weights = map(
        network.by_edge, (network.listeners, network.speakers, network.weights)
    )
    W = scipy.sparse.csr_array(
        (np.asarray(weights, float), (listeners, speakers)), (size, size + game.n_leaders)
    )
    total = np.asarray(abs(W).astype(np.longdouble).sum(1), float)
    y = total / (1 + total) if openness == "degree" else np.full(size, float(np.asarray(openness, precision)))
    W = scipy.sparse.diags_array(y / total) @ W
    order = np.arange(size)[::-1]  # hubs last, so that the factors stay sparse
    system = (scipy.sparse.eye_array(size) - W[:, :size])[order][:, order].tocsc()
    factors = scipy.sparse.linalg.splu(system, "NATURAL", diag_pivot_thresh=0)
    x0 = np.asarray(game.x0, float)
    v0 = np.asarray(game.v0, float)
    opinions = factors.solve(((1 - y) * x0 + W[:, size:] @ v0)[order])[order]
    weight = factors.solve(np.full(size, 1 / size), "T")[order]
    rest = sj.steady_state(game, openness)
    power = sj.social_power(game, openness)
    errors = {
        "opinions": (rest, np.abs(np.asarray(rest.opinions) - opinions).max() / np.ptp(np.r_[x0, v0])),
        "power": (
            power,
            np.abs(np.asarray(power.power) - np.r_[(1 - y) * weight, weight @ W[:, size:]]).sum(),
        ),
    }
    for name, (result, error) in errors.items():
        assert error <= ACCURACY[precision] or (refusal_allowed and not result.converged), (name, error)


@PRECISIONS
@pytest.mark.parametrize(
    ("shape", "size"), [(star, 2001), (clique, 700), (heavy_tail, 30_000), (star, 10**6)]
)
@pytest.mark.slow
def test_no_well_conditioned_network_is_refused_or_past_its_bound(shape, size, precision):
    for seed, openness in enumerate([0.9, 0.99, "degree", 0.9][: 2 if size == 10**6 else 4]):
        rng = np.random.default_rng(seed)
        listeners, speakers = shape(rng, size)
        fans = np.arange(0, size, 2 if shape is star else size - 1)
        ends = np.r_[listeners, fans], np.r_[speakers, size + 0 * fans]
        weights = rng.uniform(0.1, 1, len(ends[0])) if seed % 2 else np.ones(len(ends[0]))
        with jax.enable_x64(precision == "float64"):
            x0 = np.where(rng.random(size) < 0.7, 1.0, -1) + 100 * (seed == 3)
            game = sj.Game(sj.Network.from_edges(*ends, weights, size, 1), x0, x0[:1])
            assert_within_the_bound(game, openness, precision)


@pytest.mark.filterwarnings("ignore::stackjax.ConvergenceWarning")
@pytest.mark.parametrize("foes", [False, True], ids=["two cliques and a bridge", "a weak foe, far from 0"])
@pytest.mark.slow
def test_a_hard_case_in_float32_is_within_its_bound_or_refused(foes):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        W = np.zeros((60, 62))
        W[:30, :30] = W[30:, 30:60] = rng.uniform(0.1, 1)
        W[0, 30] = W[30, 0] = 10 ** -rng.uniform(0, 3)
        W[3, 4] *= -1e-3 if foes else 1
        x0 = rng.uniform(-0.3, 0.3, 60) + np.repeat([-0.7, 0.7], 30) + 100 * foes
        with jax.enable_x64(False):
            game = sj.Game(sj.Network.from_matrix(W, signed=foes), x0, np.array([-1, 1]) + 100 * foes)
            closed = 10 ** -rng.uniform(1, 5)
            assert_within_the_bound(game, 1 - closed, "float32", refusal_allowed=closed < 0.01)


@PRECISIONS
def test_long_sums_are_accurate_at_any_scale(precision):
    rng = np.random.default_rng(0)
    segments = rng.integers(0, 4, 400_000).astype(np.int32)  # the last is out of range
    terms = (rng.choice([0.1, -0.03], len(segments)) * np.array([1e-30, 1, 1e30, 1])[segments]).astype(
        precision
    )
    expected = [math.fsum(terms[segments == k].tolist()) for k in range(3)]
    found = jax.jit(accurate_sums, static_argnums=2)(terms, segments, 3)
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=2 * np.finfo(precision).eps)
