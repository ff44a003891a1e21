"""How large a game is, and how long a call will take, in the terms of `runtime`."""

import dataclasses
import math

import jax
from jaxtyping import PyTree

from stackjax.model.batching import count_games
from stackjax.model.game import Game, plan_length
from stackjax.numerics.lanes import Batched, size_of_batch
from stackjax.runtime.effort import Job
from stackjax.runtime.strategy import CPU, ItemSize, LaunchPlan

_SECONDS_A_PRODUCT = 4e-9  # for each edge, at each move of each step's plan; measured on one CPU core


def item_size(games: Game) -> ItemSize:
    """What a strategy needs to know of one game, or of each game of a batch."""
    shares_network = math.prod(games.network.speakers.shape[:-1]) == 1
    return ItemSize(
        rows=games.n_regular,
        steps=plan_length(games),
        itemsize=games.x0.dtype.itemsize,
        shares_matrix=shares_network,
    )


def solving_job(games: Game, count: int = 1) -> Job:
    """Solving so many games of these sizes."""
    edges = games.network.speakers.shape[-1] + games.n_regular
    item = item_size(games)
    seconds = _SECONDS_A_PRODUCT * count * edges * games.horizon * plan_length(games)
    return Job(seconds, is_sweep=item.shares_matrix and CPU.tiles(item, count).first > 1)


@dataclasses.dataclass(frozen=True)
class Workload:
    """A call's `Job`, from the games among its arguments. Programs and the primitive both take one."""

    solves: float = 1  # what the call does for each game, roughly
    on_lanes: bool = True  # false for work that takes its games one by one
    one_step: bool = False  # `solves` counts solves of a single step

    def __call__(self, *arguments: object, plan: LaunchPlan | None = None, **static: object) -> Job:
        """The job of a program, which takes one game, a batch, or one round of its `plan`."""
        games = _first_game(arguments)
        if games.is_batch:
            return self._job(games, count_games(games))
        return self._job(games, 1 if plan is None else plan.round_size)

    def of_batch(self, operands: Batched[PyTree]) -> Job:
        return self._job(_first_game(operands), size_of_batch(operands))

    def _job(self, games: Game, count: int) -> Job:
        job = solving_job(games, count).times(self.solves / games.horizon if self.one_step else self.solves)
        return job._replace(is_sweep=job.is_sweep and self.on_lanes)


def _first_game(arguments: PyTree) -> Game:
    leaves = jax.tree.leaves(arguments, is_leaf=lambda each: isinstance(each, Game))
    return next(leaf for leaf in leaves if isinstance(leaf, Game))
