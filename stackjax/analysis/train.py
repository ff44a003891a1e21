"""`train`: a better policy, by gradient through whole runs."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.statistics import mean_interval
from stackjax.analysis.outcomes import name_of, scalar_outcome
from stackjax.model.random_games import key_from, random_stream, traced_draw
from stackjax.model.game import Game, require_leaders, require_single
from stackjax.model.printing import printout
from stackjax.model.batching import count_games, join, one_game, split
from stackjax.model.world import World, suited_to
from stackjax.numerics.arrays import leading, whole_number
from stackjax.numerics.pytrees import Frame, is_array, take_out
from stackjax.runtime.meshes import unplaced
from stackjax.runtime.programs import Program
from stackjax.runtime.progress import progress_bar
from stackjax.solvers.workload import solving_job
from stackjax.simulation.policies import equilibrium
from stackjax.simulation.simulate import as_policy, play_out, simulating_job

if TYPE_CHECKING:
    import optax

_LEARNING_RATE = 0.03  # Adam's at first; it falls to a hundredth of that
_HELD_OUT = 0.2  # of a batch


class Change(NamedTuple):
    """A mean paired difference, with its 95% interval."""

    mean: float
    ci_low: float
    ci_high: float


@dataclasses.dataclass(frozen=True, eq=False)
class Trained:
    policy: Any
    losses: np.ndarray  # the mean over each step's games
    reason: str  # "steps"; "flat" if the first gradient was 0; or "failed" if no game gave one
    tested: dict[str, float]  # the mean loss on unseen games "before", "after" and under the "equilibrium"
    changes: dict[str, Change]  # "after - before" and "after - equilibrium", on those games
    n_tested: int
    left_out: int  # runs that failed, in training or in the test
    loss_name: str = "loss"

    def __repr__(self) -> str:
        changes = {
            name: f"{mean:.4g}" + f", 95% interval {low:.4g} to {high:.4g}" * bool(np.isfinite(low))
            for name, (mean, low, high) in self.changes.items()
        }
        return printout(
            f"Trained for {len(self.losses):,} steps; {self.loss_name} in {self.n_tested:,} test runs",
            **self.tested,
            **changes,
            reason=self.reason,
            left_out=self.left_out or None,
        )


def train(
    policy: Any,
    source: Game | Callable[[Array], Game],
    loss: str | Callable[..., Array] = "leader_cost",
    steps: int = 200,
    world: World | None = None,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    games: int = 32,
    test_games: int = 256,
    seed: int = 0,
    progress: bool | None = None,
) -> Trained:
    """Improve a policy's float arrays, with fresh games and noise at each step, and test it on unseen ones.

    Args:
        policy: a callable pytree, such as an Equinox module, `policies.proportional(0.0)`, or
            `jax.tree_util.Partial(function, parameters)`.
        source: one game; a batch, of which a random fifth is kept for the test; or a family, or any
            traceable function from a key to a game.
        loss: a scalar function of a run, or the name of a loss or measure.
        steps: of the optimiser.
        world: a `World`.
        optimizer: any from optax. It sees the loss over its first value. The default is Adam, at a rate that
            falls from 0.03.
        games: runs in each step.
        test_games: runs in the test, which the paper's leaders play too.
        seed: for the games and the noise.
        progress: whether to show a bar; by default only on a terminal or in a notebook.

    Returns:
        The last `policy`; the `losses` at each step; the `reason` for stopping; the mean losses that were
        `tested`, and their paired `changes` with 95% intervals; `n_tested`; and how many were `left_out`.

    Example:
        >>> trained = sj.train(sj.policies.proportional(0.0), game, steps=20)
        >>> print(trained.tested["after"] < trained.tested["before"])
        True
    """
    import optax  # slow to import

    steps, games, test_games = map(whole_number, ("steps", "games", "test_games"), (steps, games, test_games))
    scalar_outcome("loss", loss)  # refuses an unknown name before any work
    weights, frame = take_out(
        as_policy(policy), lambda leaf: is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    )
    if not weights:
        raise ValueError(
            "this policy holds no float arrays to train, and what a function closes over is out of reach; "
            "use jax.tree_util.Partial(function, parameters) with JAX arrays, or an Equinox module"
        )
    source, rng = unplaced(source), np.random.default_rng(seed)
    example, seen, unseen = _examine(source, rng)
    if suited_to(example, world, True).has_hard_edge:
        warnings.warn(
            "a gradient cannot see the hard edge of confidence; give the world a softness", stacklevel=2
        )
    trial = _Trial(None if isinstance(source, Game) else source, loss, world)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.01))
    optimizer, shared = optax.with_extra_args_support(optimizer), None if trial.source else source
    job = simulating_job(example, games * steps, policy).times(4)
    improve = Program(_improve, lambda *_, **__: job).bound(trial=trial, frame=frame, optimizer=optimizer)
    first = weights = [jnp.asarray(weight, jax.dtypes.canonicalize_dtype(weight.dtype)) for weight in weights]
    state, unit, losses, left_out, reason = (
        optimizer.init(weights),
        example.x0.dtype.type(np.nan),
        list[float](),
        0,
        "steps",
    )
    with progress_bar(progress, total=steps, desc="training", unit="step") as bar:
        while len(losses) < steps and reason == "steps":
            picks = _picks(rng, rng.choice(seen, games, replace=games > len(seen)))
            better, state, unit, value, failed, size = improve(weights, state, unit, shared, picks)
            losses.append(float(value))
            left_out += int(failed)
            reason = (
                "failed" if not np.isfinite(size) else "flat" if size == 0 and len(losses) == 1 else reason
            )
            weights = better if reason == "steps" else weights
            bar.set_postfix(loss=f"{losses[-1]:.6g}", refresh=False)
            bar.update()

    places = np.resize(unseen, test_games)
    picks = _picks(np.random.default_rng([seed, 1]), places)
    judge = Program(_judge, lambda *_, **__: simulating_job(example, test_games, policy))
    judge_ours = judge.bound(trial=trial, frame=frame, width=games)
    paper = Program(_judge, lambda *_, **__: solving_job(example, test_games))
    found = {"before": judge_ours(first, shared, picks), "after": judge_ours(weights, shared, picks)}
    found["equilibrium"] = paper.bound(trial=trial, frame=take_out(equilibrium())[1], width=games)(
        [], shared, picks
    )
    # Runs of one game of a batch share its network.
    draws = places if isinstance(source, Game) and source.is_batch else np.arange(test_games)
    tested, changes, count = _compared(jax.device_get(found), draws)
    trained = Trained(
        frame.filled(weights),
        np.array(losses),
        reason,
        tested,
        changes,
        count,
        left_out + test_games - count,
        name_of(loss, "loss"),
    )
    _warn(trained)
    return trained


def _examine(source: Any, rng: np.random.Generator) -> tuple[Game, np.ndarray, np.ndarray]:
    """The shapes of one game, and the places in a batch that are for training and for the test."""
    seen = unseen = np.zeros(1, int)
    if callable(source):
        example = jax.eval_shape(lambda: traced_draw(source, key_from(0)))
    elif isinstance(source, Game) and source.is_batch:
        example, count = one_game(source, "train"), count_games(source)
        if count < 2:
            raise ValueError(
                "a batch needs two games or more, since some are kept for the test; pass the game itself"
            )
        unseen, seen = np.split(rng.permutation(count), [max(1, round(_HELD_OUT * count))])
    elif not isinstance(source, Game):
        raise ValueError(
            f"train takes a game, a batch from stack or vary, or a function of a key such as random_games(); "
            f"got {type(source).__name__}"
        )
    else:
        require_single(example := source, "train")
    require_leaders(example)
    return example, seen, unseen


def _picks(rng: np.random.Generator, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each run, its place in a batch and its seed."""
    return places.astype(np.int32), rng.integers(2**32, size=(len(places), 2), dtype=np.uint32)


