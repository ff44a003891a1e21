"""A study's folder: a manifest, and one file for each chunk of games. See docs/stored.md."""

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax
import jaxlib
import numpy as np

import stackjax
from stackjax.files.stored.archives import atomic, check_version, read_arrays
from stackjax.migrations.studies import DIGESTED, UNKNOWN, under_todays_names, upgrade
from stackjax.runtime.progress import progress_bar
from stackjax.studies.fingerprints import digest

FORMAT_VERSION = 5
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
        return cls(folder, upgrade(manifest))

    @property
    def n_chunks(self) -> int:
        return -(-self.games // self.manifest["chunk_size"])

    def games_in(self, chunk: int) -> range:
        size = self.manifest["chunk_size"]
        return range(chunk * size, min((chunk + 1) * size, self.games))

    def path(self, chunk: int) -> Path:
        return self.folder / f"chunk-{chunk:06d}.npz"

    @property
    def _tag(self) -> str:
        """What marks a chunk as this study's: its first digest, which outlasts growth."""
        return self.manifest.get("first_digest", self.manifest["digest"])

    @property
    def games(self) -> int:
        return self.manifest["settings"]["games"]

    def grown_to(self, games: int) -> "Store":
        """The same folder, taken to hold so many games. Only `record_growth` tells the manifest on disk.

        So a growth that fails leaves the study as it was, and the next attempt finds the chunks of this one.
        """
        if games == self.games:
            return self
        settings = self.manifest["settings"] | {"games": games}
        return Store(self.folder, self.manifest | {"settings": settings})

    def record_growth(self) -> None:
        with _locked(self.folder / ".manifest.lock"):
            if Store.open(self.folder).games < self.games:
                _write_manifest(self.folder, self.manifest | {"first_digest": self._tag})

    def record_mixing(self, difference: str) -> None:
        """Note for good that the folder's rows do not all come from one version of the study."""
        with _locked(self.folder / ".manifest.lock"):
            on_disk = Store.open(self.folder)
            if difference not in (earlier := on_disk.manifest.get("mixed", [])):
                more = {"first_digest": on_disk._tag, "mixed": [*earlier, difference]}
                _write_manifest(self.folder, on_disk.manifest | more)

    def with_unfinished_growth(self) -> "Store":
        """Up to the last game that is stored, if that is past the manifest's."""
        size = self.manifest["chunk_size"]
        numbers = (path.stem.removeprefix("chunk-") for path in self.folder.glob("chunk-*.npz"))
        last = max((int(number) for number in numbers if number.isdecimal()), default=0)
        if (last + 1) * size <= self.games:
            return self
        columns = self.grown_to((last + 1) * size).read(last)
        stored = last * size + (0 if columns is None else len(columns["game"]))
        return self.grown_to(max(self.games, stored))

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

        They are short if the study has grown since. Any games past the study's last are left out.
        """
        try:
            arrays = under_todays_names(read_arrays(self.path(chunk)), self.manifest)
            columns = {name: arrays[name] for name in self.manifest["columns"]}
            ours = arrays["_digest"] == self._tag
        except (ValueError, KeyError):
            return None
        first = self.games_in(chunk).start
        games = range(first, first + columns["game"].size)
        shapes = self.manifest["settings"]["shapes"]
        whole = np.array_equal(columns["game"], games) and all(
            column.shape == (len(games), *shapes.get(name, ())) for name, column in columns.items()
        )
        if not (ours and whole):
            return None
        return {name: column[: len(self.games_in(chunk))] for name, column in columns.items()}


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
        _check_same_study(store, manifest, any_strategy)
        yield store


def _locked(path: Path, patience: float = 60) -> contextlib.AbstractContextManager[Any]:
    """Lock a study. With `flock` the system drops a dead holder's lock; without, the file is the lock."""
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
    keys = (*DIGESTED, "roles", "stored_as", "cannot_grow", "mixed")
    return digest(json.dumps([manifest[key] for key in keys if key in manifest], sort_keys=True))


def _versions() -> dict[str, str]:
    return {module.__name__: module.__version__ for module in (stackjax, jax, jaxlib, np)}


def _check_same_study(store: Store, manifest: dict[str, Any], any_strategy: bool) -> None:
    if reason := store.manifest.get("cannot_grow"):
        raise ValueError(
            f"nothing can be added to the study in {store.folder}, because {reason}. "
            "It still loads; run the study in a new folder"
        )
    stored = dict(store.manifest["settings"])
    asked = json.loads(json.dumps(manifest["settings"]))
    stored["games"] = max(stored["games"], asked["games"])  # a study may grow
    if any_strategy:
        stored["strategy"] = asked["strategy"]
    # Columns that stackjax has gained since are left out. A user's new outcome is a change to the study.
    columns = [
        name
        for name, role in manifest["roles"].items()
        if name in store.manifest["roles"] or (role == "outcome" and asked["outcomes"] == OWN)
    ]
    asked["shapes"] = {name: shape for name, shape in asked["shapes"].items() if name in columns}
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
    elif stored not in (asked, UNKNOWN) and (stored is not None or asked):  # a newer setting may be unused
        yield f"{name} was {stored}, and is now {asked}"


Solver = Callable[[Sequence[range]], Iterator[Columns]]


def read_share(store: Store, chunks: range) -> dict[int, Columns]:
    """What is stored of these chunks."""
    held = {chunk: columns for chunk in chunks if (columns := store.read(chunk)) is not None}
    for chunk in chunks:
        if chunk not in held and store.path(chunk).exists():
            warnings.warn(f"{store.path(chunk)} is damaged, and is being solved again", stacklevel=2)
    return held


def fill(store: Store, chunks: range, held: dict[int, Columns], solve: Solver, progress: bool | None) -> None:
    """Complete these chunks, in the folder and in `held`. A study that has grown has a short one."""
    lacking = {
        chunk: span
        for chunk in chunks
        if (span := store.games_in(chunk)[len(held[chunk]["game"]) if chunk in held else 0 :])
    }
    total = sum(len(store.games_in(chunk)) for chunk in chunks)
    with progress_bar(
        progress, total=total, initial=total - sum(map(len, lacking.values())), unit="game"
    ) as bar:
        for chunk, solved in zip(lacking, solve(list(lacking.values())) if lacking else (), strict=True):
            bar.update(len(solved["game"]))
            pieces = [held[chunk], solved] if chunk in held else [solved]
            # A study keeps its own columns, even if a new one would get more.
            solved = {
                name: np.concatenate([piece[name] for piece in pieces]) for name in store.manifest["columns"]
            }
            store.write(chunk, solved)
            held[chunk] = solved
