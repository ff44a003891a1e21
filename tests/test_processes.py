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

LIMIT = 300
STUDY = "-m stackjax study --games 12000 --agents 8 --horizon 3 --epsilon log:0.1:1 --seed 7 --out"


@contextlib.contextmanager
def running(*arguments, devices=1):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    with subprocess.Popen([sys.executable, *map(str, arguments)], env=env) as process:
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


def test_a_killed_study_resumes_to_the_same_bits(undisturbed, tmp_path):
    with running(*STUDY.split(), tmp_path) as process:
        deadline = time.monotonic() + LIMIT
        while not (tmp_path / "chunk-000001.npz").exists():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.002)
        process.send_signal(signal.SIGKILL)
        assert process.wait(LIMIT) == -signal.SIGKILL
    assert 0 < len(sj.load_study(tmp_path, partial=True)) < 12000
    finish(*STUDY.split(), tmp_path)
    assert_same_bits(tmp_path, undisturbed)


def test_four_devices_store_the_same_bits(undisturbed, tmp_path):
    finish(*STUDY.split(), tmp_path, devices=4)
    assert_same_bits(tmp_path, undisturbed)


def test_two_processes_store_the_same_bits(undisturbed, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [
        *STUDY.split(),
        tmp_path,
        "--coordinator",
        f"127.0.0.1:{port}",
        "--processes",
        2,
        "--process-id",
    ]
    with running(*command, 0) as first, running(*command, 1) as second:
        assert (first.wait(LIMIT), second.wait(LIMIT)) == (0, 0)
    assert_same_bits(tmp_path, undisturbed)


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
