"""Short digests of data, by which a study tells whether it is the same one."""

import hashlib
from typing import Any

import jax
import numpy as np

from stackjax.model.game import ARRAY_FIELDS, Game
from stackjax.numerics.pytrees import fields_of, is_array


def digest(*parts: Any) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        array = np.asarray(part)
        hasher.update(
            part.encode()
            if isinstance(part, str)
            else f"{array.dtype}{array.shape}".encode() + array.tobytes()
        )
    return hasher.hexdigest()[:32]


def values_in(tree: Any) -> list[Any]:
    """The arrays of a pytree. Those of a game are its fields as they read."""
    found = []
    for part in jax.tree.leaves(tree, lambda part: isinstance(part, Game)):
        is_game = isinstance(part, Game)
        found += jax.tree.leaves(
            [getattr(part, name) for name in ("network", *ARRAY_FIELDS)] if is_game else part
        )
    return list(filter(is_array, found))


def fingerprint(game: Game) -> str:
    """A digest of a game that the host made. It rounds, since another machine's last bits may differ."""
    network = game.network
    used = np.asarray(game.network.listeners) < game.n_regular
    edges = [np.asarray(each)[..., used] for each in (network.listeners, network.speakers, network.weights)]
    others = jax.tree.leaves({name: value for name, value in fields_of(game).items() if name != "network"})
    with np.errstate(over="ignore"):
        return digest(
            *(each if isinstance(each, str) else np.asarray(each, np.float32) for each in edges + others)
        )[:16]


def describe(value: Any) -> Any:
    """A fixed parameter for the manifest: itself if it is short, or else its digest."""
    leaves = jax.tree.leaves(value)
    if sum(map(np.size, leaves)) > 16:
        return digest(*leaves)
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), value)
