"""A digest of stackjax's own source, which tells one version's stored traces from another's."""

import hashlib
from pathlib import Path


def source_digest() -> str:
    try:
        sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    except OSError:  # it is being replaced
        return ""
    return hashlib.sha256(b"".join(sources)).hexdigest() if sources else ""


LOADED_DIGEST = source_digest()
