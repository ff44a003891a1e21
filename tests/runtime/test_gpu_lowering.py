"""What can be proved of a GPU without one: the programs lower, at full precision, with no host callback."""

import re
from functools import partial

import jax
import numpy as np
import pytest

import stackjax as sj
from stackjax.runtime.strategy import JAX_CUDA
from tests.games import COUNT, ROUTES, bounded_game, full_game, log_uniform, plain_game, sparse_game

pytestmark = pytest.mark.every_jax


def gradient(game):
    return jax.grad(lambda game: sj.solve(game).cost_to_go.sum(), allow_int=True)(game).Q


WORLD = sj.World(0.1, 2, 0.5, 0.1)
PROGRAMS = {
    "solve": (sj.solve, sparse_game),
    "matrix-free": (lambda game: sj.solve(game, **ROUTES["matrix_free"]), bounded_game),
    "paper": (sj.algorithm1, plain_game),
    "batch": (sj.solve_batch, lambda: sj.vary(sparse_game(), epsilon=[1.0] * COUNT)),
    "gradient": (gradient, lambda: full_game(leader_bounds=(-1, 1))),
    "anticipate": (lambda game: sj.anticipate(game), bounded_game),
    "policy": (
        lambda game: sj.simulate(game, sj.policies.equilibrium(), None, WORLD, np.ones(2, np.uint32)),
        plain_game,
    ),
    "random game": (lambda key: sj.solve(sj.RandomGames("blocks")(key)), lambda: jax.random.PRNGKey(0)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_cuda(name):
    function, make = PROGRAMS[name]
    with jax.enable_x64(False):
        leaves, structure = jax.tree.flatten(make())
        flat = jax.jit(lambda *leaves: jax.tree.leaves(function(structure.unflatten(leaves))))
        program = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution) .*", program)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"custom_call @\S*(callback|lapack)|infeed|outfeed", program)
    assert "xf64>" not in program


@pytest.mark.cpu
@pytest.mark.slow
def test_a_gpus_sweeps_have_a_fixed_length():
    """Each loop that XLA cannot count makes a GPU wait for the host."""
    games = sj.vary(sparse_game(), R=log_uniform(0, 0.1, 1))

    def uncounted_loops(strategy):
        program = jax.jit(partial(sj.solve_batch, strategy=strategy)).lower(games).compile().as_text()
        loops = [line for line in program.splitlines() if " while(" in line and "joint_search" in line]
        return sum("known_trip_count" not in line for line in loops)

    assert uncounted_loops(JAX_CUDA) == 2 < uncounted_loops("jax")  # over tiles, and over sweeps


def test_the_form_is_decided_when_the_program_is_lowered():
    games = sj.vary(plain_game(), R=log_uniform(0, 0.1, 1))

    def operations(platform, strategy):
        solve = jax.jit(partial(sj.solve_batch, strategy=strategy))
        return re.findall(
            r"stablehlo\.\w+", jax.export.export(solve, platforms=[platform])(games).mlir_module()
        )

    assert operations("cuda", "auto") == operations("cuda", JAX_CUDA) != operations("cpu", "auto")
