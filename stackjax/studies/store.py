"""A study's folder: a manifest, and one file for each chunk of games. See docs/formats.md."""

import contextlib
import dataclasses
import importlib.metadata
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

import stackjax
from stackjax.files.archives import atomic, check_version, read_arrays
from stackjax.studies.fingerprints import digest

FORMAT_VERSION = 1
_MANIFEST = "manifest.json"

Columns = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Store:
    folder: Path
    manifest: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "Store":
        path = folder / _MANIFEST
        if not path.is_file():
            raise ValueError(f"{folder} holds no study: it has no {_MANIFEST}")
        try:
            manifest = json.loads(path.read_bytes())
            check_version(path, manifest["format_version"], FORMAT_VERSION)
            whole = manifest["digest"] == _identity(manifest)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            whole = False
        if not whole:
            raise ValueError(f"{path} is damaged or was edited; restore it, or run the study in a new folder")
        return cls(folder, manifest)

    @property
    def n_chunks(self) -> int:
        return -(-self.manifest["settings"]["games"] // self.manifest["chunk_size"])

    def games_in(self, chunk: int) -> range:
        size = self.manifest["chunk_size"]
        return range(chunk * size, min((chunk + 1) * size, self.manifest["settings"]["games"]))

    def path(self, chunk: int) -> Path:
        return self.folder / f"chunk-{chunk:06d}.npz"

    def write(self, chunk: int, columns: Columns) -> None:
        arrays: dict[str, Any] = {
            "_format_version": FORMAT_VERSION,
            "_digest": self.manifest["digest"],
            **columns,
        }
        with atomic(self.path(chunk)) as file:
            np.savez(file, **arrays)

    def read(self, chunk: int) -> Columns | None:
        """The chunk's columns, or None if it is missing, damaged or from elsewhere."""
        try:
            arrays = read_arrays(self.path(chunk))
            columns = {name: arrays[name] for name in self.manifest["columns"]}
            ours = arrays["_digest"] == self.manifest["digest"]
        except (ValueError, KeyError):
            return None
        games = self.games_in(chunk)
        whole = np.array_equal(columns["game"], games) and all(
            c.shape == (len(games),) for c in columns.values()
        )
        return columns if ours and whole else None


@contextlib.contextmanager
def writing(
    folder: Path, settings: dict[str, Any], columns: list[str], chunk_size: int, process: int
) -> Iterator[Store]:
    """Open the folder for one process of one run, starting a study there or resuming the same one.

    The operating system drops the lock when its holder dies, so a killed run leaves none behind.
    """
    folder.mkdir(parents=True, exist_ok=True)
    visible = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
    if visible and not (folder / _MANIFEST).exists():
        raise ValueError(
            f"{folder} holds other files ({visible[0]}) and no study; choose a new or empty folder"
        )
    try:
        lock = filelock.FileLock(folder / f".writer-{process}.lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"another process is writing to {folder}; wait for it, or choose another folder"
        ) from None
    with lock:
        with filelock.FileLock(folder / ".manifest.lock"):
            if not (folder / _MANIFEST).exists():
                manifest = {
                    "format_version": FORMAT_VERSION,
                    "settings": settings,
                    "columns": columns,
                    "chunk_size": chunk_size,
                }
                manifest |= {"digest": _identity(manifest), "versions": _versions()}
                with atomic(folder / _MANIFEST) as file:
                    file.write(json.dumps(manifest, indent=2).encode())
        store = Store.open(folder)
        _check_same_study(store, settings)
        yield store


def _identity(manifest: dict[str, Any]) -> str:
    return digest(
        json.dumps([manifest[key] for key in ("settings", "columns", "chunk_size")], sort_keys=True)
    )


def _versions() -> dict[str, str]:
    return {"stackjax": stackjax.__version__} | {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")
    }


def _check_same_study(store: Store, settings: dict[str, Any]) -> None:
    if differences := list(_differences(store.manifest["settings"], json.loads(json.dumps(settings)))):
        raise ValueError(
            f"{store.folder} holds a study with other settings ({'; '.join(differences)}); "
            "repeat those to resume it, or choose another folder"
        )
    if store.manifest["versions"] != _versions():
        message = f"this study began with {store.manifest['versions']}; the last bits may differ now"
        warnings.warn(message, stacklevel=2)


def _differences(stored: Any, asked: Any, name: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(asked, dict):
        for key in stored | asked:
            yield from _differences(stored.get(key), asked.get(key), f"{name} {key}".strip())
    elif stored != asked:
        yield f"{name} was {stored}, and is now {asked}"
