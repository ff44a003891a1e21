"""Sizes past which stackjax refuses at once, before it allocates anything."""

import math

import jax

from stackjax.runtime.host import host_memory

MAX_SIZE = {
    "agents": 20_000_000,
    "edges": 200_000_000,
    "leaders": 5_000,
    "horizon": 10_000,
    "games": 2_000_000_000,
}
GIB = 2**30


def check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if size > MAX_SIZE[name]:
            raise ValueError(f"{name}: {size:,} is past the limit of {MAX_SIZE[name]:,}")


def device_memory() -> float:
    """Bytes that one device may use; infinite for an accelerator that does not say."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return host_memory()
    return (device.memory_stats() or {}).get("bytes_limit") or math.inf


def check_memory(what: str, needed: int, mend: str) -> None:
    if needed > (limit := device_memory()):
        raise ValueError(
            f"{what} needs about {needed / GIB:,.1f} GiB, past the limit of {limit / GIB:,.1f} GiB "
            f"(this device's memory); {mend}"
        )
