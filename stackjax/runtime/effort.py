"""How hard XLA works on a program. That depends on the call and on `compiling`, and never on a clock."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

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
# A sweep is made of whole vector lanes, and gains nothing from the rest of LLVM's work. Other jobs do.
_SWEEP_OPTIONS = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
QUICK_FLAGS = " ".join(f"--{name}={str(value).lower()}" for name, value in QUICK_OPTIONS.items())

_SMALL_JOB = 0.7  # seconds, if optimised: about where the slower code loses what quick compiling saves
_forced = contextvars.ContextVar[str | None]("effort", default=None)
_repeats = contextvars.ContextVar("repeats", default=1)


class Job(NamedTuple):
    """What a call is about to do."""

    seconds: float = 0.0  # roughly, if optimised
    is_sweep: bool = False  # many games on lanes, all with one network

    def times(self, factor: float) -> "Job":
        return self._replace(seconds=factor * self.seconds)


@contextlib.contextmanager
def compiling(effort: str) -> Iterator[None]:
    """Choose how much XLA optimises the calls in a `with` block. It applies on a CPU, outside your own `jit`.

    Args:
        effort: "quick" compiles soonest, "optimised" runs fastest, and "auto" chooses by the size of the job.
            Outside any block, the effort is that of the environment variable `STACKJAX_COMPILE`, or else
            "auto".

    Returns:
        A context manager.

    Examples:
        >>> with sj.compiling("quick"):
        ...     print(sj.solve(game).converged)
        True
    """
    one_of("effort", effort, EFFORTS)
    with set_temporarily(_forced, effort):
        yield


def expecting_calls(count: int) -> contextlib.AbstractContextManager[None]:
    """Say that each program in the block will run about so many times."""
    return set_temporarily(_repeats, count)


@contextlib.contextmanager
def set_temporarily(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def asked_effort() -> str:
    effort = _forced.get() or os.environ.get("STACKJAX_COMPILE") or "auto"
    one_of("STACKJAX_COMPILE", effort, EFFORTS)
    return effort if default_platform() == "cpu" else "optimised"


def effort_for(job: Job) -> str:
    if (effort := asked_effort()) != "auto":
        return effort
    return "quick" if job.seconds * _repeats.get() <= _SMALL_JOB else "optimised"


def options_for(job: Job) -> dict[str, Any]:
    if effort_for(job) == "quick":
        return QUICK_OPTIONS
    return QUICK_OPTIONS | _SWEEP_OPTIONS if job.is_sweep and default_platform() == "cpu" else {}


def compile_with(options: dict[str, Any], lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    while options:
        try:
            return lowered.compile(options)
        except (RuntimeError, ValueError, TypeError) as error:  # this XLA may have dropped an option
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if known != options else {}
    return lowered.compile()
