"""JAX's cache of programs on disk: where it is, and how large it may grow."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
import platformdirs

MOST_BYTES = 2**29
_config: Any = jax.config  # whose options mypy cannot see


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a new process or a restarted notebook need not compile them.

    This switches on JAX's persistent compilation cache, for all programs of the process. The command line
    always uses it. Whoever can write to the folder can run code as you, so keep it private.

    Args:
        folder: where to keep the programs. The default is JAX's folder, if one is set. Otherwise it is your
            user cache folder, which is kept under 512 MiB.

    Returns:
        The folder.

    Examples:
        >>> sj.enable_cache("programs").name
        'programs'
    """
    from jax.experimental.compilation_cache import compilation_cache

    chosen = folder or _config.jax_compilation_cache_dir
    path = Path(chosen or platformdirs.user_cache_path("stackjax") / "jax").expanduser().absolute()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "://" in str(chosen):  # a bucket, which is JAX's to manage
        jax.config.update("jax_compilation_cache_dir", str(chosen))
        return Path(chosen)
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"the cache folder {path} cannot be written to; give another")
    if str(path) != _config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(path))
        compilation_cache.reset_cache()  # JAX looks for a cache only at its first compilation
    if not chosen:  # a folder that the user chose is theirs to limit
        trim(path)
    return path


def trim(folder: Path) -> None:
    """Delete the entries that were used longest ago. JAX's own limit fails on those made without one."""
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another process may be trimming too
            if path.is_file():  # on a GPU, XLA keeps folders of its own here
                facts = path.stat()
                entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
