"""`train`: a better policy, by gradient through whole runs."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.compare import Change, compare
from stackjax.analysis.episodes import Episode, Sides, require_one_camp
from stackjax.analysis.optimisers.optax_checks import optimiser_for_policy
from stackjax.analysis.outcomes import default_loss, name_of, scalar_outcome
from stackjax.analysis.training_set import Picks, TrainingSet
from stackjax.migrations.pickles import public
from stackjax.model.game import Game, require_leaders
from stackjax.model.printing import printout
from stackjax.model.sources import source_of
from stackjax.model.target import require_target
from stackjax.model.world import World, world_for
from stackjax.numerics.arrays import leading
from stackjax.numerics.inputs import whole_number
from stackjax.numerics.pytrees import StaticPart, is_array, partition
from stackjax.runtime.compiling import run_program
from stackjax.runtime.progress import progress_bar
from stackjax.simulation.policies import as_policy, equilibrium

if TYPE_CHECKING:
    import optax

_LEARNING_RATE = 0.03  # Adam's at first; it falls to a hundredth of that


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Trained:
    """The result of `train`.

    Attributes:
        policy: the policy after the last step.
        losses: the mean loss over each step's runs, or NaN if one of them failed.
        reason: why training stopped. "steps" is the usual end. It is "flat" if the first gradient was 0, and
            "failed" if no run gave a gradient.
        tested: the mean loss on the held-out runs "before" training, "after" it, and under the paper's
            leaders, "equilibrium". One failed run makes that mean NaN, and its differences too.
        changes: the paired differences "after - before" and "after - equilibrium" on those runs. Each is its
            mean, and the two ends of its 95% confidence interval.
        n_tested: the number of held-out runs.
        left_out: how many runs failed, in training or in the test.
    """

    policy: Any
    losses: np.ndarray
    reason: str
    tested: dict[str, float]
    changes: dict[str, Change]
    n_tested: int
    left_out: int
    loss_name: str

    def __repr__(self) -> str:
        changes = {
            name: f"{mean:.4g}" + (f", 95% interval {low:.4g} to {high:.4g}" if np.isfinite(low) else "")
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
    source: Any,
    loss: str | Callable[..., Array] | None = None,
    steps: int = 200,
    world: World | None = None,
    *,
    leaders: Sequence[int] | None = None,
    against: Any = None,
    optimizer: "optax.GradientTransformation | None" = None,
    games: int = 32,
    test_games: int = 256,
    seed: int = 0,
    progress: bool | None = None,
) -> Trained:
    """Train a policy by stochastic gradient descent through the simulation, and test it on held-out runs.

    Each step uses fresh games and noise. The policy's floating-point arrays are its parameters.

    Args:
        policy: a callable pytree, such as an Equinox module, `policies.proportional(0.0)`, or
            `jax.tree_util.Partial(function, parameters)`.
        source: the games. It may be one game, `RandomGames`, or any traceable function from a key to a game.
            Of a batch or a list, a random fifth is held out for the test. Of `from_seeds(make)`, up to 1,024
            games are made to train on, and others for the test. Each size of game compiles separately.
        loss: the name of a loss or measure, or a scalar function of a run, or of a run and its game. The
            default is "leader_cost". With `leaders` it is their camp's cost, which is its distance term once,
            plus the effort of all the leaders who share their aim. Rivals need `leaders` or a loss.
        steps: the number of the optimiser's steps.
        world: the `World` to play in.
        leaders: the indices of the leaders who play this policy. By default all do. The test's baselines move
            the same leaders.
        against: the policy of the other leaders, which is not trained. The default is
            `policies.equilibrium()`.
        optimizer: an optax optimiser. The default is Adam, with a learning rate that decays from 0.03. It
            gets the policy's own tree, with None for all but the float arrays. The loss is divided by its
            first value. `lookahead`, `dpsgd`, `sophia` and the opaque mode of `sam` are refused, since they
            need more than the loss and its gradient.
        games: the number of runs in each step.
        test_games: the number of runs in the test. The paper's leaders play them too.
        seed: the random seed for the games and the noise.
        progress: whether to show a progress bar. By default one is shown on a terminal or in a notebook.

    Returns:
        A `Trained`, with the final `policy` and the results of the test.

    Examples:
        >>> trained = sj.train(sj.policies.proportional(0.0), game, steps=20)
        >>> print(trained.tested["after"] < trained.tested["before"])
        True
    """
    import optax  # slow to import

    steps, games, test_games = map(whole_number, ("steps", "games", "test_games"), (steps, games, test_games))
    if loss is not None:
        scalar_outcome("loss", loss)  # refuses an unknown name before any work
    weights, static_part = partition(
        as_policy(policy), lambda leaf: is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    )
    if not weights:
        raise ValueError(
            "this policy holds no float arrays to train, and what a function closes over is out of reach; "
            "use jax.tree_util.Partial(function, parameters) with JAX arrays, or an Equinox module"
        )
    rng = np.random.default_rng(seed)
    training_set = TrainingSet.of(source_of(source, "train"), steps * games, test_games, seed, rng)
    for example in training_set.examples:
        require_leaders(example)
        world_for(example, world, True)
    sides = Sides.of(leaders, against, training_set.examples)
    for game in training_set.known_games:
        require_target(game)
    if loss is None and sides is None:
        loss = default_loss("loss", training_set.known_games)
    elif loss is None and sides is not None:
        require_one_camp(training_set.known_games, sides.leaders)
    if world is not None and world.has_hard_edge:
        warnings.warn(
            "the hard threshold of confidence has no gradient; give the world a softness", stacklevel=2
        )
    episode = Episode(family=training_set.family, loss=loss, world=world, sides=sides)
    first = weights = [jnp.asarray(weight, jax.dtypes.canonicalize_dtype(weight.dtype)) for weight in weights]
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.01))
    optimizer = optimiser_for_policy(optimizer, weights, static_part)

    improve = jax.jit(partial(_improve, episode=episode, static_part=static_part, optimizer=optimizer))
    state = optimizer.init(weights)
    unit = training_set.examples[0].x0.dtype.type(np.nan)
    losses: list[float] = []
    left_out = 0
    reason = "steps"
    with progress_bar(progress, total=steps, desc="training", unit="step") as bar:
        while len(losses) < steps and reason == "steps":
            better, state, unit, *figures = run_program(
                improve, weights, state, unit, *training_set.minibatch(rng, games)
            )
            value, failed, gradient_size = jax.device_get(figures)
            losses.append(np.nan if failed else float(value))
            left_out += int(failed)
            if not np.isfinite(gradient_size):
                reason = "failed"
            elif gradient_size == 0 and len(losses) == 1:
                reason = "flat"
            else:
                weights = better
            bar.set_postfix(loss=f"{losses[-1]:.6g}", refresh=False)
            bar.update()

    def tester(static_part: StaticPart) -> Callable[..., Array]:
        return jax.jit(partial(_test_losses, episode=episode, static_part=static_part, width=games))

    ours = tester(static_part)
    papers = tester(partition(equilibrium())[1])
    tests, draws = training_set.tests(np.random.default_rng([seed, 1]), test_games)
    players = {"before": (ours, first), "after": (ours, weights), "equilibrium": (papers, [])}
    test_losses = {
        name: np.concatenate([run_program(losses_of, arrays, *test) for test in tests])
        for name, (losses_of, arrays) in players.items()
    }
    found = compare(test_losses, "after", draws)
    trained = Trained(
        policy=static_part.combine(weights),
        losses=np.array(losses),
        reason=reason,
        tested=found.means,
        changes=found.changes,
        n_tested=test_games,
        left_out=left_out + found.incomplete,
        loss_name="camp_cost" if loss is None else name_of(loss, "loss"),
    )
    _warn(trained)
    return trained


def _improve(
    weights: list[Array],
    state: PyTree,
    unit: Array,
    games: Game | None,
    picks: Picks,
    episode: Episode,
    static_part: StaticPart,
    optimizer: Any,
) -> tuple[list[Array], PyTree, Array, Array, Array, Array]:
    """The new weights, state and unit of loss; the mean loss, the failed runs, and the gradient's size."""
    import optax

    def loss_of(weights: list[Array], pick: Picks) -> Array:
        return episode.loss_of(static_part.combine(weights), games, pick)

    # Each run is differentiated by itself, because one NaN would spoil the gradient of a sum.
    values, gradients = jax.vmap(jax.value_and_grad(loss_of), (None, 0))(weights, picks)
    finite = jnp.stack(
        [jnp.isfinite(each).reshape(len(each), -1).all(1) for each in (values, *gradients)]
    ).all(0)

    def mean(rows: Array) -> Array:
        return jnp.where(leading(finite, rows.ndim), rows, 0).sum(0) / finite.sum(dtype=rows.dtype)

    value = mean(values)
    unit = jnp.where(jnp.isnan(unit), jnp.where(value == 0, 1, jnp.abs(value)), unit).astype(unit.dtype)
    gradient = [mean(each) / unit.astype(each.dtype) for each in gradients]
    with jax.numpy_dtype_promotion("standard"):  # which optax's line searches need
        change, state = optimizer.update(
            gradient,
            state,
            weights,
            value=value / unit,
            grad=gradient,
            value_fn=lambda weights: mean(jax.vmap(loss_of, (None, 0))(weights, picks)) / unit,
        )
        size = jnp.stack([jnp.abs(each).sum() for each in gradient]).sum()
    return optax.apply_updates(weights, change), state, unit, value, (~finite).sum(), size


def _test_losses(
    weights: list[Array],
    games: Game | None,
    picks: Picks,
    episode: Episode,
    static_part: StaticPart,
    width: int,
) -> Array:
    count = len(picks.places)
    width = min(width, count)
    places = np.resize(np.arange(count), (-(-count // width), width))
    tiles = jax.tree.map(lambda each: each[places], picks)
    losses_of_tile = jax.vmap(lambda pick: episode.loss_of(static_part.combine(weights), games, pick))
    return jax.lax.map(losses_of_tile, tiles).ravel()[:count]


def _warn(trained: Trained) -> None:
    if trained.reason == "flat":
        warnings.warn(
            "train changed nothing, as the gradient is 0: the moves may be held at the bounds, "
            "or not depend on the policy's arrays",
            stacklevel=3,
        )
    if trained.left_out:
        message = f"{trained.left_out:,} of train's runs failed, or gave no finite loss and gradient"
        warnings.warn(
            message + (", and it stopped when all did" if trained.reason == "failed" else ""),
            ConvergenceWarning,
            stacklevel=3,
        )
