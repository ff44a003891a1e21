"""How much memory a device has, and what running out of it looks like."""

import math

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
    """XLA has no class for this, only words."""
    words = str(error).lower().replace("_", " ")
    says_so = "resource exhausted" in words or "out of memory" in words
    return (says_so and isinstance(error, RuntimeError)) or isinstance(error, MemoryError)
