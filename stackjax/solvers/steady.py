"""Where opinions settle under a fixed openness, and whose initial opinions they settle on."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stackjax._warnings import ConvergenceWarning
from stackjax.model.game import Game, require_single
from stackjax.model.network import Network, as_blocks, degrees
from stackjax.model.validation import check_openness, is_valid
from stackjax.numerics.arrays import as_real, is_traced, on_device
from stackjax.numerics.blocks import Block, SparseBlock, read_at
from stackjax.numerics.krylov import solve_large
from stackjax.solvers.options import Stopping, choose_stopping

_MOST_ITERATIONS, _MANY_EDGES = 20_000, 50_000


class SteadyState(NamedTuple):
    opinions: Array  # (N,); NaN unless converged
    converged: Array
    unique: Array  # false if a closed group is fully open


class SocialPower(NamedTuple):
    power: Array  # (N + m,), followers first; NaN unless converged
    converged: Array
    unique: Array


def steady_state(
    game: Game,
    openness: Any,
    controls: Any = 0.0,
    *,
    tol: float | None = None,
    max_iter: int = _MOST_ITERATIONS,
) -> SteadyState:
    """The limit of the Friedkin-Johnsen model. Sparse, and works under `jit`, `vmap` and `grad`.

    Args:
        openness: a scalar or (N,), in [0, 1]; or "degree", d / (1 + d) for weighted degree d.
        controls: the leaders' lasting moves, a scalar or (m,).
        tol: the largest residual, as a share of the largest constant term; 1e-12, or 1e-5 in float32.
    """
    openness, stopping = _checked(game, "steady_state", openness, tol, max_iter)
    if (controls := as_real("controls", controls)).shape not in ((), game.v0.shape):
        raise ValueError(f"controls has shape {controls.shape}; it must be {game.v0.shape} or a scalar")
    if not is_traced(controls) and not np.isfinite(controls).all():
        raise ValueError("controls must be finite, but holds NaN or infinity")
    return _warned(
        "steady_state", _steady_state(game, openness, on_device(controls, game.x0.dtype), stopping)
    )


def social_power(
    game: Game, openness: Any, *, tol: float | None = None, max_iter: int = _MOST_ITERATIONS
) -> SocialPower:
    """Each agent's weight in the followers' mean settled opinion. Without foes, the weights sum to 1."""
    return _warned(
        "social_power", _social_power(game, *_checked(game, "social_power", openness, tol, max_iter))
    )


def _checked(
    game: Game, caller: str, openness: Any, tol: Any, max_iter: Any
) -> tuple[Array | None, Stopping]:
    require_single(game, caller)
    if game.network.n_steps is not None:
        raise ValueError(
            f"{caller} needs a fixed network, and this one changes with time; take network.at(step)"
        )
    tol = 1e-12 if tol is None and game.x0.dtype == jnp.float64 else tol
    stopping = choose_stopping(game.x0.dtype, "auto", tol, max_iter)
    if isinstance(openness, str):
        if openness != "degree":
            raise ValueError(f"openness must be numbers in [0, 1] or 'degree', got {openness!r}")
        return None, stopping
    if (openness := as_real("openness", openness)).shape not in ((), game.x0.shape):
        raise ValueError(f"openness has shape {openness.shape}; it must be {game.x0.shape} or a scalar")
    check_openness(openness)
    return on_device(openness, game.x0.dtype), stopping


def _warned(caller: str, result: Any) -> Any:
    if not is_traced(result.converged) and not result.converged:
        cause = (
            "did not converge; raise max_iter or tol, or use float64"
            if result.unique
            else "found no unique steady state: a closed group of followers is fully open and hears no "
            "leader; lower the openness of one of them"
        )
        warnings.warn(f"{caller} {cause}", ConvergenceWarning, stacklevel=3)
    return result


class _Mixing(NamedTuple):
    """x = kept * x0 + scale * Σ weight * (the speaker's opinion), over each follower's edges."""

    network: Network
    kept: Array
    scale: Array
    unique: Array
    sound: Array

    def settle(self, x0: Array, v: Array, stopping: Stopping) -> Array:
        network, size = self.network, len(x0)

        def hear(opinions: Array, first: int) -> Array:
            """What each follower takes from the agents numbered from `first`, who hold these opinions."""
            place = network.speakers - first
            within = jnp.clip(place, 0, len(opinions) - 1)
            said = jnp.where(place == within, network.weights * read_at(opinions, within), 0)
            return self.scale * jax.ops.segment_sum(said, network.listeners, size)

        # The edge list is the sooner compiled and the cheaper to differentiate; a block multiplies faster.
        weights, scale = lax.stop_gradient((network.weights, self.scale))
        among = (network.listeners < size) & (network.speakers < size)
        edges = (jnp.where(among, a, 0) for a in (network.listeners, network.speakers, weights))
        block: Block = SparseBlock(jnp.zeros((0, size), jnp.int32), jnp.zeros((0, size), x0.dtype), *edges)
        if len(weights) > _MANY_EDGES:
            block = as_blocks(network, weights)[0]

        def forwards(x: Array) -> Array:
            return x - scale * block.times(x)

        def backwards(x: Array) -> Array:
            return block.transposed()(-scale * x, x)

        limits = (stopping.tol, jnp.where(self.sound, stopping.max_iter, 0))
        rhs = self.kept * x0 + hear(v, size) if len(v) else self.kept * x0
        settled = lax.custom_linear_solve(
            lambda x: x - hear(x, 0),
            rhs,
            lambda _, rhs: solve_large(forwards, backwards, rhs, *limits),
            lambda _, rhs: solve_large(backwards, forwards, rhs, *limits),
        )
        return settled * jnp.where(self.sound, 1, jnp.nan)


def _mixing(game: Game, openness: Array | None) -> _Mixing:
    network, valid = game.network, is_valid(vars(lax.stop_gradient(game)))
    total = degrees(network)[:-1]
    if openness is None:  # in a form that is smooth at degree 0
        kept = scale = 1 / (1 + total)
    else:
        valid &= ((openness >= 0) & (openness <= 1)).all()
        kept = jnp.where(total > 0, 1 - openness, 1)
        scale = jnp.where(total > 0, openness / jnp.where(total > 0, total, 1), 0)
    unique = jnp.array(True) if openness is None else _is_unique(network, kept > 0)
    return _Mixing(network, kept, scale, unique, unique & valid)


def _is_unique(network: Network, anchored: Array) -> Array:
    """Whether a chain of ties leads from everyone to a leader, or to a follower who is not fully open."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        everyone = jnp.pad(state[0], (0, network.n_leaders), constant_values=True)
        reached = (network.weights != 0) & everyone[network.speakers]
        now = state[0].at[network.listeners].max(reached, mode="drop")
        return now, (now != state[0]).any()

    def search() -> Array:
        return lax.while_loop(lambda state: state[1], spread, (anchored, jnp.array(True)))[0].all()

    return lax.cond(anchored.all(), lambda: jnp.array(True), search)


@jax.jit
def _steady_state(game: Game, openness: Array | None, controls: Array, stopping: Stopping) -> SteadyState:
    mixing, v = _mixing(game, openness), game.v0 + controls
    # From the middle of the range, so that the tolerance does not depend on where 0 is.
    everyone = lax.stop_gradient(jnp.concatenate([game.x0, v]))
    middle = 0 if game.network.signed else everyone.min() / 2 + everyone.max() / 2
    opinions = middle + mixing.settle(game.x0 - middle, v - middle, stopping)
    return SteadyState(opinions, jnp.isfinite(opinions).all(), mixing.unique)


@jax.jit
def _social_power(game: Game, openness: Array | None, stopping: Stopping) -> SocialPower:
    mixing, still = _mixing(game, openness), (jnp.zeros_like(game.x0), jnp.zeros_like(game.v0))
    power = jnp.concatenate(jax.grad(lambda x0, v: mixing.settle(x0, v, stopping).mean(), (0, 1))(*still))
    return SocialPower(power, jnp.isfinite(power).all(), mixing.unique)
