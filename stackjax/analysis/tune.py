"""`tune`: the Q, R and ε that give the outcome you want."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from stackjax._caller import option, worded
from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.mean_loss import mean_loss_of
from stackjax.analysis.optimisers.log_coordinates import LogCoordinates
from stackjax.analysis.optimisers.loop import Evaluation, SearchHistory, run_search
from stackjax.analysis.optimisers.steppers import FromOptax, QuasiNewton
from stackjax.analysis.outcomes import name_of, scalar_outcome
from stackjax.analysis.sensitivity import PARAMETERS
from stackjax.migrations.pickles import public
from stackjax.model.batching import count_games, split
from stackjax.model.game import SPREAD_WEIGHTS, Game, spread_weights, with_openness_frozen
from stackjax.model.notes import IDLE_EPSILON
from stackjax.model.printing import fields_printout
from stackjax.model.sources import games_of, source_of
from stackjax.model.target import require_target
from stackjax.numerics.inputs import one_of, refuse_labels, whole_number
from stackjax.runtime.meshes import unplaced
from stackjax.solvers.options import refuse_unknown_options

if TYPE_CHECKING:
    import optax

_PROBE = 1.0  # a step in a logarithm, long enough for a minimum to show through round-off


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    """The result of `tune`.

    Attributes:
        game: the game with the best parameters that were found. If many were tuned, a batch, a list or a
            dict.
        loss: its loss.
        params: its tuned parameters, by name.
        losses: the loss at each step, starting with the game as given. It is the mean over the games that
            converged at the start, and NaN where one of those failed.
        history: each tuned parameter at each step.
        left_out: (steps, games), true where a game did not converge, and so did not count.
        reason: why the search stopped: "converged", "kink", "limit", "steps" or "failed".
        held_Q_scale: whether Q kept its scale, because only the ratio of Q to R mattered.
        at_limit: the parameters that ended on a bound, whether yours or stackjax's own.
    """

    game: Any
    loss: float
    params: dict[str, np.ndarray]
    losses: np.ndarray
    history: dict[str, np.ndarray]
    left_out: np.ndarray
    reason: str
    held_Q_scale: bool
    at_limit: tuple[str, ...]
    loss_name: str

    def __repr__(self) -> str:
        return fields_printout(self, "loss_name", "loss", "params", "reason", "at_limit", "losses")


def tune(
    game: Any,
    loss: str | Callable[..., Array],
    params: Sequence[str] = PARAMETERS,
    steps: int = 100,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    data: Any = None,
    pull: float = 0.0,
    games: int = 64,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Tuned:
    """Minimise a loss over some of Q, R and epsilon by gradient, for one game or on average over many.

    Scaling Q and R together changes no move. So if both are tuned and the leaders have no other cost, Q
    keeps its overall scale, and R moves. A scalar Q then stays as it is.

    Args:
        game: one game, or many that share the tuned parameters. Many games may be a batch, a list or dict of
            games of any sizes, a family such as `RandomGames()`, or `from_seeds(make)`.
        loss: the name of a loss or measure, or a scalar function of one solution. Without `data`, it may take
            the game as a second argument.
        params: which of "Q", "R", "epsilon", a fixed "openness", "polarization_weight" and
            "disagreement_weight" to tune. The openness stays at most 1.
        steps: the most evaluations of the loss and its gradient.
        optimizer: an optax optimiser, as for `train`. It works on the parameters' logarithms. The default is
            L-BFGS.
        bounds: (low, high) for any parameter, by its name. For a matrix they bound the eigenvalues.
        data: a second argument for the loss, which is then called as `loss(solution, data)`. For a batch it
            needs a leading batch axis, and for a list of games it is a list.
        pull: the strength of a penalty that shrinks the followers' own ε towards a common value. The penalty
            is `pull`, times the first loss, times the variance of log ε.
        games: how many games to draw from a family or `from_seeds`. They are drawn once.
        seed: the random seed for those games.
        progress: whether to show a progress bar. By default one is shown on a terminal or in a notebook.
        options: passed to `solve`.

    Returns:
        A `Tuned`, with the best `game`, its `params` and `loss`, and the `reason` for stopping.

    Examples:
        >>> observed = sj.losses.fit_to(sj.solve(game))
        >>> print(sj.tune(game.replace(R=2), observed, ["R"]).params["R"].round(3))
        0.5
    """
    refuse_unknown_options(tune, options)
    names = parameter_names(params, (*PARAMETERS, "openness", *SPREAD_WEIGHTS))
    steps = whole_number("steps", steps)
    scalar_outcome("loss", loss)  # refuses an unknown name before any work
    source = source_of(game, "tune")
    drawn = games_of(source, whole_number("games", games), seed)
    if "openness" in names:
        drawn = jax.tree.map(with_openness_frozen, drawn, is_leaf=lambda each: isinstance(each, Game))
    batch, data = unplaced(_as_batch(drawn, data))
    listed = batch if isinstance(batch, list) else [batch]
    for each in listed:
        require_target(each)
    is_fixed = [each.openness is not None for each in listed]
    if "epsilon" in names and all(is_fixed):
        warnings.warn(f"{IDLE_EPSILON}; leave it out of {option('params')}", stacklevel=2)
    if "openness" in names:
        if not all(is_fixed):
            raise ValueError("only a fixed openness can be tuned; start it with game.replace(openness=0.5)")
        bounds = _with_openness_at_most_1(bounds or {})
    values = {name: _shared_value(batch, name) for name in names}
    coordinates = LogCoordinates.around(
        values, bounds or {}, all(only_ratio_of_Q_and_R_matters(each, names) for each in listed)
    )
    if not 0 <= pull < np.inf or (pull and np.ndim(values.get("epsilon", 0)) != 1):
        raise ValueError(
            f"pull is {pull}; it must not be negative, and needs an epsilon for each follower among params, "
            "like game.replace(epsilon=np.ones(game.n_regular))"
        )
    mean_loss = mean_loss_of(batch, data, loss, options)
    start = coordinates.start()
    dtype = listed[0].x0.dtype
    # Against the first loss, so that the loss's units do not matter.
    strength = pull * abs(mean_loss(coordinates.values(start))[0]) if pull else 0

    def evaluate(point: np.ndarray) -> Evaluation:
        values = coordinates.values(point)
        value, gradients, left_out = mean_loss(values)
        gradient = coordinates.pull_back(point, gradients)
        if pull:
            logs = coordinates.split(point)["epsilon"]
            value += dtype.type(strength * logs.var())
            coordinates.split(gradient)["epsilon"] += strength * 2 * (logs - logs.mean()) / len(logs)
        return Evaluation(
            point=point,
            value=value if np.isfinite(gradient).all() else dtype.type(np.nan),
            gradient=gradient,
            record=(values, left_out),
        )

    method = (
        QuasiNewton(coordinates, dtype)
        if optimizer is None
        else FromOptax(coordinates, dtype, optimizer=optimizer, evaluate=evaluate)
    )
    search = run_search(evaluate, method, start, steps, "tuning", progress, line_search=optimizer is None)
    if search.reason in ("converged", "kink"):
        _run_out_plateaus(search, evaluate, coordinates, steps)
    tuned = _result(drawn, search, coordinates, name_of(loss, "loss"))
    if isinstance(game, Mapping):
        return dataclasses.replace(tuned, game=dict(zip(game, tuned.game, strict=True)))
    return tuned


def parameter_names(params: str | Sequence[str], allowed: Sequence[str]) -> list[str]:
    names = [params] if isinstance(params, str) else list(dict.fromkeys(params))
    for name in names or [""]:
        one_of("each of params", name, allowed)
    return names


def only_ratio_of_Q_and_R_matters(game: Game, names: Sequence[str]) -> bool:
    """Whether scaling Q and R together, which changes no move, is among the changes to these."""
    others = jax.tree.leaves((game.terminal, spread_weights(game)))
    return {"Q", "R"} <= set(names) and not any(map(np.any, others))


def _with_openness_at_most_1(bounds: Mapping[str, Any]) -> dict[str, Any]:
    given = bounds.get("openness", (None, None))
    if np.shape(given) != (2,):
        raise ValueError(f"the bounds on openness must be a pair (low, high), got {given!r}")
    low, high = given
    return {**bounds, "openness": (low, 1 if high is None else min(high, 1))}


def _as_batch(game: Any, data: Any) -> tuple[Any, Any]:
    for leaf in jax.tree.leaves(data):
        refuse_labels("data", leaf)
    if isinstance(game, list):
        if data is not None and len(data) != len(game):
            raise ValueError(f"data needs one entry for each of the {len(game)} games, and has {len(data)}")
        return list(game), [None] * len(game) if data is None else list(data)
    if not game.is_batch:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], (game, data))
    count = count_games(game)
    if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(data)):
        raise ValueError(f"data needs a leading axis with one entry for each of the {count} games")
    return game, data


def _shared_value(games: Game | list[Game], name: str) -> Any:
    if isinstance(games, list):
        values: Any = [getattr(game, name) for game in games]
        if len({value.shape for value in values}) > 1 or (name != "R" and values[0].ndim):
            raise ValueError(
                f"the games of a list share {name}, so it must be a scalar in each; or stack them"
            )
    elif (values := getattr(split(games)[0], name)) is None:
        return getattr(games, name)
    if (np.asarray(values) != np.asarray(values)[0]).any():
        raise ValueError(
            f"the games differ in {name}, which tuning shares; set one start with games.replace({name}=...)"
        )
    return np.asarray(values)[0]


def _run_out_plateaus(
    search: SearchHistory,
    evaluate: Callable[[np.ndarray], Evaluation],
    coordinates: LogCoordinates,
    steps: int,
) -> None:
    """A loss that falls for ever also flattens, and round-off can end its search short of the limit.

    So where a scalar slopes down towards its limit and one more step does no worse, that limit is tried too.
    The step comes first, since a game can take a hundred times as long to solve at a limit.
    """
    low, high = coordinates.box()
    places = coordinates.split(np.arange(len(low)))
    for place in (int(each) for each in places.values() if not each.ndim):
        point, value, gradient, _ = search.best
        distance = (low if gradient[place] > 0 else high)[place] - point[place]
        if not gradient[place] or abs(distance) <= 1e-6 or len(search.values) >= steps:
            continue
        for change in dict.fromkeys((np.clip(distance, -_PROBE, _PROBE), distance)):
            found = evaluate(point + change * (np.arange(len(point)) == place))
            is_no_worse = found.value <= value + 4 * np.finfo(value.dtype).eps * abs(value)
            if not is_no_worse:
                break
        else:
            search.best = found._replace(value=min(found.value, value))
            search.take(search.best)


def _result(game: Any, search: SearchHistory, coordinates: LogCoordinates, loss_name: str) -> Tuned:
    history, left_out = jax.tree.map(lambda *each: np.stack(each), *search.records)
    if left_out[0].any():
        warnings.warn(
            f"tune left out {left_out[0].sum():,} of {left_out.shape[1]:,} games, because at the start they "
            "did not converge or gave no finite loss",
            ConvergenceWarning,
            stacklevel=3,
        )
    params = search.best.record[0]
    limits = coordinates.at_limit(search.best.point)
    if ours := [name for name, is_ours in limits.items() if is_ours]:
        warnings.warn(
            f"tune ran {' and '.join(ours)} to stackjax's own limit, so the loss may have no minimum; "
            f"set limits that mean something to you, with {worded('bounds=', '--limit')}",
            stacklevel=3,
        )
    return Tuned(
        game=game.replace(**params) if isinstance(game, Game) else [each.replace(**params) for each in game],
        loss=float(search.best.value),
        params=params,
        losses=np.array(search.values),
        history={name: history[name] for name in params},
        left_out=left_out,
        reason="limit" if ours and search.reason in ("converged", "kink") else search.reason,
        held_Q_scale=coordinates.hold_Q_scale,
        at_limit=tuple(limits),
        loss_name=loss_name,
    )
