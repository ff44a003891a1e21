"""Many games as one pytree: `stack` gives each its own arrays, and `vary` stores once what they share."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Shaped

from stackjax.model.game import (
    ARRAY_FIELDS,
    FIELDS,
    FIELDS_WITH_PARTS,
    SPREAD_WEIGHTS,
    Game,
    given_fields,
    require_single,
    with_openness_frozen,
)
from stackjax.model.network import with_common_shape
from stackjax.model.validation import is_valid
from stackjax.numerics.inputs import as_real, is_traced, on_device, one_of, require_fixed_count
from stackjax.numerics.pytrees import replace_unchecked, set_fields
from stackjax.runtime.exporting import exportable


@jax.tree_util.register_pytree_with_keys_class
class Varied(Game):
    """A batch in which only the fields named by `varied` have a leading axis."""

    varied: frozenset[str]

    @property
    def is_batch(self) -> bool:
        return True

    def _batch_words(self) -> str:
        count = getattr(next(iter(jax.tree.leaves(split(self)[0])), None), "shape", ())[:1]
        return (
            f"{''.join(map(str, count)) or 'many'} settings of {', '.join(sorted(self.varied))}, each with "
        )

    def _by_game(self) -> Game:
        return split(self)[0]

    def _taken(self, by_game: Game, is_batch: bool) -> Game:
        games = join(by_game, split(self)[1])
        return _as_varied(games, self.varied) if is_batch else games

    def replace(self, **changes: Any) -> Game:
        """Set these for every game. The batch keeps its size."""
        names = self.varied - {"weights" if name == "network" else name for name in changes}
        # Some array must keep the batch's axis, even if all the games are now alike.
        still_arrays = frozenset(name for name in self.varied if changes.get(name, True) is not None)
        return _remake(self, names or still_arrays or frozenset(["x0"]), {}, changes)

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        children, static = super().tree_flatten_with_keys()
        return children, (static, tuple(sorted(self.varied)))  # a set's order differs between processes

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Iterable[Any]) -> Game:
        games = super().tree_unflatten(static[0], children)
        set_fields(games, varied=frozenset(static[1]))
        return games


exportable(Varied, lambda static: (tuple(static[0]), tuple(static[1])))


def stack(games: Sequence[Game]) -> Game:
    """Join games of one size into a batch, for `solve_batch`, `tune` or `jax.vmap`.

    The games must have the same numbers of followers, leaders and steps. Each parameter must have the same
    shape in all of them. Their edges may differ freely.

    Args:
        games: one or more single games.

    Returns:
        A `Game` in which every array has a leading batch axis. It has a `len`, and `games[3]` is one game.

    Examples:
        >>> sj.stack([game, game.replace(R=2)]).x0.shape
        (2, 3)
    """
    if isinstance(games, Game):
        raise ValueError(
            "stack takes a list of single games. To map over a batch from vary or draws, use jax.vmap on "
            "its varied fields, with a function that calls game.replace"
        )
    games = list(games)
    if not games:
        raise ValueError("games is empty; stack needs at least one game")
    for game in games:
        require_single(game, "each entry of stack")
    if not all(game.follows_degree for game in games):  # a batch has one rule
        games = list(map(with_openness_frozen, games))
    for name in {name for game in games for name in given_fields(game)}.intersection(SPREAD_WEIGHTS):
        games = [replace_unchecked(game, **{name: getattr(game, name)}) for game in games]  # 0, if not given
    form = form_of(games[0])
    for index, game in enumerate(games):
        for (name, first), other in zip(form.items(), form_of(game).values(), strict=True):
            if first != other:
                raise ValueError(
                    f"cannot stack games that differ in {name}: game 0 has {first}, game {index} has {other}"
                    "; solve_batch, tune and Study take a plain list of them"
                )
    networks = with_common_shape([game.network for game in games])
    padded = [replace_unchecked(game, network=each) for game, each in zip(games, networks, strict=True)]
    return jax.tree.map(_stack_leaves, *padded)


def _stack_leaves(*leaves: Shaped[ArrayLike, "*shape"]) -> Shaped[Array, " batch *shape"]:
    return jnp.stack(leaves) if is_traced(leaves) else jnp.asarray(np.stack(leaves))


def form_of(game: Game) -> dict[str, Any]:
    sizes = {"n_regular": game.n_regular, "n_leaders": game.n_leaders, "dtype": game.x0.dtype}
    sizes |= {"signed": game.network.signed, "the steps of a changing network": game.network.n_steps}
    fields = [name for name in FIELDS if name != "network"]
    return sizes | {name: jax.tree.map(_describe, getattr(game, name)) for name in fields}


def _describe(value: object) -> object:
    return f"shape {value.shape}" if hasattr(value, "shape") else value


def vary(game: Game, **values: Any) -> Game:
    """Make a batch of one game with different parameters, for `solve_batch` or `tune`.

    Whatever is not varied is stored once, so a sweep does not copy its network. For that reason `jax.vmap`
    cannot map over the result. Map over the values instead, with a function that calls `game.replace`.

    Args:
        game: what the batch has in common. If it is a batch already, each of its games gets its own values.
        values: arrays with a leading axis of one length. Game i takes entry i of each. The names may be `x0`,
            `v0`, `Q`, `R`, `epsilon`, `objective`, `terminal`, `target`, `aims`, `openness`, `leader_bounds`,
            `polarization_weight`, `disagreement_weight` and `weights`. The weights are in the order of
            `network.weights`. `leader_bounds` is a tuple (low, high), either of which may be one scalar.

    Returns:
        A `Game` in which the varied arrays have a leading batch axis. It has a `len`, and can be indexed.

    Examples:
        >>> sj.vary(game, R=[0.5, 1, 2]).R.shape
        (3,)
    """
    if not values:
        raise ValueError("vary needs something to vary, like vary(game, R=[0.1, 1, 10])")
    if not isinstance(game, Game):
        require_single(game, "vary")
    for name in values:
        one_of("what is varied", name, (*ARRAY_FIELDS, "weights"))
    values = _with_one_length(values, count_games(game) if game.is_batch else None)
    is_stack = game.is_batch and not isinstance(game, Varied)
    names = None if is_stack else getattr(game, "varied", frozenset()) | set(values)
    games = _remake(game, names, values, {})
    if not is_traced(games):
        _check_each(game, games, values)
    return games


def _with_one_length(values: dict[str, Any], count: int | None) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    lengths = {} if count is None else {"the batch": count}
    for name, value in values.items():
        paired = name in FIELDS_WITH_PARTS and isinstance(value, tuple)
        parts = [as_real(name, part) for part in (value if paired else [value])]
        for part in parts:
            require_fixed_count(part.shape[0] if part.ndim else 1)
        if not any(part.ndim and len(part) for part in parts):
            raise ValueError(f"{name} needs one entry for each game; set a value for all with game.replace")
        lengths |= {
            name + (f"[{i}]" if paired else ""): len(part) for i, part in enumerate(parts) if part.ndim
        }
        arrays[name] = tuple(parts) if paired else parts[0]
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"vary needs the same length, one entry for each game, in all: {found}")
    shape = (max(lengths.values()),)
    return jax.tree.map(lambda part: part if part.ndim else jnp.broadcast_to(part, shape), arrays)


def _changed(game: Game, changes: dict[str, Any]) -> Game:
    if "weights" in changes:
        changes = dict(changes)
        changes["network"] = game.network.with_weights(changes.pop("weights"))
    return game.replace(**changes)


def _remake(games: Game, names: frozenset[str] | None, each: dict[str, Any], shared: dict[str, Any]) -> Game:
    own, common = split(games)
    # vmap hands a NumPy array back as it is. A game's precision is read from x0, so that must be JAX's.
    if isinstance(x0 := each.get("x0"), np.ndarray) and x0.dtype.kind == "f":
        each = each | {"x0": on_device(x0, jax.dtypes.canonicalize_dtype(x0.dtype))}

    def one(own: Game, each: dict[str, Any]) -> tuple[Game, Game]:
        return _split(_changed(join(own, common), each | shared), names)

    remade = join(*jax.vmap(one, out_axes=(0, None))(own, each))
    return remade if names is None else _as_varied(remade, names)


def _as_varied(games: Game, names: frozenset[str]) -> Game:
    children, static = games.tree_flatten_with_keys()
    return Varied.tree_unflatten((static, names), [child for _, child in children])


def _check_each(before: Game, games: Game, values: dict[str, Any]) -> None:
    """Raise the error of the first game that these values make invalid, by building that game alone."""
    spoilt = ~np.asarray(_validity(games))
    if before.is_batch and spoilt.any():
        spoilt &= np.asarray(_validity(before))
    for index in np.flatnonzero(spoilt)[:1]:
        own, common = split(before)
        own, entries = jax.tree.map(lambda leaf, index=index: leaf[index], (own, values))
        try:
            _changed(join(own, common), entries)
        except ValueError as error:
            raise ValueError(f"in game {index} of vary, {error}") from None


@jax.jit
def _validity(games: Game) -> Bool[Array, " batch"]:
    own, common = split(games)
    return jax.vmap(lambda own: is_valid(given_fields(join(own, common))))(own)


def split(games: Game) -> tuple[Game, Game]:
    """The leaves that have a batch axis, and the others: each as a game with None for what it lacks."""
    if not isinstance(games, Varied):
        return _split(games, None if games.is_batch else ())
    children, (static, names) = games.tree_flatten_with_keys()
    return _split(Game.tree_unflatten(static, [child for _, child in children]), names)


def _split(game: Game, names: Collection[str] | None) -> tuple[Game, Game]:
    def part(own: bool) -> Game:
        def keep(path: tuple[Any, ...], leaf: Any) -> Any:
            name = path[path[0].name == "network"].name
            name = "target" if name == "_target_given" else name
            return leaf if (names is None or name in names) == own else None

        return jax.tree.map_with_path(keep, game)

    return part(True), part(False)


def join(own: Game, common: Game) -> Game:
    return jax.tree.map(lambda a, b: b if a is None else a, own, common, is_leaf=lambda leaf: leaf is None)


def count_games(games: Game) -> int:
    count = jax.tree.leaves(split(games)[0])[0].shape[0]
    require_fixed_count(count)
    return count


def one_game(games: Game, caller: str) -> Game:
    """The shapes of one game of a batch."""
    if not isinstance(games, Game) or not games.is_batch:
        raise ValueError(f"{caller} takes games with one batch axis; build them with stack or vary")
    if not count_games(games):
        raise ValueError(f"{caller} needs at least one game, and this batch is empty")
    own, common = split(games)
    game = join(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), own), common)
    if game.is_batch:
        raise ValueError(f"{caller} takes games with one batch axis, and these have more; use jax.vmap")
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), game)
