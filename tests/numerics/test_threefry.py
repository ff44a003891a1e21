import jax
import numpy as np
import pytest

from stackjax.numerics import threefry

pytestmark = pytest.mark.every_jax


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("seed", [0, 2**31 + 5])
def test_the_draws_are_jaxs_own(seed, impl):
    key = jax.random.key(seed, impl=impl)
    limits = np.array([1, 2, 7, 96, 65_536, 65_537, 10**6, 2**31 - 1], np.int32)
    assert (threefry.split(key, 5) == jax.random.split(key, 5)).all()
    assert threefry.fold_in(key, np.uint32(2**32 - 1)) == jax.random.fold_in(key, np.uint32(2**32 - 1))
    for shape in ((), (3, 8)):
        np.testing.assert_array_equal(
            threefry.uniform(key, shape), jax.random.uniform(key, shape, np.float32)
        )
    np.testing.assert_array_equal(
        threefry.below(key, (50, 8), limits[None]),
        jax.random.randint(key, (50, 8), 0, limits[None], np.int32),
    )