@dataclasses.dataclass(frozen=True)
class _Trial:
    source: Callable[[Array], Game] | None
    loss: Any
    world: World | None

    @random_stream()
    def run(self, policy: Any, games: Any, pick: tuple[Array, Array]) -> Array:
        """One run's loss, which is NaN if it failed."""
        game_key, run_key = jax.random.split(jax.random.wrap_key_data(pick[1], impl="threefry2x32"))
        if self.source is not None:
            game = traced_draw(self.source, game_key)
        else:
            own, common = split(games)
            game = join(jax.tree.map(lambda leaf: leaf[pick[0]], own), common)
        run, _ = play_out(game, policy, None, self.world, run_key)
        return jnp.where(run.converged, scalar_outcome("loss", self.loss)(game, run), jnp.nan)


def _improve(
    weights: list[Array],
    state: Any,
    unit: Array,
    games: Any,
    picks: Any,
    trial: _Trial,
    frame: Frame,
    optimizer: Any,
) -> tuple[Any, ...]:
    import optax

    def one(weights: list[Array], pick: Any) -> Array:
        return trial.run(frame.filled(weights), games, pick)

    # Each run is differentiated by itself, because one NaN would spoil the gradient of a sum.
    values, gradients = jax.vmap(jax.value_and_grad(one), (None, 0))(weights, picks)
    finite = [jnp.isfinite(each).reshape(len(each), -1).all(1) for each in (values, *gradients)]
    sound = jnp.stack(finite).all(0)

    def mean(rows: Array) -> Array:
        return jnp.where(leading(sound, rows.ndim), rows, 0).sum(0) / sound.sum(dtype=rows.dtype)

    value = mean(values)
    unit = jnp.where(jnp.isnan(unit), jnp.where(value == 0, 1, jnp.abs(value)), unit).astype(unit.dtype)
    gradient = [mean(each) / unit.astype(each.dtype) for each in gradients]
    with jax.numpy_dtype_promotion("standard"):  # which optax's line searches need
        known = {"value": value / unit, "grad": gradient}
        known["value_fn"] = lambda weights: mean(jax.vmap(one, (None, 0))(weights, picks)) / unit
        change, state = optimizer.update(gradient, state, weights, **known)
        size = sum(jnp.abs(each).sum() for each in gradient)
    return optax.apply_updates(weights, change), state, unit, value, (~sound).sum(), size


