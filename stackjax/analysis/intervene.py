"""`intervene`: the best change within a budget or a count."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax._caller import option, worded
from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.new_ties import Offer
from stackjax.analysis.optimisers.feasible_set import FeasibleSet, on_real_edges
from stackjax.analysis.optimisers.loop import Evaluation, run_search
from stackjax.analysis.optimisers.subset_search import SubsetSearch
from stackjax.analysis.outcomes import OF_OPINIONS, as_scalar, name_of, scalar_outcome
from stackjax.analysis.sensitivity import largest
from stackjax.migrations.pickles import public
from stackjax.model.game import Game, require_leaders, require_single
from stackjax.model.network import Network, degree_openness
from stackjax.model.notes import IDLE_EPSILON
from stackjax.model.printing import fields_printout
from stackjax.model.target import refuse_default_target, require_target
from stackjax.numerics.inputs import as_real, one_of, whole_number
from stackjax.runtime.compiling import compiling, run_program
from stackjax.solvers.options import refuse_unknown_options
from stackjax.solvers.solve import solve
from stackjax.solvers.steady_state import checked_openness, steady_state

_FADED = 1e-2  # the share of a listener's weight, or of the gain, that counts as nothing
# A batch of trials has at most so many games, and so many changeable values in all.
_WIDEST = 32
_MOST_VALUES = 2**20
_FIELDS = {
    "weights": "weights",
    "x0": "x0",
    "opinions": "x0",
    "v0": "v0",
    "leaders": "v0",
    "epsilon": "epsilon",
    "openness": "openness",
}


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Intervention:
    """The result of `intervene`.

    Attributes:
        game: the game with the best change that was found.
        values: the best objective so far at each step. The first is that of the game as given.
        what: the field that changed: "weights", "x0", "v0", "epsilon" or "openness".
        before: that field as given.
        after: that field after the change, in the same shape and order.
        reason: why the search stopped: "converged", "kink", "steps" or "failed".
    """

    game: Game
    values: np.ndarray
    what: str
    before: np.ndarray
    after: np.ndarray
    reason: str
    norm: int
    objective: str

    @property
    def value(self) -> float:
        """The objective after the change."""
        return float(self.values[-1])

    @property
    def spent(self) -> float:
        """The size of the change, in the norm of the budget."""
        return float(np.linalg.norm((self.after - self.before).ravel(), self.norm))

    def top_changes(self, count: int = 10, ids: Sequence[str] | None = None) -> list[dict[str, Any]]:
        """The largest changes. `ids` lists the followers, then the leaders; by default they are numbered."""
        names = range(self.game.n_regular + self.game.n_leaders) if ids is None else ids
        network = jax.device_get(self.game.network)
        change = (self.after - self.before).ravel()
        rows = []
        for place in largest(change, min(count, int(np.count_nonzero(change)))).tolist():
            step, i = divmod(place, self.before.shape[-1])
            if self.what == "weights":
                who = {"listener": names[network.listeners[i]], "speaker": names[network.speakers[i]]}
                who |= {"step": step} if network.n_steps else {}
            else:
                who = {"id": names[i + self.game.n_regular * (self.what == "v0")]}
            rows.append(who | {"before": self.before.item(place), "after": self.after.item(place)})
        return rows

    def __repr__(self) -> str:
        return fields_printout(
            self, "objective", "what", "value", "spent", "reason", "values", "before", "after"
        )


def intervene(
    game: Game,
    objective: str | Callable[..., Array],
    what: str = "weights",
    budget: float | None = None,
    *,
    count: int | None = None,
    new_ties: Any = None,
    bounds: tuple[Any, Any] | None = None,
    mask: Any = None,
    symmetric: bool = False,
    norm: int = 1,
    keep_degrees: bool = False,
    keep_total: bool = False,
    project: Callable[[Any], Any] | None = None,
    openness: Any = None,
    steps: int = 500,
    progress: bool | None = None,
    **options: Any,
) -> Intervention:
    """Find the change to a game's ties or opinions that lowers an objective most, within a budget or a count.

    The search is projected gradient descent. With a `count` it is greedy selection, followed by swaps. Either
    optimum is local. The result is never worse than the game as given, unless `project` excludes that game.

    When weights change, `bounds`, `mask` and `project` have a value for each real edge, in the order of
    `network.by_edge`. With `new_ties`, `bounds` and `mask` have one for each pair.

    Args:
        game: one game.
        objective: the name of a loss or measure. Or a differentiable function of the game, which should give
            NaN where its solve fails.
        what: the field to change: "weights", "x0" (or "opinions"), "v0" (or "leaders"), "epsilon" or
            "openness". The last two change for each follower separately.
        budget: the largest size of the change, in `norm`. The default is 1, or with a `count` no limit.
        count: the most values that may change, or under `symmetric` the most edges. It needs a `budget` or
            finite `bounds`. With up to 1,000 candidates, the result is never worse than the greedy choice.
        new_ties: rows (listener, speaker) of agents who have no tie, or "all". Only those weights then
            change, and `bounds` is (0, 1) by default. The result's network has the ties that were taken.
        bounds: (low, high) on the new values. Each is None, a scalar or an array. They must hold the
            present values. Weights always keep their sign, and an openness stays in [0, 1].
        mask: an array that is true where a value may change.
        symmetric: whether to change both arcs of an undirected edge alike. Each arc counts against the
            budget.
        norm: 1 for the sum of the absolute changes, or 2 for their Euclidean length.
        keep_degrees: whether to keep each follower's sum of absolute weights.
        keep_total: whether to keep the sum of all the absolute weights.
        project: your own function from new values to the nearest allowed ones, in place of the budget.
        openness: if this is given, a named objective is evaluated on the steady state under this openness,
            and not on the run of `solve`. With `what="openness"`, it is also the openness that changes, and
            your own objective is called as `objective(game, openness)`. Without it, `what="openness"` changes
            the game's own. A game with no leaders is always evaluated on its steady state.
        steps: the most evaluations of the objective and its gradient. With a `count`, that holds for each
            descent, and it is also the most swaps to try.
        progress: whether to show a progress bar. By default one is shown on a terminal or in a notebook.
        options: passed to `solve` or `steady_state`, for a named objective.

    Returns:
        An `Intervention`, with the changed `game`, its objective `value`, and the `top_changes`.

    Examples:
        >>> found = sj.intervene(game, "polarization", "opinions", budget=0.2, openness=0.5)
        >>> found.reason, round(found.spent, 6)
        ('converged', 0.2)
        >>> found = sj.intervene(game, "polarization", count=1, new_ties="all", openness="degree")
        >>> [(tie["listener"], tie["speaker"]) for tie in found.top_changes()]
        [(1, 3)]
    """
    refuse_unknown_options(intervene, options)
    require_single(game, "intervene")
    one_of("what", what, _FIELDS)
    what = _FIELDS[what]
    steps = whole_number("steps", steps)
    count = None if count is None else whole_number(worded("count", "--count"), count)
    if budget is None:
        budget = 1.0 if count is None else np.inf
    if np.ndim(budget := as_real("budget", budget)) or not budget >= 0:
        raise ValueError(f"budget must be a number that is not negative, got {budget}")
    _refuse_clashes(
        what,
        norm,
        count=count,
        new_ties=new_ties,
        keep_degrees=keep_degrees or None,
        keep_total=keep_total or None,
        project=project,
    )
    if (offer := None if new_ties is None else Offer.of(game.network, new_ties, symmetric)) is not None:
        game = game.replace(network=offer.network)
        bounds, mask = offer.limits(bounds, mask)
    if what == "openness" and openness is None and game.openness is None:
        raise ValueError(
            f"a change of the openness needs {option('openness')}, or a game that has one, to start from"
        )
    if what == "epsilon" and (game.openness is not None or openness is not None):
        warnings.warn(f'{IDLE_EPSILON}; change the "openness" instead', stacklevel=2)
    if isinstance(objective, str):
        if openness is None and game.openness is not None and not game.n_leaders:  # there is no run to solve
            openness = "degree" if game.follows_degree else game.openness
        if openness is None and not game.n_leaders:
            raise ValueError(
                "this game has no leaders, so the objective is that of its steady state; give an openness, "
                + worded('such as openness="degree"', "such as --openness degree")
            )
        require_target_for(game, objective, openness is not None)
    is_steady = openness is not None
    measure = _measure(objective, what, openness, options)
    openness = game.openness if openness is None else checked_openness(game, openness)
    before = _present(game, what, openness)
    reach = float(budget) if project is None else np.inf
    allowed = FeasibleSet.of(game, what, before, reach, bounds, mask, symmetric)
    sums = allowed.degrees(game.network) if keep_degrees else allowed.total() if keep_total else None
    region = allowed.within_budget(reach, norm, sums)
    if count is not None:
        _require_choice(allowed, count, reach)
    if project is None:
        method = allowed.descent(region)
    else:
        method = allowed.within_own(on_real_edges(project, game.network) if what == "weights" else project)
    if (start := method.project(np.zeros(before.size))) is None:
        raise ValueError(
            "project allows no values that also meet bounds, mask and symmetric, and keep each sign"
        )

    def objective_at(values: Array, game: Game, openness: Array | None) -> Array:
        return measure(_with(game, what, values), values if what == "openness" else openness)

    differentiate = _replayed(jax.value_and_grad(objective_at), allowed.values(start), game, openness)

    def evaluate(point: np.ndarray) -> Evaluation:
        value, gradient = jax.device_get(differentiate(allowed.values(point), game, openness))
        gradient = allowed.gradient(gradient)
        return Evaluation(
            point=point,
            value=value[()] if np.isfinite(gradient).all() else value.dtype.type(np.nan),
            gradient=gradient,
        )

    if count is None:
        search = run_search(evaluate, method, start, steps, "intervening", progress)
    else:
        values_at = _at_many_points(objective_at, allowed, game, openness)
        search = SubsetSearch(allowed, region, count, steps, evaluate, values_at).run(progress)
    if search.reason == "failed":
        message = "intervene changed nothing: the objective or its gradient is not finite"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    after = allowed.values(search.best.point)
    values = np.fmin.accumulate(search.values)
    if project is not None and np.abs(start).max() > np.sqrt(np.finfo(before.dtype).eps):
        values = np.r_[evaluate(np.zeros_like(start)).value, values]
        warnings.warn(
            f"project does not allow the present {what}, so the search began at the nearest that it does. "
            f"The objective is {values[0]:.6g} as given, {values[1]:.6g} there, and {values[-1]:.6g} after",
            stacklevel=2,
        )
    # Under "degree" the openness fades with the ties, so nothing jumps.
    by_degree = openness is None if is_steady else game.follows_degree
    if what == "weights" and not by_degree and (fading := _fading_ties(game.network, after)).any():
        lost = float(differentiate(np.where(fading, 0, after), game, openness)[0]) - values[-1]
        if not lost <= _FADED * abs(gain := values[0] - values[-1]):
            warnings.warn(
                "a follower's ties all fell to nearly 0, but still take all of its attention. Cut outright, "
                f"they lose {lost:.3g} against a gain of {gain:.3g}. The search can also stall "
                f"there, so pass a lower bound in {worded('bounds=', '--limit')}, "
                f"or {option('keep_degrees')}",
                stacklevel=2,
            )
    if offer is not None:
        network, after = offer.taken(after)
        game = game.replace(network=network)
        before = np.asarray(network.weights)
    return Intervention(
        game=_with(game, what, after),
        values=values,
        what=what,
        before=before,
        after=after,
        reason=search.reason,
        norm=norm,
        objective=name_of(objective, "objective"),
    )


def _fading_ties(network: Network, after: np.ndarray) -> np.ndarray:
    """The ties of each listener who has almost no weight left. Normalised weights jump when that is 0."""
    listeners = np.asarray(network.listeners)
    was, now = (
        np.array([np.bincount(listeners, np.abs(step))[listeners] for step in np.atleast_2d(weights)])
        for weights in (np.asarray(network.weights), after)
    )
    return (now < _FADED * was).reshape(after.shape) & (after != 0)


def _refuse_clashes(what: str, norm: Any, **limits: Any) -> None:
    """A limit that was not asked for is None."""
    given = {name for name, value in limits.items() if value is not None}
    if norm not in (1, 2) or isinstance(norm, bool):
        raise ValueError(f"norm must be 1 or 2, got {norm!r}")
    if what != "weights" and (of_weights := given & {"keep_degrees", "keep_total", "new_ties"}):
        raise ValueError(
            f"{option(min(of_weights))} applies to weights only, and cannot go with a change of {what}"
        )
    if "project" in given and not callable(limits["project"]):
        raise ValueError("project must be a function from new values to the nearest allowed ones")
    if "project" in given and (others := given - {"project"} | ({"norm"} if norm != 1 else set())):
        raise ValueError(
            f"project takes the place of the budget, and cannot go with {min(others)}; build that into it"
        )
    if "new_ties" in given and (sums := given & {"keep_degrees", "keep_total"}):
        raise ValueError(
            f"with {option('new_ties')} no other tie changes, so under {option(min(sums))} none could be "
            "added. To move weight to new ties, put them in the network with a weight of 0"
        )
    if {"count", "keep_degrees"} <= given:
        raise ValueError(
            f"{option('count')} cannot go with {option('keep_degrees')}; {option('keep_total')} can"
        )
    if limits["count"] == 1 and "keep_total" in given:
        raise ValueError(f"one weight alone cannot change under {option('keep_total')}; raise the count")


def _require_choice(allowed: FeasibleSet, count: int, budget: float) -> None:
    if count > (candidates := len(allowed.candidates())):
        raise ValueError(f"the count is {count:,}, but only {candidates:,} values or edges may change")
    if budget == np.inf and not np.isfinite(allowed.high - allowed.low).all():
        raise ValueError(
            f"a count sets no limit on the size of a change; give {option('budget')}, or "
            + worded("finite bounds=(low, high)", "--limit LOW HIGH")
        )


def _measure(
    objective: Any, what: str, openness: Any, options: dict[str, Any]
) -> Callable[[Game, Any], Array]:
    """The objective as a function of a game and an openness, which is None for "degree"."""
    if not callable(objective):
        return named_objective(objective, openness is not None, options)
    if options or (openness is not None and what != "openness"):
        raise ValueError(f"{min(options or ['openness'])} is unknown, or goes only with a named objective")
    if openness is None:
        return lambda game, _: as_scalar("objective", objective(game))
    return lambda game, openness: as_scalar("objective", objective(game, openness))


def require_target_for(game: Game, objective: str, steady: bool) -> None:
    if objective == "target_distance":
        refuse_default_target(game)
    elif not steady:
        require_target(game)


def named_objective(name: str, steady: bool, options: dict[str, Any]) -> Callable[[Game, Any], Array]:
    if steady:
        one_of("the objective of a steady state", name, OF_OPINIONS)
        options = {key: value for key, value in options.items() if key != "strategy"}  # it has one program
        refuse_unknown_options(steady_state, options, ("tol", "max_iter"))
        return lambda game, openness: OF_OPINIONS[name](
            game, steady_state(game, "degree" if openness is None else openness, **options).opinions
        )
    outcome = scalar_outcome("objective", name)

    def in_equilibrium(game: Game, _: None) -> Array:
        solution = solve(game, **options)
        return jnp.where(solution.converged, outcome(game, solution), jnp.nan)

    return in_equilibrium


def _present(game: Game, what: str, openness: Array | None) -> np.ndarray:
    if what == "weights":
        return np.asarray(game.network.weights)
    if what == "v0":
        require_leaders(game)
        return np.asarray(game.v0)
    if what == "openness" and openness is None:
        return np.asarray(degree_openness(game.network.at(0)), game.x0.dtype)
    return np.broadcast_to(np.asarray(openness if what == "openness" else getattr(game, what)), game.x0.shape)


def _with(game: Game, what: str, values: Any) -> Game:
    if what == "openness" and game.openness is None:  # it was given for the steady state alone
        return game
    return game.replace(
        **{"network": game.network.with_weights(values)} if what == "weights" else {what: values}
    )


def _replayed(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """`function` for arguments like these, traced now and then run an operation at a time.

    The solvers that a user's objective calls then stay compiled for the next objective.
    """
    with compiling():
        trace, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)

    def replay(*given: Any) -> Any:
        leaves = run_program(jax.core.eval_jaxpr, trace.jaxpr, trace.consts, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(results), leaves)

    return replay


def _at_many_points(
    function: Callable[..., Array], allowed: FeasibleSet, *others: Any
) -> Callable[[Iterable[np.ndarray]], np.ndarray]:
    """`function` of each point's values, in batches of one size."""
    width = int(np.clip(_MOST_VALUES // allowed.before.size, 1, _WIDEST))
    mapped = jax.vmap(function, (0, *[None] * len(others)))
    batched = _replayed(mapped, np.stack([allowed.before] * width), *others)

    def at(points: Iterable[np.ndarray]) -> np.ndarray:
        values = map(allowed.values, points)
        found: list[Any] = []
        while batch := list(itertools.islice(values, width)):
            full = np.stack(batch + batch[-1:] * (width - len(batch)))
            found += list(np.asarray(batched(full, *others))[: len(batch)])
        return np.array(found)

    return at
