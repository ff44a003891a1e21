"""Short digests of data, by which a study tells whether it is the same one."""

import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from stackjax.model.game import Game, given_fields
from stackjax.numerics.pytrees import is_array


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


def digest_of_values(tree: PyTree) -> str:
    """Of the arrays of a pytree. A game's go by their fields' names, so a new field changes nothing."""
    found: list[Any] = []
    for part in jax.tree.leaves(tree, lambda part: isinstance(part, Game)):
        fields = sorted(given_fields(part).items()) if isinstance(part, Game) else [("", part)]
        for name, value in fields:
            if arrays := list(filter(is_array, jax.tree.leaves(value))):
                found += [name, *arrays]
    return digest(*found)


def fingerprint(game: Game) -> str:
    """A digest of a game that the host made. It rounds, since another machine's last bits may differ."""
    network = game.network
    used = np.asarray(game.network.listeners) < game.n_regular
    edges = [np.asarray(each)[..., used] for each in (network.listeners, network.speakers, network.weights)]
    others = jax.tree.leaves({name: value for name, value in given_fields(game).items() if name != "network"})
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
