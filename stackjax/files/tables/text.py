"""From bytes to text: encodings and line ends."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def some(ids: Sequence[Any], count: int = 5) -> str:
    """A few ids for a message."""
    more = f" and {len(ids) - count:,} more" if len(ids) > count else ""
    return ", ".join(repr(str(name)[:60]) for name in ids[:count]) + more
