"""How a study tells whether it is the same one: data by a digest, and functions by the rows they give."""

import hashlib
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from stackjax.model.game import Game
from stackjax.numerics.arrays import outside_stackjax

_STRAY_SHARE = 0.05  # of games may reach another of their equilibria on another machine or release
_CHECKED_ROWS, _CHECKED_CHUNKS = 256, 8  # so one wrong chunk among them is more than the stray share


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


def fingerprint(game: Game) -> str:
    """Of a game that the host made. Its numbers are rounded, as another machine's last bits may differ."""
    network, used = game.network, np.asarray(game.network.listeners) < game.n_regular
    edges = [np.asarray(each)[..., used] for each in (network.listeners, network.speakers, network.weights)]
    others = jax.tree.leaves({name: value for name, value in vars(game).items() if name != "network"})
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


def other_game(stored: Mapping[str, np.ndarray], found: Any) -> str | None:
    """Which of these rows, if any, was of another game than the one with this fingerprint."""
    for row in np.flatnonzero(stored["fingerprint"] != np.asarray(found))[:1]:
        labels = "".join(f" ({name} {stored[name][row]})" for name in ("name", "seed") if name in stored)
        return f"draw {stored['draw'][row]}{labels} is not the game that it was"
    return None


def sample_of(chunks: Mapping[int, Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Rows to solve again, from the first chunk to the last, since different runs may have written them."""
    count = min(len(chunks), max(_CHECKED_CHUNKS, _CHECKED_ROWS // len(chunks[min(chunks)]["game"])))
    chosen = np.array(sorted(chunks))[np.linspace(0, len(chunks) - 1, count).round().astype(int)]
    return {
        name: np.concatenate([chunks[chunk][name][: _CHECKED_ROWS // count] for chunk in chosen])
        for name in chunks[chosen[0]]
    }


def disagreement(
    stored: Mapping[str, np.ndarray],
    rebuilt: Mapping[str, np.ndarray],
    ignored: Collection[str],
    tol: float,
    own_outcomes: bool,
) -> str | None:
    """How rows that were solved again differ from the stored ones, by more than a solve's error."""
    both = stored["converged"] & rebuilt["converged"]
    # Better solvers converge more often, so only a loss counts.
    differs = {"converged": stored["converged"] & ~rebuilt["converged"]}
    accuracy = max(1e-7, min(1000 * tol, max(1e-3, 10 * tol)))
    # One of the usual outcomes, such as the effort in a symmetric game, can be round-off throughout.
    cost = 0 if own_outcomes else stored["leader_cost"][both].max(initial=0)
    for name in stored.keys() - {"converged", *ignored}:
        if stored[name].dtype.kind == "U":
            continue
        old, new = stored[name].astype(float), rebuilt[name].astype(float)
        size = np.abs(old[both][np.isfinite(old[both])]).max(initial=min(cost, np.sqrt(cost)))
        close = np.isclose(new, old, rtol=0, atol=accuracy * size, equal_nan=True)
        differs[name] = both & ~close.reshape(len(both), -1).all(1)
    if not (strays := np.any(list(differs.values()), 0).sum()):
        return None
    name = max(sorted(differs), key=lambda name: differs[name].sum())
    row = np.argmax(differs[name])
    fault = f"{name} of game {stored['game'][row]} was {stored[name][row]}, and is now {rebuilt[name][row]}"
    # If every search went just as before, no other equilibrium explains a row of the user's.
    same_solves = own_outcomes and np.array_equal(stored["iterations"], rebuilt["iterations"])
    if same_solves or strays > _STRAY_SHARE * len(both):
        return fault
    warnings.warn(
        f"{strays} of {len(both)} stored games gave another row when solved again: {fault}. A game can have "
        "several equilibria, so the study goes on; if the source or outcomes changed, use a new folder",
        stacklevel=outside_stackjax(),
    )
    return None
