"""`simulate`: a whole run, under moves or a policy that the caller chooses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from stackjax.model.game import Game, require_single
from stackjax.model.problem import Problem
from stackjax.model.results import Path, Status, assemble_path, warn_if_failed
from stackjax.model.target import followers_seek_target, range_without_target, refuse_default_target
from stackjax.model.validation import check_openness
from stackjax.model.world import World, world_for
from stackjax.numerics.inputs import Numbers, as_real, is_traced, on_device
from stackjax.numerics.pytrees import StaticPart, partition, replace_unchecked
from stackjax.runtime.compiling import jit_with, run_program
from stackjax.runtime.memory import check_memory
from stackjax.runtime.meshes import scan
from stackjax.runtime.primitive import differentiable_if, isolated
from stackjax.simulation.environment import Environment, Transition, first_state
from stackjax.simulation.planner import Planner
from stackjax.simulation.policies import (
    Scattered,
    as_policy,
    ask,
    initial_memory_of,
)
from stackjax.simulation.random_keys import KeyUse, Seed, key_for, seed_of
from stackjax.simulation.run_state import Seen, State


def simulate(
    game: Game,
    controls: Any = 0.0,
    openness: Numbers | None = None,
    world: World | None = None,
    key: PRNGKeyArray | None = None,
) -> Path:
    """Play a game under a policy, or under moves that you give. By default the leaders never move.

    With a fixed openness and no moves, this is the plain Friedkin-Johnsen model. It works under `jit`,
    `vmap`, `shard_map` and `grad`, and is differentiable in the policy and the world too.

    A policy is a function, or a callable pytree, that JAX can trace. It takes a `Seen`, and returns the move,
    (m,), which is clipped to the game's bounds. If it has a method `initial_memory(game, key)`, it is called
    as `policy(seen, memory)`, and returns `(move, memory)`.

    Args:
        game: one game, with or without leaders.
        controls: a policy, or the moves themselves. Moves are (n, m), or are (m,) or a scalar that holds at
            every step. They are played as given, whatever the bounds.
        openness: (n, N), (N,) or a scalar, in [0, 1], in place of the game's fixed openness. With neither,
            the followers best-respond. If it is (n, N), a policy sees the present row in `seen.game`.
        world: a `World`, which adds noise, changing ties, polls or a wrong model.
        key: a JAX key, which is needed if anything is random. Under one key, all policies meet the same
            noise.

    Returns:
        A `Path`.

    Examples:
        >>> print(sj.simulate(game, openness=0.5).opinions[1].round(3))
        [ 0.275  0.4   -0.017]
        >>> run = sj.simulate(game, lambda seen: -0.8 * seen.opinions.mean() * np.ones(2))
        >>> print(run.leader_cost.round(4))
        0.7723
    """
    path, _ = run_policy(game, controls, openness, world, key)
    warn_if_failed(path, "simulate")
    return path


def run_policy(
    game: Game, controls: Any, openness: Numbers | None, world: World | None, key: PRNGKeyArray | None
) -> tuple[Path, Int[Array, ""]]:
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
        game = replace_unchecked(game, openness=openness if openness.ndim < 2 else None)
    by_step = openness if openness is not None and openness.ndim == 2 else None
    numbers, static_part = partition((controls, world_for(game, world, key is not None)))
    program = jit_with(_simulate, static_part=static_part)

    def run(game: Game) -> tuple[Path, Int[Array, ""]]:
        return run_program(program, game, numbers, by_step, seed_of(key))

    if openness is None and followers_seek_target(game):
        refuse_default_target(game)
    path, iterations = run(game)
    if callable(controls) and not is_traced(path) and (ends := range_without_target(game)) is not None:
        # Only another target can show whether a policy looks at it.
        other = run(game.replace(target=ends.mean()))[0]
        accuracy = np.sqrt(np.finfo(ends.dtype).eps) * np.abs(ends).max()
        if (np.abs(np.subtract(*jax.device_get((path.controls, other.controls)))) > accuracy).any():
            refuse_default_target(game)
    return path, iterations


def _per_step(name: str, value: Numbers, game: Game, size: int) -> Float[Array, "..."]:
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

    static_part: StaticPart  # of the controls and the world

    def __call__(
        self,
        game: Game,
        numbers: list[Shaped[ArrayLike, "..."]],
        openness: Float[Array, "horizon followers"] | None,
        seed: Seed | None,
    ) -> tuple[Path, Int[Array, ""]]:
        controls, world = self.static_part.combine(list(map(jnp.asarray, numbers)))
        environment = Environment.of(game, world, seed)
        if callable(controls):
            return _under_policy(environment, controls, openness)
        controls = jnp.broadcast_to(controls, (game.horizon, game.n_leaders))
        path = follow(environment, controls / environment.problem.unit, openness)
        return dataclasses.replace(
            path, controls=jnp.where(environment.problem.valid, controls, jnp.nan)
        ), jnp.int32(0)


def _simulate(
    game: Game,
    numbers: list[Shaped[ArrayLike, "..."]],
    openness: Float[Array, "horizon followers"] | None,
    seed: Seed | None,
    static_part: StaticPart,
) -> tuple[Path, Int[Array, ""]]:
    run = _Run(static_part)
    if static_part.is_built_in:
        return isolated(run, game, numbers, openness, seed, converged=_run_converged)
    # The user's code may close over tracers, which cannot enter the primitive.
    path, iterations = run(game, numbers, openness, seed)
    return differentiable_if(path.converged, path), iterations


def _run_converged(result: tuple[Path, Int[Array, " batch"]]) -> Bool[Array, " batch"]:
    return result[0].converged


def follow(
    environment: Environment,
    controls: Float[Array, "horizon leaders"],
    openness: Float[Array, "horizon followers"] | None = None,
) -> Path:
    """The moves are in the problem's units."""
    start = first_state(environment.game, World(), None)  # moves that are given need no polls and no model
    return _loop(environment, lambda state, memory: (controls[state.step], memory), start, None, openness)[0]


