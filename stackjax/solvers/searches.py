"""Each strategy's way to find equilibria and to differentiate them. See docs/architecture.md for why."""

import jax
from jax import Array
from jaxtyping import Bool, Int

from stackjax.model.game import Game
from stackjax.model.problem import Problem
from stackjax.numerics.blocks import Looped, SparseBlock
from stackjax.numerics.lanes import Batched
from stackjax.numerics.linear import LARGEST_DIRECT
from stackjax.numerics.transposed_table import TransposedTable, transposed_table
from stackjax.runtime.strategy import ACCELERATOR, CPU, Strategy
from stackjax.solvers.first_move_derivative import Directions, InTurn, SideBySide
from stackjax.solvers.options import SolverConfig
from stackjax.solvers.search.dynamics import FixedLengthDynamics, LinearDynamics
from stackjax.solvers.search.follower_response import multiplier_by_newton, multiplier_by_sorting
from stackjax.solvers.search.joint_search import in_bursts, sweep_by_sweep
from stackjax.solvers.search.stage_game import ResponseMethods
from stackjax.solvers.search.step_loop import FirstTry, Search, StepQueues, StepSolutions, WarmStart
from stackjax.solvers.workload import item_size


class CpuSearch:
    """Many cheap sweeps, on tiles that stay in the cache."""

    strategy: Strategy = CPU
    methods = ResponseMethods(dynamics=LinearDynamics, find_multiplier=multiplier_by_newton)
    directions: Directions = InTurn()

    def configured(self, config: SolverConfig) -> SolverConfig:
        return config

    def transposed(self, problems: Batched[Problem], width: int) -> TransposedTable | None:
        """A table of Wᵀ for a shared, fixed, sparse network: a gather is thrice as fast as a scatter."""
        share_network = all(len(leaf) == 1 for leaf in jax.tree.leaves(problems.Wr))
        if not (width > 1 and share_network and problems.ties_by_step is None):
            return None
        Wr = jax.tree.map(lambda leaf: leaf[0][..., None], problems.Wr)
        block, diagonal = Wr if isinstance(Wr, Looped) else (Wr, None)
        if not (isinstance(block, SparseBlock) and (block.weights.size or block.spill_weights.size)):
            return None
        return transposed_table(block, diagonal)

    def first_try(
        self, queues: StepQueues, warm: Batched[WarmStart], wanted: Bool[Array, " batch"]
    ) -> FirstTry:
        if queues.config.joint:
            return queues.try_joint_search(warm, wanted, sweep_by_sweep)
        return queues.try_nothing(warm, wanted)

    def derivative_width(self, games: Batched[Game], count: int) -> int:
        if games.n_leaders > LARGEST_DIRECT:  # whose iterative solve does not work on lanes
            return 1
        return self.strategy.tiles(item_size(games), count).derivatives

    def differentiates_on_lanes(self, config: SolverConfig) -> bool:
        return True

    def derivative_effort(self, found: Batched[StepSolutions]) -> Int[Array, " batch"]:
        """A game that took many sweeps to solve takes many to differentiate."""
        return found.iterations.sum(1)


class AcceleratorSearch:
    """A few exact, dense steps, in loops of fixed length. Only a plan too long to condense gets sweeps."""

    strategy: Strategy = ACCELERATOR
    methods = ResponseMethods(dynamics=FixedLengthDynamics, find_multiplier=multiplier_by_sorting)
    directions: Directions = SideBySide()

    def configured(self, config: SolverConfig) -> SolverConfig:
        return config._replace(joint=config.joint and config.matrix_free)

    def transposed(self, problems: Batched[Problem], width: int) -> None:
        return None

    def first_try(
        self, queues: StepQueues, warm: Batched[WarmStart], wanted: Bool[Array, " batch"]
    ) -> FirstTry:
        if queues.config.joint:
            return queues.try_joint_search(warm, wanted, in_bursts)
        if queues.tiles.stragglers < queues.tiles.first:
            return queues.try_broyden(warm, wanted)
        return queues.try_nothing(warm, wanted)  # the stragglers' tile holds them all

    def derivative_width(self, games: Batched[Game], count: int) -> int:
        return self.strategy.tiles(item_size(games), count).derivatives

    def differentiates_on_lanes(self, config: SolverConfig) -> bool:
        return config.matrix_free

    def derivative_effort(self, found: Batched[StepSolutions]) -> None:
        return None


_SEARCHES: dict[str, Search] = {CPU.name: CpuSearch(), ACCELERATOR.name: AcceleratorSearch()}


def search_of(strategy: Strategy) -> Search:
    return _SEARCHES[strategy.in_jax.name]
