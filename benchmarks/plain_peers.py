"""Other ways to solve the plain model: condense it to one dense QP, and hand that to a library.

Opinions are measured from the target. Each way builds its own QP, since a new network needs a new one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import stackjax as sj

Q = 1.0
R = 0.1
TARGET = 0.5
TIES = 4


class Model(NamedTuple):
    """One network. Every follower has the same number of ties, which suits the peers."""

    neighbours: Any  # (N, TIES)
    share: Any  # (N,): of each of a follower's ties
    Ws: Any  # (N, m)
    x0: Any
    openness: Any


class Setting(NamedTuple):
    steps: int
    v0: np.ndarray
    bounds: tuple[float, float] | None = None  # on the leaders' opinions

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.bounds
        return np.tile(low - self.v0, self.steps), np.tile(high - self.v0, self.steps)


def draw(seed: int, followers: int, leaders: int) -> Model:
    rng = np.random.default_rng(seed)
    offsets = np.array([1 + rng.choice(followers - 1, TIES, replace=False) for _ in range(followers)])
    listens = rng.random((followers, leaders)) < 0.3
    share = 1 / (TIES + listens.sum(1))
    return Model(
        neighbours=(np.arange(followers)[:, None] + offsets) % followers,
        share=share,
        Ws=listens * share[:, None],
        openness=rng.uniform(0.5, 0.95, followers),
        x0=rng.uniform(-1, 1, followers) - TARGET,
    )


def _sparse(model: Model, row_values: np.ndarray) -> scipy.sparse.csr_array:
    size = len(model.x0)
    entries = (np.repeat(row_values, TIES), model.neighbours.ravel(), TIES * np.arange(size + 1))
    return scipy.sparse.csr_array(entries, (size, size))


def as_game(model: Model, setting: Setting) -> sj.Game:
    W = scipy.sparse.hstack([_sparse(model, model.share), scipy.sparse.csr_array(model.Ws)], "csr")
    return sj.Game(
        sj.Network.from_matrix(W),
        model.x0 + TARGET,
        setting.v0 + TARGET,
        setting.steps,
        Q=Q,
        R=R,
        target=TARGET,
        openness=model.openness,
        leader_bounds=setting.bounds and tuple(bound + TARGET for bound in setting.bounds),
    )


def in_numpy(model: Model, setting: Setting, minimise: Callable[..., np.ndarray]) -> tuple[np.ndarray, float]:
    """The moves and their cost."""
    m = len(setting.v0)
    acting = setting.steps - 1  # the last move reaches no opinion that costs anything
    A = _sparse(model, model.openness * model.share)
    B = model.openness[:, None] * model.Ws
    drift = B @ setting.v0 + (1 - model.openness) * model.x0
    responses = np.empty((len(drift), acting, m + 1))  # to each leader's impulse, and last to no move
    latest = np.column_stack([B, A @ model.x0 + drift])
    for t in range(acting):
        responses[:, t] = latest
        latest = A @ latest
        latest[:, m] += drift
    columns = responses.reshape(len(drift), -1)
    sums = (columns.T @ columns).reshape(acting, m + 1, acting, m + 1)[:, :m].copy()
    for t in range(1, acting):
        sums[t, :, 1:] += sums[t - 1, :, :-1]
    hessian = R * np.eye(setting.steps * m)
    hessian[: acting * m, : acting * m] += Q * sums[::-1, :, ::-1, :m].reshape(acting * m, -1)
    slope = np.r_[Q * sums[::-1, :, -1, m].ravel(), np.zeros(m)]
    moves = minimise(hessian, slope, setting).reshape(-1, m)

    x = model.x0
    squares = 0.0
    for push in moves @ B.T + drift:
        squares += x @ x
        x = A @ x + push
    return moves, (Q * squares + R * np.sum(moves**2)) / 2


def by_cholesky(hessian: np.ndarray, slope: np.ndarray, _: Setting) -> np.ndarray:
    factor = scipy.linalg.cho_factor(hessian, check_finite=False)
    return -scipy.linalg.cho_solve(factor, slope, check_finite=False)


def by_daqp(hessian: np.ndarray, slope: np.ndarray, setting: Setting) -> np.ndarray:
    import daqp

    low, high = setting.box()
    no_rows = np.zeros((0, len(slope)))
    return daqp.solve(hessian, slope, no_rows, high, low, np.zeros(len(slope), np.int32), primal_tol=1e-10)[0]


def by_piqp(hessian: np.ndarray, slope: np.ndarray, setting: Setting) -> np.ndarray:
    import piqp

    low, high = setting.box()
    solver = piqp.DenseSolver()
    solver.setup(np.asfortranarray(hessian), slope, x_l=low, x_u=high)
    solver.solve()
    return solver.result.x.copy()


def in_jax(model: Model, setting: Setting, price: Any = R) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The moves, their cost and the last opinions that count: by Cholesky, or under bounds by qpax."""
    m = len(setting.v0)
    acting = setting.steps - 1
    size = setting.steps * m
    B = model.openness[:, None] * model.Ws
    drift = B @ setting.v0 + (1 - model.openness) * model.x0

    def times_A(x: jax.Array) -> jax.Array:
        return (model.openness * model.share * sum(x[ends] for ends in model.neighbours.T).T).T

    def add_diagonally(before: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        total = row + jnp.pad(before[:, :-1], ((0, 0), (1, 0), (0, 0)))
        return total, total

    forcing = jnp.column_stack([0 * B, drift])
    first = jnp.column_stack([B, times_A(model.x0) + drift])
    _, responses = jax.lax.scan(lambda x, _: (times_A(x) + forcing, x.T), first, length=acting)
    rows = responses.reshape(-1, len(drift))
    gram = (rows @ rows.T).reshape(acting, m + 1, acting, m + 1)[:, :m]
    _, sums = jax.lax.scan(add_diagonally, jnp.zeros_like(gram[0]), gram)
    hessian = price * jnp.eye(size) + Q * jnp.pad(sums[::-1, :, ::-1, :m].reshape(acting * m, -1), (0, m))
    slope = Q * jnp.pad(sums[::-1, :, -1, m].ravel(), (0, m))
    if setting.bounds is None:
        moves = -jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(hessian), slope)
    else:
        import qpax

        low, high = setting.box()
        limits = jnp.vstack([jnp.eye(size), -jnp.eye(size)]), jnp.r_[high, -low]
        no_equations = jnp.zeros((0, size)), jnp.zeros(0)
        accuracy = {"solver_tol": 1e-9, "target_kappa": 1e-8, "max_iter": 50}
        moves = qpax.solve_qp_primal(hessian, slope, *no_equations, *limits, **accuracy)
    moves = moves.reshape(-1, m)
    _, opinions = jax.lax.scan(lambda x, push: (times_A(x) + push, x), model.x0, moves @ B.T + drift)
    return moves, (Q * jnp.sum(opinions**2) + price * jnp.sum(moves**2)) / 2, opinions[-1]
