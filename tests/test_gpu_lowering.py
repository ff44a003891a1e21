"""What can be proved of a GPU without one: the programs lower, at full precision, with no host callback."""

import math
import re
from functools import partial

import jax
import pytest
from jax.interpreters import mlir

import stackjax as sj
from stackjax.numerics import pooling
from stackjax.solvers import chunks, options
from stackjax.solvers.options import choose_route
from tests.games import COUNT, ROUTES, bounded_game, full_game, log_uniform, pick, plain_game, sparse_game
from tests.oracle import assert_equilibrium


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


@pytest.mark.parametrize("large", [False, True])
def test_an_accelerators_form_of_the_program_gives_the_same_answers(large, monkeypatch):
    """Run on the CPU: a few replies for all and more for stragglers, or the joint search for large plans."""
    monkeypatch.setattr(options, "_MOST_CONDENSED_MOVES", 1 if large else 100)
    game, R = plain_game(horizon=8, terminal=0.5), log_uniform(0, 0.001, 1)

    def total(epsilon):
        solutions = sj.solve_batch(sj.vary(game.replace(epsilon=epsilon), R=R), 1e-13)
        return solutions.leader_cost.sum(), solutions

    def lower_as(on_cpu):
        mlir.register_lowering(pooling._pooled_p, mlir.lower_fun(partial(pooling._run, on_cpu=on_cpu)), "cpu")

    lower_as(on_cpu=False)
    try:
        evaluate = jax.jit(jax.value_and_grad(total, has_aux=True))
        ((_, solutions), slope), up, down = (evaluate(0.01 + h) for h in (0, 1e-7, -1e-7))
    finally:
        lower_as(on_cpu=True)
    assert solutions.iterations.max() > 8
    for i, r in enumerate(R):
        assert_equilibrium(game.replace(R=r, epsilon=0.01), pick(solutions, i))
    assert slope == pytest.approx(float(up[0][0] - down[0][0]) / 2e-7, rel=1e-5)
