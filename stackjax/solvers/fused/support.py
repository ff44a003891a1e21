"""Which games the fused kernel takes."""

from stackjax.model.game import Game
from stackjax.runtime.native import why_unavailable
from stackjax.runtime.strategy import Strategy, default_platform
from stackjax.solvers.fused.nvrtc import find_nvrtc

MOST_LEADERS = 16  # `kMostLeaders` in call.h
# JAX's matrix products are twice as fast as the kernel's only where nearly every tie is there, among many.
_FEWEST_DENSE_FOLLOWERS = 256
_LEAST_DENSITY = 0.9


def resolve_strategy(name: str | Strategy, game: Game, has_default_methods: bool) -> str | Strategy:
    """Turn "auto" into "jax" where the kernel will not take this game, and refuse "fused" where it cannot."""
    if name == "fused" and (reason := why_cannot_run(game, has_default_methods)):
        raise ValueError(f'strategy="fused" cannot run, because {reason}. Or use strategy="auto"')
    if name != "auto":
        return name
    is_possible = default_platform() == "cpu" and not why_cannot_run(game, has_default_methods)
    return "auto" if is_possible and not _is_faster_in_jax(game) else "jax"


def _is_faster_in_jax(game: Game) -> bool:
    size = game.n_regular
    is_full = game.network.storage == "dense" and game.network.speakers.shape[-1] >= _LEAST_DENSITY * size**2
    return is_full and size >= _FEWEST_DENSE_FOLLOWERS


def why_cannot_run(game: Game, has_default_methods: bool = True) -> str | None:
    """Why the kernel cannot play this game on JAX's default device, or None if it can."""
    return _why_unsupported(game, has_default_methods) or why_unavailable() or _why_not_on_device()


def _why_unsupported(game: Game, has_default_methods: bool) -> str | None:
    if not has_default_methods:
        return "the kernel has only the default method, leader and follower"
    if game.n_leaders > MOST_LEADERS:
        return f"the kernel takes at most {MOST_LEADERS} leaders, and this game has {game.n_leaders:,}"
    if isinstance(game.terminal, tuple):
        return "the kernel takes no terminal cost in blocks"
    for name in ("Q", "R", "terminal", "objective"):
        if getattr(getattr(game, name), "ndim", 0) == 2:
            return f"the kernel takes only scalar or diagonal costs, and {name} is a matrix"
    return None


def _why_not_on_device() -> str | None:
    if default_platform() == "cpu":
        return None
    if default_platform() != "cuda":
        return "the kernel runs only on a CPU or an NVIDIA GPU"
    return None if find_nvrtc() else "NVRTC is missing; install the extra cuda12 or cuda13"
