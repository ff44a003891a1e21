"""The kernel under the sanitizers: on a CPU's threads, and as a GPU's warp through a stand-in driver."""

import functools
import hashlib
import os
import platform
import subprocess
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest

import stackjax as sj
from benchmarks.workloads import random_game
from stackjax._source import KERNEL_SOURCES
from stackjax.solvers.fused import build
from tests.conftest import CACHE
from tests.fused.forms import COUNT, FORMS, ON_THE_TARGET, batch_of, raw_calls, some_games

pytestmark = [
    pytest.mark.kernel,
    pytest.mark.cpu,
    pytest.mark.slow,
    pytest.mark.skipif(
        platform.system() != "Linux", reason="the stand-in is found as Linux finds the driver"
    ),
]
HERE = Path(__file__).parent
MEMORY = "address,undefined"
RACES = "thread"


@functools.cache
def compiled(name, sanitizer, *arguments):
    """Kept for later runs, under a digest of all that goes into it."""
    flags = [
        *build.FLAGS,
        "-O1",
        f"-fsanitize={sanitizer}",
        "-fno-sanitize-recover=all",
        "-Werror",
        "-Wno-tsan",
    ]
    sources = sorted([*KERNEL_SOURCES.iterdir(), *HERE.glob("*.cc")])
    key = repr((flags, arguments)).encode() + b"".join(path.read_bytes() for path in sources)
    path = CACHE / "sanitized" / hashlib.sha256(key).hexdigest()[:16] / name
    path.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(path.with_name("lock")):  # or two workers would each spend minutes on one build
        if not path.exists():
            partial = path.with_name("partial")
            subprocess.run(
                [*build.compiler(), *flags, f"-I{KERNEL_SOURCES}", *arguments, "-o", partial], check=True
            )
            partial.replace(path)
    return path


