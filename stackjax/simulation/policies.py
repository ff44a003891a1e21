"""The built-in policies. Each is a pytree that `simulate`, `train` and studies take like one of your own."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from stackjax.migrations.pickles import migrated
from stackjax.model.game import Game, aims_of, require_single, with_openness_frozen
from stackjax.model.target import require_target
from stackjax.model.world import Model, believed
from stackjax.numerics.inputs import Numbers, as_real, is_traced
from stackjax.simulation.environment import as_move
from stackjax.simulation.planner import Planner
from stackjax.simulation.random_keys import normal, seed_of
from stackjax.simulation.run_state import Seen
from stackjax.solvers.options import choose_solver, refuse_unknown_options

__all__ = ["equilibrium", "from_numpy", "passive", "per_leader", "proportional", "scattered"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Passive:
    def __call__(self, seen: Seen) -> Float[Array, " leaders"]:
        return jnp.zeros_like(seen.game.v0)


def passive() -> Passive:
    """Leaders who do nothing. They move only as far as their bounds force them to.

    Returns:
        A policy.

    Examples:
        >>> print(sj.simulate(game, sj.policies.passive()).controls.any())
        False
    """
    return Passive()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Proportional:
    gain: Any

    def __call__(self, seen: Seen) -> Float[Array, " leaders"]:
        game = seen.game
        if self.gain.shape not in ((), game.v0.shape):
            raise ValueError(f"gain has shape {self.gain.shape}, and the game has {game.n_leaders} leaders")
        move = jnp.asarray(self.gain, game.v0.dtype) * (aims_of(game) - seen.opinions.mean())
        return jnp.broadcast_to(move, game.v0.shape)


def proportional(gain: Numbers) -> Proportional:
    """Proportional control: a leader moves by `gain` times its aim minus the followers' mean opinion.

    Args:
        gain: a scalar, or one for each leader. `train` can learn it, and it is the policy's attribute `gain`.

    Returns:
        A policy.

    Examples:
        >>> print(sj.simulate(game, sj.policies.proportional(0.8)).leader_cost.round(4))
        0.7723
    """
    gain = as_real("gain", gain)
    return Proportional(gain if is_traced(gain) else np.asarray(gain, float))


@migrated
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    model: Model | None
    options: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})

    def initial_memory(self, game: Game, key: PRNGKeyArray | None) -> Planner:
        return Planner.of(believed(game, self.model, key))

    def __call__(self, seen: Seen, memory: Planner | None = None) -> Any:
        """The move and the memory. With no memory it starts cold, and gives the move or NaN if it failed."""
        if memory is None and callable(self.model):
            raise ValueError(
                "a model that is a function is drawn once for a run, so pass initial_memory's result"
            )
        planner = self.initial_memory(seen.game, None) if memory is None else memory
        if self.model is None or isinstance(self.model, Scattered):  # the openness may change at each step
            planner = planner.with_openness_of(seen.game)
        solver = choose_solver(planner.model, **dict(self.options))
        move, planner = planner.plan(seen.opinions, seen.step, *solver)
        return jnp.where(planner.status == 0, move, jnp.nan) if memory is None else (move, planner)


def equilibrium(model: Model | None = None, **options: Any) -> Equilibrium:
    """The paper's leaders, who use model predictive control.

    At each step they solve their model of the game from the opinions that they see, and play the first move.
    With the true model and no `World`, the run is that of `solve`. A step that fails is marked in the run's
    `status`.

    Args:
        model: the game that they believe in, with the same agents. By default it is the game that they are
            shown. It may be a function `(game, key) -> Game`, which is called once for each run. Its horizon
            or lookahead sets the length of their plans, and they plan for its openness.
        options: passed to `solve`.

    Returns:
        A policy.

    Examples:
        >>> print(sj.simulate(game, sj.policies.equilibrium(game.replace(epsilon=1))).leader_cost.round(3))
        0.7...
    """
    refuse_unknown_options(equilibrium, options)
    if not (model is None or callable(model)):
        require_single(model, "equilibrium's model")
        require_target(model)
    plain = {name: np.asarray(value).item() for name, value in sorted(options.items())}
    return Equilibrium(model, tuple(plain.items()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Scattered:
    error: Any

    def __call__(self, game: Game, key: PRNGKeyArray | None) -> Game:
        if key is None:
            raise ValueError("a scattered model is random, so it needs a key, such as key=jax.random.key(0)")
        weights = game.network.weights
        factors = jnp.exp(jnp.asarray(self.error, weights.dtype) * normal(key, jnp.atleast_2d(weights)[0]))
        return with_openness_frozen(game).replace(
            network=game.network.with_weights(weights * jnp.broadcast_to(factors, weights.shape))
        )


def scattered(error: Numbers) -> Scattered:
    """A wrong model, with the right ties and randomly wrong weights, for a `World` or for `equilibrium`.

    It is the model of the flag `--model-error`.

    Args:
        error: each weight is multiplied by exp(error * z), where z is standard normal and is drawn once for
            each run.

    Returns:
        A function `(game, key) -> Game`.

    Examples:
        >>> leaders = sj.policies.equilibrium(sj.policies.scattered(0.5))
        >>> print(sj.simulate(game, leaders, key=jax.random.key(0)).converged)
        True
    """
    if (error := as_real("error", error)).ndim or not (is_traced(error) or 0 <= error < np.inf):
        raise ValueError(f"a model's error must be one finite number of at least 0, got {error}")
    return Scattered(error if is_traced(error) else np.asarray(error, float))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PerLeader:
    policies: tuple[Any, ...]  # each once, however many leaders play it
    played: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # each leader's place in those

    def initial_memory(self, game: Game, key: PRNGKeyArray | None) -> tuple[PyTree, ...]:
        return tuple(initial_memory_of(policy, game, key) for policy in self.policies)

    def __call__(self, seen: Seen, memory: tuple[PyTree, ...] | None = None) -> Any:
        """The move and the memories. With no memory it gives the move alone."""
        if len(self.played) != (m := seen.game.n_leaders):
            raise ValueError(f"per_leader has {len(self.played)} policies, and the game has {m} leaders")
        if memory is None:
            return self._entries([as_move(seen.game, policy(seen), "") for policy in self.policies])
        answers = [ask(policy, seen, own) for policy, own in zip(self.policies, memory, strict=True)]
        return self._entries([move for move, _ in answers]), tuple(own for _, own in answers)

    def _entries(self, moves: list[Float[Array, " leaders"]]) -> Float[Array, " leaders"]:
        return jnp.stack(moves)[np.array(self.played), np.arange(len(self.played))]


def per_leader(policies: Sequence[Any]) -> PerLeader:
    """Give each leader its own policy. Leader j plays entry j of the move that policy j returns.

    Each policy sees what it would see if it played alone, including its random key, and keeps its own memory.
    The paper's leaders still plan as if all the others played the equilibrium too.

    Args:
        policies: one for each leader. For a camp of several leaders, repeat one policy object. It is then
            called and trained once.

    Returns:
        A policy.

    Examples:
        >>> rivals = game.replace(openness=0.6, aims=[-0.8, 0.8])
        >>> policy = sj.policies.per_leader([sj.policies.proportional(0.8), sj.policies.equilibrium()])
        >>> print(sj.leader_costs(rivals, sj.simulate(rivals, policy)).round(3))
        [5.962 3.574]
    """
    if not isinstance(policies, list | tuple) or not policies:
        raise ValueError("per_leader takes a list, with a policy for each leader")
    distinct = {id(policy): as_policy(policy) for policy in policies}
    places = {identity: place for place, identity in enumerate(distinct)}
    return PerLeader(tuple(distinct.values()), tuple(places[id(policy)] for policy in policies))


@dataclasses.dataclass(frozen=True, eq=False)
class FromNumPy:
    function: Callable[[Seen], Any]
    leaders: tuple[int, ...] | None

    def __call__(self, seen: Seen) -> Float[Array, " leaders"]:
        like = jax.ShapeDtypeStruct(seen.game.v0.shape, seen.game.v0.dtype)
        plain = seen._replace(key=seed_of(seen.key))
        return jax.pure_callback(self._on_the_host, like, plain, vmap_method="sequential")

    def _on_the_host(self, seen: Seen) -> Float[np.ndarray, " leaders"]:
        seen = jax.tree.map(np.array, seen)
        move = np.zeros_like(seen.game.v0)
        own = np.arange(len(move)) if self.leaders is None else np.array(self.leaders)
        if (answer := np.asarray(self.function(seen))).shape != own.shape:
            raise ValueError(f"the move has shape {answer.shape}; give one for each leader, {own.shape}")
        move[own] = answer
        return move


def from_numpy(function: Callable[[Seen], Any], leaders: Sequence[int] | None = None) -> FromNumPy:
    """Make a policy of plain Python that JAX cannot trace, such as NumPy, SciPy or a PyTorch model.

    It has no derivative, so `train` cannot improve it. The steps of many runs are interleaved, so the
    function must keep no state between its calls.

    Args:
        function: from a `Seen` of NumPy arrays to the move. Its `seen.key` can seed `np.random.default_rng`.
        leaders: the indices of the leaders whose moves it returns, such as `task.leaders`. By default all.

    Returns:
        A policy.

    Examples:
        >>> policy = sj.policies.from_numpy(lambda seen: np.full(2, -0.8 * np.mean(seen.opinions.tolist())))
        >>> print(sj.simulate(game, policy).leader_cost.round(4))
        0.7723
    """
    return FromNumPy(as_policy(function), None if leaders is None else tuple(leaders))


def as_policy(policy: Any) -> Any:
    if any(
        policy is maker for maker in (equilibrium, from_numpy, passive, per_leader, proportional, scattered)
    ):
        raise ValueError(
            f"policies.{policy.__name__} makes a policy; call it, as in policies.{policy.__name__}(...)"
        )
    if not callable(policy):
        raise ValueError(f"a policy is a function of what the leaders see; got {type(policy).__name__}")
    return policy


def initial_memory_of(policy: Any, game: Game, key: PRNGKeyArray | None) -> PyTree:
    """A policy's initial memory, or None if it has no memory."""
    if isinstance(policy, type):
        raise ValueError(
            f"the policy is the class {policy.__name__}; give an instance, like {policy.__name__}()"
        )
    with _explaining_errors(key):
        return policy.initial_memory(game, key) if hasattr(policy, "initial_memory") else None


@contextlib.contextmanager
def _explaining_errors(key: PRNGKeyArray | None) -> Iterator[None]:
    """Say how to give the run a key, where JAX met None; and how to play what JAX cannot trace."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note("For a policy of NumPy or plain Python, use sj.policies.from_numpy(policy)")
        raise
    except TypeError as error:
        if key is None and "None" in str(error) and "key" in str(error):
            raise ValueError(
                "this policy is random, and its key is None; give the run one, "
                "as in simulate(..., key=jax.random.key(0))"
            ) from error
        raise


def ask(policy: Any, seen: Seen, memory: PyTree) -> tuple[Float[Array, " leaders"], PyTree]:
    """Any policy's move, checked, and its next memory."""
    with _explaining_errors(seen.key):
        answer = policy(seen, memory) if hasattr(policy, "initial_memory") else (policy(seen), None)
    if not (isinstance(answer, tuple) and len(answer) == 2):
        raise ValueError("a policy that has initial_memory must return (move, memory)")
    return as_move(seen.game, answer[0], " at step 0"), answer[1]