def _judge(weights: list[Array], games: Any, picks: Any, trial: _Trial, frame: Frame, width: int) -> Array:
    count = len(picks[0])
    tiles = jax.tree.map(lambda each: each[np.resize(np.arange(count), (-(-count // width), width))], picks)
    return jax.lax.map(jax.vmap(lambda pick: trial.run(frame.filled(weights), games, pick)), tiles).ravel()[
        :count
    ]


def _compared(
    found: dict[str, np.ndarray], draws: np.ndarray
) -> tuple[dict[str, float], dict[str, Change], int]:
    used = np.isfinite(list(found.values())).all(0)

    def mean(values: np.ndarray) -> float:
        return float(values[used].mean(dtype=float)) if used.any() else np.nan

    changes = {f"after - {name}": found["after"] - found[name] for name in ("before", "equilibrium")}
    return (
        {name: mean(found[name]) for name in ("before", "after", "equilibrium")},
        {
            name: Change(mean(each), *map(float, mean_interval(each[used], draws[used])))
            for name, each in changes.items()
        },
        int(used.sum()),
    )


def _warn(trained: Trained) -> None:
    if trained.reason == "flat":
        warnings.warn(
            "train changed nothing, as the gradient is 0: the moves may be held at the bounds, "
            "or not depend on the policy's arrays",
            stacklevel=3,
        )
    if trained.left_out:
        message = f"train left out {trained.left_out:,} runs that failed or gave no finite loss and gradient"
        warnings.warn(
            message + ", and stopped when all did" * (trained.reason == "failed"),
            ConvergenceWarning,
            stacklevel=3,
        )
