"""The game: a network, opinions and costs, as one pytree."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stackjax._caller import worded
from stackjax.migrations.pickles import public
from stackjax.model.network import Network, degree_openness
from stackjax.model.printing import printout
from stackjax.model.validation import check_sizes, check_values, require_degree
from stackjax.numerics.inputs import (
    Numbers,
    as_real,
    checked_index,
    float_type,
    is_traced,
    on_device,
    one_of,
    whole_number,
)
from stackjax.numerics.pytrees import fields_of, is_array, replace_unchecked, set_fields
from stackjax.runtime.exporting import exportable

OBJECTIVES = ("collective", "individual")
SPREAD_WEIGHTS = ("polarization_weight", "disagreement_weight")

# A scalar, a diagonal or a matrix.
FollowerWeight = Float[Array, ""] | Float[Array, " followers"] | Float[Array, "followers followers"]

# What a field of `Game` is.
_STATIC = {"static": True}  # each of its values is another program
_ARRAY = {"array": True}  # a leaf, which `vary` can sweep
_BY_FOLLOWER = {"by_follower": True}  # padding and recruiting resize it
_BY_LEADER = {"by_leader": True}  # a recruit takes its camp's entry
_HAS_PARTS = {"has_parts": True}  # a tuple holds its parts, and not a batch


def _read_openness(game: "Game") -> Any:
    """Under "degree" the leaf holds zeros, which give the openness a derivative of its own."""
    network = game.network
    leaf = game._openness
    parts = (network.listeners, network.weights, leaf)
    # A gradient, the shapes of a game and a part of a batch have no degrees to read.
    if not game.follows_degree or not all(map(is_array, parts)) or network.listeners.dtype != np.int32:
        return leaf
    return on_device(
        degree_openness(network) + (leaf if is_traced(parts) else jax.device_get(leaf)), leaf.dtype
    )


def _fix_openness(game: "Game", values: Any) -> None:
    set_fields(game, _openness=values, follows_degree=False)


def _optional_weight(name: str) -> Any:
    """It reads 0 until it is given. Only then is it a leaf, so that no other game pays for its term."""
    leaf = f"_{name}"

    def read(game: "Game") -> Any:
        # A gradient has no derivative in a weight that its game lacked.
        is_a_game = is_array(game.target) and getattr(game.network.listeners, "dtype", None) == np.int32
        if (weight := getattr(game, leaf)) is None and is_a_game:
            return np.zeros(game.target.shape, game.target.dtype)
        return weight

    return property(read, lambda game, value: set_fields(game, **{leaf: value}))


@public
@exportable
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Game:
    """An opinion game between N followers and m leaders, on a network.

    The followers' opinions follow the Friedkin-Johnsen model. The leaders shift the opinions that they voice,
    to bring the followers to a target. A game is a pytree, so it can be differentiated, and passed through
    `jit` and `vmap`.

    The example below defines the `game` of every other example, after `import stackjax as sj`.

    Args:
        network: who listens to whom.
        x0: the followers' initial opinions, (N,).
        v0: the leaders' initial opinions, (m,).
        horizon: the number of steps, n. The default is 20, or the number of steps of a time-varying network.
        Q: the leaders' weight on the followers' distance from the target. It is a scalar, a diagonal or a
            matrix.
        R: the leaders' weight on their own moves, in the same forms. It must be positive definite.
        epsilon: the followers' weight on their own openness. It is a positive scalar, or (N,).
        objective: the followers' weight M on their distance from the target. With "collective", M = 11ᵀ, and
            they care about their mean opinion. With "individual", M = I, and each cares about its own. M may
            also be given in the forms of Q.
        terminal: the leaders' terminal weight S11, in the forms of Q, or the tuple of blocks (S11, S12, S22).
        target: the opinion that the followers want. The leaders want it too, unless they have `aims`. It is
            0 by default. If that lies outside the opinions, nobody steers until a target is given.
        leader_bounds: (low, high), the limits on the opinions that leaders voice. Each is a scalar, or (m,).
        bracket: whether to keep each leader on its own side of the target, which is the paper's Assumption 1.
        lookahead: the number of moves that the leaders plan at every step, for a receding horizon. By default
            they plan to the end of the game.
        aims: the opinion that the leaders want in place of the target: a scalar for all, or (m,). Leaders
            with different aims play an open-loop Nash equilibrium, and need a scalar or diagonal R.
        openness: a fixed openness (susceptibility) for the followers, which gives the plain Friedkin-Johnsen
            model. It is a scalar or (N,), in [0, 1]. "degree" gives d / (1 + d) for the weighted degrees d,
            and follows any change of the weights. `epsilon` and `objective` then change only `follower_cost`.
            By default the followers choose their openness at each step.
        polarization_weight: p, 0 by default. Each step of the leaders' cost gains p / 2 times the followers'
            `measures.polarization`. Q may then be 0.
        disagreement_weight: d, 0 by default. Each step gains d / 2 times their `measures.edge_disagreement`,
            under that step's weights. It cannot go with negative ties.

    Examples:
        >>> network = sj.Network.from_matrix([[0, 1, 0, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 1]])
        >>> game = sj.Game(network, x0=[0.8, 0.5, -0.2], v0=[-1, 1], horizon=4, Q=1, R=0.5, epsilon=0.1)
        >>> game.n_regular, game.n_leaders
        (3, 2)
    """

    network: Network
    x0: Float[Array, " followers"] = dataclasses.field(metadata=_ARRAY | _BY_FOLLOWER)
    v0: Float[Array, " leaders"] = dataclasses.field(metadata=_ARRAY)
    horizon: int = dataclasses.field(metadata=_STATIC)
    Q: FollowerWeight = dataclasses.field(metadata=_ARRAY | _BY_FOLLOWER)
    R: Float[Array, ""] | Float[Array, " leaders"] | Float[Array, "leaders leaders"] = dataclasses.field(
        metadata=_ARRAY | _BY_LEADER
    )
    epsilon: Float[Array, ""] | Float[Array, " followers"] = dataclasses.field(metadata=_ARRAY | _BY_FOLLOWER)
    objective: Any = dataclasses.field(metadata=_ARRAY | _BY_FOLLOWER)  # a name, or a `FollowerWeight`
    # A `FollowerWeight`, or a tuple of three.
    terminal: Any = dataclasses.field(metadata=_ARRAY | _BY_FOLLOWER | _HAS_PARTS)
    target: Float[Array, ""] = dataclasses.field(metadata=_ARRAY)
    leader_bounds: tuple[Float[Array, "*#leaders"], Float[Array, "*#leaders"]] | None = dataclasses.field(
        metadata=_ARRAY | _BY_LEADER | _HAS_PARTS
    )
    bracket: bool = dataclasses.field(metadata=_STATIC)
    lookahead: int | None = dataclasses.field(metadata=_STATIC)
    aims: Float[Array, ""] | Float[Array, " leaders"] | None = dataclasses.field(metadata=_ARRAY | _BY_LEADER)
    openness: Float[Array, ""] | Float[Array, " followers"] | None = dataclasses.field(
        default=property(_read_openness, _fix_openness),  # type: ignore[arg-type, assignment]
        metadata=_ARRAY | _BY_FOLLOWER,
    )
    polarization_weight: Float[Array, ""] = dataclasses.field(
        default=_optional_weight("polarization_weight"), metadata=_ARRAY
    )
    disagreement_weight: Float[Array, ""] = dataclasses.field(
        default=_optional_weight("disagreement_weight"), metadata=_ARRAY
    )
    # These are no fields.
    _counted: ClassVar[Bool[Array, " followers"] | None]  # false for padding, if there may be any
    follows_degree: ClassVar[bool]
    _openness: ClassVar[Any]
    # 1 or 0, in the target's shape. It is a leaf, so that giving a target changes no pytree's structure.
    _target_given: ClassVar[Int[Array, ""]]

    def __init__(
        self,
        network: Network,
        x0: Numbers,
        v0: Numbers = (),
        horizon: int | None = None,
        Q: Numbers = 0.1,
        R: Numbers = 1.0,
        epsilon: Numbers = 1.0,
        objective: str | Numbers = "collective",
        terminal: Numbers = 0.0,
        target: Numbers | None = None,
        leader_bounds: Any = None,
        *,
        bracket: bool = False,
        lookahead: int | None = None,
        aims: Numbers | None = None,
        openness: Numbers | str | None = None,
        polarization_weight: Numbers | None = None,
        disagreement_weight: Numbers | None = None,
    ) -> None:
        if not isinstance(network, Network):
            raise ValueError(f"network is a {type(network).__name__}; build one with Network.from_matrix(W)")
        if network.listeners.ndim != 1:
            raise ValueError("this is a stack of games; change each game before stacking, or use jax.vmap")
        horizon = whole_number("horizon", (network.n_steps or 20) if horizon is None else horizon)
        check_sizes(horizon=horizon)
        if network.n_steps not in (None, horizon):
            raise ValueError(
                f"the horizon is {horizon}, but the network has weights for {network.n_steps} steps"
            )
        if lookahead is not None:
            lookahead = whole_number("lookahead", lookahead)
            check_sizes(horizon=lookahead)
        dtype = float_type(network.weights, x0, v0)
        N = network.n_regular
        m = network.n_leaders

        def array(name: str, value: Numbers, *shapes: tuple[int, ...]) -> Float[Array, "..."]:
            value = as_real(name, value)
            if value.shape not in shapes:
                raise ValueError(
                    f"{name} has shape {value.shape}; with {N} followers and {m} leaders it must be "
                    + " or ".join(str(shape or "a scalar") for shape in shapes)
                    + (". For one value a game, use vary" if value.shape[1:] in shapes else "")
                )
            return on_device(value, dtype)

        def weight(name: str, value: Numbers, size: int = N) -> Float[Array, "..."]:
            return array(name, value, (), (size,), (size, size))

        if isinstance(objective, str):
            one_of("objective", objective, OBJECTIVES)
        else:
            objective = weight("objective (M)", objective)
        if _is_three_blocks(terminal):
            terminal = tuple(map(weight, ("terminal S11", "terminal S12", "terminal S22"), terminal))
        else:
            terminal = weight("terminal", terminal)
        if leader_bounds is not None:
            if (
                isinstance(leader_bounds, str)
                or not np.iterable(leader_bounds)
                or len(list(leader_bounds)) != 2
            ):
                raise ValueError(f"leader_bounds must be a pair (low, high), got {leader_bounds!r}")
            leader_bounds = tuple(array("leader_bounds", bound, (), (m,)) for bound in leader_bounds)
        if follows_degree := isinstance(openness, str):
            require_degree(openness, network.n_steps)
            openness = np.zeros(N)
        set_fields(
            self,
            network=dataclasses.replace(network, weights=on_device(network.weights, dtype)),
            x0=array("x0", x0, (N,)),
            v0=array("v0", v0, (m,)),
            horizon=horizon,
            Q=weight("Q", Q),
            R=weight("R", R, m),
            epsilon=array("epsilon", epsilon, (), (N,)),
            objective=objective,
            terminal=terminal,
            target=array("target", 0.0 if target is None else target, ()),
            _target_given=on_device(target is not None, np.int32),
            leader_bounds=leader_bounds,
            bracket=bool(bracket),
            lookahead=lookahead,
            aims=None if aims is None else array("aims", aims, (), (m,)),
            openness=None if openness is None else array("openness", openness, (), (N,)),
            follows_degree=follows_degree,
            _counted=None,
        )
        for name, value in zip(SPREAD_WEIGHTS, (polarization_weight, disagreement_weight), strict=True):
            set_fields(self, **{name: None if value is None else array(name, value, ())})
        if aims is not None and isinstance(terminal, tuple):
            raise ValueError(
                "aims cannot go with the terminal blocks S12 and S22; give terminal as S11 alone"
            )
        if has_rivals(self) and self.R.ndim == 2:
            raise ValueError("one aim for each leader cannot go with a full matrix R; give its diagonal")
        check_values(given_fields(self))

    @property
    def n_regular(self) -> int:
        return self.network.n_regular

    @property
    def n_leaders(self) -> int:
        return self.network.n_leaders

    @property
    def is_batch(self) -> bool:
        return self.x0.ndim > 1

    def __len__(self) -> int:
        """The number of games in a batch."""
        if not self.is_batch:
            raise TypeError("one game has no length and no entries; only a batch from stack or vary has")
        return len(jax.tree.leaves(self._by_game())[0])

    def __getitem__(self, index: Any) -> "Game":
        """One game of a batch. A slice, a mask or a list of numbers gives a smaller batch."""
        index = checked_index(index, len(self))
        return self._taken(
            jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self._by_game()), index.ndim > 0
        )

    def __iter__(self) -> Iterator["Game"]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return not self.is_batch or len(self) > 0

    def _by_game(self) -> "Game":
        """The leaves that have the batch's axis."""
        return self

    def _taken(self, by_game: "Game", is_batch: bool) -> "Game":
        """The games of which these are the leaves `_by_game`."""
        return by_game

    def __repr__(self) -> str:
        sizes = f"{self.n_regular:,} followers, {self.n_leaders:,} leaders, {self.horizon:,} steps"
        ways = ([f"lookahead {self.lookahead}"] if self.lookahead else []) + (
            ["bracket"] if self.bracket else []
        )
        ways += (["signed"] if self.network.signed else []) + (
            ["changing ties"] if self.network.n_steps else []
        )
        opinions = ("x0", "v0", "target", "aims")
        names = (*opinions, "openness", "Q", "R", "epsilon", "objective", "terminal", "leader_bounds")
        return printout(
            ", ".join([f"Game: {self._batch_words()}{sizes}", *ways]),
            **{name: getattr(self, name) for name in names},
            **dict(zip(SPREAD_WEIGHTS, spread_weights(self), strict=True)),
        )

    def _batch_words(self) -> str:
        batch = getattr(self.x0, "shape", ())[:-1]
        return f"a stack of {' x '.join(map(str, batch))}, each with " if batch else ""

    def replace(self, **changes: Any) -> "Game":
        """Copy the game with other values, which are checked as a new game's are.

        Args:
            changes: any of `Game`'s arguments. They may be traced. In a batch, every game gets these values.

        Returns:
            The new game.

        Examples:
            >>> print(game.replace(R=2).R)
            2.0
        """
        if unknown := changes.keys() - set(FIELDS):
            raise ValueError(f"a game has no {', '.join(sorted(unknown))}; it has {', '.join(FIELDS)}")
        if self.is_batch:
            return jax.vmap(lambda game: game.replace(**changes))(self)
        kept = {name: value for name, value in given_fields(self).items() if name not in changes}
        # Ties that change with time leave the openness as it is.
        is_fixed = getattr(changes.get("network"), "n_steps", None) is None
        follows_degree = self.follows_degree and "openness" in kept and is_fixed
        if follows_degree:
            kept["openness"] = "degree"
        game = Game(**kept, **changes)
        if follows_degree and game._openness.shape == self._openness.shape:
            set_fields(game, _openness=on_device(self._openness, game.x0.dtype))
        if game.n_regular == self.n_regular:
            set_fields(game, _counted=self._counted)
        if "target" in kept:
            set_fields(game, _target_given=self._target_given)
        return game

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        """A named objective is static, and a matrix in its place is a leaf."""
        named = self.objective if isinstance(self.objective, str) else None
        hidden = {name: getattr(self, f"_{name}") for name in ("openness", *SPREAD_WEIGHTS)}
        leaves = vars(self) | hidden | ({"objective": None} if named else {})
        children = [(jax.tree_util.GetAttrKey(name), leaves[name]) for name in _CHILDREN]
        return children, (self.horizon, named, self.bracket, self.lookahead, self.follows_degree)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Iterable[Any]) -> "Game":
        game = object.__new__(cls)  # no checks: leaves may be gradients, batches or placeholders
        horizon, named, bracket, lookahead, follows_degree = static
        set_fields(game, **dict(zip(_CHILDREN, children, strict=True)))
        set_fields(game, horizon=horizon, bracket=bracket, lookahead=lookahead, follows_degree=follows_degree)
        if named:
            set_fields(game, objective=named)
        return game


