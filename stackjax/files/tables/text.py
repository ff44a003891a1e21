"""From bytes to text: encodings and line ends."""

import codecs
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import webencodings

_NAME_IT = "save it as UTF-8, or name its encoding with --encoding, like cp1252 or utf-16-le"
_ACCENTS = re.compile(r"[\u0300-\u036f]")
# Punctuation or spaces, unless they come between two digits or open a number.
_PUNCTUATION = re.compile(r"(?<=[^\W\d_])[ _.,'’:/-]+|[ _.,'’:/-]+(?![\d _.,'’:/-])")


def decode(path: Path, data: bytes, encoding: str | None = None) -> str:
    """Text with \\n line ends. A byte-order mark is believed first, then `encoding`, and else it is UTF-8."""
    try:
        codec = codecs.lookup(encoding or "utf-8")
        if codec.name.startswith("utf-32") or data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            raise ValueError(f"{path} is UTF-32, which stackjax does not read; save it as UTF-8")
        text, _ = webencodings.decode(data, webencodings.Encoding(codec.name, codec), errors="strict")
    except LookupError:
        raise ValueError(f"{path}: there is no encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        if b"\0\0" in data:  # which no text holds, in any encoding that is read
            raise _not_text(path) from None
        line = (
            error.object[: error.start]
            .decode(error.encoding if "utf" in error.encoding else "latin-1")
            .count("\n")
            + 1
        )
        raise ValueError(f"{path}, line {line}: this is not {encoding or 'utf-8'} text; {_NAME_IT}") from None
    if "\0" in text:
        raise _not_text(path) if b"\0\0" in data else ValueError(f"{path} is not UTF-8 text; {_NAME_IT}")
    if "\r" in text:
        text = (
            re.sub(r"\r*\n|\r", "\n", text)
            if "\r\r" in text
            else text.replace("\r\n", "\n").replace("\r", "\n")
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def _not_text(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not a text file; save it as CSV or in another format that docs/formats.md lists"
    )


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