def _under_policy(
    environment: Environment, policy: Any, openness: Float[Array, "horizon followers"] | None
) -> tuple[Path, Int[Array, ""]]:
    game = environment.game

    world = environment.world

    def at(step: Int[Array, ""] | int, game: Game) -> Game:
        return game if openness is None else replace_unchecked(game, openness=openness[step])

    start = first_state(at(0, game), world, environment.seed)

    def seen_in(state: State) -> Seen:
        seen = state.seen(game, environment.seed)
        has_own_openness = world.model is not None and not isinstance(world.model, Scattered)
        return seen if has_own_openness else seen._replace(game=at(state.step, seen.game))

    def decide(state: State, memory: PyTree) -> tuple[Float[Array, " leaders"], PyTree]:
        move, memory = ask(policy, seen_in(state._replace(model=start.model)), memory)
        return environment.allowed(move), memory

    memory = initial_memory_of(policy, seen_in(start).game, key_for(environment.seed, KeyUse.MEMORY))
    # The model stays out of the loop's carry, in which what a batch shares would be copied for each game.
    path, memory = _loop(environment, decide, start._replace(model=None), memory, openness)
    return path, sum((planner.iterations for planner in planners_in(memory)), jnp.int32(0))


def planners_in(memory: PyTree) -> list[Planner]:
    """A policy of the user's may keep the paper's leaders' memory within its own."""
    parts = jax.tree.leaves(memory, lambda part: isinstance(part, Planner))
    return [part for part in parts if isinstance(part, Planner)]


def _loop(
    environment: Environment,
    decide: Callable[[State, PyTree], tuple[Float[Array, " leaders"], PyTree]],
    start: State,
    memory: PyTree,
    openness: Float[Array, "horizon followers"] | None,
) -> tuple[Path, PyTree]:
    def play(
        carry: tuple[State, Float[Array, " followers"], PyTree],
        given: tuple[Int[Array, ""], Float[Array, " followers"] | None],
    ) -> tuple[tuple, Transition]:
        state, x, memory = carry[0]._replace(step=given[0]), *carry[1:]
        u, memory = decide(state, memory)
        state, transition = environment.advance(state, x, u, given[1])
        for planner in planners_in(memory):
            transition = transition._replace(
                status=jnp.where(planner.status > 0, planner.status, transition.status)
            )
        return (state, transition.x, memory), transition

    game = environment.game
    problem = environment.problem
    steps = np.arange(game.horizon, dtype=np.int32)
    (*_, memory), played = scan(play, (start, problem.x0, memory), (steps, openness))
    path = assemble_path(game, problem, *played)
    # A failure spoils the whole run's cost, but the status names the step at which it came.
    named = problem.valid & (played.status > Status.CONVERGED.value).any()
    return dataclasses.replace(path, status=jnp.where(named, played.status, path.status)), memory


def passive_moves(game: Game, problem: Problem) -> Float[Array, "horizon leaders"]:
    """Passive leaders move only as far as their bounds force them to."""
    return jnp.tile(problem.clip(jnp.zeros_like(problem.v0)), (game.horizon, 1))