def _fields_with(key: str) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(Game) if key in field.metadata)


# Whatever must treat each field of a game in turn reads these.
FIELDS = tuple(field.name for field in dataclasses.fields(Game))
ARRAY_FIELDS = _fields_with("array")
FIELDS_BY_FOLLOWER = _fields_with("by_follower")
FIELDS_BY_LEADER = _fields_with("by_leader")
FIELDS_WITH_PARTS = _fields_with("has_parts")
_CHILDREN = ("network", *ARRAY_FIELDS, "_target_given", "_counted")


def _is_three_blocks(terminal: object) -> bool:
    """Whether a terminal weight is (S11, S12, S22). A list of three numbers is a diagonal instead."""
    if not isinstance(terminal, tuple | list) or len(terminal) != 3:
        return False
    return isinstance(terminal, tuple) or any(np.ndim(block) == 2 for block in terminal)


def with_openness_frozen(game: Game) -> Game:
    """The game with its present openness as plain numbers, which no change of the weights moves."""
    return replace_unchecked(game, openness=game.openness) if game.follows_degree else game


def has_rivals(game: Game) -> bool:
    """Whether each leader of one game has an aim of its own."""
    return game.aims is not None and game.aims.ndim == 1 and game.n_leaders > 1


def require_one_aim(game: Game) -> None:
    if has_rivals(game):
        raise ValueError(
            "leaders who anticipate need one cost, so they cannot have an aim each; make aims a scalar, "
            "or compare with passive leaders alone: " + worded('compare=["passive"]', "--compare passive")
        )


