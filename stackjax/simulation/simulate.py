"""`simulate`: a whole run, under moves or a policy that the caller chooses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.model.game import Game, plan_length, require_single
from stackjax.model.problem import Problem
from stackjax.model.results import Path, Status, summarise, warn_if_failed
from stackjax.model.validation import check_openness
from stackjax.model.world import World, suited_to
from stackjax.numerics.arrays import as_real, is_traced, on_device
from stackjax.numerics.lanes import pool_size
from stackjax.numerics.pytrees import Frame, take_out
from stackjax.runtime.cache import describe
from stackjax.runtime.effort import Job
from stackjax.runtime.memory import check_memory
from stackjax.runtime.primitive import isolated
from stackjax.runtime.programs import Program
from stackjax.solvers.workload import solving_job
from stackjax.simulation.random_keys import Use, key_for, seed_of
from stackjax.solvers.worlds.loops import scan
from stackjax.simulation.planner import Planner
from stackjax.simulation.policies import Equilibrium
from stackjax.simulation.environment import Arena, Outcome, State, as_move, reset


def simulate(
    game: Game,
    controls: Any = 0.0,
    openness: Any = None,
    world: World | None = None,
    key: Array | None = None,
) -> Path:
    """Play the given moves, or a policy. With fixed openness and no moves it is the Friedkin-Johnsen model.

    Works under `jit`, `vmap`, `shard_map` and `grad`, in a policy's or a world's numbers too.

    Args:
        game: one game, with or without leaders.
        controls: a policy: a traceable function or callable pytree from `seen` to the move, (m,), which is
            clipped to the game's bounds. `seen` has `step`, `opinions`, `leader_opinions`, `game` and `key`.
            If it has a method `initial_memory(game, key)`, it is called as `policy(seen, memory)` and
            returns `(move, memory)`. Or else the moves themselves, (n, m), or (m,) or a scalar for every
            step, which are played as given, whatever the bounds.
        openness: (n, N), (N,) or a scalar, in [0, 1]. If it is None the followers best-respond.
        world: a `World`, for noise and for ties that follow chance or opinion.
        key: a JAX key, if anything is random. Any two policies meet the same shocks under the same key.

    Returns:
        A `Path`.

    Example:
        >>> print(sj.simulate(game, openness=0.5).opinions[1].round(3))
        [ 0.275  0.4   -0.017]
        >>> run = sj.simulate(game, lambda seen: -0.8 * seen.opinions.mean() * np.ones(2))
        >>> print(run.leader_cost.round(4))
        0.7723
    """
    path, _ = play_out(game, controls, openness, world, key)
    warn_if_failed(path, "simulate")
    return path


def play_out(game: Game, controls: Any, openness: Any, world: World | None, key: Any) -> tuple[Path, Array]:
    """The run, and the iterations that the paper's leaders took in it."""
    require_single(game, "simulate")
    size = game.horizon * game.n_regular
    check_memory(f"a path of {size:,} opinions", 4 * size * game.x0.dtype.itemsize, "shorten the horizon")
    controls = (
        as_policy(controls) if callable(controls) else _per_step("controls", controls, game, game.n_leaders)
    )
    if openness is not None:
        openness = _per_step("openness", openness, game, game.n_regular)
        check_openness(openness)
    numbers, frame = take_out((controls, suited_to(game, world, key is not None)))
    return _simulating.open(game, numbers, openness, seed_of(key), run=_Run(frame))


def as_policy(policy: Any) -> Any:
    if getattr(policy, "__module__", "") == Equilibrium.__module__ and hasattr(policy, "__name__"):
        raise ValueError(
            f"policies.{policy.__name__} makes a policy; call it, as in policies.{policy.__name__}(...)"
        )
    if not callable(policy):
        raise ValueError(f"a policy is a function of what the leaders see; got {type(policy).__name__}")
    return policy


def _per_step(name: str, value: Any, game: Game, size: int) -> Array:
    value = as_real(name, value)
    if value.shape not in ((), (size,), (game.horizon, size)):
        raise ValueError(
            f"{name} has shape {value.shape}; it must be {(game.horizon, size)}, {(size,)} or a scalar"
        )
    if not is_traced(value) and not np.isfinite(value).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return on_device(value, game.x0.dtype)


