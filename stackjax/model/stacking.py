"""Many games as one pytree."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stackjax.model.game import Game, require_single
from stackjax.model.network import with_common_shape
from stackjax.numerics.arrays import is_traced


def stack(games: Sequence[Game]) -> Game:
    """Join games into one with a leading batch axis on every leaf, for `solve_batch`, `tune` or `jax.vmap`.

    The games must agree in N, m, horizon and the form of each parameter. Their edges may differ freely.

    Args:
        games: one or more single games.

    Returns:
        A batch.

    Example:
        >>> sj.stack([game, game.replace(R=2)]).x0.shape
        (2, 3)
    """
    games = list(games)
    if not games:
        raise ValueError("games is empty; stack needs at least one game")
    for game in games:
        require_single(game, "each entry of stack")
    form = _form(games[0])
    for index, game in enumerate(games):
        for (name, first), other in zip(form.items(), _form(game).values(), strict=True):
            if first != other:
                raise ValueError(
                    f"cannot stack games that differ in {name}: game 0 has {first}, game {index} has {other}"
                    "; solve_batch, tune and Study take a plain list of them"
                )
    networks = with_common_shape([game.network for game in games])
    padded = [copy.copy(game) for game in games]
    for game, network in zip(padded, networks, strict=True):
        vars(game)["network"] = network  # `replace` would check every value a second time
    return jax.tree.map(_stack_leaves, *padded)


def _stack_leaves(*leaves: Any) -> Any:
    return jnp.stack(leaves) if is_traced(leaves) else jnp.asarray(np.stack(leaves))


def _form(game: Game) -> dict[str, Any]:
    sizes = {"n_regular": game.n_regular, "n_leaders": game.n_leaders, "dtype": game.x0.dtype}
    sizes |= {"signed": game.network.signed, "the steps of a changing network": game.network.n_steps}
    fields = [field.name for field in dataclasses.fields(game) if field.name != "network"]
    return sizes | {name: jax.tree.map(_describe, getattr(game, name)) for name in fields}


def _describe(value: Any) -> Any:
    return f"shape {value.shape}" if hasattr(value, "shape") else value
