"""The opinion dynamics that the leaders plan on, and their adjoint.

With the followers' openness y held, the Friedkin-Johnsen update x+ = x0 + h y is linear:

    x+ = A x + B u + d,    A = Λ Wr,    B = Λ Ws,    d = x0 + Λ (Ws v0 - x0),    Λ = diag(y).

The gradient of the leaders' cost in a plan takes one sweep forwards for the opinions, and one backwards
for the costates p:

    p = Q x + Aᵀ p+,    starting from p = S11 x + S12 d at the end;    gradient in u = R u + Bᵀ p+.

A *plan* has a move for each stage, with the last move first, so that it stays a good start as time goes on.
Only its first `steps` stages are used. The rest are padding, which keeps shapes static. Likewise stage t of
a trajectory holds the opinions with t steps to go, and move t leads to it.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped

from stackjax.model.problem import Problem
from stackjax.numerics.arrays import half_square, leading, row, weigh, with_row
from stackjax.numerics.blocks import gathers
from stackjax.numerics.krylov import Operator
from stackjax.numerics.lanes import one_lane
from stackjax.numerics.transposed_table import TransposedTable

_STAGES_A_PASS = 2  # of a fixed-length loop, which spends launches on counting; more are slow to compile
_WIDEST_LEAP = 5  # neighbours in the table: a leap gathers their square, which is slow to compile
_LEAPS_A_PASS = 10


def is_used_stage(
    stages: Shaped[Array, " length *rest"], steps: Int[Array, ""]
) -> Bool[Array, "length *#rest"]:
    """Which stages are not padding."""
    return leading(jnp.arange(len(stages), dtype=steps.dtype), stages.ndim) < steps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearDynamics:
    """x+ = A x + B u + d, on lanes or for one game. Its loops stop at the plan's end, as suits a CPU."""

    problem: Problem
    y: Float[Array, "followers *#lanes"]
    steps: Int[Array, ""]  # the stages that are used
    transposed: TransposedTable | None = None  # of Wr, if one has been laid out

    def roll_out(
        self, x: Float[Array, "followers *#lanes"], plan: Float[Array, "stages leaders *#lanes"]
    ) -> Float[Array, "stages+1 followers *#lanes"]:
        """The trajectory from `x`, which is its stage `steps`, with derivatives of every order."""
        forcing = self.problem.drift(self.y)[None] + self.y[None] * jax.vmap(self.problem.Ws.times)(plan)
        forcing = jnp.where(is_used_stage(forcing, self.steps), forcing, 0)
        forcing = jnp.pad(forcing, [(0, 1)] + [(0, 0)] * x.ndim)
        return self.propagate(with_row(forcing, self.steps, jnp.broadcast_to(x, forcing.shape[1:])))

    def propagate(
        self, forcing: Float[Array, "length followers *#lanes"]
    ) -> Float[Array, "length followers *#lanes"]:
        """Add to each stage of a trajectory what A carries into it from the stage before.

        This is posed as a block-bidiagonal linear system. Its derivatives are then more sweeps, which
        store nothing, and one product over all steps at once.
        """

        def system(
            states: Float[Array, "length followers *#lanes"],
        ) -> Float[Array, "length followers *#lanes"]:
            carried = jnp.pad(jax.vmap(self._times_A)(states[1:]), [(0, 1)] + [(0, 0)] * self.y.ndim)
            return states - jnp.where(is_used_stage(states, self.steps), carried, 0)

        def forwards(
            _: object, stages: Float[Array, "length followers *#lanes"]
        ) -> Float[Array, "length followers *#lanes"]:
            return self._accumulate(self._times_A, stages, forwards=True)

        def backwards(
            _: object, stages: Float[Array, "length followers *#lanes"]
        ) -> Float[Array, "length followers *#lanes"]:
            adjoint = self._adjoint()
            zero = jnp.zeros_like(self.y)
            return self._accumulate(lambda p: adjoint(self.y * p, zero, zero + 1), stages, forwards=False)

        return lax.custom_linear_solve(system, forcing, forwards, backwards)

    def sweep(
        self,
        plan: Float[Array, "stages leaders *#lanes"],
        first: Float[Array, "followers *#lanes"],
        states: Float[Array, "stages followers *#lanes"],
    ) -> tuple[Float[Array, "stages leaders *#lanes"], Float[Array, "stages followers *#lanes"]]:
        """The gradient of the leaders' potential in `plan`, whose first move leads to the opinions `first`.

        This is the solvers' inner loop, and is not differentiable. It also returns the trajectory,
        written over `states`. Stage 0 of that is stale when no terminal cost reads it.
        """
        problem = self.problem
        adjoint = self._adjoint()
        to_leaders = problem.Ws.transposed()
        no_move = jnp.zeros_like(plan[0])
        states = self._sweep_forwards(problem.v0[None] + plan, first, states)

        # The costate is kept multiplied by y, which both Aᵀ and Bᵀ begin with.
        def step_back(
            t: Int[Array, ""],
            carry: tuple[Float[Array, "followers *#lanes"], Float[Array, "stages leaders *#lanes"]],
        ) -> tuple[Float[Array, "followers *#lanes"], Float[Array, "stages leaders *#lanes"]]:
            costate, gradient = carry
            costate = adjoint(costate, weigh(problem.Q, problem.from_aim(row(states, t))), self.y)
            return costate, with_row(gradient, t, to_leaders(costate, no_move))

        costate = self.y * self._final_costate(states[0])
        start = (costate, jnp.broadcast_to(to_leaders(costate, no_move), plan.shape))
        _, gradient = lax.fori_loop(jnp.int32(1), self._loop_length(len(plan)), step_back, start)
        if problem.rivalry is not None:
            gradient -= self.rivals_linear_term(len(plan))
        gradient += jax.vmap(weigh, (None, 0))(problem.R, plan)
        return jnp.where(is_used_stage(plan, self.steps), gradient, 0), states

    def rivals_linear_term(self, length: int) -> Float[Array, "stages leaders *#lanes"]:
        """The gradient of the rivals' mean cost, less that of their potential. No plan changes it.

        Leader j's own cost differs from the mean by -rivalry[j] times Σ 1ᵀQ x + 1ᵀS11 x(n), and a constant.
        This is that sum's gradient in each leader's own moves, times its rivalry. It is differentiable.
        """
        problem = self.problem
        assert problem.rivalry is not None
        ones = jnp.ones_like(self.y)
        running = weigh(problem.Q, ones)
        weights = jnp.broadcast_to(running, (length + 1, *running.shape)).at[0].set(weigh(problem.S11, ones))
        (costates,) = jax.linear_transpose(self.propagate, weights)(weights)
        no_move = jnp.zeros((len(problem.v0), *running.shape[1:]), ones.dtype)
        gradient = jax.vmap(problem.Ws.transposed(), (0, None))(self.y[None] * costates[:-1], no_move)
        return jnp.where(is_used_stage(gradient, self.steps), problem.rivalry[None] * gradient, 0)

    def cost_of(
        self,
        x: Float[Array, "followers *#lanes"],
        plan: Float[Array, "stages leaders *#lanes"],
        states: Float[Array, "stages followers *#lanes"],
    ) -> Float[Array, "*#lanes"]:
        """The cost of a plan from `x`, given its trajectory from `sweep`."""
        problem = self.problem

        def squares(x: Float[Array, "followers *#lanes"]) -> Float[Array, "followers *#lanes"]:
            return problem.from_aim(x) * weigh(problem.Q, problem.from_aim(x))

        def add_stage(
            t: Int[Array, ""], terms: Float[Array, "followers *#lanes"]
        ) -> Float[Array, "followers *#lanes"]:
            return terms + jnp.where(t < self.steps, squares(row(states, t)), 0)

        terms = lax.fori_loop(jnp.int32(1), self._loop_length(len(plan)), add_stage, squares(x))
        effort = jax.vmap(half_square, (None, 0))(problem.R, plan).sum(0)
        cost = terms.sum(0) / 2 + effort + problem.terminal_cost(states[0], self.y)
        if problem.rivalry is None:
            return cost
        return cost + self.steps.astype(x.dtype) * problem.rivals_constant(problem.Q, x)

    def neighbour_differences(
        self, x: Float[Array, "followers *#lanes"], plan: Float[Array, "stages leaders *#lanes"]
    ) -> tuple[Float[Array, "stages+1 followers *#lanes"], Float[Array, "stages+1 followers *#lanes"]]:
        """The trajectory from `x`, without `x` itself, and the h that leads to each of its stages."""
        problem = self.problem

        def step(
            k: Int[Array, ""],
            carry: tuple[
                Float[Array, "followers *#lanes"],
                Float[Array, "leaders *#lanes"],
                Float[Array, "_ followers *#lanes"],
            ],
        ) -> tuple[
            Float[Array, "followers *#lanes"],
            Float[Array, "leaders *#lanes"],
            Float[Array, "_ followers *#lanes"],
        ]:
            x, u, differences = carry
            t = self.steps - 1 - k
            differences = with_row(differences, t, problem.neighbour_difference(x, u))
            next_move = row(plan, jnp.maximum(t - 1, 0))
            return problem.next_opinions(row(differences, t), self.y), next_move, differences

        empty = jnp.zeros((len(plan) + 1, *self.y.shape), self.y.dtype)
        start = (jnp.broadcast_to(x, self.y.shape), row(plan, self.steps - 1), empty)
        *_, differences = lax.fori_loop(jnp.int32(0), self.steps, step, start)
        states = jax.vmap(problem.next_opinions, (0, None))(differences, self.y)
        return jnp.where(is_used_stage(differences, self.steps), states, 0), differences

    def costates(
        self,
        differences: Float[Array, "length followers *#lanes"],
        term: Callable[
            [Int[Array, ""], Float[Array, "followers *#lanes"]], Float[Array, "followers *#lanes"]
        ],
    ) -> tuple[
        Float[Array, "followers *#lanes"],
        Float[Array, "length followers *#lanes"],
        Float[Array, "followers *#lanes"],
    ]:
        """The adjoint pass: the first costate, all the costates, and the sum of `term(t, costate)`."""
        problem = self.problem
        y = self.y
        adjoint = self._adjoint()

        def step_back(
            t: Int[Array, ""],
            carry: tuple[
                Float[Array, "followers *#lanes"],
                Float[Array, "_ followers *#lanes"],
                Float[Array, "followers *#lanes"],
            ],
        ) -> tuple[
            Float[Array, "followers *#lanes"],
            Float[Array, "_ followers *#lanes"],
            Float[Array, "followers *#lanes"],
        ]:
            later, costates, total = carry
            x = problem.next_opinions(row(differences, t), y)
            costate = adjoint(y * later, weigh(problem.Q, problem.from_aim(x)), jnp.ones_like(y))
            return costate, with_row(costates, t, costate), total + term(t, costate)

        final = self._final_costate(problem.next_opinions(differences[0], y))
        start = (final, jnp.zeros_like(differences).at[0].set(final), term(jnp.int32(0), final))
        return lax.fori_loop(jnp.int32(1), self.steps, step_back, start)

    def impulse_responses(
        self, x: Float[Array, " followers"], length: int
    ) -> Float[Array, "stages followers leaders_plus_1"]:
        """One game's columns of Aᵗ B, and then its free response after t + 1 steps, for each t < steps."""
        problem = self.problem
        m = len(problem.v0)
        d = problem.drift(self.y)
        first = jnp.column_stack([self.y[:, None] * problem.Ws.matrix(m), self._times_A(x) + d])
        forcing = jnp.where(np.arange(m + 1)[None] == m, d[:, None], 0)
        Wr = one_lane(problem.Wr)  # the columns are its lanes
        return self._iterate(lambda block: self.y[:, None] * Wr.times(block) + forcing, first, length)

    def gram_factors(
        self, responses: Float[Array, "stages followers columns"]
    ) -> tuple[Float[Array, "all_moves followers"], Float[Array, "followers moves"]]:
        """All the responses as rows, and those to moves as columns, laid out for a fast product."""
        rows = responses.transpose(2, 0, 1).reshape(-1, len(self.y))
        columns = responses[..., :-1].transpose(1, 2, 0).reshape(len(self.y), -1)
        # Without a barrier XLA folds the transpose into the product, which is then slower.
        return rows, lax.optimization_barrier(columns)

    def _times_A(self, x: Float[Array, "followers *#lanes"]) -> Float[Array, "followers *#lanes"]:
        return self.y * self.problem.Wr.times(x)

    def _adjoint(
        self,
    ) -> Callable[
        [
            Float[Array, "followers *#lanes"],
            Float[Array, "followers *#lanes"],
            Float[Array, "followers *#lanes"],
        ],
        Float[Array, "followers *#lanes"],
    ]:
        """(vectors, base, scale) -> scale * (base + Wrᵀ vectors)."""
        if self.transposed is not None:
            return self.transposed.pass_back
        add_product = self.problem.Wr.transposed()
        return lambda vectors, base, scale: scale * add_product(vectors, base)

    def _final_costate(self, x: Float[Array, "followers *#lanes"]) -> Float[Array, "followers *#lanes"]:
        costate = weigh(self.problem.S11, self.problem.from_aim(x))
        if self.problem.S12_S22 is None:
            return costate
        S12, _ = self.problem.S12_S22
        return costate + weigh(S12, self.problem.drift(self.y))

    def _update(
        self,
    ) -> Callable[
        [Float[Array, "followers *#lanes"], Float[Array, "leaders *#lanes"]],
        Float[Array, "followers *#lanes"],
    ]:
        """`next_opinions` from x and the leaders' opinions, with its constant part taken out of the loop."""
        own_share = self.problem.own_share(self.y)
        return lambda x, v: own_share + self.y * self.problem.heard(x, v)

    # The loops, which `FixedLengthDynamics` replaces.

    def _loop_length(self, length: int) -> Int[Array, ""] | int:
        return self.steps

    def _accumulate(
        self, carried: Operator, stages: Float[Array, "length followers *#lanes"], forwards: bool
    ) -> Float[Array, "length followers *#lanes"]:
        """Add to each used stage what is `carried` from its neighbour."""

        def step(
            k: Int[Array, ""], stages: Float[Array, "length followers *#lanes"]
        ) -> Float[Array, "length followers *#lanes"]:
            source, target = (self.steps - k, self.steps - k - 1) if forwards else (k, k + 1)
            return with_row(stages, target, row(stages, target) + carried(row(stages, source)))

        return lax.fori_loop(jnp.int32(0), self.steps, step, stages)

    def _sweep_forwards(
        self,
        leader_opinions: Float[Array, "stages leaders *#lanes"],
        first: Float[Array, "followers *#lanes"],
        states: Float[Array, "stages followers *#lanes"],
    ) -> Float[Array, "stages followers *#lanes"]:
        update = self._update()

        # The leaders' opinions ride in the carry: a slice fused into the sum would stop it vectorising.
        def step(
            k: Int[Array, ""],
            carry: tuple[Float[Array, "stages followers *#lanes"], Float[Array, "leaders *#lanes"]],
        ) -> tuple[Float[Array, "stages followers *#lanes"], Float[Array, "leaders *#lanes"]]:
            states, v = carry
            t = self.steps - 2 - k
            return with_row(states, t, update(row(states, t + 1), v)), row(
                leader_opinions, jnp.maximum(t - 1, 0)
            )

        last = self.steps - 1
        if self.problem.S12_S22 is None:  # without a terminal cost, nothing reads the final opinions
            last -= (self.problem.S11 == 0).all().astype(last.dtype)
        start = (
            with_row(states, self.steps - 1, first),
            row(leader_opinions, jnp.maximum(self.steps - 2, 0)),
        )
        return lax.fori_loop(jnp.int32(0), last, step, start)[0]

    def _iterate(
        self, following: Operator, first: Float[Array, "followers columns"], length: int
    ) -> Float[Array, "stages followers columns"]:
        def step(
            t: Int[Array, ""], blocks: Float[Array, "stages followers columns"]
        ) -> Float[Array, "stages followers columns"]:
            return with_row(blocks, t, following(row(blocks, t - 1)))

        return lax.fori_loop(1, self.steps, step, jnp.broadcast_to(first, (length, *first.shape)))

    def responses_by_length(
        self, x: Float[Array, " followers"], longest: int
    ) -> Callable[[int], Float[Array, "_ followers _"]]:
        """`impulse_responses` for any length up to `longest`. One loop serves all, as it stops at `steps`."""
        responses = self.impulse_responses(x, longest)
        return lambda length: responses[:length]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedLengthDynamics(LinearDynamics):
    """Dynamics whose loops run through the padding, since an accelerator waits on a variable length."""

    def gram_factors(
        self, responses: Float[Array, "stages followers columns"]
    ) -> tuple[Float[Array, "all_moves followers"], Float[Array, "followers moves"]]:
        """An accelerator reads one copy both ways."""
        rows = lax.optimization_barrier(responses.transpose(2, 0, 1).reshape(-1, len(self.y)))
        return rows, rows[: -len(responses)].T

    def responses_by_length(
        self, x: Float[Array, " followers"], longest: int
    ) -> Callable[[int], Float[Array, "_ followers _"]]:
        return partial(self.impulse_responses, x)

    def _loop_length(self, length: int) -> int:
        return length

    def _accumulate(
        self, carried: Operator, stages: Float[Array, "length followers *#lanes"], forwards: bool
    ) -> Float[Array, "length followers *#lanes"]:
        def step(
            last: Float[Array, "followers *#lanes"],
            stage: tuple[Float[Array, "followers *#lanes"], Bool[Array, "..."]],
        ) -> tuple[Float[Array, "followers *#lanes"], Float[Array, "followers *#lanes"]]:
            own, is_used = stage
            total = own + jnp.where(is_used, carried(last), 0)
            return total, total

        start, others = (stages[-1], stages[:-1]) if forwards else (stages[0], stages[1:])
        inputs = (others, is_used_stage(others, self.steps))
        _, totals = lax.scan(step, start, inputs, reverse=forwards, unroll=_STAGES_A_PASS)
        return jnp.concatenate([totals, start[None]] if forwards else [start[None], totals])

    def _sweep_forwards(
        self,
        leader_opinions: Float[Array, "stages leaders *#lanes"],
        first: Float[Array, "followers *#lanes"],
        states: Float[Array, "stages followers *#lanes"],
    ) -> Float[Array, "stages followers *#lanes"]:
        update = self._update()

        def step(
            x: Float[Array, "followers *#lanes"],
            stage: tuple[Int[Array, ""], Float[Array, "leaders *#lanes"]],
        ) -> tuple[Float[Array, "followers *#lanes"], Float[Array, "followers *#lanes"]]:
            t, v = stage
            x = jnp.where(t < self.steps - 1, update(x, v), first)
            return x, x

        stages = jnp.arange(len(leader_opinions), dtype=self.steps.dtype)
        return lax.scan(step, first, (stages, leader_opinions), reverse=True)[1]

    def _iterate(
        self, following: Operator, first: Float[Array, "followers columns"], length: int
    ) -> Float[Array, "stages followers columns"]:
        def stage_by_stage() -> Float[Array, "stages followers columns"]:
            return lax.scan(lambda block, _: (following(block), block), first, length=length, unroll=2)[1]

        def by_leaps() -> Float[Array, "stages followers columns"]:
            """A leap over two stages is one launch, and so are all the stages between."""
            _, evens = lax.scan(
                lambda block, _: (following(following(block)), block),
                first,
                length=-(-length // 2),
                unroll=_LEAPS_A_PASS,
            )
            return lax.collapse(jnp.stack([evens, jax.vmap(following)(evens)], 1), 0, 2)[:length]

        if gathers(self.problem.Wr) > _WIDEST_LEAP:
            return stage_by_stage()
        # A CPU's quick compiler fuses a pass of leaps into one kernel, of a size exponential in their number.
        return lax.platform_dependent(cpu=stage_by_stage, default=by_leaps)