def aims_of(game: Game) -> Float[Array, ""] | Float[Array, " leaders"]:
    """What the leaders want, which is the target unless they have aims: a scalar, or (m,)."""
    return game.target if game.aims is None else game.aims


def plan_length(game: Game) -> int:
    """The most moves that the leaders plan at once."""
    return game.lookahead or game.horizon


def planned_moves(game: Game) -> Int[np.ndarray, " horizon"]:
    """How many moves the leaders plan at each step."""
    to_the_end = np.arange(game.horizon, 0, -1, dtype=np.int32)
    return to_the_end if game.lookahead is None else np.full_like(to_the_end, game.lookahead)


def require_single(game: Game, caller: str) -> None:
    if not isinstance(game, Game):
        raise ValueError(f"{caller} takes a Game, got {type(game).__name__}")
    if game.is_batch:
        raise ValueError(
            f"{caller} takes one game, not a batch; solve_batch takes those. For anything else, "
            "use jax.vmap on a stack, or on a function that calls game.replace"
        )


def require_leaders(game: Game) -> None:
    if not game.n_leaders:
        raise ValueError(
            "this game has no leaders, so nobody steers; name or recruit some, "
            f"or use {worded('simulate or steady_state', 'stackjax settle')}"
        )


def spread_weights(game: Game) -> tuple[Float[Array, ""] | None, ...]:
    """The weights of polarization and of disagreement, with None for one that was never given."""
    return tuple(getattr(game, f"_{name}") for name in SPREAD_WEIGHTS)


def given_fields(game: Game) -> dict[str, Any]:
    """A game's fields by name, without the optional ones that it does not use."""
    fields = fields_of(game) | dict(zip(SPREAD_WEIGHTS, spread_weights(game), strict=True))
    return {name: value for name, value in fields.items() if value is not None}
