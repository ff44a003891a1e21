"""A file's bytes, out of any compression and archives, within limits."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

MAX_BYTES = 2**30  # after unpacking
MAX_MARKUP_BYTES = 2**28  # of formats that are parsed into Python objects
MAX_DEPTH = 64  # of tags and brackets
MAX_LAYERS = 3
MAX_MEMBERS = 1000

_STREAMS = {"gzip": (rb"\x1f\x8b", gzip), "xz": (rb"\xfd7zXZ", lzma), "bz2": (rb"BZh[1-9]1AY&SY", bz2)}
_PAPERWORK = re.compile(
    r"(?i)(^|/)(\.[^./]|__macosx|readme|licen[cs]e|meta\.|gprops\.)|\.(md|pdf|html?|bib|png|jpe?g)$"
)


class MissingFileError(FileNotFoundError, ValueError):
    """Both what Python raises for a missing file and what stackjax raises for bad input."""


class Member(NamedTuple):
    path: Path  # through its archive, as in data.zip/edges.csv
    data: bytes


def check_size(path: Path, size: int, limit: int | None = None) -> None:
    if size > (limit := limit or MAX_BYTES):
        raise ValueError(
            f"{path} holds {size:,} bytes or more, past the limit of {limit // 2**20:,} MiB for its format"
        )


def too_deep(path: Path, line: int) -> ValueError:
    return ValueError(f"{path}, line {line}: nested past the limit of {MAX_DEPTH} levels")


@contextlib.contextmanager
def parsing(path: Path, fault: str) -> Iterator[None]:
    """Libraries let malformed input surface as almost any exception."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} {fault}: {str(error)[:200]}") from None


def unpack(path: Path) -> list[Member]:
    """The file itself, or the members of its archive that could hold data."""
    if not path.exists():
        raise MissingFileError(f"there is no file {path}")
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file in it")
    check_size(path, path.stat().st_size)
    unpacked = members = 0

    def take(file: IO[bytes] | io.BufferedIOBase, declared: int = 0) -> bytes:
        nonlocal unpacked
        check_size(path, unpacked + declared)
        data = file.read(MAX_BYTES - unpacked + 1)
        unpacked = unpacked + len(data)
        check_size(path, unpacked)
        return data

    def count(more: int) -> None:
        nonlocal members
        if (members := members + more) > MAX_MEMBERS:
            raise ValueError(f"{path} has more members than the limit of {MAX_MEMBERS:,}")

    def inside(place: Path, data: bytes) -> list[Member] | None:
        for name, (mark, library) in _STREAMS.items():
            if re.match(mark, data):
                with parsing(path, f"is a damaged {name} file"):
                    return [Member(place, take(library.open(io.BytesIO(data))))]
        if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with parsing(path, "is a damaged zip file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
                entries = archive.infolist()
                count(len(entries))
                check_size(path, unpacked + sum(entry.file_size for entry in entries))
                if zipped_format(data):
                    return None
                wanted = [e for e in entries if not e.is_dir() and not _PAPERWORK.search(e.filename)]
                return [Member(place / e.filename.lstrip("/"), take(archive.open(e))) for e in wanted]
        if data[257:262] != b"ustar":
            return None
        found = []
        with parsing(path, "is a damaged tar file"), tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
            for entry in tar:
                count(1)
                if entry.isfile() and not _PAPERWORK.search(entry.name) and (file := tar.extractfile(entry)):
                    found.append(Member(place / entry.name.lstrip("/"), take(file, entry.size)))
        return found

    def leaves(member: Member, layers: int) -> list[Member]:
        if (contents := inside(*member)) is None:
            return [member]
        if layers == MAX_LAYERS:
            raise ValueError(f"{path} is packed past the limit of {MAX_LAYERS} layers; unpack it first")
        return [leaf for content in contents for leaf in leaves(content, layers + 1)]

    if not (found := leaves(Member(path, path.read_bytes()), 0)):
        raise ValueError(f"{path} is an archive with no data file in it")
    return found


def zipped_format(data: bytes) -> str | None:
    """The name of a format that is a zip file underneath."""
    names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    if names and all(name.endswith(".npy") for name in names):
        return "npy"
    marks = {"xl/workbook.xml": "xlsx", "mimetype": "OpenDocument", "Project_xml": "a Gephi project"}
    return next((kind for name, kind in marks.items() if name in names), None)