@dataclasses.dataclass(frozen=True)
class _Run:
    """A run as a function of arrays alone."""

    frame: Frame  # of the controls and the world

    def __call__(self, game: Game, numbers: list[Array], openness: Any, seed: Any) -> tuple[Path, Array]:
        controls, world = self.frame.filled(list(map(jnp.asarray, numbers)))
        arena = Arena.of(game, world, seed)
        if openness is not None:
            openness = jnp.broadcast_to(openness, (game.horizon, game.n_regular))
        if callable(controls):
            return _under_policy(arena, controls, openness)
        controls = jnp.broadcast_to(controls, (game.horizon, game.n_leaders))
        path = follow(arena, controls / arena.problem.unit, openness)
        return dataclasses.replace(
            path, controls=jnp.where(arena.problem.valid, controls, jnp.nan)
        ), jnp.int32(0)


def _simulate(game: Game, numbers: list[Array], openness: Any, seed: Any, run: _Run) -> tuple[Path, Array]:
    if describe(run) is None:  # the user's code may close over tracers, which cannot enter the primitive
        return run(game, numbers, openness, seed)
    return isolated(run, game, numbers, openness, seed, job=_job)


def simulating_job(games: Game, count: int = 1, controls: Any = None) -> Job:
    job = solving_job(games, count)
    return job if isinstance(controls, Equilibrium) else Job(job.seconds / plan_length(games))


def _job(run: _Run, games: Game, numbers: list[Array], *others: Any) -> Job:
    return simulating_job(games, pool_size((games, numbers, others)), run.frame.filled(numbers)[0])


_simulating = Program(
    _simulate, lambda game, numbers, *_, run: simulating_job(game, 1, run.frame.filled(numbers)[0])
)


def follow(arena: Arena, controls: Array, openness: Array | None = None) -> Path:
    """The moves are in the problem's units."""
    return _loop(arena, lambda state, memory: (controls[state.step], memory), None, openness)[0]


def _under_policy(arena: Arena, policy: Any, openness: Array | None) -> tuple[Path, Array]:
    game, remembers = arena.game, hasattr(policy, "initial_memory")

    def decide(state: State, memory: Any) -> tuple[Array, Any]:
        seen = state.seen(game, arena.seed)
        try:
            answer = policy(seen, memory) if remembers else (policy(seen), None)
        except TypeError as error:
            if seen.key is None:
                error.add_note("seen.key is None; a policy that is random needs simulate(..., key=)")
            raise
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise ValueError("a policy that has initial_memory must return (move, memory)")
        return arena.allowed(as_move(game, answer[0], " at step 0")), answer[1]

    memory = policy.initial_memory(game, key_for(arena.seed, Use.MEMORY)) if remembers else None
    path, memory = _loop(arena, decide, memory, openness)
    return path, sum((planner.iterations for planner in _planners(memory)), jnp.int32(0))


def _planners(memory: Any) -> list[Planner]:
    """A policy of the user's may keep the paper's leaders' memory within its own."""
    parts = jax.tree.leaves(memory, lambda part: isinstance(part, Planner))
    return [part for part in parts if isinstance(part, Planner)]


def _loop(arena: Arena, decide: Callable[..., Any], memory: Any, openness: Array | None) -> tuple[Path, Any]:
    def play(carry: tuple[State, Array, Any], given: tuple[Array, Array | None]) -> tuple[Any, Outcome]:
        state, x, memory = carry[0]._replace(step=given[0]), *carry[1:]
        u, memory = decide(state, memory)
        state, outcome = arena.advance(state, x, u, given[1])
        for planner in _planners(memory):
            outcome = outcome._replace(status=jnp.where(planner.status > 0, planner.status, outcome.status))
        return (state, outcome.x, memory), outcome

    game, problem = arena.game, arena.problem
    steps = np.arange(game.horizon, dtype=np.int32)
    (*_, memory), played = scan(play, (reset(game), problem.x0, memory), (steps, openness))
    path = summarise(game, problem, *played)
    # A failure spoils the whole run's cost, but the status names the step at which it came.
    named = problem.valid & (played.status > Status.CONVERGED.value).any()
    return dataclasses.replace(path, status=jnp.where(named, played.status, path.status)), memory


def idle_moves(game: Game, problem: Problem) -> Array:
    """Passive leaders move only as far as their bounds force them to."""
    return jnp.tile(problem.clip(jnp.zeros_like(problem.v0)), (game.horizon, 1))
