"""How much memory a device has, and what running out of it looks like."""

import math
import re

import jax

from stackjax.runtime.host import host_memory

GIB = 2**30


def shares_host_memory() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def device_memory() -> float:
    """Bytes that one device may use; infinite for an accelerator that does not say."""
    if shares_host_memory():
        return host_memory()
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or math.inf


def check_memory(what: str, needed: int, mend: str, *, on_host: bool = False) -> None:
    if needed > (limit := host_memory() if on_host else device_memory()):
        raise ValueError(
            f"{what} needs about {needed / GIB:,.1f} GiB, past the limit of {limit / GIB:,.1f} GiB "
            f"(this {'machine' if on_host else 'device'}'s memory); {mend}"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """XLA has no class for this, only words.

    A program's first call raises them as a `RuntimeError`, and its later calls as a `ValueError`.
    """
    if isinstance(error, MemoryError):
        return True
    has_xla_status = re.match(r"[A-Z_]+: ", str(error)) is not None
    is_from_xla = isinstance(error, RuntimeError) or (isinstance(error, ValueError) and has_xla_status)
    words = str(error).lower().replace("_", " ")
    return is_from_xla and ("resource exhausted" in words or "out of memory" in words)
