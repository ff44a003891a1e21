"""One step of a game in a world: `reset` and `step`, and the `Environment` that `simulate` shares."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from stackjax._warnings import ConvergenceWarning
from stackjax.migrations.pickles import public
from stackjax.model.game import Game, require_single, with_openness_frozen
from stackjax.model.printing import fields_printout
from stackjax.model.problem import Problem, prepare, shown_openness
from stackjax.model.results import Status, explain
from stackjax.model.target import followers_seek_target, refuse_default_target
from stackjax.model.validation import check_openness
from stackjax.model.world import World, believed, is_valid_world, world_for
from stackjax.numerics.inputs import Numbers, as_real, is_traced, on_device
from stackjax.numerics.pytrees import StaticPart, partition
from stackjax.runtime.compiling import jit_with, run_program
from stackjax.runtime.exporting import exportable
from stackjax.runtime.meshes import in_shard_map
from stackjax.runtime.primitive import differentiable_if, isolated
from stackjax.simulation.polls import Polls
from stackjax.simulation.random_keys import KeyUse, Seed, key_for, normal, seed_of
from stackjax.simulation.run_state import State
from stackjax.simulation.ties import ties_at
from stackjax.solvers.search.follower_response import follower_response


@public
@exportable
class Record(NamedTuple):
    """What `step` reports of the step that it played."""

    openness: Float[Array, " followers"]
    move: Float[Array, " leaders"]  # as played, within the bounds
    leader_cost: Float[Array, ""]  # of this step, with the terminal cost at the last
    follower_cost: Float[Array, ""]
    status: Int[Array, ""]

    def __repr__(self) -> str:
        return fields_printout(self)


class Transition(NamedTuple):
    """How a step went, in the problem's units."""

    x: Float[Array, " followers"]
    y: Float[Array, " followers"]
    u: Float[Array, " leaders"]
    status: Int[Array, ""]


class Environment(NamedTuple):
    """A game and a world, made ready for any step."""

    game: Game
    problem: Problem
    world: World
    seed: Seed | None

    @classmethod
    def of(cls, game: Game, world: World, seed: Seed | None) -> "Environment":
        problem = prepare(game, self_loops=True)
        world = jax.tree.map(lambda v: v if callable(v) else jnp.asarray(v), world)
        problem = problem._replace(valid=problem.valid & is_valid_world(world, seed is not None))
        return cls(game, problem, world, seed)

    def allowed(self, move: Float[Array, " leaders"]) -> Float[Array, " leaders"]:
        """Clip a move to its bounds, in the problem's units.

        A move on a bound keeps its derivative, so that a policy which starts there can learn.
        """
        u = move / self.problem.unit
        low, high = self.problem.bounds or (None, None)
        u = jnp.where(jnp.isfinite(u), u, jnp.nan)
        return u if low is None or high is None else jnp.where(u < low, low, jnp.where(u > high, high, u))

    def advance(
        self,
        state: State,
        x: Float[Array, " followers"],
        u: Float[Array, " leaders"],
        openness: Float[Array, " followers"] | None,
    ) -> tuple[State, Transition]:
        """Play one step. `x` is the state's opinions in the problem's units, which keep more digits."""
        game, problem, world, seed = self
        is_valid_input = jnp.array(True) if openness is None else ((openness >= 0) & (openness <= 1)).all()
        if world.changes_ties:
            everyone = jnp.concatenate([state.opinions, state.leader_opinions])
            ties = ties_at(game.network, world, everyone, state.step, seed)
            said = jnp.concatenate([x, problem.v0 + u])
            h = ties.heard(said, x, game.target / problem.unit) - problem.x0
            is_valid_input = is_valid_input & ties.valid
        else:
            h = problem.at(state.step).neighbour_difference(x, u)
        y, found = (
            (openness, True) if openness is not None else _follower_response(problem, h, state.openness)
        )
        x_next = problem.next_opinions(h, y)
        if seed is not None:
            x_next += world.noise / problem.unit * normal(key_for(seed, KeyUse.NOISE, state.step), x)
        status = jnp.where(found, Status.CONVERGED.value, Status.REPLY_FAILED.value)
        status = jnp.where(jnp.isfinite(x_next).all(), status, Status.NOT_FINITE.value)
        status = jnp.where(is_valid_input, status, Status.INVALID_INPUT.value)
        status = jnp.where(jnp.isfinite(u).all(), status, Status.BAD_MOVE.value).astype(jnp.int32)
        after = state._replace(
            step=state.step + 1,
            opinions=x_next * problem.unit + game.target,
            leader_opinions=game.v0 + u * problem.unit,
            openness=y if openness is not None else shown_openness(game, y),
        )
        return _after_poll(after, world, seed), Transition(x=x_next, y=y, u=u, status=status)


def first_state(game: Game, world: World, seed: Seed | None) -> State:
    state = State(
        step=on_device(0, np.int32),
        opinions=game.x0,
        leader_opinions=game.v0,
        openness=on_device(np.zeros(game.n_regular), game.x0.dtype),
    )
    if not world.has_polls and world.model is None:
        return state
    model = believed(game, world.model, key_for(seed, KeyUse.MEMORY))
    polls = Polls.before_any(model.x0, world) if world.has_polls else None
    state = state._replace(polls=polls, model=None if world.model is None else model)
    return _after_poll(state, world, seed)


