"""The game as a model of a panel. Groups of about one size are padded, and share a program."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from stackjax.analysis.fit.least_squares import EVALUATIONS
from stackjax.analysis.fit.panel import Panel
from stackjax.model.game import Game
from stackjax.model.padding import by_kind, padded_batch
from stackjax.model.stacking import stack
from stackjax.runtime.effort import Job
from stackjax.runtime.programs import Program
from stackjax.solvers.solve import play
from stackjax.solvers.options import choose_solver
from stackjax.solvers.workload import solving_job


@dataclasses.dataclass(frozen=True, eq=False)
class _Kind:
    games: Game  # a stack
    places: np.ndarray  # (games, N): each follower's column in the panel, or -1 for padding
    static: dict[str, Any]
    stopping: Any


class GameModel:
    """A point is the logarithm of each parameter, and then any coefficients of the logarithm of ε."""

    def __init__(
        self, games: Sequence[Game], names: list[str], design: np.ndarray | None, options: dict[str, Any]
    ):
        self.dtype, self._kinds = games[0].x0.dtype, list[_Kind]()
        starts = np.cumsum([0, *(game.n_regular for game in games)])
        self._covariates = np.zeros((starts[-1], 0)) if design is None else design
        for members in by_kind(games, "fit"):
            own = [games[g] for g in members]
            batch = stack(own) if len(games) == 1 else padded_batch(own)
            route, stopping = choose_solver(jax.tree.map(lambda leaf: leaf[0], batch), **options)
            places = np.arange(batch.n_regular) + starts[members, None]
            places[places >= starts[np.add(members, 1), None]] = -1
            self._kinds.append(_Kind(batch, places, {"names": tuple(names), "route": route}, stopping))

    def _given(
        self, point: np.ndarray, first: np.ndarray
    ) -> Iterator[tuple[_Kind, np.ndarray, tuple[Any, ...]]]:
        for kind in self._kinds:
            real = kind.places >= 0
            x0, covariates = (
                np.where(real, first[kind.places], kind.games.x0),
                self._covariates[kind.places] * real[..., None],
            )
            numbers = (each.astype(self.dtype) for each in (point, x0, covariates))
            yield kind, real, (*numbers, kind.games, kind.stopping)

    def predict(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        opinions, jacobian = np.zeros(panel.observed.shape), np.zeros((*panel.observed.shape, len(point)))
        for kind, real, given in self._given(point, first):
            for whole, part in zip((opinions, jacobian), _predicting.run(*given, **kind.static), strict=True):
                own = np.asarray(part).swapaxes(0, 1)[: len(whole), real]
                whole[: len(own), kind.places[real]] = own
        return opinions, jacobian

    def best_first(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> np.ndarray:
        """By L-BFGS, each of whose steps is one pass back through the games."""
        unknown, eps = panel.unknown, np.finfo(self.dtype).eps
        targets = np.where(panel.scored, panel.observed, np.nan)

        def moved(change: np.ndarray) -> np.ndarray:
            (x0 := first.copy())[unknown] += panel.unit * change
            return x0

        def error(change: np.ndarray) -> tuple[float, np.ndarray]:
            total, gradient = 0.0, np.zeros(len(first))
            for kind, real, given in self._given(point, moved(change)):
                own = np.where(real, targets[: kind.games.horizon + 1, kind.places], np.nan).swapaxes(0, 1)
                value, slopes = _missing.run(
                    *given, own.astype(self.dtype), self.dtype.type(panel.unit), **kind.static
                )
                total, gradient[kind.places[real]] = total + float(value), np.asarray(slopes)[real]
            return total, panel.unit * gradient[unknown]

        limits = {"ftol": 10 * eps, "gtol": np.sqrt(eps), "maxfun": EVALUATIONS}
        return moved(
            scipy.optimize.minimize(
                error, np.zeros(unknown.sum()), jac=True, method="L-BFGS-B", options=limits
            ).x
        )


def _opinions(
    point: Array, x0: Array, covariates: Array, games: Game, stopping: Any, names: tuple[str, ...], route: Any
) -> Array:
    values = dict(zip(names, jnp.exp(point[: len(names)]), strict=True))

    def one(game: Game, x0: Array, covariates: Array) -> Array:
        own = dict(values)
        if covariates.shape[1]:
            own["epsilon"] *= jnp.exp((covariates * point[None, len(names) :]).sum(1))
        solution = play(game.replace(x0=x0, **own), stopping, route)
        return jnp.where(solution.converged, solution.opinions, jnp.nan)

    return jax.vmap(one)(games, x0, covariates)


def _predict(point: Array, *given: Any, **static: Any) -> tuple[Array, Array]:
    return jax.jacfwd(lambda point: (_opinions(point, *given, **static),) * 2, has_aux=True)(point)[::-1]


def _miss(point: Array, x0: Array, *given: Any, **static: Any) -> tuple[Array, Array]:
    *others, observed, unit = given

    def squares(x0: Array) -> Array:
        misses = _opinions(point, x0, *others, **static)[:, : observed.shape[1]] - observed
        return jnp.sum(jnp.where(jnp.isnan(observed), 0, misses / unit) ** 2) / 2

    return jax.value_and_grad(squares)(x0)


def _job(point: Array, x0: Array, covariates: Array, games: Game, *_: Any, **__: Any) -> Job:
    return solving_job(games, len(x0)).times(EVALUATIONS)


_predicting, _missing = Program(_predict, _job), Program(_miss, _job)
