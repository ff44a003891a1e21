"""JAX's settings for the command line, which owns its process. The library itself changes none."""

import contextlib
import os
from argparse import Namespace

import jax
import platformdirs


def configure(args: Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    _cache_compilations()
    if args.command == "study":
        _use_every_core()
        _join_cluster(args)


def _cache_compilations() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):  # without a cache the command is slower, and nothing else
            folder = platformdirs.user_cache_path("stackjax") / "jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _use_every_core() -> None:
    """One solve uses one core, so each core becomes a device, unless the user has set their number."""
    if jax.config.values["jax_num_cpu_devices"] == -1 and "device_count" not in os.environ.get(
        "XLA_FLAGS", ""
    ):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):  # too late, if a program that already uses JAX calls main()
            jax.config.update("jax_num_cpu_devices", cores or 1)


def _join_cluster(args: Namespace) -> None:
    given = [value is not None for value in (args.coordinator, args.processes, args.process_id)]
    if not (args.distributed or any(given)):
        return
    if any(given) and not all(given):
        raise ValueError("--coordinator, --processes and --process-id go together")
    # Processes exchange nothing but files, so they need no sockets for collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    if all(given):
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.process_id,
            coordinator_bind_address=args.coordinator,
            cluster_detection_method="deactivate",
        )
    else:
        jax.distributed.initialize()
