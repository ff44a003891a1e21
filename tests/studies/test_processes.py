"""Studies across kills, devices and hosts. Every child has a time limit, and listens on 127.0.0.1 only."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

import stackjax as sj
from stackjax.studies.distributed import _coordinator

LIMIT = 300
STUDY = "-m stackjax study --games 12000 --agents 8 --horizon 3 --epsilon log:0.1:1 --seed 7 --out"


@contextlib.contextmanager
def running(*arguments, devices=1, **options):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    with subprocess.Popen([sys.executable, *map(str, arguments)], env=env, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(*arguments, devices=1):
    with running(*arguments, devices=devices) as process:
        assert process.wait(LIMIT) == 0


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, users_environment):
    folder = tmp_path_factory.mktemp("undisturbed")
    finish(*STUDY.split(), folder)
    assert len(list(folder.glob("chunk-*.npz"))) > 4
    return sj.load_study(folder).to_frame()


def assert_same_bits(folder, expected):
    pd.testing.assert_frame_equal(sj.load_study(folder).to_frame(), expected, check_exact=True)


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_bits(undisturbed, tmp_path):
    with running(*STUDY.split(), tmp_path) as process:
        deadline = time.monotonic() + LIMIT
        while not (tmp_path / "chunk-000001.npz").exists():
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.002)
        process.send_signal(signal.SIGKILL)
        assert process.wait(LIMIT) == -signal.SIGKILL
    assert 0 < len(sj.load_study(tmp_path, partial=True)) < 12000
    finish(*STUDY.split(), tmp_path)
    assert_same_bits(tmp_path, undisturbed)


@pytest.mark.slow
def test_four_devices_store_the_same_bits(undisturbed, tmp_path):
    finish(*STUDY.split(), tmp_path, devices=4)
    assert_same_bits(tmp_path, undisturbed)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.slow
@pytest.mark.every_jax
def test_two_processes_store_the_same_bits(undisturbed, tmp_path):
    command = [*STUDY.split(), tmp_path, "--coordinator", free_address(), "--processes", 2, "--process-id"]
    with running(*command, 0) as first, running(*command, 1) as second:
        assert (first.wait(LIMIT), second.wait(LIMIT)) == (0, 0)
    assert_same_bits(tmp_path, undisturbed)


@pytest.mark.slow
def test_a_batch_and_its_gradient_are_shared_over_four_devices():
    script = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import stackjax as sj
from tests.games import known_game

games = sj.stack([known_game()] * 5)
total = jax.jit(jax.value_and_grad(lambda e: sj.solve_batch(games.replace(epsilon=e)).leader_cost.sum()))
assert "num_partitions = 4" in total.lower(0.1).as_text()
np.testing.assert_allclose(total(0.1), 5 * np.array([0.719326356, -0.0260243]), atol=1e-6)
"""
    finish("-c", script, devices=4)


@pytest.mark.slow
def test_processes_that_share_no_folder_say_so(tmp_path):
    script = "import stackjax.cli as c, stackjax.studies.distributed as k; k._PATIENCE_S = 1; c.launch()"
    command = ["-c", script, *STUDY.split()[2:]]
    cluster = ["--coordinator", free_address(), "--processes", 2, "--process-id"]
    with (
        running(*command, tmp_path / "a", *cluster, 0, stderr=subprocess.PIPE) as first,
        running(*command, tmp_path / "b", *cluster, 1, stderr=subprocess.PIPE) as second,
    ):
        for process in (first, second):
            assert b"do not share the folder" in process.communicate(timeout=LIMIT)[1]
            assert process.returncode == 2


@pytest.mark.slow
def test_games_may_be_placed_on_a_device_or_a_mesh(tmp_path):
    script = """
import sys, jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_enable_x64", True)
import stackjax as sj
from tests.games import known_game

games = sj.stack([known_game()] * 6)
def check(result):
    np.testing.assert_allclose(result, 0.719326356, atol=1e-8)
def study(game, name):
    check(sj.Study(game, 4).run(sys.argv[1] + name, width=1)["leader_cost"])

check(sj.solve_batch(jax.device_put(games, jax.devices()[2])).leader_cost)
study(jax.device_put(known_game(), jax.devices()[2]), "/one")
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (kind, kind))
    sharded = jax.device_put(games, NamedSharding(mesh, PartitionSpec("a")))
    check(sj.solve_batch(sharded).leader_cost)
    check(jax.jit(sj.solve_batch)(sharded).leader_cost)
    with jax.set_mesh(mesh):
        check(sj.solve_batch(games).leader_cost)
        check(jax.jit(sj.solve_batch)(sharded).leader_cost)
        study(known_game(), "/" + kind.name)
"""
    finish("-c", script, tmp_path, devices=4)


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.slow
def test_a_study_stops_when_told_and_resumes(undisturbed, tmp_path, processes):
    command = [*STUDY.replace("12000", "9000000").split(), tmp_path, "--chunk-size", 1024]
    joining = ["--coordinator", free_address(), "--processes", 2, "--process-id"]
    with contextlib.ExitStack() as stack:
        flags = [[*joining, 0], [*joining, 1]] if processes == 2 else [[]]
        children = [stack.enter_context(running(*command, *each, stderr=subprocess.PIPE)) for each in flags]
        deadline = time.monotonic() + LIMIT
        while not all((tmp_path / f"chunk-00000{i}.npz").exists() for i in (0, 1)):
            assert children[0].poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.01)
        for child in children:
            child.send_signal(signal.SIGTERM)
        for child in children:
            assert b"again to resume" in child.communicate(timeout=30)[1]
            assert child.returncode == 143
    kept = sj.load_study(tmp_path, partial=True).to_frame()[:2048]
    pd.testing.assert_frame_equal(
        kept.drop(columns="iterations"), undisturbed[:2048].drop(columns="iterations"), atol=1e-8
    )


def test_a_coordinator_that_jax_has_moved_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.distributed", None)
    with pytest.raises(ValueError, match="needs the coordinator's client"):
        _coordinator()


def test_sigterm_ends_a_study_whose_standard_error_has_no_reader():
    script = """
import time
from stackjax.studies.signals import ending_on_sigterm
with ending_on_sigterm("farewell"):
    print("begun", flush=True)
    time.sleep(60)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            child.stdout.readline()
            child.stderr.close()
            child.terminate()
            assert child.wait(30) == 143
        finally:
            child.kill()
