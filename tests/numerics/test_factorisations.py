"""A batched LAPACK call can deadlock a CPU on which each core is a device, so no program may hold one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from stackjax.numerics import factorisations
from stackjax.runtime.strategy import JAX_CUDA
from tests.games import COUNT, ROUTES, full_game, log_uniform, plain_game, random_weights

pytestmark = pytest.mark.cpu  # LAPACK is a CPU's


def batched_lapack_calls(function, *arguments):
    calls = re.findall(r"@(lapack_\w+).*: \(tensor<([\dx]+)x", jax.jit(function).lower(*arguments).as_text())
    return {name for name, shape in calls if shape.count("x") > 1}


def test_the_search_for_such_calls_finds_them():
    assert batched_lapack_calls(jnp.linalg.cholesky, np.ones((4, 3, 3))) == {"lapack_dpotrf_ffi"}


# A formula serves 2 leaders, blocks 4, measured Jacobians 16 and direct solves 32; 100 moves are condensed.
@pytest.mark.parametrize(
    ("leaders", "strategy"),
    [*((m, "jax") for m in (2, 3, 16, 17, 32, 33)), *((m, JAX_CUDA) for m in (3, 17, 33))],
)
@pytest.mark.slow
@pytest.mark.every_jax
def test_no_sweep_or_its_gradient_holds_one(leaders, strategy):
    game = plain_game(W=random_weights(np.random.default_rng(0), 5, leaders))

    def total(R):
        return sj.solve_batch(sj.vary(game, R=R), strategy=strategy).leader_cost.sum()

    assert not batched_lapack_calls(jax.value_and_grad(total), log_uniform(0, 0.1, 1))


@pytest.mark.parametrize(("route", "count"), [("default", 8), ("default", COUNT), ("paper", COUNT)])
def test_nor_do_full_matrices(route, count):
    def total(games):
        return sj.solve_batch(games, **ROUTES[route]).leader_cost.sum()

    games = sj.stack([full_game(seed) for seed in range(count)])
    assert not batched_lapack_calls(jax.value_and_grad(total, allow_int=True), games)


def test_solves_in_turn_have_numpys_answers_and_jaxs_derivatives():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(2, 3, 4, 4))
    rhs = rng.normal(size=(3, 4))

    def total(solve):
        return lambda matrices: (jax.vmap(jax.vmap(solve), (0, None))(matrices, rhs) ** 3).sum()

    expected = (np.linalg.solve(matrices, rhs[..., None]) ** 3).sum()
    assert total(factorisations.solve)(matrices) == pytest.approx(expected)
    ours, theirs = (
        jax.jit(jax.hessian(total(f)))(matrices) for f in (factorisations.solve, jnp.linalg.solve)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
