"""One step of a game in a world: `reset` and `step`, and the arena that `simulate` shares with them."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax._warnings import ConvergenceWarning
from stackjax.model.game import Game, require_single
from stackjax.model.network import degrees
from stackjax.model.printing import fields_printout
from stackjax.model.problem import Problem, prepare
from stackjax.model.results import Status, explain
from stackjax.model.validation import check_openness
from stackjax.model.world import World, is_sound, suited_to
from stackjax.numerics.arrays import as_real, is_traced, on_device
from stackjax.numerics.pytrees import Frame, take_out
from stackjax.runtime.exporting import exportable
from stackjax.runtime.primitive import isolated
from stackjax.runtime.programs import Program
from stackjax.solvers.follower_response import best_openness
from stackjax.simulation.random_keys import Use, key_for, normal, seed_of
from stackjax.solvers.worlds.loops import in_shard_map
from stackjax.simulation.ties import ties_at


class Seen(NamedTuple):
    """What a policy is shown."""

    step: Array
    opinions: Array  # the followers'
    leader_opinions: Array  # as last voiced
    game: Game
    key: Array | None  # the policy's own for this step, if the run has a key


@exportable
class State(NamedTuple):
    step: Array  # how many have been played
    opinions: Array
    leader_opinions: Array  # as last voiced
    openness: Array  # at the last step

    def seen(self, game: Game, key: Array | None = None) -> Seen:
        """What `simulate` would show a policy here, in a run with this key."""
        own_key = key_for(seed_of(key), Use.POLICY, self.step)
        return Seen(self.step, self.opinions, self.leader_opinions, game, own_key)

    def __repr__(self) -> str:
        return fields_printout(self)


@exportable
class Record(NamedTuple):
    openness: Array
    move: Array  # as played, within the bounds
    leader_cost: Array  # of this step, with the terminal cost at the last
    follower_cost: Array
    status: Array

    def __repr__(self) -> str:
        return fields_printout(self)


class Outcome(NamedTuple):
    """How a step went, in the problem's units."""

    x: Array
    y: Array
    u: Array
    status: Array


class Arena(NamedTuple):
    """A game and a world, made ready for any step."""

    game: Game
    problem: Problem
    world: World
    seed: Array | None
    alone: Array | None  # who never hears anyone. A problem leaves them at x0, which noise can move them from

    @classmethod
    def of(cls, game: Game, world: World, seed: Array | None) -> "Arena":
        problem, world = prepare(game), jax.tree.map(lambda v: v if callable(v) else jnp.asarray(v), world)
        problem = problem._replace(valid=problem.valid & is_sound(world, seed is not None))
        return cls(
            game, problem, world, seed, None if game.network.n_steps else degrees(game.network)[:-1] == 0
        )

    def allowed(self, move: Array) -> Array:
        """In the problem's units. On a bound it keeps its slope, so a policy that starts there learns."""
        u, (low, high) = move / self.problem.unit, self.problem.bounds or (None, None)
        u = jnp.where(jnp.isfinite(u), u, jnp.nan)
        return u if low is None or high is None else jnp.where(u < low, low, jnp.where(u > high, high, u))

    def advance(self, state: State, x: Array, u: Array, openness: Array | None) -> tuple[State, Outcome]:
        """`x` is the state's opinions in the problem's units, with the digits that the user's would lose."""
        game, problem, world, seed, alone = self
        sound = jnp.array(True) if openness is None else ((openness >= 0) & (openness <= 1)).all()
        if world.changes_ties:
            everyone = jnp.concatenate([state.opinions, state.leader_opinions])
            ties = ties_at(game.network, world, everyone, state.step, seed)
            said = jnp.concatenate([x, problem.v0 + u])
            h, sound = ties.heard(said, x, game.target / problem.unit) - problem.x0, sound & ties.valid
        else:
            h = problem.at(state.step).peer_gap(x, u)
            h = h if alone is None else jnp.where(alone, x - problem.x0, h)
        y, found = (openness, True) if openness is not None else _reply(problem, h, state.openness)
        x_next = problem.x0 + h * y
        if seed is not None:
            x_next += world.noise / problem.unit * normal(key_for(seed, Use.NOISE, state.step), x)
        status = jnp.where(found, Status.CONVERGED.value, Status.REPLY_FAILED.value)
        status = jnp.where(jnp.isfinite(x_next).all(), status, Status.NOT_FINITE.value)
        status = jnp.where(sound, status, Status.INVALID_INPUT.value)
        status = jnp.where(jnp.isfinite(u).all(), status, Status.BAD_MOVE.value).astype(jnp.int32)
        after = State(state.step + 1, x_next * problem.unit + game.target, game.v0 + u * problem.unit, y)
        return after, Outcome(x_next, y, u, status)


