"""`intervene`: the best change within a budget."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.optimiser import first_state, line_search, run_search
from stackjax.analysis.outcomes import OF_OPINIONS, as_scalar, scalar_outcome
from stackjax.analysis.sensitivity import largest
from stackjax.model.game import Game, require_leaders, require_single
from stackjax.model.network import Network
from stackjax.numerics.arrays import as_real, one_of, whole_number
from stackjax.numerics.budget import Budget
from stackjax.solvers.equilibrium import solve
from stackjax.solvers.steady import steady_state

_FIELDS = {
    "weights": "weights",
    "x0": "x0",
    "opinions": "x0",
    "v0": "v0",
    "leaders": "v0",
    "epsilon": "epsilon",
}
_LEAST_EPSILON = 1e-3  # of its value, since it must stay positive
_REACH = 1e4  # of a step before it is projected, in budgets


@dataclasses.dataclass(frozen=True, eq=False)
class Intervention:
    game: Game  # with the best change seen
    values: np.ndarray  # the best objective so far at each step, starting with the game as given
    what: str  # "weights", "x0", "v0" or "epsilon"
    before: np.ndarray  # in the shape and order of that field
    after: np.ndarray
    reason: str  # "converged", "steps" (they ran out) or "failed" (the start gave NaN)

    @property
    def value(self) -> float:
        return float(self.values[-1])

    @property
    def spent(self) -> float:
        return float(np.abs(self.after - self.before).sum())

    def top_changes(self, count: int = 10, ids: Sequence[str] | None = None) -> list[dict[str, Any]]:
        """The largest changes. `ids` lists the followers, then the leaders; by default they are numbered."""
        names = range(self.game.n_regular + self.game.n_leaders) if ids is None else ids
        network, change, rows = jax.device_get(self.game.network), (self.after - self.before).ravel(), []
        for place in largest(change, min(count, int(np.count_nonzero(change)))).tolist():
            step, i = divmod(place, self.before.shape[-1])
            if self.what == "weights":
                who = {"listener": names[network.listeners[i]], "speaker": names[network.speakers[i]]}
                who |= {"step": step} if network.n_steps else {}
            else:
                who = {"id": names[i + self.game.n_regular * (self.what == "v0")]}
            rows.append(who | {"before": self.before.item(place), "after": self.after.item(place)})
        return rows


def intervene(
    game: Game,
    objective: str | Callable[[Game], Array],
    what: str = "weights",
    budget: float = 1.0,
    *,
    bounds: tuple[Any, Any] | None = None,
    mask: Any = None,
    symmetric: bool = False,
    openness: Any = None,
    steps: int = 500,
    progress: bool | None = None,
    **options: Any,
) -> Intervention:
    """Minimise `objective(game)` by changes whose absolute values sum to at most `budget`.

    The optimum is local, and never worse than the start.

    Args:
        objective: a differentiable function of the game, which should give NaN where its solve fails; or
            the name of a loss or measure of the equilibrium, or of the steady state if `openness` is given.
        what: "weights", "x0" (or "opinions"), "v0" (or "leaders") or "epsilon" (each follower's own).
        bounds: (low, high) on the new values, each None, a scalar or an array. Weights keep their sign.
        mask: true where a value may change.
        symmetric: change both arcs of an undirected edge alike. Each arc counts against the budget.
        steps: the most evaluations of the objective and its gradient.
        options: passed to `solve` or `steady_state`, for a named objective.
    """
    require_single(game, "intervene")
    one_of("what", what, _FIELDS)
    what, steps, measure = (
        _FIELDS[what],
        whole_number("steps", steps),
        named_objective(objective, openness, options),
    )
    if np.ndim(budget := as_real("budget", budget)) or not budget >= 0:
        raise ValueError(f"budget must be a number that is not negative, got {budget}")
    if what == "v0":
        require_leaders(game)
    before = np.asarray(game.network.weights if what == "weights" else getattr(game, what))
    before = np.broadcast_to(before, game.x0.shape) if what == "epsilon" else before
    low, high = _limits(game, what, before, bounds, mask)
    mirror = _mirror(game.network, what) if symmetric else None
    if mirror is not None:
        low, high = np.maximum(low, low[..., mirror]), np.minimum(high, high[..., mirror])

    # Changes are measured in the largest that one value could sensibly take.
    extent = (
        np.abs(before).max()
        if what in ("weights", "epsilon")
        else np.ptp(np.r_[game.x0, game.v0, game.target])
    )
    unit = before.dtype.type(min(float(budget), float(extent) or np.inf))
    unit = unit if 0 < unit < np.inf else before.dtype.type(1)
    ends = ((low - before).ravel() / unit, (high - before).ravel() / unit, budget / unit)
    solver = line_search(Budget(*(jnp.asarray(end, before.dtype) for end in ends)), _REACH)

    @jax.jit
    def step(
        point: Array, state: Any, game: Game, known: tuple[Array, Array, Array], mirror: Any
    ) -> tuple[Any, ...]:
        values = jnp.clip(known[0] + unit * point.reshape(before.shape), *known[1:])
        value, slope = jax.value_and_grad(lambda values: measure(_with(game, what, values)))(values)
        slope = jnp.where(known[1] < known[2], slope, 0)
        slope = slope if mirror is None else (slope + slope[..., mirror]) / 2
        value = jnp.where(jnp.isfinite(slope).all(), value, jnp.nan)
        change, state = solver.update(unit * slope.ravel(), state, point, value=value)
        return point + change, state, value, ()

    start, known = jnp.zeros(before.size, before.dtype), jax.device_put((before, low, high))
    search = run_search(
        lambda *now: step(*now, game, known, mirror),
        start,
        first_state(solver, start),
        steps,
        True,
        "intervening",
        progress,
    )
    if search.reason == "failed":
        message = "intervene changed nothing: the objective or its gradient is not finite"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    change = np.asarray(search.best).reshape(before.shape)
    after = np.clip(
        before + unit * np.where(np.abs(change) > 4 * np.finfo(change.dtype).eps, change, 0), low, high
    )
    return Intervention(
        _with(game, what, after), np.fmin.accumulate(search.values), what, before, after, search.reason
    )


def named_objective(
    objective: str | Callable[[Game], Array], openness: Any, options: Any
) -> Callable[[Game], Array]:
    if callable(objective):
        if openness is not None or options:
            raise ValueError(
                f"{min(options or ['openness'])} is unknown, or goes only with a named objective"
            )
        return lambda game: as_scalar("objective", objective(game))
    if openness is not None:
        one_of("the objective of a steady state", objective, OF_OPINIONS)
        return lambda game: OF_OPINIONS[objective](game, steady_state(game, openness, **options).opinions)
    outcome = scalar_outcome("objective", objective)

    def in_equilibrium(game: Game) -> Array:
        solution = solve(game, **options)
        return jnp.where(solution.converged, outcome(game, solution), jnp.nan)

    return in_equilibrium


def _with(game: Game, what: str, values: Any) -> Game:
    return game.replace(
        **{"network": game.network.with_weights(values)} if what == "weights" else {what: values}
    )


def _limits(
    game: Game, what: str, before: np.ndarray, bounds: Any, mask: Any
) -> tuple[np.ndarray, np.ndarray]:
    def shaped(name: str, value: Any) -> np.ndarray:
        if (value := np.asarray(as_real(name, value))).shape not in ((), before.shape[-1:], before.shape):
            raise ValueError(f"{name} has shape {value.shape}; match that of {what}, {before.shape}")
        return np.broadcast_to(value, before.shape)

    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}")
    low, high = (
        shaped("bounds", default if end is None else end).astype(before.dtype)
        for end, default in zip(bounds or (None, None), (-np.inf, np.inf), strict=True)
    )
    free = shaped("mask", True if mask is None else mask) != 0
    if what == "weights":
        free = free & np.asarray(game.network.listeners < game.n_regular)
        low, high = (
            np.where(before < 0, low, np.maximum(low, 0)),
            np.where(before < 0, np.minimum(high, 0), high),
        )
    elif what == "epsilon":
        low = np.where(low <= 0, _LEAST_EPSILON * before, low)
    if (outside := free & ~((low <= before) & (before <= high))).any():
        raise ValueError(
            f"bounds must hold the present {what}, but {before[outside][0]:g} is not from "
            f"{low[outside][0]:g} to {high[outside][0]:g}; widen them, or mask that value"
        )
    return np.where(free, low, before), np.where(free, high, before)


def _mirror(network: Network, what: str) -> np.ndarray:
    """Each arc's slot the other way round; its own, for a tie to a leader or a spare slot."""
    if what != "weights":
        raise ValueError("symmetric applies to weights only")
    size, weights = network.n_regular, np.asarray(network.weights)
    listeners, speakers = (np.asarray(ends, np.int64) for ends in (network.listeners, network.speakers))
    arcs, mirror = np.flatnonzero((listeners < size) & (speakers < size)), np.arange(len(listeners))
    there, back = (
        arcs[np.lexsort((a[arcs], b[arcs]))] for a, b in ((speakers, listeners), (listeners, speakers))
    )
    mirror[there] = back
    paired = (listeners[there] == speakers[back]) & (speakers[there] == listeners[back])
    if not paired.all() or (weights != weights[..., mirror]).any():
        raise ValueError("symmetric needs an undirected network, in which every arc has an equal one back")
    return mirror
