"""The memory and cores that this job may use, which under Docker or SLURM are not the host's."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil


@functools.cache
def host_memory(root: Path = Path("/")) -> int:
    limits = _settings(root, "memory", ["memory.max"], ["memory.limit_in_bytes"])
    return min([psutil.virtual_memory().total, *(limit for (limit,) in limits)])


def host_cores(root: Path = Path("/")) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = _settings(root, "cpu", ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas)])


@functools.cache
def kernel_threads() -> int:
    """The job's cores, shared among JAX's CPU devices."""
    try:
        return max(1, host_cores() // jax.local_device_count("cpu"))
    except RuntimeError:  # JAX was told to use no CPU
        return 1


def _settings(root: Path, controller: str, version_2: list[str], version_1: list[str]) -> Iterator[list[int]]:
    """The numbers in these files, for each control group above this process that sets a limit."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup"
        names = version_1 if controllers else version_2
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                files = (mount / (controllers and controller) / folder / name for name in names)
                numbers = [int(word) for file in files for word in file.read_text().split()]
                if min(numbers) > 0:
                    yield numbers
