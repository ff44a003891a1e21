"""What can be proved of a GPU without one: the programs lower, at full precision, with no host callback."""

import re
from functools import partial

import jax
import numpy as np
import pytest

import stackjax as sj
from tests.games import COUNT, ROUTES, bounded_game, full_game, log_uniform, plain_game, sparse_game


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


def test_auto_is_decided_when_the_program_is_lowered():
    games = sj.vary(plain_game(), R=log_uniform(0, 0.1, 1))

    def searches(platform, strategy):
        solve = jax.jit(partial(sj.solve_batch, strategy=strategy))
        text = jax.export.export(solve, platforms=[platform])(games).mlir_module()
        return {name for name in ("joint_search", "first_responses") if name in text}

    assert searches("cuda", "auto") == searches("cpu", "accelerator") == {"first_responses"}
    assert searches("cpu", "auto") == searches("cuda", "cpu") == {"joint_search"}
