"""Compiling JAX's search only when the fused kernel has left it a game.

That search takes most of the time to compile, and is seldom needed. So a `Program` is first compiled without
it. The kernel counts its calls that leave a game unsolved. If that count grows while the program runs, the
results are dropped, and the whole program is compiled and run. Another thread's call can make it grow too,
which costs time and changes no answer.

Under the user's own `jit` nobody could look at the count, so such a program always holds both.
"""

import contextvars
import enum

from stackjax.runtime import native
from stackjax.runtime.strategy import FUSED_CPU, FUSED_CPU_ALONE, Fused, Strategy


class Lowering(enum.Enum):
    """Whose program is being lowered."""

    USERS = enum.auto()
    OURS = enum.auto()
    OURS_WITHOUT_FALLBACK = enum.auto()


lowering = contextvars.ContextVar("lowering", default=Lowering.USERS)


def strategy_to_lower(strategy: Strategy, for_export: bool) -> Strategy:
    """A user's export must run where stackjax is not installed, so it holds pure JAX."""
    if not isinstance(strategy, Fused) or for_export or native.why_unavailable():
        return strategy.in_jax
    if strategy is FUSED_CPU and lowering.get() is Lowering.OURS_WITHOUT_FALLBACK:
        return FUSED_CPU_ALONE
    return strategy


def can_leave_games(program_text: str) -> bool:
    """Whether a program that was lowered without the fallback would have had one."""
    return any(f'"{native.target(entry, "cpu")}"' in program_text for entry in native.ENTRIES)
