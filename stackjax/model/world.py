"""What happens to a game besides the play: noise, and ties that follow chance or opinion."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from stackjax.model.game import Game
from stackjax.model.printing import printout
from stackjax.numerics.arrays import Numbers, as_real, is_traced, whole_number
from stackjax.numerics.pytrees import replace_unchecked, set_fields

NUMBERS = ("noise", "confidence", "softness", "contacts")
_MOST_CONTACTS = 10_000

# (weights, the listeners' opinions, the speakers' opinions, step, key) -> weights
TieRule = Callable[
    [
        Float[Array, " slots"],
        Float[Array, " slots"],
        Float[Array, " slots"],
        Int[Array, ""],
        PRNGKeyArray | None,
    ],
    Float[Array, " slots"],
]


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class World:
    """Where a game is played. It is a pytree, and the leaders' own model knows nothing of it.

    At each step the ties are set first: by `contacts`, then `confidence`, then `ties`. The leaders move, the
    followers response, and the noise is added. A follower who hears nobody listens to itself.

    Args:
        noise: the standard deviation of Gaussian noise on each next opinion, in your units: a scalar, or one
            for each follower. Nothing is clipped.
        contacts: each follower draws so many speakers, with replacement and in proportion to the weights'
            sizes, and hears their mean.
        confidence: only speakers within this distance of a follower's own opinion are heard.
        softness: the width of a sigmoid in place of that hard edge, which gradients cannot see.
        ties: your own rule, `(weights, listener_opinions, speaker_opinions, step, key) -> weights`. Each
            array has an entry for each slot of `network.weights`.

    Example:
        >>> run = sj.simulate(game, world=sj.World(noise=0.1, confidence=0.5), key=jax.random.key(0))
        >>> run.opinions.shape
        (5, 3)
    """

    noise: Any
    contacts: Any
    confidence: Any
    _softness: Any  # None for a hard edge
    ties: TieRule | None
    most_contacts: int  # static; a study sweeps `contacts` beneath it

    def __init__(
        self,
        noise: Numbers = 0.0,
        contacts: int | None = None,
        confidence: Numbers | None = None,
        softness: Numbers = 0.0,
        ties: TieRule | None = None,
    ) -> None:
        if ties is not None and not callable(ties):
            raise ValueError(f"ties must be a function that gives a step's weights, got {ties!r:.80}")
        if contacts is not None and (
            is_traced(contacts) or whole_number("contacts", contacts) > _MOST_CONTACTS
        ):
            raise ValueError(
                f"contacts must be a plain whole number up to {_MOST_CONTACTS:,}, got {contacts}"
            )
        softness = _size("softness", softness, 0)
        if (is_soft := is_traced(softness) or softness > 0) and confidence is None:
            raise ValueError("softness is the width of the edge of confidence, so it needs a confidence")
        is_bare_function = ties is not None and jax.tree_util.all_leaves([ties])
        set_fields(
            self,
            noise=_size("noise", noise, 1),
            contacts=None if contacts is None else np.int32(contacts),
            confidence=None if confidence is None else _size("confidence", confidence, 1, finite=False),
            _softness=softness if is_soft else None,
            # A bare function is no array, so it could not be a leaf under `jit`.
            ties=jax.tree_util.Partial(ties) if is_bare_function else ties,
            most_contacts=int(contacts or 0),
        )

    @property
    def softness(self) -> Any:
        return 0.0 if self._softness is None else self._softness

    @property
    def has_hard_edge(self) -> bool:
        return self.confidence is not None and self._softness is None

    @property
    def changes_ties(self) -> bool:
        return any(rule is not None for rule in (self.contacts, self.confidence, self.ties))

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _CHILDREN]
        return children, (self.most_contacts,)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Iterable[Any]) -> "World":
        world = object.__new__(cls)  # no checks: leaves may be gradients, batches or placeholders
        set_fields(world, **dict(zip(_CHILDREN, children, strict=True)), most_contacts=static[0])
        return world

    def __repr__(self) -> str:
        numbers = {name: getattr(self, name) for name in NUMBERS}
        return printout("World", **numbers, ties=None if self.ties is None else "your own")


_CHILDREN = ("noise", "contacts", "confidence", "_softness", "ties")


def _size(name: str, value: Any, most_axes: int, finite: bool = True) -> Any:
    if (value := as_real(name, value)).ndim > most_axes:
        forms = "a scalar" + (", or one for each follower" if most_axes else "")
        raise ValueError(f"{name} has shape {value.shape}; it must be {forms}. For many worlds, use jax.vmap")
    if is_traced(value):
        return value
    if not ((value := np.asarray(value, float)) >= 0).all() or (finite and np.isinf(value).any()):
        raise ValueError(f"{name} must be {'finite and ' if finite else ''}at least 0, got {value}")
    return value


def with_numbers(world: World, **numbers: ArrayLike | None) -> World:
    """Unchecked, for values that a study has already tried."""
    fields = {"_softness" if name == "softness" else name: value for name, value in numbers.items()}
    return replace_unchecked(world, **fields)


def world_for(game: Game, world: World | None, has_key: bool) -> World:
    """The world in this game's precision, or an error if the two cannot go together."""
    if not isinstance(world := World() if world is None else world, World):
        raise ValueError(f"world must be a World, such as World(noise=0.1); got {type(world).__name__}")
    numbers = {name: getattr(world, name) for name in ("noise", "confidence", "_softness")}
    for name, value in numbers.items():
        if value is not None and np.shape(value) not in ((), (game.n_regular,)):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, and the game has {game.n_regular} followers"
            )
    if not has_key and (world.contacts is not None or (not is_traced(world.noise) and np.any(world.noise))):
        raise ValueError("this world is random, so it needs a key, such as key=jax.random.key(0)")
    typed = jax.tree.map(lambda v: (jnp if is_traced(v) else np).asarray(v, game.x0.dtype), numbers)
    return with_numbers(world, **typed)


def is_valid_world(world: World, has_key: bool) -> Bool[Array, ""]:
    """The same rules as an array, for where nothing can raise."""
    rules = [jnp.isfinite(world.noise) & ((world.noise >= 0) if has_key else (world.noise == 0))]
    rules += [value >= 0 for value in (world.confidence, world._softness) if value is not None]
    return jnp.stack([jnp.all(rule) for rule in rules]).all()