def run(sanitizer, entry, device, operands, like, folder, leaders=0, **environment):
    """The process that ran, and its results, which are shaped `like` these."""
    sources = (HERE / "standalone.cc", KERNEL_SOURCES / "cpu_teams.cc")
    program = compiled("standalone", sanitizer, "-isystem", jax.ffi.include_dir(), *sources, "-ldl")
    if device == "gpu":
        real = "float" if like[0].dtype == np.float32 else "double"
        options = ("-shared", "-fPIC", f"-DREAL={real}", f"-DLEADERS={leaders}")
        driver = compiled("libcuda.so.1", sanitizer, HERE / "stand_in_driver.cc", *options)
        environment["LD_LIBRARY_PATH"] = str(driver.parent)
    arrays = [(each, False) for each in operands] + [(np.full_like(each, 77), True) for each in like]
    file = folder / "arrays"
    file.write_bytes(
        b"".join(
            np.int64([*a.shape, a.itemsize, is_result]).tobytes() + a.tobytes() for a, is_result in arrays
        )
    )
    # ThreadSanitizer cannot start under some systems' address randomisation.
    command = ["setarch", platform.machine(), "-R"] if sanitizer == RACES and _can_fix_addresses() else []
    environment |= {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
    process = subprocess.run(
        [*command, program, entry, device, file],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    starts = np.cumsum([0, *(each.nbytes for each in like)])[:-1]
    contents = file.read_bytes()
    results = [
        np.frombuffer(contents, a.dtype, a.size, at).reshape(a.shape)
        for a, at in zip(like, starts, strict=True)
    ]
    return process, results


@functools.cache
def _can_fix_addresses():
    return (
        subprocess.run(f"setarch {platform.machine()} -R true", shell=True, capture_output=True).returncode
        == 0
    )


def assert_clean_and_right(sanitizer, device, calls, games, folder, tolerance=1e-7, leaders=0):
    for entry, (operands, results) in calls.items():
        expected = [each[games] for each in results]
        process, found = run(sanitizer, entry, device, some_games(operands, games), expected, folder, leaders)
        assert (process.returncode, process.stderr) == (0, "")
        # The search's path and plan come first. Its counts and memory can differ by round-off.
        for own, other in list(zip(found, expected, strict=True))[: 5 if entry == "search" else None]:
            np.testing.assert_allclose(
                own, other, atol=tolerance * (1 + np.abs(other).max(initial=0)), rtol=0
            )


@functools.cache
def calls_of(form, shared_network=False):
    return raw_calls(batch_of(form, shared_network))


@pytest.mark.parametrize("shared_network", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_cpu_source(form, shared_network, tmp_path):
    assert_clean_and_right(MEMORY, "cpu", calls_of(form, shared_network), np.arange(COUNT), tmp_path)


def test_a_cpus_threads_do_not_race(tmp_path):
    calls = raw_calls(sj.vary(random_game(0), R=np.linspace(0.1, 1, COUNT)))
    assert_clean_and_right(RACES, "cpu", calls, np.arange(COUNT), tmp_path)


@pytest.mark.parametrize("sanitizer", [MEMORY, RACES])
@pytest.mark.parametrize("form", FORMS)
def test_the_gpu_source(form, sanitizer, tmp_path):
    """The quickest of the random games, since each barrier is a switch among 32 threads."""
    _, results = calls_of(form)["search"]
    iterations = results[7].sum(1)
    game = ON_THE_TARGET + np.argmin(iterations[ON_THE_TARGET:])
    assert_clean_and_right(sanitizer, "gpu", calls_of(form), [game], tmp_path)


def test_the_gpu_source_in_float32_with_its_leaders_known_and_too_large_for_shared_memory(tmp_path):
    with jax.enable_x64(False):
        calls = raw_calls(sj.vary(random_game(0, 1500, horizon=3), R=[0.5, 1]))
    assert_clean_and_right(MEMORY, "gpu", calls, [0, 1], tmp_path, 1e-3, leaders=2)


def test_the_gpu_sources_exact_responses(tmp_path):
    """A game that struggled at its last step skips the joint search."""
    operands, results = calls_of("one leader within bounds, looking ahead")["search"]
    memory = [np.array([[-1.0]]), np.array([[1.0]]), np.array([[1]], np.int32)]
    calls = {"search": (operands[:-3] + memory, results)}
    assert_clean_and_right(RACES, "gpu", calls, [COUNT - 1], tmp_path)


def test_a_missing_barrier_would_be_reported(tmp_path):
    operands, results = calls_of("the paper's game")["search"]
    process, _ = run(RACES, "search", "gpu", operands, results, tmp_path, WITHOUT_BARRIERS="1")
    assert "data race" in process.stderr


def test_a_failure_of_the_driver_is_named(tmp_path):
    operands, results = calls_of("the paper's game")["search"]
    process, _ = run(MEMORY, "search", "gpu", operands, results, tmp_path, WRONG_CARD="1")
    assert process.stderr == "in the fused kernel, cuModuleLoadData failed with CUDA_ERROR_NO_BINARY_FOR_GPU"


@pytest.mark.parametrize("form", ["the paper's game", "rivals with foes and bounds"])
def test_no_traced_input_can_reach_beyond_an_array(form, tmp_path):
    """Each operand in turn has wild values, whether or not JAX would have marked its game invalid."""
    rng = np.random.default_rng(0)
    wild = {"i": [-(2**31), -1, 0, 3, 1000], "f": [np.nan, np.inf, -np.inf, 0, -1, 1e300]}
    for entry, (operands, results) in calls_of(form, True).items():
        for place, operand in enumerate(operands):
            values = rng.choice(wild[operand.dtype.kind], operand.shape).astype(operand.dtype)
            spoilt = np.where(rng.random(operand.shape) < 0.5, values, operand)
            given = [*operands[:place], spoilt, *operands[place + 1 :]]
            games = np.arange(5, 10)
            process, _ = run(
                MEMORY, entry, "cpu", some_games(given, games), [a[games] for a in results], tmp_path
            )
            assert (process.returncode, process.stderr) == (0, ""), (entry, place)
