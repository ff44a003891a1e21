"""What goes to standard output and standard error, and where results may be written."""

import json
import math
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TextIO

_LONGEST_NOTICE = 800  # characters in a line


def _write(text: str, stream: TextIO) -> None:
    """Ids are users' text: escape what would drive the terminal, or what it cannot show."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def notice(text: str) -> None:
    """A line that quotes a huge cell or header loses its middle. Its end says what to do."""
    half = _LONGEST_NOTICE // 2
    lines = (
        line if len(line) <= _LONGEST_NOTICE else f"{line[:half]} … {line[-half:]}"
        for line in text.split("\n")
    )
    _write("\n".join(lines), sys.stderr)


def print_line(text: str) -> None:
    _write(text, sys.stdout)


def number_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' if count != 1 else ''}"


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for NaN and infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(args: Namespace, summary: dict[str, Any], lines: Iterable[str]) -> None:
    _write(json.dumps(plain(summary)) if args.json else "\n".join(lines), sys.stdout)


def claim_folder(args: Namespace, names: Iterable[str], figures: Iterable[str] = ()) -> Path | None:
    """The folder for these results, checked before any work is done."""
    if args.out is None:
        return None
    names = [*names, *(f"{name}.{args.figures}" for name in figures)]
    if not args.overwrite and (taken := [name for name in names if (args.out / name).exists()]):
        raise ValueError(
            f"{args.out} already holds results ({taken[0]}); choose another folder, or pass --overwrite"
        )
    if args.out.exists() and not args.out.is_dir():
        raise ValueError(f"{args.out} is a file; --out takes a folder")
    args.out.mkdir(parents=True, exist_ok=True)
    return args.out


def draws(args: Namespace) -> bool:
    return args.out is not None and args.figures != "none"


def draw(args: Namespace, name: str, *panels: Callable[[Any], Any], **layout: Any) -> None:
    """Write one figure under --out, in the format that --figures names."""
    from stackjax.plots.style import save  # matplotlib is slow to import

    save(args.out / f"{name}.{args.figures}", *panels, **layout)


def write_json(path: Path, summary: dict[str, Any]) -> None:
    from stackjax.files.stored.archives import atomic  # imports NumPy, which --help can do without

    with atomic(path) as file:
        file.write(json.dumps(plain(summary), indent=2).encode() + b"\n")
