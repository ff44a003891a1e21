"""`fit`: the parameters behind observed waves of opinion, with their standard errors."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.coordinates import LogCoordinates
from stackjax.analysis.fits.least_squares import EVALUATIONS, Panel, least_squares, standard_errors
from stackjax.analysis.sensitivity import PARAMETERS
from stackjax.analysis.tuning import only_ratio_matters, parameter_names
from stackjax.model.game import Game, require_single
from stackjax.model.printing import fields_printout
from stackjax.numerics.arrays import as_real, whole_number
from stackjax.runtime.programs import Program
from stackjax.solvers.equilibrium import play
from stackjax.solvers.search.options import choose_solver
from stackjax.solvers.search.sizes import solving_job
from stackjax.solvers.worlds.simulation import simulate, simulating_job

_OPENNESS_GRID = np.linspace(0, 1, 11)
_FACTORS = (1, 0.1, 10, 0.01, 100)  # of each parameter as given, which are tried as starts


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    params: dict[str, float]
    errors: dict[str, float]  # standard errors; infinite for a parameter that the data cannot pin down
    rmse: float  # over the waves that were fitted, after the first
    baselines: dict[str, float]  # the same for "no_change", and for the best fixed "openness"
    held_out: dict[str, float]  # over the waves that were held out, for "model" and the baselines
    at_limit: tuple[str, ...]  # the parameters that ended on a bound, where their errors do not hold
    unidentified: tuple[str, ...]  # those whose error is infinite
    game: Game  # with the estimates, and the first wave as x0
    observed: np.ndarray  # (waves, N)
    predicted: np.ndarray
    n_fitted: int  # waves, the first among them
    converged: bool

    def __repr__(self) -> str:
        return fields_printout(
            self, "params", "errors", "rmse", "baselines", "held_out", "at_limit", "unidentified", "converged"
        )


def fit(
    game: Game,
    observed: Any,
    params: str | Sequence[str] = ("R", "epsilon"),
    *,
    hold_out: int = 0,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    **options: Any,
) -> Fitted:
    """Estimate parameters by least squares: start from the first wave, and predict each later one.

    Standard errors are Gauss-Newton's. They assume independent errors, which a network does not give, so read
    them as a lower bound. A warning names any parameter that the data cannot tell apart from the others.

    Args:
        game: its parameters are where the search starts, and its x0 fills gaps in the first wave. A wave is
            one step, and the leaders plan to the game's horizon, which must reach the last wave.
        observed: (waves, N), with NaN for gaps; see `Case.observed`.
        params: any of the scalars "Q", "R" and "epsilon"; or "openness" alone, for the plain
            Friedkin-Johnsen model with one fixed openness and no moves.
        hold_out: leave so many last waves out of the fit, and report how well they are predicted.
        bounds: (low, high) by parameter name.
        options: passed to `solve`.

    Returns:
        `params` and `errors` by name; `rmse`, `baselines` and `held_out`; `at_limit` and `unidentified`; the
        fitted `game`; and `observed` beside `predicted`.

    Example:
        >>> waves = sj.simulate(game, openness=0.4).opinions
        >>> round(sj.fit(game, waves, "openness").params["openness"], 3)
        0.4
    """
    require_single(game, "fit")
    names = parameter_names(params, (*PARAMETERS, "openness"))
    if "openness" in names and len(names) > 1:
        raise ValueError(
            "openness is the plain model's only parameter; fit it by itself, or fit Q, R and epsilon"
        )
    observed, n_fitted = _checked_waves(game, observed, hold_out, names)
    game = game.replace(x0=np.where(np.isnan(observed[0]), np.asarray(game.x0), observed[0]))
    panel, plain = Panel(observed, n_fitted), names == ["openness"]
    baseline = _fit_openness(game, panel, (bounds or {}) if plain else {})
    best = baseline if plain else _fit_game(game, panel, names, bounds or {}, options)

    rivals = {
        "no_change": np.broadcast_to(np.asarray(game.x0), observed.shape),
        "openness": baseline.predicted,
    }
    errors = dict(
        zip(
            names,
            standard_errors(
                panel.residuals(best.predicted), panel.rows(best.jacobian), best.scales, game.x0.dtype
            ).tolist(),
            strict=True,
        )
    )
    fitted = Fitted(
        params=dict(zip(names, best.values.tolist(), strict=True)),
        errors=errors,
        rmse=panel.rmse(best.predicted),
        baselines={name: panel.rmse(each) for name, each in rivals.items()},
        held_out={
            name: panel.rmse(each, held_out=True)
            for name, each in ({"model": best.predicted} | rivals).items()
            if hold_out
        },
        at_limit=best.at_limit,
        unidentified=tuple(name for name in names if not np.isfinite(errors[name])),
        game=game if plain else game.replace(**dict(zip(names, best.values, strict=True))),
        observed=observed,
        predicted=best.predicted,
        n_fitted=n_fitted,
        converged=best.converged,
    )
    _warn(fitted, only_ratio_matters(game, names))
    return fitted


def _checked_waves(game: Game, observed: Any, hold_out: int, names: list[str]) -> tuple[np.ndarray, int]:
    observed = np.asarray(as_real("observed", observed), float)
    if observed.ndim != 2 or observed.shape[1] != game.n_regular:
        raise ValueError(
            f"observed has shape {observed.shape}; it must be (waves, {game.n_regular}), "
            "as case.observed gives"
        )
    if np.isinf(observed).any():
        wave, follower = np.argwhere(np.isinf(observed))[0]
        raise ValueError(
            f"observed is infinite for follower {follower} in wave {wave + 1}; mark a gap with NaN"
        )
    n_fitted, steps = len(observed) - whole_number("hold_out", hold_out, 0), len(observed) - 1
    if (seen := np.count_nonzero(~np.isnan(observed[1 : max(n_fitted, 1)]))) <= len(names):
        raise ValueError(
            f"fitting {len(names)} parameters needs more than {seen} opinions after the first wave; "
            f"there are {len(observed)} waves, of which {hold_out} are held out"
        )
    if hold_out and np.isnan(observed[n_fitted:]).all():
        raise ValueError(f"nothing was observed from wave {n_fitted + 1} on, so there is nothing to hold out")
    if game.horizon < steps and (names != ["openness"] or game.network.n_steps):
        raise ValueError(
            f"{len(observed)} waves need a horizon of at least {steps}, and the game's is {game.horizon}"
        )
    if gaps := np.count_nonzero(np.isnan(observed[0])):
        warnings.warn(
            f"the first wave lacks {gaps:,} of {game.n_regular:,} opinions, "
            "so those start from the game's x0",
            stacklevel=3,
        )
    return observed, n_fitted


class _Estimate(NamedTuple):
    values: np.ndarray
    scales: np.ndarray  # each parameter's change for a unit of the coordinate that `jacobian` is in
    predicted: np.ndarray
    jacobian: np.ndarray  # (waves, N, parameters)
    at_limit: tuple[str, ...]
    converged: bool


def _fit_openness(game: Game, panel: Panel, bounds: Mapping[str, Any]) -> _Estimate:
    if unknown := bounds.keys() - {"openness"}:
        raise ValueError(f"bounds names {', '.join(sorted(unknown))}, which params does not")
    low, high = (
        default if end is None else end
        for end, default in zip(bounds.get("openness", (0, 1)), (0, 1), strict=True)
    )
    if not 0 <= low < high <= 1:
        raise ValueError(f"the bounds on openness must have 0 <= low < high <= 1, got {bounds['openness']!r}")
    waves = len(panel.observed)
    game = game if game.network.n_steps else game.replace(horizon=waves - 1)

    def predict(point: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(
            np.asarray(each, float)[:waves] for each in _plain_model(point.astype(game.x0.dtype), game)
        )

    starts = low + (high - low) * _OPENNESS_GRID[:, None]
    point, converged = least_squares(predict, panel, starts, np.array([low]), np.array([high]), game.x0.dtype)
    on_bound = min(point[0] - low, high - point[0]) <= np.sqrt(np.finfo(game.x0.dtype).eps)
    return _Estimate(point, np.ones(1), *predict(point), ("openness",) * bool(on_bound), converged)  # type: ignore[arg-type,call-arg]


def _fit_game(
    game: Game, panel: Panel, names: list[str], bounds: Mapping[str, Any], options: dict[str, Any]
) -> _Estimate:
    if arrays := [name for name in names if getattr(game, name).ndim]:
        raise ValueError(
            f"fit estimates scalars, and {arrays[0]} is an array here; use tune with losses.fit_to"
        )
    (route, stopping), dtype = choose_solver(game, **options), game.x0.dtype
    coordinates = LogCoordinates.around({name: getattr(game, name) for name in names}, bounds, False)
    start, (low, high) = coordinates.start(), coordinates.box()
    free = (low < high) & ~(only_ratio_matters(game, names) & (np.array(names) == "Q"))

    def whole(point: np.ndarray) -> np.ndarray:
        (logarithms := start.copy())[free] = point
        return logarithms

    def predict(point: np.ndarray) -> tuple[np.ndarray, ...]:
        found = _game_model(whole(point).astype(dtype), game, stopping, names=tuple(names), route=route)
        return tuple(np.asarray(each, float)[: len(panel.observed)] for each in found)

    def in_free(point: np.ndarray) -> tuple[np.ndarray, ...]:
        predicted, jacobian = predict(point)
        return predicted, jacobian[..., free]

    starts = start[free] + np.log(list(itertools.product(_FACTORS, repeat=free.sum())))
    point, converged = least_squares(
        in_free, panel, np.clip(starts, low[free], high[free]), low[free], high[free], dtype
    )
    values = coordinates.join(coordinates.values(whole(point)))
    return _Estimate(values, values, *predict(point), tuple(coordinates.at_limit(whole(point))), converged)  # type: ignore[arg-type,call-arg]


def _with_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)
    return value, jacobian


def _predict_plain(point: Array, game: Game) -> tuple[Array, Array]:
    return _with_jacobian(lambda point: simulate(game, 0.0, point[0]).opinions, point)


def _predict_game(
    point: Array, game: Game, stopping: Any, names: tuple[str, ...], route: Any
) -> tuple[Array, Array]:
    def opinions(point: Array) -> Array:
        solution = play(game.replace(**dict(zip(names, jnp.exp(point), strict=True))), stopping, route)
        return jnp.where(solution.converged, solution.opinions, jnp.nan)

    return _with_jacobian(opinions, point)


_plain_model = Program(_predict_plain, lambda _, game: simulating_job(game).times(EVALUATIONS))
_game_model = Program(_predict_game, lambda _, game, *__, **___: solving_job(game).times(EVALUATIONS))


def _warn(fitted: Fitted, held_Q: bool) -> None:
    if fitted.unidentified:
        ratio = (
            " Only the ratio of Q to R changes any move, so Q was held; fit R alone for its error." * held_Q
        )
        warnings.warn(
            f"the data cannot tell apart values of {', '.join(fitted.unidentified)}, "
            f"so no standard error is finite there.{ratio}",
            stacklevel=3,
        )
    if fitted.at_limit:
        warnings.warn(
            f"{', '.join(fitted.at_limit)} ended on a limit, where a standard error does not hold",
            stacklevel=3,
        )
    if not fitted.converged:
        warnings.warn(
            "fit ran out of evaluations, so its estimates are no minimum", ConvergenceWarning, stacklevel=3
        )
