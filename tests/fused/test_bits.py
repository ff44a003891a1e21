"""A game's bits depend on nothing else in its batch."""

import functools

import jax
import numpy as np
import pytest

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
