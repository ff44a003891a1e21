"""Playing a plan forwards while openness is held, and passing its costate back.

A *plan* is a (length, m) array with the last move first, so that it stays a good start as time goes
on. Only its first `steps` rows are moves; the rest are padding, which keeps shapes static. Likewise
row t of a trajectory holds the opinions with t steps to go, and move t leads to it.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from stackjax.model.problem import Problem
from stackjax.numerics.arrays import half_square, leading, row, weigh, with_row
from stackjax.numerics.transposed_table import TransposedTable

ROWS_A_PASS = 2  # of a counted loop, which spends launches on counting and storing; more are slow to compile


def is_move(rows: Array, steps: Array) -> Array:
    """Which rows are not padding."""
    return leading(jnp.arange(len(rows), dtype=steps.dtype), rows.ndim) < steps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Held:
    """The linear system that the leaders plan on. Works on lanes."""

    problem: Problem
    y: Array
    steps: Array
    transposed: TransposedTable | None = None
    counted: bool = dataclasses.field(
        default=False, metadata={"static": True}
    )  # see `Strategy.counted_loops`

    def roll_out(self, x: Array, moves: Array) -> Array:
        """The trajectory from `x`, which is its row `steps`, with derivatives of every order."""
        forcing = self.problem.drift(self.y)[None] + self.y[None] * jax.vmap(self.problem.Ws.times)(moves)
        rows = jnp.pad(jnp.where(is_move(forcing, self.steps), forcing, 0), [(0, 1)] + [(0, 0)] * x.ndim)
        return self.propagate(with_row(rows, self.steps, jnp.broadcast_to(x, rows.shape[1:])))

    def propagate(self, given: Array) -> Array:
        """Add to each row of a trajectory what the dynamics carry into it from the row before.

        This is posed as a block-bidiagonal linear system. Its derivatives are then more sweeps, which
        store nothing, and one product over all steps at once.
        """
        problem, y, steps = self.problem, self.y, self.steps

        def carry(opinions: Array) -> Array:
            return y * problem.Wr.times(opinions)

        def system(states: Array) -> Array:
            carried = jnp.pad(jax.vmap(carry)(states[1:]), [(0, 1)] + [(0, 0)] * y.ndim)
            return states - jnp.where(is_move(states, steps), carried, 0)

        def backwards(_: object, rows: Array) -> Array:
            pass_back, zero = self._passing_back(), jnp.zeros_like(y)
            return self._accumulate(lambda costate: pass_back(y * costate, zero, zero + 1), rows, False)

        return lax.custom_linear_solve(
            system, given, lambda _, rows: self._accumulate(carry, rows, True), backwards
        )

    def _accumulate(self, passed: Callable[[Array], Array], rows: Array, forwards: bool) -> Array:
        """Add to each row what is `passed` from its neighbour, across the moves that are not padding."""
        if not self.counted:

            def step(k: Array, rows: Array) -> Array:
                source, target = (self.steps - k, self.steps - k - 1) if forwards else (k, k + 1)
                return with_row(rows, target, row(rows, target) + passed(row(rows, source)))

            return lax.fori_loop(jnp.int32(0), self.steps, step, rows)

        def add_or_wait(last: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            return (total := given[0] + jnp.where(given[1], passed(last), 0)), total

        start, others = (rows[-1], rows[:-1]) if forwards else (rows[0], rows[1:])
        inputs = (others, is_move(others, self.steps))
        _, totals = lax.scan(add_or_wait, start, inputs, reverse=forwards, unroll=ROWS_A_PASS)
        return jnp.concatenate([totals, start[None]] if forwards else [start[None], totals])

    def _passing_back(self) -> Callable[[Array, Array, Array], Array]:
        """(vectors, base, scale) -> scale * (base + Wrᵀ vectors)."""
        if self.transposed is not None:
            return self.transposed.pass_back
        add_product = self.problem.Wr.transposed()
        return lambda vectors, base, scale: scale * add_product(vectors, base)

    def sweep(self, plan: Array, first: Array, states: Array) -> tuple[Array, Array]:
        """The gradient of the leaders' potential in `plan`, whose first move leads to the opinions `first`.

        This is the solvers' inner loop, and is not differentiable. It also returns the trajectory,
        written over `states`. Row 0 of that is stale when no terminal cost reads it.
        """
        problem, y, steps = self.problem, self.y, self.steps

        pass_back, to_leaders, still = self._passing_back(), problem.Ws.transposed(), jnp.zeros_like(plan[0])

        opinions, kept = problem.v0[None] + plan, problem.kept(y)

        def following(x: Array, v: Array) -> Array:
            return kept + y * problem.heard(x, v)

        def ahead(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # The leaders' opinions ride in the state: a slice fused into the sum would stop it vectorising.
            (states, v), t = state, steps - 2 - k
            return with_row(states, t, following(row(states, t + 1), v)), row(opinions, jnp.maximum(t - 1, 0))

        def ahead_or_wait(x: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            x = jnp.where(given[0] < steps - 1, following(x, given[1]), first)
            return x, x

        def back(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            costate = pass_back(state[0], weigh(problem.Q, problem.off_aim(row(states, t))), y)
            return costate, with_row(state[1], t, to_leaders(costate, still))

        if self.counted:
            to_go = jnp.arange(len(plan), dtype=steps.dtype)
            _, states = lax.scan(ahead_or_wait, first, (to_go, opinions), reverse=True)
        else:
            unread = 0 if problem.S12_S22 is not None else (problem.S11 == 0).all().astype(steps.dtype)
            start = (with_row(states, steps - 1, first), row(opinions, jnp.maximum(steps - 2, 0)))
            states, _ = lax.fori_loop(jnp.int32(0), steps - 1 - unread, ahead, start)
        costate = y * self._final_costate(states[0])
        start = (costate, jnp.broadcast_to(to_leaders(costate, still), plan.shape))
        _, gradients = lax.fori_loop(jnp.int32(1), len(plan) if self.counted else steps, back, start)
        if problem.rivalry is not None:
            gradients -= problem.rivalry[None] * self._sway(plan)
        return jnp.where(
            is_move(plan, steps), gradients + jax.vmap(weigh, (None, 0))(problem.R, plan), 0
        ), states

    def _sway(self, plan: Array) -> Array:
        """How each move changes the later opinions' sum, under Q and S11: one more costate."""
        problem, y, ones = self.problem, self.y, jnp.ones_like(self.y)
        pass_back, to_leaders, still = self._passing_back(), problem.Ws.transposed(), jnp.zeros_like(plan[0])
        drive, final = weigh(problem.Q, ones), y * weigh(problem.S11, ones)

        def back(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            costate = pass_back(state[0], drive, y)
            return costate, with_row(state[1], t, to_leaders(costate, still))

        start = (final, jnp.broadcast_to(to_leaders(final, still), plan.shape))
        return lax.fori_loop(jnp.int32(1), len(plan) if self.counted else self.steps, back, start)[1]

    def peer_gaps(self, x: Array, plan: Array) -> tuple[Array, Array]:
        """The trajectory from `x`, without `x` itself, and the peer gap that leads to each of its rows."""
        problem, y, steps = self.problem, self.y, self.steps

        def ahead(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (x, u, gaps), t = state, steps - 1 - k
            gaps = with_row(gaps, t, problem.peer_gap(x, u))
            return problem.x0 + y * row(gaps, t), row(plan, jnp.maximum(t - 1, 0)), gaps

        start = (
            jnp.broadcast_to(x, y.shape),
            row(plan, steps - 1),
            jnp.zeros((len(plan) + 1, *y.shape), y.dtype),
        )
        gaps = lax.fori_loop(jnp.int32(0), steps, ahead, start)[2]
        return jnp.where(is_move(gaps, steps), problem.x0[None] + y[None] * gaps, 0), gaps

    def costates(self, gaps: Array, term: Callable[[Array, Array], Array]) -> tuple[Array, Array, Array]:
        """Under these peer gaps: the first costate, all of them, and the sum of `term(t, costate)`."""
        problem, y, pass_back = self.problem, self.y, self._passing_back()

        def back(t: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            last, costates, total = state
            pull = weigh(problem.Q, problem.off_aim(problem.x0 + y * row(gaps, t)))
            costate = pass_back(y * last, pull, jnp.ones_like(y))
            return costate, with_row(costates, t, costate), total + term(t, costate)

        final = self._final_costate(problem.x0 + y * gaps[0])
        start = (final, jnp.zeros_like(gaps).at[0].set(final), term(jnp.int32(0), final))
        return lax.fori_loop(jnp.int32(1), self.steps, back, start)

    def _final_costate(self, x: Array) -> Array:
        costate, cross = weigh(self.problem.S11, self.problem.off_aim(x)), self.problem.S12_S22
        return costate if cross is None else costate + weigh(cross[0], self.problem.drift(self.y))

    def cost_of(self, x: Array, plan: Array, states: Array) -> Array:
        """The cost of a plan from `x`, given its trajectory from `sweep`."""
        problem, steps = self.problem, self.steps

        def squares(x: Array) -> Array:
            return problem.off_aim(x) * weigh(problem.Q, problem.off_aim(x))

        def add(t: Array, terms: Array) -> Array:
            return terms + jnp.where(t < steps, squares(row(states, t)), 0)

        terms = lax.fori_loop(jnp.int32(1), len(plan) if self.counted else steps, add, squares(x))
        effort = jax.vmap(half_square, (None, 0))(problem.R, plan).sum(0)
        cost = terms.sum(0) / 2 + effort + problem.terminal_cost(states[0], self.y)
        return (
            cost if problem.rivalry is None else cost + steps.astype(x.dtype) * problem.discord(problem.Q, x)
        )
