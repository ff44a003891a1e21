"""Writing files whole or not at all, and reading them back without pickle."""

import contextlib
import errno
import io
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np


@contextlib.contextmanager
def atomic(path: Path, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only once it is complete and on disk."""
    if not overwrite and path.exists():
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Every array of an .npz file, checked against the archive's checksums."""
    try:
        data = io.BytesIO(path.read_bytes())  # at once, as zipfile reports a failed read as a bad file
        with zipfile.ZipFile(data) as archive:
            if (member := archive.testzip()) is not None:
                raise ValueError(f"{member} fails its checksum")
        data.seek(0)
        with np.load(data, allow_pickle=False) as arrays:
            return dict(arrays)
    except Exception as error:  # damage surfaces as almost any exception from zipfile, zlib or NumPy
        if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT):
            raise type(error)(error.errno, error.strerror, str(path)) from None  # the file may well be whole
        raise ValueError(f"cannot read {path} as an .npz file: {error}") from None


def check_version(path: Path, found: Any, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {found}, and this release reads up to {newest}; upgrade stackjax"
        )
