"""The command line's compilation cache: where it is, how large it may grow, and mending it."""

import contextlib
import os
import re
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 2**29


def keep_compilations() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):  # without a cache the command is slower, and nothing else
            folder = platformdirs.user_cache_path("stackjax") / "jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                trim(folder, "*")
    elif chosen := cache_folder():
        trim(chosen, "traced-*.npz")  # the rest of a folder that the user chose is theirs to limit
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def cache_folder() -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    local = folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]
    return Path(folder) if local else None


def trim(folder: Path, pattern: str) -> None:
    """Delete the entries that were used longest ago. JAX's own limit fails on those made without one."""
    with contextlib.suppress(OSError):  # another process may be trimming too
        entries = [(path.stat(), path) for path in folder.glob(pattern)]
        total = 0
        for facts, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            if (total := total + facts.st_size) > MOST_BYTES:
                path.unlink()


def mends(warning: str) -> bool:
    """Delete an entry that JAX says it cannot read, as JAX stores no new one while that is there."""
    found = re.match(r"Error reading persistent compilation cache entry for '([^'/*?\[]+)'", warning)
    if found and (folder := cache_folder()):
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{found[1]}-*"):
                path.unlink()
            return True
    return False
