"""JAX's own switches and transformations reach stackjax as they reach any other function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from tests.games import known_game
from tests.studies.test_processes import finish

pytestmark = pytest.mark.every_jax


def test_under_disable_jit_a_policy_sees_numbers():
    game = known_game()
    with jax.disable_jit():
        run = sj.simulate(game, lambda seen: -0.8 * float(seen.opinions.mean()) * jnp.ones(2))
        assert sj.solve(game).leader_cost == pytest.approx(0.719326356)
    assert run.leader_cost == pytest.approx(0.77229049)


def test_debug_nans_finds_a_policys_nan_and_passes_a_sound_solve():
    game = known_game()
    with jax.debug_nans(True):
        assert sj.solve(game).converged
        with pytest.raises(FloatingPointError, match="nan"):
            sj.simulate(game, lambda seen: jnp.log(seen.opinions[:2] - 5))


def test_a_game_on_the_device_is_solved_with_no_implicit_transfer():
    game = known_game()
    games = sj.vary(game, R=jnp.full(5, 0.5))
    with jax.transfer_guard("disallow"):
        runs = [sj.solve(game), sj.solve_batch(games), sj.solve_batch(games, chunk_size=2)]
    for run in runs:
        np.testing.assert_allclose(run.leader_cost, 0.719326356)


@pytest.mark.parametrize("route", ["vmap", "solve_batch"])
def test_an_export_for_any_number_of_games_is_refused_in_words(route):
    game = known_game()
    costs = {
        "vmap": jax.vmap(lambda R: sj.solve(game.replace(R=R)).leader_cost),
        "solve_batch": lambda R: sj.solve_batch(sj.vary(game, R=R)).leader_cost,
    }[route]
    with pytest.raises(ValueError, match=r"symbolic.*fixed number"):
        jax.export.export(jax.jit(costs))(jax.ShapeDtypeStruct(jax.export.symbolic_shape("games"), float))


ON_AN_ORDINARY_MESH = """
import re, jax, numpy as np, stackjax as sj
from tests.games import known_game

mesh = jax.sharding.Mesh(np.array(jax.devices()), ("games",))
prices = jax.device_put(np.full(8, 0.5, np.float32), jax.NamedSharding(mesh, jax.P("games")))
game = known_game()
costs = jax.jit(jax.vmap(lambda R: sj.solve(game.replace(R=R)).leader_cost))
text = costs.lower(prices).compile().as_text()
assert re.findall(r'= \\(f32\\[(\\d+),.*custom_call_target="stackjax_search', text) == ["4"]
np.testing.assert_allclose(costs(prices), 0.719326356, atol=1e-5)
np.testing.assert_allclose(jax.grad(lambda R: costs(R).sum())(prices), 0.0014374, atol=1e-5)
"""


@pytest.mark.kernel
@pytest.mark.slow
def test_vmap_over_an_ordinary_mesh_gives_each_device_its_own_games():
    finish("-c", ON_AN_ORDINARY_MESH, devices=2)
