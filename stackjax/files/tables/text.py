"""From bytes to text: encodings and line ends."""

import codecs
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ACCENTS = re.compile(r"[\u0300-\u036f]")
# Punctuation or spaces, unless they come between two digits or open a number.
_PUNCTUATION = re.compile(r"(?<=[^\W\d_])[ _.,'’:/-]+|[ _.,'’:/-]+(?![\d _.,'’:/-])")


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


def note_on_near_duplicates(labels: Iterable[str], what: str) -> list[str]:
    """A note if any of these distinct labels differ only in case, accents, width or punctuation."""
    first_with: dict[str, str] = {}
    pairs = []
    for label in itertools.filterfalse(str.isdigit, labels):
        key = label.lower() if label.isascii() and label.isalnum() else _bare(label)
        if key and first_with.setdefault(key, label) != label:
            pairs.append(f"{first_with[key][:40]!r} and {label[:40]!r}")
    if not pairs:
        return []
    more = f"; and {len(pairs) - 3:,} more" if len(pairs) > 3 else ""
    examples = "; ".join(pairs[:3]) + more
    return [f"{what} that differ only in case, accents, width or punctuation are kept apart: {examples}"]


def _bare(label: str) -> str:
    """A label without case, accents or punctuation. A number keeps its own, since 1.5 is not 15."""
    plain = label if label.isascii() else _ACCENTS.sub("", unicodedata.normalize("NFKD", label))
    return _PUNCTUATION.sub("", plain.casefold())


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def some(ids: Sequence[Any], count: int = 5) -> str:
    """A few ids for a message."""
    more = f" and {len(ids) - count:,} more" if len(ids) > count else ""
    return ", ".join(repr(str(name)[:60]) for name in ids[:count]) + more
