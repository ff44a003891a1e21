"""The cache of programs on disk: where it is, how large it may grow, and mending it."""

import contextlib
import functools
import hashlib
import os
import re
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs

MOST_BYTES = 2**29


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a new process or a restarted notebook compiles nothing.

    This switches on JAX's own cache, for all of the process's programs. The command line always uses it.

    Args:
        folder: where to keep them. By default JAX's folder if one is set, and else your user cache folder,
            which is held under 512 MiB.

    Returns:
        The folder.

    Example:
        >>> sj.enable_cache("programs").name
        'programs'
    """
    from jax.experimental.compilation_cache import compilation_cache

    chosen = folder or jax.config.values["jax_compilation_cache_dir"]
    path = (
        Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("stackjax") / "jax"
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "://" in str(chosen):  # a bucket, which is JAX's to manage
        jax.config.update("jax_compilation_cache_dir", str(chosen))
        return Path(chosen)
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"the cache folder {path} cannot be written to; give another")
    if str(path) != jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(path))
        compilation_cache.reset_cache()  # JAX looks for a cache only at its first compilation
    trim(path, "traced-*" if chosen else "*")  # the rest of a folder that the user chose is theirs to limit
    return path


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


def lowered(function: Callable[..., Any], leaves: list[Any], settings: Any) -> jax.stages.Lowered:
    """`function`, ready to compile. JAX's cache skips compiling but not tracing, so traces are kept too."""
    if (folder := cache_folder()) is None:
        return jax.jit(function).lower(*leaves)
    path = folder / f"traced-{_name(function.__name__, settings, leaves)}"
    if (program := _load(path)) is None:
        program = bytes(jax.export.export(jax.jit(function))(*leaves).serialize())
        _store(path, program)
    exported = jax.export.deserialize(bytearray(program))

    def call(*leaves: Any) -> Any:
        return exported.call(*leaves)

    call.__name__ = function.__name__
    return jax.jit(call).lower(*leaves)


def _name(*settings: Any) -> str:
    """A digest of all that tracing depends on, stackjax's own source included."""
    machine = (
        jax.__version__,
        jaxlib.__version__,
        jax.export.default_export_platform(),
        jax.config.values["jax_enable_x64"],
    )
    described = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((settings, machine)))
    return hashlib.sha256(described.encode() + _source_digest()).hexdigest()


@functools.cache
def _source_digest() -> bytes:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


def _load(path: Path) -> bytes | None:
    """None if it is missing or damaged, so that it is traced again."""
    with contextlib.suppress(OSError):
        digest, _, program = path.read_bytes().partition(b"\n")
        return program if digest == hashlib.sha256(program).hexdigest().encode() else None
    return None


def _store(path: Path, program: bytes) -> None:
    with contextlib.suppress(OSError):  # without a cache the next start is slower, and nothing else
        partial = path.with_name(f"traced-{secrets.token_hex(8)}.partial")
        partial.write_bytes(hashlib.sha256(program).hexdigest().encode() + b"\n" + program)
        partial.replace(path)
