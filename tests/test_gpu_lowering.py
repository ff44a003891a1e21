"""What can be proved of a GPU without one: the programs lower, at full precision, with no host callback."""

import math
import re

import jax
import pytest

import stackjax as sj
from stackjax.solvers import chunks
from stackjax.solvers.options import choose_route
from tests.games import COUNT, ROUTES, bounded_game, full_game, plain_game, sparse_game


def gradient(game):
    return jax.grad(lambda game: sj.solve(game).cost_to_go.sum(), allow_int=True)(game).Q


PROGRAMS = {
    "solve": (sj.solve, sparse_game),
    "matrix-free": (lambda game: sj.solve(game, **ROUTES["matrix_free"]), bounded_game),
    "paper": (sj.algorithm1, plain_game),
    "batch": (sj.solve_batch, lambda: sj.vary(sparse_game(), epsilon=[1.0] * COUNT)),
    "gradient": (gradient, lambda: full_game(leader_bounds=(-1, 1))),
    "anticipate": (lambda game: sj.anticipate(game), bounded_game),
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
    assert products and all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"custom_call @\S*(callback|lapack)|infeed|outfeed", program)
    assert "xf64>" not in program


def test_an_accelerator_gets_wide_chunks_that_fit_its_memory(monkeypatch):
    game = sj.paper_game()
    route = choose_route(game)
    assert chunks.first_schedule(game, route, 10**5).chunk_size == 256
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    widths = []
    for gib in (0.25, 1, math.inf):
        monkeypatch.setattr(chunks, "device_memory", lambda gib=gib: gib * 2**30)
        widths.append(chunks.first_schedule(game, route, 10**5).chunk_size)
    assert widths[0] > 100 and widths[1:] == [pytest.approx(4 * widths[0], rel=0.05), 8192]
