"""The GPU's kernel compiles and assembles without a card, and is called only by name."""

import functools
import shutil

import jax
import numpy as np
import pytest

import stackjax as sj
from benchmarks.kernel import assembled
from stackjax.solvers.fused import operands
from stackjax.solvers.fused.nvrtc import find_nvrtc
from tests.games import plain_game

pytestmark = [
    pytest.mark.kernel,
    pytest.mark.slow,
    pytest.mark.skipif(find_nvrtc() is None, reason="NVRTC is missing; the extra bench has it"),
]


@pytest.mark.skipif(not shutil.which("ptxas"), reason="ptxas is missing; see make cuda-compiler")
@pytest.mark.parametrize(
    ("entry", "leaders", "dtype", "architecture"),
    [
        ("search", 2, "float32", "sm_90"),
        ("search", 16, "float32", "sm_80"),
        ("pull_back", 3, "float64", "sm_80"),
    ],
)
def test_ptxas_builds_it_with_no_spills_in_float32(entry, leaders, dtype, architecture):
    report = assembled(entry, dtype, leaders, architecture)
    assert 0 < report["registers"] <= 255
    assert report["spills"] == 0 or dtype == "float64"


@jax.enable_x64(False)  # the test above has compiled this kernel
def test_a_gpu_gets_the_kernel_only_by_name(monkeypatch):
    monkeypatch.setattr(operands, "card_architecture", lambda: "compute_80")  # which spares assembling it
    games = sj.vary(plain_game(), R=np.linspace(0.1, 1, 3))

    def program(strategy):
        solve = jax.jit(functools.partial(sj.solve_batch, strategy=strategy))
        return solve.trace(games).lower(lowering_platforms=("cuda",)).as_text()

    assert "@stackjax_search_on_cuda" in program("fused")
    assert "@stackjax_search" not in program("auto")


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="it needs a card")
def test_it_gives_jaxs_answers_on_a_card():
    found, expected = (sj.sensitivity(plain_game(), strategy=name) for name in ("fused", "jax"))
    assert found.value == pytest.approx(expected.value, rel=1e-8)
    np.testing.assert_allclose(found.edges, expected.edges, atol=1e-7)
