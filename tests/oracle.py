"""The game's best replies by SciPy's bounded least squares on dense matrices. No code is shared."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear


def dense(weight, size):
    weight = np.asarray(weight, float)
    return weight if weight.ndim == 2 else weight * np.eye(size)


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.where(values > 1e-13 * values.max(), values, 0))).T


def least_squares(matrix, offset, low, high):
    """The z in the box that minimises ½ |matrix z + offset|², and that minimum."""
    fit = lsq_linear(matrix, -offset, (low, high), method="bvls", tol=1e-15, max_iter=10_000)
    return fit.x, fit.cost


class Oracle:
    def __init__(self, game):
        n = game.n_regular
        m = game.n_leaders
        network = game.network
        self.schedule = []
        for weights in np.broadcast_to(network.weights, (game.horizon, len(network.listeners))):
            W = np.zeros((n + 1, n + m))
            np.add.at(W, (np.asarray(network.listeners), np.asarray(network.speakers)), weights)
            alone = np.flatnonzero(~W[:n].any(1))
            W[alone, alone] = 1
            self.schedule.append(W[:n] / np.abs(W[:n]).sum(1, keepdims=True))
        # Whoever plays step k sets W to schedule[k].
        self.W = self.schedule[0]
        self.n = n
        self.m = m
        self.target = float(game.target)
        self.epsilon = np.asarray(game.epsilon)
        self.openness = None if game.openness is None else np.broadcast_to(game.openness, n)
        self.horizon = game.horizon
        self.x0 = np.asarray(game.x0) - self.target
        self.v0 = np.asarray(game.v0) - self.target
        A = np.zeros((n + 1, n + m))
        np.add.at(
            A,
            (np.asarray(network.listeners), np.asarray(network.speakers)),
            np.asarray(network.at(0).weights),
        )
        A = (A[:n, :n] + A[:n, :n].T) / 2
        self.Q = dense(game.Q, n) + float(game.polarization_weight) * (np.eye(n) - 1 / n)
        self.Q += float(game.disagreement_weight) * (np.diag(A.sum(1)) - A)
        self.R = dense(game.R, m)
        named = {"collective": np.ones((n, n)), "individual": np.eye(n)}
        self.M = named[game.objective] if isinstance(game.objective, str) else dense(game.objective, n)
        S11, S12, S22 = (
            dense(b, n)
            for b in (game.terminal if isinstance(game.terminal, tuple) else (game.terminal, 0, 0))
        )
        self.S = np.block([[S11, S12], [S12.T, S22]])
        self.low, self.high = (
            np.asarray(b) - np.asarray(game.v0) for b in game.leader_bounds or (-np.inf, np.inf)
        )
        if game.bracket:
            self.low = np.where(self.v0 >= 0, np.maximum(self.low, -self.v0), self.low)
            self.high = np.where(self.v0 <= 0, np.minimum(self.high, -self.v0), self.high)

    def pull(self, x, u):
        return self.W @ (np.r_[x, self.v0 + u] + self.target) - (self.x0 + self.target)

    def dynamics(self, y):
        A, B = np.hsplit(y[:, None] * self.W, [self.n])
        return A, B, self.x0 + y * self.pull(0 * self.x0, 0 * self.v0)

    def followers(self, x, u):
        matrix = np.vstack([root(self.M) * self.pull(x, u), np.sqrt(self.epsilon) * np.eye(self.n)])
        offset = np.r_[root(self.M) @ self.x0, np.zeros(self.n)]
        if self.openness is not None:
            return self.openness, np.sum((matrix @ self.openness + offset) ** 2) / 2
        return least_squares(matrix, offset, 0, 1)

    def leaders(self, x, y, steps, first=None):
        """The best moves in order of time, and their cost; with `first`, the best that begin with it."""
        A, B, d = self.dynamics(y)
        m = self.m
        reach = np.zeros((self.n, steps * m))
        state = x
        rows = [block_diag(*[root(self.R)] * steps)]
        offsets = [np.zeros(steps * m)]
        for t in range(steps):
            rows.append(root(self.Q) @ reach)
            offsets.append(root(self.Q) @ state)
            reach = A @ reach
            state = A @ state + d
            reach[:, t * m : (t + 1) * m] = B
        matrix = np.vstack([*rows, root(self.S) @ np.vstack([reach, 0 * reach])])
        offset = np.concatenate([*offsets, root(self.S) @ np.r_[state, d]])
        low = np.tile(self.low, steps)
        high = np.tile(self.high, steps)
        if first is not None:
            low[:m] = first
            high[:m] = first + 1e-13
        moves, cost = least_squares(matrix, offset, low, high)
        return moves.reshape(steps, m), cost

    def rivals(self, x, y, steps, aims):
        """Where the leaders settle, when each in turn minimises its own cost; and the mean cost."""
        A, B, d = self.dynamics(y)
        m = self.m
        aims = np.broadcast_to(np.asarray(aims) - self.target, self.m)
        reach = np.zeros((self.n, steps * m))
        state = x
        rows = []
        offsets = []
        ones = []
        for t, weight in enumerate([root(self.Q)] * steps + [root(self.S[: self.n, : self.n])]):
            rows = [*rows, weight @ reach]
            offsets = [*offsets, weight @ state]
            ones = [*ones, weight.sum(1)]
            reach = A @ reach
            state = A @ state + d
            reach[:, t * m : (t + 1) * m] = B if t < steps else 0
        G = np.vstack(rows)
        offset = np.concatenate(offsets)
        one = np.concatenate(ones)
        z = np.zeros(steps * m)
        low = np.broadcast_to(self.low, m)
        high = np.broadcast_to(self.high, m)
        for _ in range(5000):
            before = z.copy()
            for j in range(m):
                z[j::m] = 0
                matrix = np.vstack([G[:, j::m], np.sqrt(self.R[j, j]) * np.eye(steps)])
                z[j::m] = least_squares(
                    matrix, np.r_[G @ z + offset - aims[j] * one, np.zeros(steps)], low[j], high[j]
                )[0]
            if np.abs(z - before).max() <= 1e-13 * np.abs(z).max():
                break
        distances = [np.sum((G @ z + offset - aim * one) ** 2) for aim in aims]
        return z.reshape(steps, m), (np.mean(distances) + z**2 @ np.tile(np.diag(self.R), steps)) / 2

    def realised_cost(self, controls):
        x = self.x0
        cost = 0
        for W, u in zip(self.schedule, np.reshape(controls, (self.horizon, self.m)), strict=True):
            self.W = W
            y = self.followers(x, u)[0]
            cost += x @ self.Q @ x + u @ self.R @ u
            x = self.x0 + self.pull(x, u) * y
        final = np.r_[x, self.dynamics(y)[2]]
        return (cost + final @ self.S @ final) / 2


def assert_equilibrium(game, solution, tol=1e-8):
    """Each side's play is SciPy's best reply to the other's, and every reported figure follows from it."""
    oracle = Oracle(game)
    assert solution.converged

    def check(found, expected):
        np.testing.assert_allclose(found, expected, rtol=tol, atol=tol)

    x = np.asarray(solution.opinions) - oracle.target
    check(x[0], oracle.x0)
    for k, (u, y) in enumerate(
        zip(np.asarray(solution.controls), np.asarray(solution.openness), strict=True)
    ):
        oracle.W = oracle.schedule[k]
        reply, follower_cost = oracle.followers(x[k], u)
        moves, cost_to_go = oracle.leaders(x[k], y, game.lookahead or game.horizon - k)
        check(y, reply)
        check(u, moves[0])
        check(x[k + 1], oracle.x0 + oracle.pull(x[k], u) * y)
        check(solution.follower_cost[k], follower_cost)
        check(solution.cost_to_go[k], cost_to_go)
    check(solution.leader_cost, oracle.realised_cost(np.asarray(solution.controls)))
    check(solution.leader_opinions, np.asarray(game.v0) + np.asarray(solution.controls))


def assert_nash(game, solution):
    oracle = Oracle(game)
    x = np.asarray(solution.opinions) - float(game.target)
    assert solution.converged
    for k, (u, y) in enumerate(
        zip(np.asarray(solution.controls), np.asarray(solution.openness), strict=True)
    ):
        oracle.W = oracle.schedule[k]
        moves, cost = oracle.rivals(x[k], y, game.lookahead or game.horizon - k, game.aims)
        np.testing.assert_allclose(y, oracle.followers(x[k], u)[0], atol=1e-8)
        np.testing.assert_allclose([*u, solution.cost_to_go[k]], [*moves[0], cost], rtol=1e-8, atol=1e-8)
