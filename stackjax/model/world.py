"""What happens to a game besides the play: noise, ties that change, and what the leaders get to know."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from stackjax.migrations.pickles import public
from stackjax.model.game import Game, require_single, with_openness_frozen
from stackjax.model.printing import printout
from stackjax.numerics.inputs import Numbers, as_real, is_traced, whole_number
from stackjax.numerics.pytrees import replace_unchecked, set_fields

NUMBERS = ("noise", "confidence", "softness", "contacts")
POLL_NUMBERS = ("polled", "poll_noise", "delay")
WHOLE_NUMBERS = ("contacts", "polled", "delay")
_MOST_CONTACTS = 10_000

Model = Game | Callable[[Game, PRNGKeyArray | None], Game]  # what leaders believe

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


@public
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class World:
    """The environment of a simulation: noise, ties that change, and limits on what the leaders observe.

    At each step the world first sets the ties, by `contacts`, then `confidence`, then `ties`. The leaders
    move, the followers respond, and then the noise is added. A follower who hears nobody listens to itself.
    The paper's leaders plan as if none of this happened.

    The last four arguments limit what the leaders observe. They apply to every policy alike, and the costs
    are always the true ones. A world is a pytree.

    Args:
        noise: the standard deviation of Gaussian process noise on each next opinion, in your units. It is a
            scalar, or (N,). Opinions are not clipped afterwards.
        contacts: each follower hears the mean of this many random speakers. They are drawn with replacement,
            in proportion to the absolute weights.
        confidence: bounded confidence, under which a follower hears only speakers within this distance of its
            own opinion.
        softness: the width of a sigmoid that replaces the hard threshold of `confidence`, which has no
            gradient.
        ties: your own rule, `(weights, listener_opinions, speaker_opinions, step, key) -> weights`. Each
            array is in the order of `network.weights`.
        polled: how many followers are asked their opinion before each move. They are drawn without
            replacement, and by default all are asked. `seen.opinions` then holds each follower's latest
            answer, and `seen.age` its age in steps.
        poll_noise: the standard deviation of Gaussian measurement noise on each answer.
        delay: the number of steps that an answer takes to arrive.
        model: a game with the same agents, which every policy is shown in place of the true one. It may be a
            function `(game, key) -> Game`, such as `policies.scattered(0.5)`, which is called once for each
            run.

    Examples:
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
    # None marks what is unused, which then costs nothing.
    polled: Any
    _poll_noise: Any
    _delay: Any
    model: Model | None
    most_polled: int  # static, like `most_contacts`
    most_delay: int

    def __init__(
        self,
        noise: Numbers = 0.0,
        contacts: int | None = None,
        confidence: Numbers | None = None,
        softness: Numbers = 0.0,
        ties: TieRule | None = None,
        *,
        polled: int | None = None,
        poll_noise: Numbers = 0.0,
        delay: int = 0,
        model: Model | None = None,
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
            raise ValueError("softness smooths the threshold of confidence, so it needs a confidence too")
        most_polled = 0 if polled is None else _plain_count("polled", polled, least=1)
        most_delay = _plain_count("delay", delay, least=0)
        poll_noise = _size("poll_noise", poll_noise, 0)
        if not (model is None or callable(model)):
            require_single(model, "a world's model")
        set_fields(
            self,
            noise=_size("noise", noise, 1),
            contacts=None if contacts is None else np.int32(contacts),
            confidence=None if confidence is None else _size("confidence", confidence, 1, finite=False),
            _softness=softness if is_soft else None,
            ties=_as_pytree(ties),
            most_contacts=int(contacts or 0),
            polled=np.int32(most_polled) if most_polled else None,
            _poll_noise=poll_noise if is_traced(poll_noise) or poll_noise > 0 else None,
            _delay=np.int32(most_delay) if most_delay else None,
            model=_as_pytree(model),
            most_polled=most_polled,
            most_delay=most_delay,
        )

    @property
    def softness(self) -> Any:
        return 0.0 if self._softness is None else self._softness

    @property
    def poll_noise(self) -> Any:
        return 0.0 if self._poll_noise is None else self._poll_noise

    @property
    def delay(self) -> Any:
        return 0 if self._delay is None else self._delay

    @property
    def has_poll_noise(self) -> bool:
        return self._poll_noise is not None

    @property
    def has_polls(self) -> bool:
        """Whether the leaders see anything but the present opinions."""
        return self.polled is not None or self.has_poll_noise or self._delay is not None

    @property
    def has_hard_edge(self) -> bool:
        return self.confidence is not None and self._softness is None

    @property
    def changes_ties(self) -> bool:
        return any(rule is not None for rule in (self.contacts, self.confidence, self.ties))

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _CHILDREN]
        return children, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Iterable[Any]) -> "World":
        world = object.__new__(cls)  # no checks: leaves may be gradients, batches or placeholders
        set_fields(
            world, **dict(zip(_CHILDREN, children, strict=True)), **dict(zip(_STATIC, static, strict=True))
        )
        return world

    def __repr__(self) -> str:
        numbers = {name: getattr(self, name) for name in NUMBERS}
        polls = {name: getattr(self, name) for name in POLL_NUMBERS if self.has_polls}
        own = {name: None if getattr(self, name) is None else "your own" for name in ("ties", "model")}
        return printout("World", **numbers, **polls, **own)


