"""Advice in the caller's own words: an argument in Python, and a flag on the command line."""

import contextlib
import re
import sys
from collections.abc import Iterator

_commands_running = 0


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    global _commands_running  # a study's threads must see it too
    _commands_running += 1
    try:
        yield
    finally:
        _commands_running -= 1


def worded(in_python: str, as_flag: str) -> str:
    return as_flag if _commands_running else in_python


def option(name: str) -> str:
    """An argument that has a flag of the same name."""
    return worded(f"{name}=", f"--{name.replace('_', '-')}")


@contextlib.contextmanager
def naming_arguments() -> Iterator[None]:
    """The readers of files give their advice as flags. Add the arguments that those are in Python."""
    try:
        yield
    except ValueError as error:
        flags = dict.fromkeys(re.findall(r"(?<= )--([a-z]+(?:-[a-z]+)?)\b", str(error)))
        pairs = (f"--{flag} is {flag.replace('-', '_')}=" for flag in flags)
        advice = f". In Python, {' and '.join(pairs)}"
        if flags and not _commands_running and not str(error).endswith(advice):
            error.args = (f"{error}{advice}",)
        raise


def outside_stackjax() -> int:
    """The `stacklevel` of the user's own line."""
    level = 1
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("stackjax.", "jax.")):
        level = level + 1
        frame = frame.f_back
    return level
