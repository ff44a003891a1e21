"""Comparing two runs of a study."""

import jax
import pandas as pd


def assert_same(results, expected):
    """Bit for bit on a CPU. A GPU adds in a varying order, which can also change a search's iterations."""
    found = results.to_frame()
    expected = expected.to_frame()
    if jax.default_backend() == "cpu":
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    else:
        pd.testing.assert_frame_equal(
            *(each.drop(columns="iterations") for each in (found, expected)), rtol=1e-7
        )