_CHILDREN = (
    "noise",
    "contacts",
    "confidence",
    "_softness",
    "ties",
    "polled",
    "_poll_noise",
    "_delay",
    "model",
)
_STATIC = ("most_contacts", "most_polled", "most_delay")
_NONE_IF_ZERO = ("softness", "poll_noise", "delay")  # each is stored under its name with an underscore


def _as_pytree(given: Any) -> Any:
    """A bare function is no array, so it could not be a leaf under `jit`."""
    return jax.tree_util.Partial(given) if callable(given) and jax.tree_util.all_leaves([given]) else given


def _plain_count(name: str, value: Any, least: int) -> int:
    if is_traced(value):
        raise ValueError(f"{name} must be a plain whole number, and cannot be traced; a Study can sweep it")
    return whole_number(name, value, least)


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
    """Replace a world's numbers without checks, for values that a study has already checked."""
    fields = {f"_{name}" if name in _NONE_IF_ZERO else name: value for name, value in numbers.items()}
    return replace_unchecked(world, **fields)


def with_model(world: World | None, model: Model) -> World:
    return replace_unchecked(world or World(), model=_as_pytree(model))


def believed(game: Game, model: Model | None, key: PRNGKeyArray | None) -> Game:
    """The game that leaders with this model take to be the true one."""
    if callable(model):  # wrong weights leave the openness alone
        model = model(with_openness_frozen(game), key)
    model = game if model is None else model
    require_single(model, "the leaders' model")
    ours, theirs = ((each.n_regular, each.n_leaders, each.x0.dtype.name) for each in (game, model))
    if ours != theirs:
        raise ValueError(
            f"the model must have the game's followers, leaders and precision, {ours}; got {theirs}"
        )
    if model.horizon < game.horizon and (model.lookahead is None or model.network.n_steps):
        raise ValueError(
            f"the model ends after {model.horizon} steps, and the game after {game.horizon}; "
            "for short plans, give the model a lookahead instead"
        )
    return model


def world_for(game: Game, world: World | None, has_key: bool) -> World:
    """The world in this game's precision, or an error if the two cannot go together."""
    if not isinstance(world := World() if world is None else world, World):
        raise ValueError(f"world must be a World, such as World(noise=0.1); got {type(world).__name__}")
    numbers = {name: getattr(world, name) for name in ("noise", "confidence", "_softness", "_poll_noise")}
    for name, value in numbers.items():
        if value is not None and np.shape(value) not in ((), (game.n_regular,)):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, and the game has {game.n_regular} followers"
            )
    if world.most_polled > game.n_regular:
        raise ValueError(
            f"polled is {world.most_polled:,}, but the game has only {game.n_regular:,} followers"
        )
    is_noisy = any(not is_traced(noise) and np.any(noise) for noise in (world.noise, world.poll_noise))
    if not has_key and (is_noisy or world.contacts is not None or world.polled is not None):
        raise ValueError("this world is random, so it needs a key, such as key=jax.random.key(0)")
    typed = jax.tree.map(lambda v: (jnp if is_traced(v) else np).asarray(v, game.x0.dtype), numbers)
    return with_numbers(world, **typed)


def is_valid_world(world: World, has_key: bool) -> Bool[Array, ""]:
    """Whether the world is valid, as an array, for use where nothing can raise."""
    noises = [noise for noise in (world.noise, world._poll_noise) if noise is not None]
    rules = [jnp.isfinite(noise) & ((noise >= 0) if has_key else (noise == 0)) for noise in noises]
    rules += [value >= 0 for value in (world.confidence, world._softness) if value is not None]
    return jnp.stack([jnp.all(rule) for rule in rules]).all()
