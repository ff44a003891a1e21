"""The game as a model of a panel. Groups of about one size are padded, and share a program."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from stackjax.analysis.fit.least_squares import EVALUATIONS
from stackjax.analysis.fit.panel import Panel
from stackjax.model.batching import stack
from stackjax.model.game import Game
from stackjax.model.padding import by_kind, padded_batch
from stackjax.runtime.compiling import run_program
from stackjax.solvers.options import choose_solver
from stackjax.solvers.solve import play


@dataclasses.dataclass(frozen=True, eq=False)
class _Kind:
    """Groups that share a program. What no step of a fit changes stays on the device."""

    games: Game  # a stack
    covariates: Array  # (games, N, covariates)
    stopping: Any
    x0: np.ndarray  # (games, N), on the host
    places: np.ndarray  # (games, N): each follower's column in the panel, or -1 for padding
    static: dict[str, Any]


class GameModel:
    """A point is the logarithm of each parameter, and then any coefficients of the logarithm of ε."""

    def __init__(
        self, games: Sequence[Game], names: list[str], design: np.ndarray | None, options: dict[str, Any]
    ):
        self.dtype = games[0].x0.dtype
        self._kinds = list[_Kind]()
        starts = np.cumsum([0, *(game.n_regular for game in games)])
        design = np.zeros((starts[-1], 0)) if design is None else design
        for members in by_kind(games, "fit"):
            own = [games[g] for g in members]
            batch = stack(own) if len(games) == 1 else padded_batch(own)
            config, stopping = choose_solver(jax.tree.map(lambda leaf: leaf[0], batch), **options)
            places = np.arange(batch.n_regular) + starts[members, None]
            places[places >= starts[np.add(members, 1), None]] = -1
            covariates = (design[places] * (places >= 0)[..., None]).astype(self.dtype)
            kind = _Kind(
                games=jax.device_put(batch),
                covariates=jax.device_put(covariates),
                stopping=jax.device_put(stopping),
                x0=np.asarray(batch.x0),
                places=places,
                static={"names": tuple(names), "config": config},
            )
            self._kinds.append(kind)
        self._first = np.zeros(0)
        self._x0: list[Array] = []

    def _given(
        self, point: np.ndarray, first: np.ndarray
    ) -> Iterator[tuple[_Kind, np.ndarray, tuple[Any, ...]]]:
        if not np.array_equal(first, self._first, equal_nan=True):
            self._first = first.copy()
            opinions = [np.where(kind.places >= 0, first[kind.places], kind.x0) for kind in self._kinds]
            self._x0 = jax.device_put([each.astype(self.dtype) for each in opinions])
        for kind, x0 in zip(self._kinds, self._x0, strict=True):
            given = (point.astype(self.dtype), x0, kind.covariates, kind.games, kind.stopping)
            yield kind, kind.places >= 0, given

    def predict(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        opinions = np.zeros(panel.observed.shape)
        jacobian = np.zeros((*panel.observed.shape, len(point)))
        for kind, real, given in self._given(point, first):
            for whole, part in zip(
                (opinions, jacobian), run_program(_predict, *given, **kind.static), strict=True
            ):
                own = np.asarray(part).swapaxes(0, 1)[: len(whole), real]
                whole[: len(own), kind.places[real]] = own
        return opinions, jacobian

    def estimate_initial_opinions(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> np.ndarray:
        """Fit the unknown initial opinions by L-BFGS. Each step is one reverse pass through the games."""
        unknown = panel.unknown
        eps = np.finfo(self.dtype).eps
        scored = np.where(panel.scored, panel.observed, np.nan)
        targets = {}
        for kind in self._kinds:
            own = np.where(kind.places >= 0, scored[: kind.games.horizon + 1, kind.places], np.nan)
            targets[kind] = jax.device_put(own.swapaxes(0, 1).astype(self.dtype))

        def moved(change: np.ndarray) -> np.ndarray:
            x0 = first.copy()
            x0[unknown] += panel.unit * change
            return x0

        def error(change: np.ndarray) -> tuple[float, np.ndarray]:
            total = 0.0
            gradient = np.zeros(len(first))
            for kind, real, given in self._given(point, moved(change)):
                value, slopes = run_program(
                    _error_and_gradient, *given, targets[kind], self.dtype.type(panel.unit), **kind.static
                )
                total = total + float(value)
                gradient[kind.places[real]] = np.asarray(slopes)[real]
            return total, panel.unit * gradient[unknown]

        limits = {"ftol": 10 * eps, "gtol": np.sqrt(eps), "maxfun": EVALUATIONS}
        return moved(
            scipy.optimize.minimize(
                error, np.zeros(unknown.sum()), jac=True, method="L-BFGS-B", options=limits
            ).x
        )


def _opinions(
    point: Array,
    x0: Array,
    covariates: Array,
    games: Game,
    stopping: Any,
    names: tuple[str, ...],
    config: Any,
) -> Array:
    values = dict(zip(names, jnp.exp(point[: len(names)]), strict=True))

    def one(game: Game, x0: Array, covariates: Array) -> Array:
        own = dict(values)
        if covariates.shape[1]:
            own["epsilon"] *= jnp.exp((covariates * point[None, len(names) :]).sum(1))
        solution = play(game.replace(x0=x0, **own), stopping, config)
        return jnp.where(solution.converged, solution.opinions, jnp.nan)

    return jax.vmap(one)(games, x0, covariates)


@partial(jax.jit, static_argnames=("names", "config"))
def _predict(point: Array, *given: Any, **static: Any) -> tuple[Array, Array]:
    return jax.jacfwd(lambda point: (_opinions(point, *given, **static),) * 2, has_aux=True)(point)[::-1]


@partial(jax.jit, static_argnames=("names", "config"))
def _error_and_gradient(point: Array, x0: Array, *given: Any, **static: Any) -> tuple[Array, Array]:
    *others, observed, unit = given

    def squares(x0: Array) -> Array:
        residuals = _opinions(point, x0, *others, **static)[:, : observed.shape[1]] - observed
        return jnp.sum(jnp.where(jnp.isnan(observed), 0, residuals / unit) ** 2) / 2

    return jax.value_and_grad(squares)(x0)
