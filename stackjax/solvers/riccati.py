"""The paper's backward recursion, with its slips mended (see docs/model.md)."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.printing import fields_printout
from stackjax.model.problem import Problem
from stackjax.numerics.arrays import (
    as_matrix,
    as_real,
    float_type,
    half_square,
    inner,
    matmul,
    symmetric,
    whole_number,
)
from stackjax.numerics.factorisations import solve_positive
from stackjax.numerics.shapes import require_shape
from stackjax.runtime.exporting import exportable
from stackjax.runtime.primitive import isolated

Blocks = tuple[Array, Array, Array]


@exportable
class Recursion(NamedTuple):
    """The best move at time t is -K[t] x - H[t] d, and the cost-to-go is ½ [x; d]ᵀ S[t] [x; d]."""

    K: Array  # (steps, m, N)
    H: Array  # (steps, m, N)
    S11: Array  # (steps + 1, N, N), ending with the terminal block
    S12: Array
    S22: Array

    def __repr__(self) -> str:
        return fields_printout(self)


def backward_recursion(A: Any, B: Any, Q: Any, R: Any, steps: int, terminal: Any = 0.0) -> Recursion:
    """Solve the leaders' problem for x+ = A x + B u + d, for every x and d at once.

    The gains are NaN unless Bᵀ S11 B + R is positive definite.

    Args:
        A, B: (N, N) and (N, m), as `dynamics` gives them.
        Q, R: scalars, diagonals or matrices.
        steps: how many moves; static under `jit`.
        terminal: S11, or the tuple (S11, S12, S22).

    Returns:
        The gains `K` and `H`, (steps, m, N), such that the best move is -K x - H d; and the blocks `S11`,
        `S12` and `S22` of the cost-to-go, (steps + 1, N, N).

    Example:
        >>> A, B, d = sj.dynamics(game, sj.solve(game).openness[0])
        >>> gains = sj.backward_recursion(A, B, game.Q, game.R, game.horizon)
        >>> print((-gains.K[0] @ game.x0 - gains.H[0] @ d)[0].round(4))
        0.1313
    """
    A, B = as_real("A", A), as_real("B", B)
    require_shape("B", B, (None, None))
    size, m = B.shape
    require_shape("A", A, (size, size))
    dtype = float_type(A, B)

    def matrix(name: str, value: Any, size: int) -> Array:
        weight = jnp.asarray(as_real(name, value), dtype)
        require_shape(name, weight, (), (size,), (size, size))
        return as_matrix(weight, size)

    blocks = terminal if isinstance(terminal, tuple) and len(terminal) == 3 else (terminal, 0.0, 0.0)
    S11, S12, S22 = (matrix("terminal", block, size) for block in blocks)
    system = (
        jnp.asarray(A, dtype),
        jnp.asarray(B, dtype),
        symmetric(matrix("Q", Q, size)),
        symmetric(matrix("R", R, m)),
    )
    return isolated(_Recurse(whole_number("steps", steps)), system, (symmetric(S11), S12, symmetric(S22)))


@dataclasses.dataclass(frozen=True)
class _Recurse:
    """`_recursion` for so many steps, as a function that equals another of the same."""

    steps: int

    def __call__(self, *arguments: Any) -> Recursion:
        return _recursion(*arguments, self.steps)


@partial(jax.jit, static_argnums=2)
def _recursion(system: tuple[Array, Array, Array, Array], terminal: Blocks, steps: int) -> Recursion:
    def step(S: Blocks, _: None) -> tuple[Blocks, Any]:
        gains, S = _step_back(*system, S)
        return S, (gains, S)

    _, (gains, earlier) = lax.scan(step, terminal, length=steps, reverse=True)
    return Recursion(
        *gains, *(jnp.concatenate([S, last[None]]) for S, last in zip(earlier, terminal, strict=True))
    )


def _step_back(A: Array, B: Array, Q: Array, R: Array, S: Blocks) -> tuple[tuple[Array, Array], Blocks]:
    S11, S12, S22 = S
    BS = matmul(B.T, S11)
    curvature = symmetric(matmul(BS, B) + R)
    K, H = jnp.split(solve_positive(curvature, jnp.hstack([matmul(BS, A), BS + matmul(B.T, S12)])), 2, 1)
    F, E = A - matmul(B, K), jnp.eye(len(A), dtype=A.dtype) - matmul(B, H)
    KR, carried = matmul(K.T, R), matmul(S11, E) + S12
    return (K, H), (
        symmetric(matmul(F.T, matmul(S11, F)) + matmul(KR, K) + Q),
        matmul(F.T, carried) + matmul(KR, H),
        symmetric(matmul(E.T, carried + S12) + matmul(matmul(H.T, R), H) + S22),
    )


def riccati_plan(problem: Problem, x: Array, y: Array, steps: Array, length: int) -> tuple[Array, Array]:
    """The leaders' best moves, (length, m) with the last move first, and without rivals their cost."""
    (A, B, d), size, m = problem.matrices(y), len(x), len(problem.v0)
    if problem.aim is not None:  # measured from the aim, the system is the same but for its constant
        x, d = x - problem.aim, d + (A.sum(1) - 1) * problem.aim
    system = (A, B, as_matrix(problem.Q, size), as_matrix(problem.R, m))
    zero = jnp.zeros((), x.dtype)
    terminal = tuple(as_matrix(block, size) for block in (problem.S11, *(problem.S12_S22 or (zero, zero))))

    def backward(index: Array, state: tuple) -> tuple:
        gains, offsets, later, tilt = state
        (K, H), S = _step_back(*system, later)
        offset = matmul(H, d)
        if problem.rivalry is not None:
            # Rivals add a term that is linear in the move, and so one in the cost-to-go that is linear in x.
            sway, slope = tilt
            linear = -problem.rivalry * matmul(sway, B)
            curvature = symmetric(matmul(matmul(B.T, later[0]), B) + system[3])
            offset += solve_positive(curvature, linear + matmul(slope, B))
            tilt = system[2].sum(1) + matmul(sway, A), matmul(slope, A - matmul(B, K)) - matmul(linear, K)
        return gains.at[index].set(K), offsets.at[index].set(offset), S, tilt

    empty = jnp.zeros((length, m), x.dtype)
    tilt = None if problem.rivalry is None else (terminal[0].sum(1), jnp.zeros_like(x))
    start = (jnp.zeros((length, m, size), x.dtype), empty, terminal, tilt)
    gains, offsets, (S11, S12, S22), _ = lax.fori_loop(0, steps, backward, start)

    def forward(time: Array, state: tuple) -> tuple:
        (plan, x), index = state, steps - 1 - time
        u = -matmul(gains[index], x) - offsets[index]
        return plan.at[index].set(u), matmul(A, x) + matmul(B, u) + d

    plan, _ = lax.fori_loop(0, steps, forward, (empty, x))
    return plan, half_square(S11, x) + inner(x, matmul(S12, d)) + half_square(S22, d)
