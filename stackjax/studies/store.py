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
from stackjax.files.stored.archives import atomic, check_version, read_arrays
from stackjax.studies.fingerprints import digest

FORMAT_VERSION = 4
OWN = "own"  # stands for a function of the user's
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

    @property
    def _tag(self) -> str:
        """What marks a chunk as this study's: its first digest, which outlasts growth."""
        return self.manifest.get("first_digest", self.manifest["digest"])

    @property
    def effort(self) -> str:
        """How hard its program is compiled, which was never quickly before version 3."""
        return self.manifest.get("compile", "optimised")

    def grown_to(self, games: int, effort: str) -> "Store":
        if games == self.manifest["settings"]["games"]:
            return self
        with _locked(self.folder / ".manifest.lock"):
            settings = self.manifest["settings"] | {"games": games}
            _write_manifest(
                self.folder,
                self.manifest | {"settings": settings, "first_digest": self._tag, "compile": effort},
            )
        return Store.open(self.folder)

    def write(self, chunk: int, columns: Columns) -> None:
        arrays: dict[str, Any] = {
            "_format_version": FORMAT_VERSION,
            "_digest": self._tag,
            **columns,
        }
        with atomic(self.path(chunk)) as file:
            np.savez(file, **arrays)

    def read(self, chunk: int) -> Columns | None:
        """The chunk's columns, or None if it is missing, damaged or from elsewhere.

        They are short if the study has grown since.
        """
        try:
            arrays = read_arrays(self.path(chunk))
            columns = {name: arrays[name] for name in self.manifest["columns"]}
            ours = arrays["_digest"] == self._tag
        except (ValueError, KeyError):
            return None
        games = self.games_in(chunk)[: columns["game"].size]
        shapes = self.manifest["settings"].get("shapes", {})
        whole = np.array_equal(columns["game"], games) and all(
            column.shape == (len(games), *shapes.get(name, ())) for name, column in columns.items()
        )
        return columns if ours and whole else None


@contextlib.contextmanager
def writing(folder: Path, manifest: dict[str, Any], process: int, any_strategy: bool) -> Iterator[Store]:
    """Open the folder for one process of one run, starting a study there or finding the same one."""
    folder.mkdir(parents=True, exist_ok=True)
    visible = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
    if visible and not (folder / _MANIFEST).exists():
        raise ValueError(
            f"{folder} holds other files ({visible[0]}) and no study; choose a new or empty folder"
        )
    with _locked(folder / f".writer-{process}.lock", patience=0):
        with _locked(folder / ".manifest.lock"):
            if not (folder / _MANIFEST).exists():
                _write_manifest(folder, manifest | {"versions": _versions()})
        store = Store.open(folder)
        _check_same_study(store, manifest["settings"], manifest["columns"], any_strategy)
        yield store


def _locked(path: Path, patience: float = 60) -> contextlib.AbstractContextManager[Any]:
    """With `flock` the system drops a dead holder's lock. Without it, the file itself is the lock."""
    try:
        return filelock.FileLock(path).acquire(timeout=patience)
    except filelock.Timeout:
        raise ValueError(
            f"another process is writing to {path.parent}; wait for it, or choose another folder. "
            f"If none is, a killed run left its lock behind: delete {path}"
        ) from None
    except NotImplementedError:  # how some releases of filelock report a file system without flock
        raise ValueError(f"{path.parent} is on a file system without locks; choose another folder") from None


def _write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    manifest = manifest | {"format_version": FORMAT_VERSION, "digest": _identity(manifest)}
    with atomic(folder / _MANIFEST) as file:
        file.write(json.dumps(manifest, indent=2).encode())


def _identity(manifest: dict[str, Any]) -> str:
    keys = ("settings", "columns", "chunk_size", "first_digest", "compile")
    return digest(json.dumps([manifest[key] for key in keys if key in manifest], sort_keys=True))


def _versions() -> dict[str, str]:
    return {"stackjax": stackjax.__version__} | {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")
    }


def _check_same_study(store: Store, settings: dict[str, Any], columns: list[str], any_strategy: bool) -> None:
    stored, asked = dict(store.manifest["settings"]), json.loads(json.dumps(settings))
    stored["games"] = max(stored["games"], asked["games"])  # a study may grow
    if any_strategy or "strategy" not in stored:  # which was not recorded before version 3
        stored["strategy"] = asked["strategy"]
    # Version 1 named a user's function by a digest of its program, which no other machine can match.
    if "function" in stored["source"]:
        stored["source"] = {"function": OWN}
    if stored["outcomes"] != "default":
        stored["outcomes"] = OWN
    differences = list(_differences(stored, asked)) or list(
        _differences(sorted(store.manifest["columns"]), sorted(columns), "the list of columns")
    )
    if differences:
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
