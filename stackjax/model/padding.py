"""Padding a game to a shape that many share, and cutting its result back. No search knows of it.

A follower who starts at the target and has no ties changes no cost, sum or span, so the padding is exact.
It is left out of the mean that polarization is measured from.
If the openness is fixed, such a follower's is 0, or it would add to the followers' cost.
Leaders with other aims would pay for it, so their games keep their size.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from stackjax.model.game import FIELDS_BY_FOLLOWER, Game, require_single
from stackjax.model.results import Path
from stackjax.numerics.arrays import power_of_two
from stackjax.numerics.blocks import Layout, capacity
from stackjax.numerics.inputs import is_traced
from stackjax.numerics.pytrees import replace_unchecked

_LEAST_SIZE = 16
_LEAST_WIDTH = 4
_COARSE = 1024  # followers, up to which compiling costs far more than doubling the arithmetic
BY_FOLLOWER = ("opinions", "openness")  # a result's fields

Run = TypeVar("Run", bound=Path)


class Shape(NamedTuple):
    n_regular: int
    slots: int
    layouts: tuple[Layout, Layout]


def shared_shape(game: Game) -> Shape:
    """The shape to pad a game to. It depends on this game alone, so no answer depends on earlier games."""
    network = game.network
    own = game.n_regular
    if own > _COARSE:
        step = power_of_two(own) // 8 if game.aims is None else 1
        followers, leaders = (
            each._replace(spill=each.spill and power_of_two(each.spill)) for each in network._layouts
        )
        return Shape(
            n_regular=own + -own % step,
            slots=power_of_two(len(network.listeners)),
            layouts=(followers, leaders),
        )
    size = max(_LEAST_SIZE, power_of_two(own)) if game.aims is None else own

    def roomy(layout: Layout) -> Layout:
        if layout.dense:
            return layout
        width = layout.width and max(_LEAST_WIDTH, power_of_two(layout.width / 1.5))
        spill = layout.spill + own * max(0, layout.width - width)
        return Layout(dense=False, width=width, spill=capacity(max(power_of_two(spill), size * width // 2)))

    followers, leaders = map(roomy, network._layouts)
    slots = max(power_of_two(len(network.listeners)), 2 * size * max(followers.width, _LEAST_WIDTH))
    return Shape(n_regular=size, slots=slots, layouts=(followers, leaders))


def kind_of(game: Game) -> tuple[Hashable, ...]:
    """Games of one kind can be padded into one batch."""
    forms = tuple((leaf.ndim, leaf.dtype) for leaf in jax.tree.leaves(game))
    children, own_static = game.tree_flatten_with_keys()
    static = (game.n_leaders, game.network.signed, game.network.n_steps, own_static)
    optional = tuple(jax.tree.structure(child) for key, child in children if key.name != "network")
    return shared_shape(game), static, forms, optional


def by_kind(games: Sequence[Game], caller: str) -> list[list[int]]:
    """The places of the games of each kind."""
    groups: dict[Any, list[int]] = {}
    for place, game in enumerate(games):
        require_single(game, f"entry {place} of the list for {caller}")
        groups.setdefault(kind_of(game), []).append(place)
    if not groups:
        raise ValueError(f"{caller} needs at least one game, and the list is empty")
    return list(groups.values())


def _extended(values: Any, length: int, fill: Any) -> Any:
    xp = jnp if is_traced((values, fill)) else np
    values = xp.asarray(values)
    more = xp.full((*values.shape[:-1], length - values.shape[-1]), xp.asarray(fill), values.dtype)
    return xp.concatenate([values, more], -1)


def pad(game: Game, shape: Shape) -> Game:
    """Pad a game to this shape, in NumPy unless it is traced. The edges keep their places."""
    network = game.network
    own = game.n_regular
    size = shape.n_regular

    def weight(value: Any) -> Any:
        """The mean of a diagonal keeps its least and greatest, and so every scale that a solver takes."""
        if not getattr(value, "ndim", 0):
            return value
        value = value if is_traced(value) else np.asarray(value)
        if value.ndim == 1:
            return _extended(value, size, value.mean())
        new = np.diag(np.arange(size) >= own).astype(value.dtype)
        return _extended(_extended(value, size, 0).T, size, 0).T + value.diagonal().mean() * new

    def renumbered(agents: Any, spare: int) -> Any:
        agents = _extended(agents, shape.slots, spare)
        return agents + (size - own) * (agents >= own).astype(agents.dtype)

    def openness(values: Any) -> Any:
        return _extended((jnp if is_traced(values) else np).broadcast_to(values, (own,)), size, 0)

    weights = {name: getattr(game, name) for name in FIELDS_BY_FOLLOWER if name not in ("x0", "openness")}
    return replace_unchecked(
        game,
        x0=_extended(game.x0, size, game.target),
        _counted=np.arange(size) < own if game._counted is None else _extended(game._counted, size, False),
        _openness=jax.tree.map(openness, game._openness),
        network=dataclasses.replace(
            network,
            listeners=renumbered(network.listeners, own),
            speakers=renumbered(network.speakers, 0),
            weights=_extended(network.weights, shape.slots, 0),
            n_regular=size,
            _layouts=shape.layouts,
        ),
        **jax.tree.map(weight, weights),
    )


def padded_batch(games: Sequence[Game]) -> Game:
    """Games of one kind, as a stack."""
    xp = jnp if is_traced(games) else np
    shape = shared_shape(games[0])
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *(pad(game, shape) for game in games))


def cut(run: Run, game: Game) -> Run:
    """The result of `game`, from that of its padded copy."""
    kept = {name: getattr(run, name)[:, : game.n_regular] for name in BY_FOLLOWER}
    return with_true_range(dataclasses.replace(run, **kept), game.v0)


def with_true_range(run: Run, v0: Float[ArrayLike, " leaders"]) -> Run:
    """Correct a padded run's `left_range`. Padding stands at the target, which may widen the range."""
    xp: Any = jnp if is_traced((run, v0)) else np
    initial = xp.concatenate([xp.asarray(run.opinions[0]), xp.asarray(v0)])
    voiced = run.leader_opinions
    low = initial.min()
    high = initial.max()
    slack = float(np.finfo(initial.dtype).eps) ** 0.6 * xp.abs(initial - run.target).max()
    beyond = ((run.target < low) & (voiced < low - slack)) | ((run.target > high) & (voiced > high + slack))
    return dataclasses.replace(run, left_range=run.left_range | beyond.any())
