"""A game's bits depend on nothing else in its batch."""

import functools

import jax
import numpy as np
import pytest

import stackjax as sj
from stackjax.solvers.fused.operands import call_kernel
from tests.fused.forms import COUNT, FORMS, batch_of, raw_calls, some_games

pytestmark = [pytest.mark.kernel, pytest.mark.cpu]


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("form", FORMS)
def test_no_bit_depends_on_the_other_games(form, bits):
    """On lanes, in reverse order, two at a time, and with a network for each."""
    with jax.enable_x64(bits == 64):
        for entry, (operands, expected) in raw_calls(batch_of(form, shared_network=True)).items():
            shapes = [jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for each in expected]
            backwards = np.arange(COUNT)[::-1]
            own_networks = [each.repeat(COUNT // len(each), 0) for each in operands]
            for given, games in [
                (some_games(operands, backwards), backwards),
                (some_games(operands, [3, 17]), [3, 17]),
                (own_networks, np.arange(COUNT)),
            ]:
                found = jax.jit(
                    functools.partial(call_kernel, entry, "cpu", 0, results=shapes, size=len(games))
                )(given)
                for own, other in zip(found, expected, strict=True):
                    np.testing.assert_array_equal(own, other[games])


@pytest.mark.every_jax
def test_no_bit_of_an_equilibrium_depends_on_the_chunk_size():
    """XLA sums in another order past some thousands of numbers. The wide chunk has that many."""
    rng = np.random.default_rng(0)
    count, followers, leaders = 512, 16, 16
    game = sj.RandomGames("preferential", followers, leaders=leaders)(jax.random.key(0)).replace(horizon=2)
    games = sj.vary(
        game, x0=rng.uniform(-0.6, 1, (count, followers)), aims=rng.uniform(-0.3, 0.3, (count, leaders))
    )
    wide, narrow = (sj.solve_batch(games, chunk_size=size) for size in (count, 8))
    assert wide.converged.all()
    np.testing.assert_array_equal(wide.controls, narrow.controls)
    np.testing.assert_array_equal(wide.opinions, narrow.opinions)
