"""A digest of the kernel's source. `setup.py` runs this file by its path, so it imports nothing of ours."""

import hashlib
from pathlib import Path

KERNEL_SOURCES = Path(__file__).parent / "solvers" / "fused" / "kernel"


def kernel_digest() -> str:
    """It shows when a library is stale, as after a `git pull`."""
    sources = [path for path in sorted(KERNEL_SOURCES.iterdir()) if path.suffix in (".h", ".cc")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
