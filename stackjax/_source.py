"""Digests of stackjax's own source, which tell one version's stored traces and kernel from another's."""

import hashlib
from pathlib import Path

KERNEL_SOURCES = Path(__file__).parent / "solvers" / "fused" / "kernel"


def source_digest() -> str:
    return _digest(Path(__file__).parent, ".py", ".h", ".cu")


def kernel_digest() -> str:
    """A digest of the C++ sources. It shows when a library is stale, as after a `git pull`."""
    return _digest(KERNEL_SOURCES, ".h", ".cc")


def _digest(folder: Path, *suffixes: str) -> str:
    try:
        sources = [path.read_bytes() for path in sorted(folder.rglob("*")) if path.suffix in suffixes]
    except OSError:  # it is being replaced
        return ""
    return hashlib.sha256(b"".join(sources)).hexdigest() if sources else ""


LOADED_DIGEST = source_digest()
