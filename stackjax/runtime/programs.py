"""Shortening the wait for one solve, which is nearly all tracing and compiling."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import stackjax
from stackjax.files.stored.archives import atomic, read_arrays
from stackjax.model.game import Game
from stackjax.runtime.cache import cache_folder
from stackjax.runtime.quick import QUICK_COMPILE

_SMALL_WORK = 1e7  # edges × horizon² × (leaders + 1): about 16 of the paper's games


def run_once(function: Callable[..., Any], game: Game, **options: Any) -> Any:
    """`function(game, **options)` on the host. It must return arrays, in plain tuples and dicts.

    JAX's cache skips compiling but not tracing, so the traced program is kept beside it.
    """
    leaves, structure = jax.tree.flatten(game)
    path = _cache_file(function.__qualname__, options, structure, list(map(jax.typeof, leaves)))
    if (stored := _load(path)) is None:
        flat = jax.jit(lambda *leaves: function(jax.tree.unflatten(structure, leaves), **options))
        stored = jax.export.export(flat)(*leaves).serialize()
        _store(path, stored)
    program = jax.jit(jax.export.deserialize(stored).call).lower(*leaves)
    return jax.device_get(_compile(program, game)(*leaves))


def _compile(program: jax.stages.Lowered, game: Game) -> jax.stages.Compiled:
    """A small game is solved sooner than its code could be optimised."""
    work = game.network.weights.size * game.horizon**2 * (game.n_leaders + 1)
    if work <= _SMALL_WORK and jax.default_backend() == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # this XLA has no such option
            return program.compile(QUICK_COMPILE)
    return program.compile()


def _cache_file(*settings: Any) -> Path | None:
    """Named after all that tracing depends on, stackjax's own source included."""
    if (folder := cache_folder()) is None:
        return None
    versions = (jax.__version__, jaxlib.__version__, jax.default_backend())
    name = hashlib.sha256(repr((settings, versions)).encode())
    for source in sorted(Path(stackjax.__file__).parent.rglob("*.py")):
        name.update(source.read_bytes())
    return folder / f"traced-{name.hexdigest()}.npz"


def _load(path: Path | None) -> bytearray | None:
    with contextlib.suppress(ValueError, KeyError, OSError):  # missing or damaged, so it is traced again
        return bytearray(read_arrays(path)["program"]) if path else None
    return None


def _store(path: Path | None, program: bytearray) -> None:
    if path:
        with contextlib.suppress(OSError):  # without a cache the command is slower, and nothing else
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(path) as file:
                np.savez(file, program=np.frombuffer(program, np.uint8))
