"""The cache of programs on disk: where it is, how large it may grow, and mending it."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import platformdirs

MOST_BYTES = 2**29
_DAMAGED = r"Error reading persistent compilation cache entry for '([^'/*?\[]+)'"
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
    _mend_on_warning()
    if not chosen:  # a folder that the user chose is theirs to limit
        trim(path)
    return path


def cache_folder() -> Path | None:
    folder = _config.jax_compilation_cache_dir
    local = folder and "://" not in folder and _config.jax_enable_compilation_cache
    return Path(folder) if local else None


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


def mends(warning: object) -> bool:
    """Delete an entry that JAX says it cannot read, as JAX stores no new one while that is there."""
    if (found := re.match(_DAMAGED, str(warning))) and (folder := cache_folder()):
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{found[1]}-*"):
                path.unlink()
            return True
    return False


class _MendOrShow:
    """A replacement for `warnings.showwarning`, since JAX reports a damaged entry only by a warning."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, message: Any, *place: Any, **more: Any) -> None:
        if not mends(message):
            self.show(message, *place, **more)


def _mend_on_warning() -> None:
    if not isinstance(warnings.showwarning, _MendOrShow):
        warnings.showwarning = _MendOrShow(warnings.showwarning)
    warnings.filterwarnings("always", _DAMAGED)
