import gc
import os
from pathlib import Path

import jax
import matplotlib
import platformdirs
import pytest

from stackjax.runtime import cache, native
from tests import QUICK_FLAGS
from tests.commands import stackjax  # noqa: F401
from tests.compilations import memory_maps

# Compiling is nearly all of the time. So the workers, the commands that they start and later runs all share
# one cache. Its entries are named by their programs, so none can be stale.
CACHE = Path(os.environ.get("STACKJAX_TEST_CACHE") or platformdirs.user_cache_path("stackjax-tests"))
CACHE.mkdir(mode=0o700, parents=True, exist_ok=True)
if "PYTEST_XDIST_WORKER" not in os.environ:
    cache.trim(CACHE)
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

# These games are tiny, and unoptimised code compiles six times faster.
USERS_FLAGS = os.environ.get("XLA_FLAGS", "").replace(QUICK_FLAGS, "").strip()  # a worker inherits both
if not os.environ.get("STACKJAX_TEST_OPTIMISED"):
    os.environ["XLA_FLAGS"] = f"{USERS_FLAGS} {QUICK_FLAGS}".strip()
# Or the first process would take most of a GPU's memory from the other workers, and from its own children.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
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
        patch.setenv("XLA_FLAGS", USERS_FLAGS)
        yield


def pytest_report_header():
    return f"jax {jax.__version__}, on {jax.devices()[0].device_kind}"


def pytest_runtest_setup(item):
    for marker in ("cpu", "equal_bits"):
        if item.get_closest_marker(marker) and jax.default_backend() != "cpu":
            pytest.skip(f"marked {marker}, which a {jax.default_backend()} cannot give")
    if item.get_closest_marker("kernel") and (reason := native.why_unavailable()):
        stop = pytest.fail if os.environ.get("STACKJAX_TEST_KERNEL") else pytest.skip
        stop(f"there is no fused kernel, because {reason}")


@pytest.fixture(scope="module", autouse=True)
def _spare_memory_maps():
    """JAX keeps what a test's own `jit` compiled, and Linux allows a process 65,530 memory maps."""
    yield
    if memory_maps() > 30_000:
        jax.clear_caches()
        gc.collect()


# These have few tests and slow ones. Started last, one would keep a worker busy while the others sit idle.
_SLOW = (
    "sanitizers",
    "forms",
    "hard_games",
    "meshes",
    "processes",
    "notebooks",
    "docs",
    "batches",
    "gradients",
    "commands",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _SLOW)
