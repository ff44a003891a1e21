"""JAX's settings for the command line, which owns its process. The library itself changes none."""

import contextlib
import os
from argparse import Namespace

import jax

from stackjax.runtime.cache import enable_cache
from stackjax.runtime.host import host_cores


def configure(args: Namespace) -> None:
    jax.config.update("jax_enable_x64", not getattr(args, "float32", False))
    with contextlib.suppress(OSError):  # without a cache the command is slower, and nothing else
        enable_cache()
    if args.command in ("study", "recruit") or (args.command == "tune" and args.games):
        _use_every_core()
    if args.command == "study":
        _join_cluster(args)


def _use_every_core() -> None:
    """Make each core a JAX device, since one device uses one core. The user's own setting is kept."""
    chosen = jax.config.values["jax_num_cpu_devices"] != -1 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if not chosen:
        with contextlib.suppress(RuntimeError):  # too late, if a program that already uses JAX calls main()
            jax.config.update("jax_num_cpu_devices", host_cores())


def _join_cluster(args: Namespace) -> None:
    given = [value is not None for value in (args.coordinator, args.processes, args.process_id)]
    if not (args.distributed or any(given)):
        return
    if any(given) and not all(given):
        raise ValueError("--coordinator, --processes and --process-id go together")
    # Processes exchange nothing but files and short notes, so they need no sockets for collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM for itself
    if all(given):
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.process_id,
            coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or args.coordinator,
            cluster_detection_method="deactivate",
        )
    else:
        jax.distributed.initialize(local_device_ids=_own_gpus())


def _own_gpus() -> list[int] | None:
    """The GPUs that this SLURM task should use, or None for JAX's own choice.

    JAX gives a node's task k its GPU k, but `--gpus-per-task` shows each task only its own, from 0.
    """
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if not visible or "SLURM_LOCALID" not in os.environ or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    count = len(visible.split(","))
    return list(range(count)) if count == 1 or "SLURM_GPUS_PER_TASK" in os.environ else None


def leave_cluster() -> None:
    """Shut down `jax.distributed` before the report, since JAX waits only 300 s for a late process."""
    if jax.distributed.is_initialized():
        jax.distributed.shutdown()
