"""The paper's algorithm as a careful NumPy user would write it: alternation and the backward recursion.

It skips S22, which no move depends on, and gives the followers their exact reply, not a QP solver.
"""

import numpy as np


def follower_reply(pull: np.ndarray, total: float, epsilon: float) -> np.ndarray:
    relief = np.maximum(-np.sign(total) * pull, 0)
    full = np.zeros(len(pull), bool)
    while True:
        wish = relief * (abs(total) - relief[full].sum()) / (epsilon + relief[~full] @ relief[~full])
        if not (wish[~full] > 1).any():
            return np.minimum(wish, 1)
        full |= wish > 1


def leader_reply(
    A: np.ndarray, B: np.ndarray, d: np.ndarray, x: np.ndarray, Q: np.ndarray, R: np.ndarray, steps: int
) -> np.ndarray:
    S11 = np.zeros_like(Q)
    S12 = np.zeros_like(Q)
    for remaining in reversed(range(steps)):
        BS = B.T @ S11
        both = S11 + S12
        K, H = np.hsplit(np.linalg.solve(BS @ B + R, np.hstack([BS @ A, B.T @ both])), 2)
        if remaining:
            closed_loop = (A - B @ K).T
            S11 = closed_loop @ (S11 @ A) + Q
            S12 = closed_loop @ both
    return -K @ x - H @ d


def controls(W: np.ndarray, x0: np.ndarray, v0: np.ndarray, tol: float, horizon: int = 20) -> np.ndarray:
    """The leaders' moves at the paper's Q = 0.1, R = 1 and ε = 1."""
    Wr, Ws = np.hsplit(W, [len(x0)])
    Q = 0.1 * np.eye(len(x0))
    R = np.eye(len(v0))
    x = x0
    moves = np.zeros((horizon + 1, len(v0)))
    for step in range(horizon):
        u = moves[step]
        change = np.inf
        while change > tol:
            pull = Wr @ x + Ws @ (v0 + u) - x0
            y = follower_reply(pull, x0.sum(), 1.0)
            B = y[:, None] * Ws
            reply = leader_reply(y[:, None] * Wr, B, B @ v0 + (1 - y) * x0, x, Q, R, horizon - step)
            change = np.abs(reply - u).max()
            u = reply
        x = x0 + pull * y
        moves[step + 1] = u
    return moves[1:]
