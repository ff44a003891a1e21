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
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped

from stackjax.model.problem import Problem
from stackjax.numerics.arrays import Tree, half_square, leading, row, weigh, with_row
from stackjax.numerics.krylov import Operator
from stackjax.numerics.lanes import one_lane
from stackjax.numerics.transposed_table import TransposedTable

_LOOP_LENGTHS = 4  # that a fixed-length loop is compiled for, so that a late step's short plan does less
_STAGES_A_PASS = 2  # of a fixed-length loop, which spends launches on counting; more are slow to compile


def is_used_stage(
    stages: Shaped[Array, " length *rest"], steps: Int[Array, ""]
) -> Bool[Array, "length *#rest"]:
    """Which stages are not padding."""
    return leading(jnp.arange(len(stages), dtype=steps.dtype), stages.ndim) < steps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearDynamics:
    """x+ = A x + B u + d, on lanes or for one game."""

    problem: Problem
    y: Float[Array, "followers *#lanes"]
    steps: Int[Array, ""]  # the stages that are used
    # Whether loops run on into the padding, so that their length is known when compiling.
    fixed_loops: bool = dataclasses.field(default=False, metadata={"static": True})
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
            costate = adjoint(costate, problem.running_gradient(row(states, t)), self.y)
            return costate, with_row(gradient, t, to_leaders(costate, no_move))

        costate = self.y * self._final_costate(states[0])
        start = (costate, jnp.broadcast_to(to_leaders(costate, no_move), plan.shape))
        _, gradient = self._backwards_in_time(step_back, lambda: start, 1, len(plan))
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
            return problem.from_aim(x) * problem.running_gradient(x)

        def add_stage(
            t: Int[Array, ""], terms: Float[Array, "followers *#lanes"]
        ) -> Float[Array, "followers *#lanes"]:
            return self._if_used(t, terms + squares(row(states, t)), terms)

        terms = self._backwards_in_time(add_stage, lambda: squares(x), 1, len(plan))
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
            t: Int[Array, ""],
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
            differences = with_row(differences, t, self._if_used(t, problem.neighbour_difference(x, u), 0))
            next_move = row(plan, jnp.maximum(t - 1, 0))
            return (
                self._if_used(t, problem.next_opinions(row(differences, t), self.y), x),
                next_move,
                differences,
            )

        def start() -> tuple[Array, Array, Array]:
            empty = jnp.zeros((len(plan) + 1, *self.y.shape), self.y.dtype)
            return jnp.broadcast_to(x, self.y.shape), row(plan, self._loop_length(len(plan)) - 1), empty

        *_, differences = self._forwards_in_time(step, start, 0, len(plan))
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
            costate = adjoint(y * later, problem.running_gradient(x), jnp.ones_like(y))
            costates = with_row(costates, t, self._if_used(t, costate, 0))
            return (
                self._if_used(t, costate, later),
                costates,
                self._if_used(t, total + term(t, costate), total),
            )

        final = self._final_costate(problem.next_opinions(differences[0], y))

        def start() -> tuple[Array, Array, Array]:
            return final, jnp.zeros_like(differences).at[0].set(final), term(jnp.int32(0), final)

        return self._backwards_in_time(step_back, start, 1, len(differences) - 1)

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

        def step(
            t: Int[Array, ""], blocks: Float[Array, "stages followers columns"]
        ) -> Float[Array, "stages followers columns"]:
            return with_row(blocks, t, self.y[:, None] * Wr.times(row(blocks, t - 1)) + forcing)

        return self._backwards_in_time(
            step, lambda: jnp.broadcast_to(first, (length, *first.shape)), 1, length
        )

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

    def _loop_length(self, length: int) -> Int[Array, ""]:
        """How many stages a loop goes through, in a plan with room for `length`."""
        if not self.fixed_loops:
            return self.steps
        step = -(-length // _LOOP_LENGTHS)
        return jnp.minimum((self.steps + (step - 1)) // step * step, length)

    def _backwards_in_time(
        self,
        body: Callable[[Int[Array, ""], Tree], Tree],
        start: Callable[[], Tree],
        first: int,
        length: int,
        spared: Any = 0,
    ) -> Tree:
        """`body(t, carry)` for the stages t from `first` upwards. The `spared` last ones need not be done."""
        if not self.fixed_loops:
            return lax.fori_loop(np.int32(first), self.steps - spared, body, start())
        step = -(-length // _LOOP_LENGTHS)

        def loop(end: int) -> Tree:  # it makes its own start, since XLA copies what is passed into a branch
            return lax.fori_loop(np.int32(first), np.int32(end), body, start(), unroll=_STAGES_A_PASS)

        ends = (*range(step, length, step), length)
        with jax.named_scope("stages"):
            return lax.switch((self.steps - 1) // step, [partial(loop, end) for end in ends])

    def _forwards_in_time(
        self,
        body: Callable[[Int[Array, ""], Tree], Tree],
        start: Callable[[], Tree],
        first: int,
        length: int,
        spared: Any = 0,
    ) -> Tree:
        """The same from the earliest stage down to stage 0, leaving out the `first` ones."""
        end = self._loop_length(length)
        return self._backwards_in_time(
            lambda k, carry: body(end - 1 - k, carry), start, first, length, spared
        )

    def _if_used(self, t: Int[Array, ""], value: Float[Array, "..."], otherwise: Any) -> Float[Array, "..."]:
        """Only a loop of fixed length comes to stages that are padding."""
        return jnp.where(t < self.steps, value, otherwise) if self.fixed_loops else value

    def _accumulate(
        self, carried: Operator, stages: Float[Array, "length followers *#lanes"], forwards: bool
    ) -> Float[Array, "length followers *#lanes"]:
        """Add to each used stage what is `carried` from its neighbour."""

        def step(
            t: Int[Array, ""], stages: Float[Array, "length followers *#lanes"]
        ) -> Float[Array, "length followers *#lanes"]:
            source, target = (t + 1, t) if forwards else (t, t + 1)
            return with_row(
                stages, target, row(stages, target) + self._if_used(t, carried(row(stages, source)), 0)
            )

        loop = self._forwards_in_time if forwards else self._backwards_in_time
        return loop(step, lambda: stages, 0, len(stages) - 1)

    def _sweep_forwards(
        self,
        leader_opinions: Float[Array, "stages leaders *#lanes"],
        first: Float[Array, "followers *#lanes"],
        states: Float[Array, "stages followers *#lanes"],
    ) -> Float[Array, "stages followers *#lanes"]:
        update = self._update()

        # The leaders' opinions ride in the carry: a slice fused into the sum would stop it vectorising.
        def step(
            t: Int[Array, ""],
            carry: tuple[Float[Array, "stages followers *#lanes"], Float[Array, "leaders *#lanes"]],
        ) -> tuple[Float[Array, "stages followers *#lanes"], Float[Array, "leaders *#lanes"]]:
            states, v = carry
            x = self._if_used(t + 1, update(row(states, t + 1), v), first)
            return with_row(states, t, x), row(leader_opinions, jnp.maximum(t - 1, 0))

        # Without a terminal cost, nothing reads the final opinions.
        skips_last = self.problem.S12_S22 is None and (self.problem.S11 == 0).all()
        end = self._loop_length(len(states))

        def start() -> tuple[Array, Array]:
            begun = (
                jnp.broadcast_to(first, states.shape)
                if self.fixed_loops
                else with_row(states, end - 1, first)
            )
            return begun, row(leader_opinions, jnp.maximum(end - 2, 0))

        return self._forwards_in_time(step, start, 1, len(states), jnp.int32(skips_last))[0]