def _after_poll(state: State, world: World, seed: Seed | None) -> State:
    """The state with its step's poll taken, since a poll comes before the move."""
    if state.polls is None:
        return state
    return state._replace(polls=state.polls.after_asking(state.opinions, state.step, world, seed))


def _require_reset_for(state: State, world: World) -> None:
    held = (0 if state.polls is None else len(state.polls.answers), state.model is not None)
    if held != (world.most_delay + 1 if world.has_polls else 0, world.model is not None):
        raise ValueError(
            "this state began in a world with other polls or another model; "
            "begin with reset(game, world=world, key=key), and give each step the same world"
        )


def _follower_response(
    problem: Problem, h: Float[Array, " followers"], start: Float[Array, " followers"]
) -> tuple[Float[Array, " followers"], Bool[Array, ""]]:
    """The followers' best response, with its loops hidden from the mesh of any `shard_map`."""
    return (
        isolated(follower_response, problem, h, start)
        if in_shard_map()
        else follower_response(problem, h, start)
    )


def reset(game: Game, *, world: World | None = None, key: PRNGKeyArray | None = None) -> State:
    """The state before the first step, for a loop of your own over `step`.

    Args:
        game: one game.
        world, key: the same as you will give to `step`. They are needed if the world has polls, a delay or a
            model.

    Returns:
        A `State`. Its method `seen(game, key)` gives what the leaders observe, which is a policy's argument.

    Examples:
        >>> print(sj.reset(game).opinions)
        [ 0.8  0.5 -0.2]
    """
    require_single(game, "reset")
    state = first_state(game, world_for(game, world, key is not None), seed_of(key))
    # A loop may donate its state, so no leaf may share a buffer with the game, the model or another leaf.
    return jax.tree.map(jnp.copy, state)


def step(
    game: Game,
    state: State,
    move: Numbers,
    world: World | None = None,
    key: PRNGKeyArray | None = None,
    *,
    openness: Numbers | None = None,
) -> tuple[State, Record]:
    """Play one step, as an environment of reinforcement learning does.

    This is a pure function, and works under `jit`, `vmap` and `grad`.

    Args:
        game: one game.
        state: the result of `reset`, or of the step before. The run ends when `state.step` is the game's
            horizon.
        move: the leaders' move, (m,). It is clipped to the game's bounds.
        world: the `World` to play in.
        key: the run's random key. Each step derives its own from it, so passing the same key at every step
            reproduces `simulate`.
        openness: a scalar or (N,), in place of the game's fixed openness. With neither, the followers
            best-respond.

    Returns:
        The next state, and a record of the step. The record has the `openness`, the `move` as it was played,
        `leader_cost`, `follower_cost` and `status`. The steps' leader costs add up to the run's.

    Examples:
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
        game = with_openness_frozen(game)
    elif followers_seek_target(game):
        refuse_default_target(game)
    world = world_for(game, world, key is not None)
    _require_reset_for(state, world)
    numbers, static_part = partition(world)
    after, record = run_program(
        jit_with(_step, static_part=static_part), game, state, move, openness, numbers, seed_of(key)
    )
    if not is_traced(record.status) and record.status:
        warnings.warn(f"step {state.step} failed: {explain(record.status)}", ConvergenceWarning, stacklevel=2)
    return after, record


def as_move(game: Game, move: Numbers, when: str) -> Float[Array, " leaders"]:
    if (move := as_real(f"the move{when}", move)).shape != game.v0.shape:
        raise ValueError(f"the move{when} has shape {move.shape}; give one for each leader, {game.v0.shape}")
    return on_device(move, game.x0.dtype)


def _step(
    game: Game,
    state: State,
    move: Float[Array, " leaders"],
    openness: Float[Array, ""] | Float[Array, " followers"] | None,
    numbers: list[Shaped[Array, "..."]],
    seed: Seed | None,
    static_part: StaticPart,
) -> tuple[State, Record]:
    environment = Environment.of(game, static_part.combine(numbers), seed)
    problem = environment.problem
    x = (state.opinions - game.target) / environment.problem.unit
    openness = None if openness is None else jnp.broadcast_to(openness, x.shape)
    after, (x_next, y, u, status) = environment.advance(state, x, environment.allowed(move), openness)
    valid = problem.valid & (state.step < game.horizon)
    nan_if_invalid = jnp.where(valid, 1, jnp.nan)
    unit = problem.unit * nan_if_invalid
    last = jnp.where(after.step == game.horizon, problem.terminal_cost(x_next, y), 0)
    record = Record(
        openness=after.openness * nan_if_invalid,
        move=u * unit,
        leader_cost=(problem.at(state.step).running_cost(x, u) + last) * unit * unit,
        follower_cost=problem.follower_cost(x_next, y) * unit * unit,
        status=jnp.where(valid, status, Status.INVALID_INPUT.value),
    )
    opinions, record = differentiable_if(record.status == 0, (after.opinions * nan_if_invalid, record))
    return after._replace(opinions=opinions), record
