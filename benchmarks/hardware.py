"""What the benchmarks ran on."""

import platform
import re
from pathlib import Path

import jax


def devices() -> dict[str, object]:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "backend": jax.default_backend(),
        "devices": [device.device_kind for device in jax.local_devices()],
        "processor": model[1] if model else platform.processor(),
        "system": f"{platform.system()} {platform.machine()}",
    }
