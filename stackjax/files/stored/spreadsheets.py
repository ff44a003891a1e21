"""CSV output in which no text can run as a formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from stackjax.files.stored.archives import atomic

_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)'*(\s*[=+\-@＝＋－＠]|[\t\r\n])")


def inert(text: str) -> str:
    """Text that would run gets an apostrophe, even behind other apostrophes, which keeps ids distinct."""
    return f"'{text}" if _FORMULA.match(text) else text


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write text in quotes, and numbers in full."""
    with atomic(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        csv.writer(text).writerow(header)
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([inert(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
        text.detach()
