"""How hard XLA works on a program. Its quick options compile several times sooner, and run slower."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib

from stackjax.numerics.arrays import one_of
from stackjax.runtime.strategy import default_platform

EFFORTS = ("auto", "quick", "optimised")
QUICK_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}
if jaxlib.__version__.startswith("0.10."):  # later releases have only the new generator
    QUICK_OPTIONS["xla_cpu_use_fusion_emitters"] = False
QUICK_FLAGS = " ".join(f"--{name}={str(value).lower()}" for name, value in QUICK_OPTIONS.items())

_SMALL_JOB = 0.7  # seconds, if optimised: about where the slower code loses what quick compiling saves
_forced = contextvars.ContextVar[str | None]("effort", default=None)


@contextlib.contextmanager
def compiling(effort: str) -> Iterator[None]:
    """Choose how hard the calls in a `with` block are compiled, on a CPU and outside your own `jit`.

    Args:
        effort: "quick" compiles soonest, "optimised" runs fastest, and "auto" fits the job. Outside any
            block, the environment variable `STACKJAX_COMPILE` says, or else it is "auto".

    Returns:
        A context manager.

    Example:
        >>> with sj.compiling("quick"):
        ...     print(sj.solve(game).converged)
        True
    """
    one_of("effort", effort, EFFORTS)
    token = _forced.set(effort)
    try:
        yield
    finally:
        _forced.reset(token)


def asked_effort() -> str:
    effort = _forced.get() or os.environ.get("STACKJAX_COMPILE") or "auto"
    one_of("STACKJAX_COMPILE", effort, EFFORTS)
    return effort if default_platform() == "cpu" else "optimised"


def effort_for(seconds: float) -> str:
    """The effort for a job that would take the optimised program about this long."""
    if (effort := asked_effort()) != "auto":
        return effort
    return "quick" if seconds <= _SMALL_JOB else "optimised"


def compile_with(effort: str, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    options = dict(QUICK_OPTIONS) if effort == "quick" else {}
    while options:
        try:
            return lowered.compile(options)
        except (RuntimeError, ValueError, TypeError) as error:  # this XLA may have dropped an option
            options = (
                {name: value for name, value in options.items() if name not in str(error)}
                if any(name in str(error) for name in options)
                else {}
            )
    return lowered.compile()