def _reply(problem: Problem, h: Array, start: Array) -> tuple[Array, Array]:
    """Its loops must not see a mesh."""
    return isolated(best_openness, problem, h, start) if in_shard_map() else best_openness(problem, h, start)


def reset(game: Game) -> State:
    """The state before the first step. With `step`, it lets you write your own loop.

    Args:
        game: one game.

    Returns:
        `step`, `opinions`, `leader_opinions` and `openness`. `state.seen(game, key)` is what a policy takes.

    Example:
        >>> print(sj.reset(game).opinions)
        [ 0.8  0.5 -0.2]
    """
    require_single(game, "reset")
    return State(on_device(0, np.int32), game.x0, game.v0, on_device(np.zeros(game.n_regular), game.x0.dtype))


def step(
    game: Game,
    state: State,
    move: Any,
    world: World | None = None,
    key: Array | None = None,
    *,
    openness: Any = None,
) -> tuple[State, Record]:
    """Play one step. It is a pure function, and works under `jit`, `vmap` and `grad`.

    Args:
        game: one game.
        state: from `reset`, or from the step before. The run ends when its `step` is the game's horizon.
        move: the leaders', (m,). It is clipped to the game's bounds.
        world: a `World`.
        key: the run's. Each step draws its own from it, so one key at every step gives `simulate`'s run.
        openness: a scalar or (N,). If it is None the followers best-respond.

    Returns:
        The next state, and a record: `openness`, the `move` as played, `leader_cost`, `follower_cost` and
        `status`. The leader costs add up to the run's.

    Example:
        >>> state, record = sj.step(game, sj.reset(game), [0.1, 0.0])
        >>> print(state.step, record.leader_cost.round(4))
        1 0.4675
    """
    require_single(game, "step")
    if not isinstance(state, State) or np.shape(state.opinions) != game.x0.shape:
        raise ValueError("state must come from reset or step, for this game; for many, use jax.vmap")
    if not is_traced(state.step) and state.step >= game.horizon:
        raise ValueError(f"the game's {game.horizon} steps are played; reset it, or give it a longer horizon")
    move = as_move(game, move, "" if is_traced(state.step) else f" at step {state.step}")
    if openness is not None:
        if (openness := as_real("openness", openness)).shape not in ((), game.x0.shape):
            raise ValueError(f"openness has shape {openness.shape}; it must be {game.x0.shape} or a scalar")
        check_openness(openness)
        openness = on_device(openness, game.x0.dtype)
    numbers, frame = take_out(suited_to(game, world, key is not None))
    after, record = _stepping.open(game, state, move, openness, numbers, seed_of(key), frame=frame)
    if not is_traced(record.status) and record.status:
        warnings.warn(f"step {state.step} failed: {explain(record.status)}", ConvergenceWarning, stacklevel=2)
    return after, record


def as_move(game: Game, move: Any, when: str) -> Array:
    if (move := as_real(f"the move{when}", move)).shape != game.v0.shape:
        raise ValueError(f"the move{when} has shape {move.shape}; give one for each leader, {game.v0.shape}")
    return on_device(move, game.x0.dtype)


def _step(
    game: Game, state: State, move: Array, openness: Any, numbers: list[Array], seed: Any, frame: Frame
) -> tuple[State, Record]:
    arena = Arena.of(game, frame.filled(numbers), seed)
    problem, x = arena.problem, (state.opinions - game.target) / arena.problem.unit
    openness = None if openness is None else jnp.broadcast_to(openness, x.shape)
    after, (x_next, y, u, status) = arena.advance(state, x, arena.allowed(move), openness)
    valid = problem.valid & (state.step < game.horizon)
    poison = jnp.where(valid, 1, jnp.nan)
    unit, last = (
        problem.unit * poison,
        jnp.where(after.step == game.horizon, problem.terminal_cost(x_next, y), 0),
    )
    costs = (problem.running_cost(x, u) + last) * unit * unit, problem.follower_cost(x_next, y) * unit * unit
    record = Record(y * poison, u * unit, *costs, jnp.where(valid, status, Status.INVALID_INPUT.value))
    return after._replace(opinions=after.opinions * poison), record


_stepping = Program(_step)
