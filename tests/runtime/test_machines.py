"""The limits of a job, the compilation cache, and joining a cluster."""

import os
import subprocess
import sys
from argparse import Namespace

import jax
import pytest

from stackjax.cli import process
from stackjax.runtime import cache, host, memory
from tests import ROOT

pytestmark = pytest.mark.every_jax


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": "0::/job/step",
            "job/memory.max": "1048576",
            "job/step/memory.max": "max",
            "job/step/cpu.max": "50000 100000",
        },
        {
            "cgroup": "4:memory:/job\n3:cpu,cpuacct:/",
            "memory/job/memory.limit_in_bytes": "1048576",
            "cpu/cpu.cfs_quota_us": "100000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_control_groups_limit_memory_and_cores(tmp_path, files):
    for name, text in files.items():
        path = tmp_path / ("proc/self" if name == "cgroup" else "sys/fs/cgroup") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert (host.host_memory(tmp_path), host.host_cores(tmp_path)) == (2**20, 1)


def test_a_gpus_memory_is_never_the_hosts(monkeypatch):
    for stats, expected in (({"bytes_limit": 5}, 5), (None, float("inf"))):
        gpu = Namespace(platform="gpu", memory_stats=lambda stats=stats: stats)
        monkeypatch.setattr(jax, "local_devices", lambda gpu=gpu: [gpu])
        assert memory.device_memory() == expected


def test_the_cache_drops_what_was_used_longest_ago_and_steps_over_folders(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    for age, name in enumerate("abc"):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    (tmp_path / "xla").mkdir()
    os.utime(tmp_path / "xla", (999.5,) * 2)
    cache.trim(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b", "xla"]


def in_new_process(code, folder, **env):
    """Its output and its warnings, with a cache in `folder`."""
    start = f"import stackjax as sj; from tests.games import *; sj.enable_cache({str(folder / 'cache')!r})\n"
    path = os.pathsep.join(map(str, (folder, ROOT)))
    done = subprocess.run(
        [sys.executable, "-c", start + code],
        env=os.environ | {"PYTHONPATH": path} | env,
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=200,
        check=True,
    )
    return done.stdout, done.stderr


@pytest.mark.slow
def test_programs_have_one_name_in_every_process(tmp_path):
    code = "sj.solve_batch(sj.vary(known_game(), Q=[1, 2], R=[1, 2], epsilon=[1, 2], target=[0, 1]))"
    in_new_process(code, tmp_path, PYTHONHASHSEED="1")
    stored = set(tmp_path.glob("cache/*"))
    in_new_process(code, tmp_path, PYTHONHASHSEED="2")
    assert stored == set(tmp_path.glob("cache/*")) != set()


@pytest.mark.parametrize(
    ("env", "flags", "expected"),
    [
        (
            {"JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.1:2"},
            ("127.0.0.1:1", 2, 0),
            {"coordinator_bind_address": "127.0.0.1:2"},
        ),
        ({"SLURM_LOCALID": "3", "CUDA_VISIBLE_DEVICES": "0"}, (None,) * 3, {"local_device_ids": [0]}),
        ({"SLURM_LOCALID": "3", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}, (None,) * 3, {"local_device_ids": None}),
    ],
)
def test_the_cluster_is_joined_as_the_environment_says(monkeypatch, env, flags, expected):
    asked = {}
    monkeypatch.setattr(os, "environ", env)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: asked.update(options))
    process._join_cluster(
        Namespace(
            distributed=True, **dict(zip(("coordinator", "processes", "process_id"), flags, strict=True))
        )
    )
    assert expected.items() <= asked.items()
