import gc
import os
import tempfile

import jax
import matplotlib
import pytest

from stackjax.runtime.effort import QUICK_FLAGS
from tests.commands import stackjax  # noqa: F401
from tests.compilations import memory_maps

# One compilation cache for the run, shared with its workers and the commands that it starts.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
# These games are tiny, so compiling is nearly all of the time, and unoptimised code compiles six times
# faster. Commands that the tests start get no such flags: see `users_environment`.
os.environ["STACKJAX_COMPILE"] = "optimised" if os.environ.get("STACKJAX_TEST_OPTIMISED") else "quick"
if not os.environ.get("STACKJAX_TEST_OPTIMISED"):
    os.environ["XLA_FLAGS"] = QUICK_FLAGS
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_enable_x64", True)
# Users turn these on for their own code, so the whole library has to hold under them.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("Agg")
gc.set_threshold(200_000)  # tracing makes millions of lasting objects, and scanning them is slow


@pytest.fixture(scope="module")
def users_environment():
    jax.devices()  # this process reads its flags now
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("XLA_FLAGS", raising=False)
        patch.delenv("STACKJAX_COMPILE")
        yield


def pytest_report_header():
    return f"jax {jax.__version__}"


@pytest.fixture(scope="module", autouse=True)
def _spare_memory_maps():
    """JAX keeps what a test's own `jit` compiled, and Linux allows a process 65,530 memory maps."""
    yield
    if memory_maps() > 30_000:
        jax.clear_caches()
        gc.collect()


# These have few tests and slow ones. Started last, one would keep a worker busy while the others sit idle.
_SLOW = ("strategies", "meshes", "processes", "notebooks", "docs", "batches", "gradients", "commands")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _SLOW)
