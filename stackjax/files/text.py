"""From a file to its text: compression, encodings, line ends and size limits."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

MAX_BYTES = 2**30  # after decompression
MAX_MARKUP_BYTES = 2**28  # GML, GraphML, GEXF and Pajek, which are parsed into Python objects
MAX_DEPTH = 64

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class MissingFileError(FileNotFoundError, ValueError):
    """Both what Python raises for a missing file and what stackjax raises for bad input."""


def check_size(path: Path, size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds {size:,} bytes or more, past the limit of {limit // 2**20:,} MiB for its format"
        )


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    if not path.exists():
        raise MissingFileError(f"there is no file {path}")
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file in it")
    check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        try:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}") from None
    check_size(path, len(data), MAX_BYTES)
    return data


def decode(path: Path, data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Text with \\n line ends. A byte-order mark is believed first, then `encoding`, then a declaration."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", head)
    if declared and not declared[1].lower().startswith((b"utf-16", b"utf-32")):  # it would not be legible
        encoding = encoding or declared[1].decode()
    if not encoding and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    encoding = marked or encoding
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{path}: there is no encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        text = data.decode("cp1252", errors="replace")
        mixed = not data.decode("utf-8", "ignore").isascii()  # some of it is valid UTF-8
        if encoding or mixed or "\ufffd" in text:
            raise ValueError(
                f"{path}, line {line}: this is not {encoding or 'utf-8'} text; "
                "name its code page with --encoding"
            ) from None
        notes.append(
            f"{path.name} is not UTF-8 (line {line}) and was read as Windows-1252; --encoding names another"
        )
    if "\0" in text:
        raise ValueError(
            f"{path} is not a text file; save it as CSV or in another format that docs/formats.md lists"
        )
    if "\r" in text:
        text = (
            re.sub(r"\r*\n|\r", "\n", text)
            if "\r\r" in text
            else text.replace("\r\n", "\n").replace("\r", "\n")
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def composed(text: str) -> str:
    """One spelling for an accent, which Unicode can write as one character or as two."""
    return unicodedata.normalize("NFC", text)


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
