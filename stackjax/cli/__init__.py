"""The command line. Exit status: 0, 2 for bad input, 3 where a solve did not converge or check fails."""

import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from stackjax._caller import on_command_line
from stackjax._warnings import ConvergenceWarning
from stackjax.cli.arguments import parse
from stackjax.cli.console import notice

BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    args = None
    try:
        args = parse(list(sys.argv[1:] if argv is None else argv))
        from stackjax.cli.process import configure  # imports JAX, so only once there is work to do

        with on_command_line(), warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.showwarning = _show_warning
            configure(args)
            converged = importlib.import_module(f"stackjax.cli.{args.command}").run(args)
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        if (shortage := _shortage(error, args)) is None and isinstance(error, RuntimeError):
            raise
        notice(f"stackjax: error: {shortage or error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        notice("stackjax: interrupted; finished files are kept, and a study resumes when it is run again")
        return INTERRUPTED
    return 0 if converged else NOT_CONVERGED


def _shortage(error: Exception, args: Any) -> str | None:
    """A sentence for running out of memory, if that is what happened."""
    if isinstance(error, OSError) or args is None:  # a bad flag must not wait for JAX
        return None
    from stackjax.runtime.memory import GIB, device_memory, is_out_of_memory

    if not is_out_of_memory(error):
        return None
    what = getattr(args, "size_of_game", "the input")
    cause = str(error).partition("\n")[0].partition("; use float32")[0]
    return (
        f"out of memory: {what} does not fit in this device's {device_memory() / GIB:,.1f} GiB"
        + (f" ({cause[:200]})" if cause else "")
        + "; try --float32, a shorter --horizon, a --lookahead, or a device with more memory"
    )


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    notice(f"warning: {message}")


def launch() -> None:
    """The process's entry point."""
    # Importing and tracing JAX make millions of lasting objects; scanning them is a fifth of start-up.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)
