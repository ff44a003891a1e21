"""The leaders' problem by the paper's backward (Riccati) recursion, with its slips mended.

For x+ = A x + B u + d, the best move is u = -K x - H d, and the cost-to-go is ½ [x; d]ᵀ S [x; d]. One step
back from the blocks S11, S12 and S22 of the next step's cost-to-go is

    G = Bᵀ S11 B + R,    K = G⁻¹ Bᵀ S11 A,    H = G⁻¹ Bᵀ (S11 + S12),    F = A - B K,    E = I - B H,

    S11 ← Fᵀ S11 F + Kᵀ R K + Q,
    S12 ← Fᵀ (S11 E + S12) + Kᵀ R H,
    S22 ← Eᵀ S11 E + Eᵀ S12 + S12ᵀ E + Hᵀ R H + S22.

docs/model.md says where these differ from the paper's.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from stackjax.migrations.pickles import public
from stackjax.model.printing import fields_printout
from stackjax.numerics.arrays import as_matrix, half_square, inner, matmul, symmetric
from stackjax.numerics.factorisations import solve_positive
from stackjax.numerics.inputs import Numbers, as_real, float_type, require_shape, whole_number
from stackjax.numerics.lanes import one_lane
from stackjax.runtime.exporting import exportable
from stackjax.runtime.primitive import isolated
from stackjax.solvers.search.dynamics import LinearDynamics


@public
@exportable
class Recursion(NamedTuple):
    """The best move at time t is `-K[t] x - H[t] d`, and the cost-to-go is `½ [x; d]ᵀ S[t] [x; d]`."""

    K: Float[Array, "steps leaders followers"]
    H: Float[Array, "steps leaders followers"]
    S11: Float[Array, "steps_plus_1 followers followers"]  # ending with the terminal block
    S12: Float[Array, "steps_plus_1 followers followers"]
    S22: Float[Array, "steps_plus_1 followers followers"]

    def __repr__(self) -> str:
        return fields_printout(self)


def backward_recursion(
    A: Numbers, B: Numbers, Q: Numbers, R: Numbers, steps: int, terminal: Numbers = 0.0
) -> Recursion:
    """The paper's Riccati recursion, which solves the leaders' LQ problem for x+ = A x + B u + d.

    It gives the optimal feedback for every x and d at once. The gains are NaN unless Bᵀ S11 B + R is positive
    definite.

    Args:
        A, B: the dynamics, (N, N) and (N, m), as `dynamics` gives them.
        Q, R: the weights on the opinions and on the moves. Each is a scalar, a diagonal or a matrix.
        steps: the number of moves. Under `jit` it must be static.
        terminal: the terminal weight S11, or the tuple of blocks (S11, S12, S22).

    Returns:
        A named tuple. `K` and `H`, each (steps, m, N), give the best move as -K x - H d. `S11`, `S12` and
        `S22`, each (steps + 1, N, N), are the blocks of the cost-to-go.

    Examples:
        >>> A, B, d = sj.dynamics(game, sj.solve(game).openness[0])
        >>> gains = sj.backward_recursion(A, B, game.Q, game.R, game.horizon)
        >>> print((-gains.K[0] @ game.x0 - gains.H[0] @ d)[0].round(4))
        0.1313
    """
    A = as_real("A", A)
    B = as_real("B", B)
    require_shape("B", B, (None, None))
    size, m = B.shape
    require_shape("A", A, (size, size))
    dtype = float_type(A, B)

    def matrix(name: str, value: Numbers, size: int) -> Float[Array, "size size"]:
        weight = jnp.asarray(as_real(name, value), dtype)
        require_shape(name, weight, (), (size,), (size, size))
        return as_matrix(weight, size)

    blocks = terminal if isinstance(terminal, tuple) and len(terminal) == 3 else (terminal, 0.0, 0.0)
    S11, S12, S22 = (matrix("terminal", block, size) for block in blocks)
    system = _System(
        A=jnp.asarray(A, dtype),
        B=jnp.asarray(B, dtype),
        Q=symmetric(matrix("Q", Q, size)),
        R=symmetric(matrix("R", R, m)),
    )
    final = CostToGo(S11=symmetric(S11), S12=S12, S22=symmetric(S22))
    return isolated(_RecursionOf(whole_number("steps", steps)), system, final)


class CostToGo(NamedTuple):
    S11: Float[Array, "followers followers"]
    S12: Float[Array, "followers followers"]
    S22: Float[Array, "followers followers"]


class _System(NamedTuple):
    A: Float[Array, "followers followers"]
    B: Float[Array, "followers leaders"]
    Q: Float[Array, "followers followers"]
    R: Float[Array, "leaders leaders"]

    def curvature(self, later: CostToGo) -> Float[Array, "leaders leaders"]:
        """G."""
        return symmetric(matmul(matmul(self.B.T, later.S11), self.B) + self.R)


@dataclasses.dataclass(frozen=True)
class _RecursionOf:
    """`_recursion` for so many steps, as a function that equals another of the same."""

    steps: int

    def __call__(self, system: _System, terminal: CostToGo) -> Recursion:
        return _recursion(system, terminal, self.steps)


@partial(jax.jit, static_argnums=2)
def _recursion(system: _System, terminal: CostToGo, steps: int) -> Recursion:
    def step(
        later: CostToGo, _: None
    ) -> tuple[
        CostToGo, tuple[Float[Array, "leaders followers"], Float[Array, "leaders followers"], CostToGo]
    ]:
        K, H, S = _step_back(system, later)
        return S, (K, H, S)

    _, (K, H, earlier) = lax.scan(step, terminal, length=steps, reverse=True)
    S = jax.tree.map(lambda blocks, last: jnp.concatenate([blocks, last[None]]), earlier, terminal)
    return Recursion(K=K, H=H, **S._asdict())


def _step_back(
    system: _System, later: CostToGo
) -> tuple[Float[Array, "leaders followers"], Float[Array, "leaders followers"], CostToGo]:
    """K, H and the cost-to-go, by the equations above."""
    A, B, Q, R = system
    S11, S12, S22 = later
    BS = matmul(B.T, S11)
    gains = solve_positive(system.curvature(later), jnp.hstack([matmul(BS, A), BS + matmul(B.T, S12)]))
    K, H = jnp.split(gains, 2, 1)
    F = A - matmul(B, K)
    E = jnp.eye(len(A), dtype=A.dtype) - matmul(B, H)
    KR = matmul(K.T, R)
    carried = matmul(S11, E) + S12
    cost_to_go = CostToGo(
        S11=symmetric(matmul(F.T, matmul(S11, F)) + matmul(KR, K) + Q),
        S12=matmul(F.T, carried) + matmul(KR, H),
        S22=symmetric(matmul(E.T, carried + S12) + matmul(matmul(H.T, R), H) + S22),
    )
    return K, H, cost_to_go


class _BackwardPass(NamedTuple):
    """The best move at stage t is -gains[t] x - offsets[t]."""

    gains: Float[Array, "stages leaders followers"]
    offsets: Float[Array, "stages leaders"]
    cost_to_go: CostToGo
    slope: Float[Array, " followers"]  # of the term, linear in x, that rivals add to the cost-to-go


def riccati_plan(
    dynamics: LinearDynamics, x: Float[Array, " followers"], length: int
) -> tuple[Float[Array, "stages leaders"], Float[Array, ""]]:
    """The leaders' best plan from `x`, and without rivals its cost."""
    problem = dynamics.problem
    A, B, d = problem.matrices(dynamics.y)
    size, m = B.shape
    if problem.aim is not None:  # measured from the aim, the system is the same but for its constant
        x = x - problem.aim
        d = d + (A.sum(1) - 1) * problem.aim
    Q = one_lane(problem).weigh_opinions(jnp.eye(size, dtype=x.dtype))
    system = _System(A=A, B=B, Q=Q, R=as_matrix(problem.R, m))
    zero = jnp.zeros((), x.dtype)
    S12, S22 = problem.S12_S22 or (zero, zero)
    terminal = CostToGo(S11=as_matrix(problem.S11, size), S12=as_matrix(S12, size), S22=as_matrix(S22, size))
    linear = None if problem.rivalry is None else -dynamics.rivals_linear_term(length)

    def backward(t: Int[Array, ""], later: _BackwardPass) -> _BackwardPass:
        K, H, cost_to_go = _step_back(system, later.cost_to_go)
        offset = matmul(H, d)
        slope = later.slope
        if linear is not None:
            offset += solve_positive(system.curvature(later.cost_to_go), linear[t] + matmul(slope, B))
            slope = matmul(slope, A - matmul(B, K)) - matmul(linear[t], K)
        return _BackwardPass(
            gains=later.gains.at[t].set(K),
            offsets=later.offsets.at[t].set(offset),
            cost_to_go=cost_to_go,
            slope=slope,
        )

    no_moves = jnp.zeros((length, m), x.dtype)
    start = _BackwardPass(
        gains=jnp.zeros((length, m, size), x.dtype),
        offsets=no_moves,
        cost_to_go=terminal,
        slope=jnp.zeros_like(x),
    )
    first = lax.fori_loop(0, dynamics.steps, backward, start)

    def forward(
        time: Int[Array, ""], carry: tuple[Float[Array, "stages leaders"], Float[Array, " followers"]]
    ) -> tuple[Float[Array, "stages leaders"], Float[Array, " followers"]]:
        plan, x = carry
        t = dynamics.steps - 1 - time
        u = -matmul(first.gains[t], x) - first.offsets[t]
        return plan.at[t].set(u), matmul(A, x) + matmul(B, u) + d

    plan, _ = lax.fori_loop(0, dynamics.steps, forward, (no_moves, x))
    S = first.cost_to_go
    return plan, half_square(S.S11, x) + inner(x, matmul(S.S12, d)) + half_square(S.S22, d)
