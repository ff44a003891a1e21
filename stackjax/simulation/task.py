"""A benchmark task, which can be scored as a whole or played a step at a time."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from stackjax.migrations.pickles import public
from stackjax.model.costs import camp_cost_of_step
from stackjax.model.game import SPREAD_WEIGHTS, Game, spread_weights
from stackjax.model.printing import printout
from stackjax.model.random_games import key_from
from stackjax.model.world import NUMBERS, POLL_NUMBERS, World
from stackjax.numerics.inputs import Numbers, as_real, is_traced, on_device
from stackjax.runtime.compiling import jit_with, run_program
from stackjax.simulation import environment
from stackjax.simulation.policies import ask, initial_memory_of
from stackjax.simulation.random_keys import KeyUse, Seed, key_for, seed_of
from stackjax.simulation.run_state import Seen, State
from stackjax.simulation.simulate import planners_in


@public
class TaskState(NamedTuple):
    """All of an episode between two steps, including what a policy must not see.

    Attributes:
        game: the true game.
        run: its `State`.
        rival: the memory of the policy that the other leaders play.
    """

    game: Game
    run: State
    rival: PyTree


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Task:
    """One of the named `tasks`. Print it to see its costs and its world.

    Its `source`, `world`, `loss`, `leaders` and `against` are arguments of `train`.

    Attributes:
        description: what the task tests.
        source: a function from a JAX key to a game.
        seed: the seed of the games that `score` plays. `train` draws other games.
        world: the `World` that they are played in.
        loss: the name of the cost.
        leaders: the indices of the leaders who play your policy, or None for all.
        against: the policy of the other leaders.
        largest_move: the half-width of its Gymnasium action space, which holds the paper's leaders' moves.
        name: its name in `tasks`. A changed copy has none.

    Examples:
        >>> task, key = sj.tasks["karate-v1"], jax.random.key(0)
        >>> state, seen = task.reset(key)
        >>> state, seen, cost, done = task.step(state, [0.5, 0.0], key)
        >>> print(seen.step, cost > 0, done)
        1 True False
    """

    description: str
    source: Callable[[PRNGKeyArray], Game]
    seed: int
    world: World | None = None
    loss: str = "leader_cost"
    leaders: tuple[int, ...] | None = None
    against: Any = None
    largest_move: float = 11.0
    name: str = dataclasses.field(default="", init=False)

    @property
    def is_built_in(self) -> bool:
        return bool(self.name)

    def reset(self, key: PRNGKeyArray) -> tuple[TaskState, Seen]:
        """Begin an episode on a new game. This is a pure function, and works under `jit` and `vmap`.

        Args:
            key: a JAX key, which draws the game.

        Returns:
            The `TaskState`, and what the leaders observe, which is a `Seen`.

        Examples:
            >>> state, seen = sj.tasks["polls-v1"].reset(jax.random.key(0))
            >>> print(seen.opinions.any(), state.game.x0.any())
            False True
        """
        return run_program(jit_with(_reset, task=self), _seed(key))

    def step(
        self, state: TaskState, move: Numbers, key: PRNGKeyArray
    ) -> tuple[TaskState, Seen, Float[Array, ""], Bool[Array, ""]]:
        """Play one step. This is a pure function, and works under `jit`, `vmap` and `grad`.

        Args:
            state: the result of `reset`, or of the step before.
            move: one for each of the task's own `leaders`. Any rival plays by itself.
            key: a JAX key for this step's noise. It may be the key of `reset` at every step, which
                reproduces `simulate` of `state.game` under that key.

        Returns:
            The next state, the next `Seen`, the step's cost, and whether the episode is done. The costs add
            up to the task's loss, since the last has the terminal term. A step that fails costs NaN.

        Examples:
            >>> task, key = sj.tasks["rival-v1"], jax.random.key(0)
            >>> state, seen, cost, done = task.step(task.reset(key)[0], [0.25], key)
            >>> print(seen.leader_opinions[0])
            -0.75
        """
        if not isinstance(state, TaskState) or state.game.is_batch:
            raise ValueError("state must come from this task's reset or step; for many, use jax.vmap")
        game = state.game
        if not is_traced(state.run.step) and state.run.step >= game.horizon:
            raise ValueError(f"the episode's {game.horizon} steps are played; begin another with reset")
        shape = (len(self.leaders or game.v0),)
        if (move := as_real("the move", move)).shape != shape:
            raise ValueError(
                f"the move has shape {move.shape}; give one for each of the task's own leaders, {shape}"
            )
        return run_program(jit_with(_step, task=self), state, on_device(move, game.x0.dtype), _seed(key))

    def __repr__(self) -> str:
        game, other = map(jax.jit(self.source), map(key_from, (0, 1)))
        world = self.world or World()
        limits = {name: value for name in (*NUMBERS, *POLL_NUMBERS) if np.any(value := getattr(world, name))}
        chosen = game.openness is None
        return printout(
            f"Task{self.name and ' '}{self.name}: {self.description}",
            size=f"{game.n_regular:,} followers, {game.n_leaders} leaders, {game.horizon} steps",
            v0=game.v0 if np.array_equal(game.v0, other.v0) else "random",
            target=game.target,
            aims=game.aims,
            Q=game.Q,
            R=game.R,
            terminal=game.terminal,
            **dict(zip(SPREAD_WEIGHTS, spread_weights(game), strict=True)),
            leader_bounds=game.leader_bounds or "none",
            openness="the followers choose it" if chosen else game.openness,
            epsilon=game.epsilon if chosen else None,
            objective=game.objective if chosen else None,
            lookahead=game.lookahead,
            world=limits,
            model="the true game" if world.model is None else "not the true game",
            loss=self.loss,
            leaders=self.leaders or "all",
            largest_move=self.largest_move,
        )


def _seed(key: PRNGKeyArray) -> Seed:
    if (seed := seed_of(key)) is None:
        raise ValueError("a task is random, so it needs a key, such as jax.random.key(0)")
    return seed


def _reset(seed: Seed, task: Task) -> tuple[TaskState, Seen]:
    game = task.source(cast(PRNGKeyArray, key_for(seed, KeyUse.GAME)))
    run = environment.reset(game, world=task.world, key=seed)
    seen = run.seen(game, seed)
    rival = initial_memory_of(task.against, seen.game, key_for(seed, KeyUse.MEMORY))
    return TaskState(game, run, rival), seen


def _step(
    state: TaskState, move: Float[Array, " own"], seed: Seed, task: Task
) -> tuple[TaskState, Seen, Float[Array, ""], Bool[Array, ""]]:
    game, before, rival = state
    if task.leaders is not None:
        theirs, rival = ask(task.against, before.seen(game, seed), rival)
        move = theirs.at[np.array(task.leaders)].set(move)
    after, record = environment.step(game, before, move, task.world, seed)
    done = after.step >= game.horizon
    cost = record.leader_cost
    if task.loss != "leader_cost":
        if not (camp := re.fullmatch(r"camp_cost\[(\d+)\]", task.loss)):
            raise ValueError(f"the loss {task.loss} has no cost for each step, so only score can play it")
        opinions = jnp.stack([before.opinions, after.opinions])
        running, terminal = camp_cost_of_step(game, int(camp[1]), opinions, record.move)
        cost = running + jnp.where(done, terminal, 0)
    statuses = jnp.stack([record.status, *(planner.status for planner in planners_in(rival))])
    return (
        TaskState(game, after, rival),
        after.seen(game, seed),
        jnp.where(statuses.any(), jnp.nan, cost),
        done,
    )
