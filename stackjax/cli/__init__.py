"""The command line. Exit status: 0, 2 for bad input, 3 where a solve did not converge."""

import gc
import importlib
import sys
import warnings
from collections.abc import Sequence

from stackjax._warnings import ConvergenceWarning
from stackjax.cli.arguments import parse
from stackjax.cli.console import notice

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = parse(list(sys.argv[1:] if argv is None else argv))
        from stackjax.cli.process import configure  # imports JAX, so only once there is work to do

        configure(args)
        with warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.filterwarnings("always", "Error reading persistent compilation cache")
            warnings.showwarning = _show_warning
            converged = importlib.import_module(f"stackjax.cli.{args.command}").run(args)
    except (ValueError, OSError, MemoryError) as error:
        notice(f"stackjax: error: {error or 'out of memory'}")
        return BAD_INPUT
    except KeyboardInterrupt:
        notice("stackjax: interrupted; finished files are kept, and a study resumes when it is run again")
        return INTERRUPTED
    return 0 if converged else NOT_CONVERGED


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    from stackjax.runtime.cache import mends

    if not mends(str(message)):
        notice(f"warning: {message}")


def launch() -> None:
    """The process's entry point."""
    # Importing and tracing JAX make millions of lasting objects; scanning them is a fifth of start-up.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)
