"""A study's TOML file, read as if its keys were flags."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

_PATHS = ("graph", "nodes", "out", "csv")


def with_config(
    parser: argparse.ArgumentParser, argv: list[str], args: argparse.Namespace
) -> argparse.Namespace:
    """Parse again with the file's settings first, so that the command line wins."""
    path: Path = args.config
    from stackjax.files.tables.text import decode  # which --help need not import

    try:
        settings = tomllib.loads(decode(path, path.read_bytes()))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    flags = []
    graph = None
    for key, value in settings.items():
        name = key.lower().replace("-", "_")
        if name not in vars(args) or name in ("command", "config", "horizon_given", "more"):
            raise ValueError(
                f"{path}: there is no setting {key!r}; the keys are the flags of stackjax study --help"
            )
        if name in _PATHS or (name == "opinions" and (path.parent / str(value)).is_file()):
            value = path.parent / str(value)
        if name == "compare" and not isinstance(value, bool):
            words = value if isinstance(value, list) else str(value).split(",")
            value = [str(path.parent / word) if ".py:" in word else word for word in words]
        if name == "graph":
            graph = value
        else:
            flags += _as_flag(f"--{name.replace('_', '-')}", value)
    args = parser.parse_args([argv[0], *flags, *argv[1:]])
    args.graph = args.graph or graph
    return args


def _as_flag(flag: str, value: Any) -> list[str]:
    if isinstance(value, bool) and flag == "--header":
        return [flag, "yes" if value else "no"]
    if isinstance(value, bool):
        return [flag] if value else []
    if isinstance(value, dict) and flag == "--leader-r":
        return [
            f"{flag}={leader}={','.join(map(str, each)) if isinstance(each, list) else each}"
            for leader, each in value.items()
        ]
    if isinstance(value, list) and flag == "--leader-r":
        return [f"{flag}={each}" for each in value]
    if isinstance(value, list) and flag in ("--columns", "--aims"):
        return [f"{flag}={','.join(map(str, value))}"]
    if isinstance(value, list):
        return [flag, *map(str, value)] if flag == "--bounds" else [f"{flag}={','.join(map(str, value))},"]
    if isinstance(value, dict) and flag in ("--words", "--columns", "--aims", "--r"):
        return [f"{flag}={','.join(f'{word}={number}' for word, number in value.items())}"]
    return [f"{flag}={value}"]
