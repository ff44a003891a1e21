"""The built-in policies. Each is a pytree that `simulate`, `train` and studies take like one of your own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import Game, aims_of, require_single
from stackjax.numerics.arrays import as_real, is_traced
from stackjax.solvers.options import choose_solver
from stackjax.simulation.random_keys import normal
from stackjax.simulation.planner import Planner
from stackjax.simulation.environment import Seen

__all__ = ["equilibrium", "passive", "proportional", "scattered"]

_OPTIONS = ("method", "leader", "follower", "tol", "max_iter", "strategy")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Passive:
    def __call__(self, seen: Seen) -> Array:
        return jnp.zeros_like(seen.game.v0)


def passive() -> Passive:
    """Leaders who do nothing. They move only as far as their bounds force them to.

    Returns:
        A policy.

    Example:
        >>> print(sj.simulate(game, sj.policies.passive()).controls.any())
        False
    """
    return Passive()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Proportional:
    gain: Any

    def __call__(self, seen: Seen) -> Array:
        game = seen.game
        if self.gain.shape not in ((), game.v0.shape):
            raise ValueError(f"gain has shape {self.gain.shape}, and the game has {game.n_leaders} leaders")
        move = jnp.asarray(self.gain, game.v0.dtype) * (aims_of(game) - seen.opinions.mean())
        return jnp.broadcast_to(move, game.v0.shape)


def proportional(gain: Any) -> Proportional:
    """Every leader moves by `gain` times the distance from the followers' mean opinion to its aim.

    Args:
        gain: a scalar, or one for each leader. It is the policy's `gain`, which `train` can improve.

    Returns:
        A policy.

    Example:
        >>> print(sj.simulate(game, sj.policies.proportional(0.8)).leader_cost.round(4))
        0.7723
    """
    gain = as_real("gain", gain)
    return Proportional(gain if is_traced(gain) else np.asarray(gain, float))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    model: Game | Callable[[Game, Any], Game] | None
    options: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})

    def initial_memory(self, game: Game, key: Array | None) -> Planner:
        return Planner.of(believed(game, self.model, key))

    def __call__(self, seen: Seen, memory: Planner | None = None) -> Any:
        """With no memory it starts cold and gives the move alone, which is NaN if the step failed."""
        if memory is None and callable(self.model):
            raise ValueError(
                "a model that is a function is drawn once for a run, so pass initial_memory's result"
            )
        planner = self.initial_memory(seen.game, None) if memory is None else memory
        solver = choose_solver(planner.model, **dict(self.options))
        move, planner = planner.plan(seen.opinions, seen.step, *solver)
        return jnp.where(planner.status == 0, move, jnp.nan) if memory is None else (move, planner)


def equilibrium(model: Game | Callable[[Game, Any], Game] | None = None, **options: Any) -> Equilibrium:
    """The paper's leaders: they solve their model's step from the opinions that they see, and play its move.

    With no model, in a plain world, the run is `solve`'s. A step that fails is marked in the run's `status`.

    Args:
        model: the game that they believe in, with the same agents; or a function `(game, key) -> Game`,
            called once for each run. Its horizon or lookahead sets the length of their plans.
        options: those of `solve`.

    Returns:
        A policy.

    Example:
        >>> print(sj.simulate(game, sj.policies.equilibrium(game.replace(epsilon=1))).leader_cost.round(3))
        0.7...
    """
    if unknown := options.keys() - set(_OPTIONS):
        raise ValueError(f"equilibrium has no option {min(unknown)}; it has {', '.join(_OPTIONS)}")
    if not (model is None or callable(model)):
        require_single(model, "equilibrium's model")
    plain = {name: np.asarray(value).item() for name, value in sorted(options.items())}
    return Equilibrium(model, tuple(plain.items()))


def believed(game: Game, model: Any, key: Array | None) -> Game:
    model = game if model is None else model(game, key) if callable(model) else model
    require_single(model, "equilibrium's model")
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Scattered:
    error: Any

    def __call__(self, game: Game, key: Array | None) -> Game:
        if key is None:
            raise ValueError("a scattered model is random, so it needs a key, such as key=jax.random.key(0)")
        weights = game.network.weights
        factors = jnp.exp(jnp.asarray(self.error, weights.dtype) * normal(key, jnp.atleast_2d(weights)[0]))
        return game.replace(
            network=game.network.with_weights(weights * jnp.broadcast_to(factors, weights.shape))
        )


def scattered(error: Any) -> Scattered:
    """A model for `equilibrium` that has the right ties with the wrong weights, as `--model-error` gives.

    Args:
        error: each weight is multiplied by exp(error * z), for a standard normal z that is drawn once a run.

    Returns:
        A function `(game, key) -> Game`.

    Example:
        >>> leaders = sj.policies.equilibrium(sj.policies.scattered(0.5))
        >>> print(sj.simulate(game, leaders, key=jax.random.key(0)).converged)
        True
    """
    if (error := as_real("error", error)).ndim or not (is_traced(error) or 0 <= error < np.inf):
        raise ValueError(f"a model's error must be one finite number of at least 0, got {error}")
    return Scattered(error if is_traced(error) else np.asarray(error, float))
