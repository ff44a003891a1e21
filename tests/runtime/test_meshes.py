"""A good citizen of JAX: inside `shard_map`, on sharded input, and through `jax.export`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from tests.games import known_game, rich_game
from tests.studies.test_processes import finish

pytestmark = pytest.mark.every_jax


@pytest.mark.parametrize("part", ["gradients", "policies", "others"])
@pytest.mark.slow
def test_every_solver_works_on_meshes_of_one_and_two_axes(part):
    finish("-m", "tests.meshes", part, devices=4)


def test_every_game_and_result_can_be_serialised():
    def results(game):
        solution = sj.solve(game)
        small = (jnp.eye(2), jnp.ones((2, 1)))
        runs = (
            solution,
            sj.simulate(game),
            sj.anticipate(game),
            sj.verify(game, solution),
            sj.equilibria(game),
        )
        others = (sj.steady_state(game, 0.5), sj.social_power(game, 0.5), sj.box_qp(small[0], jnp.ones(2)))
        return (*runs, *others, sj.backward_recursion(*small, 1.0, 1.0, 2), sj.vary(game, R=jnp.ones(2)))

    shapes = (jax.eval_shape(results, known_game()), rich_game(lookahead=2))
    given = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    program = jax.export.export(jax.jit(lambda tree: tree))(given).serialize()
    assert jax.tree.structure(jax.export.deserialize(program).call(given)) == jax.tree.structure(given)


def test_an_exported_solve_gives_the_known_answer():
    program = jax.export.export(jax.jit(sj.solve))(known_game()).serialize()
    assert jax.export.deserialize(program).call(known_game()).leader_cost == pytest.approx(0.719326356)
