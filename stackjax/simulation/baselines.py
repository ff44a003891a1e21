"""One game under the baselines: the paper's leaders, passive ones and anticipating ones."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array
from jaxtyping import Int, PRNGKeyArray

from stackjax.model.game import Game
from stackjax.model.results import Path
from stackjax.model.world import World, believed
from stackjax.simulation.anticipate import anticipate, improve_on, plan_stopping
from stackjax.simulation.policies import equilibrium, passive
from stackjax.simulation.random_keys import KeyUse, key_for, seed_of
from stackjax.simulation.simulate import run_policy
from stackjax.solvers.solve import solve

BASELINES = ("passive", "anticipating")


@dataclasses.dataclass(frozen=True, eq=False)
class Baselines:
    """Plays one game under several policies, with common random numbers. Its methods can be traced."""

    world: World | None
    model: Game | Callable[..., Game] | None  # for the paper's and the anticipating leaders alone
    key: PRNGKeyArray | None
    options: Mapping[str, Any]  # of `solve`

    @property
    def is_plain(self) -> bool:
        """Whether the game is played just as `solve` plays it."""
        return self.world is None and self.model is None

    def equilibrium(self, game: Game) -> tuple[Path, Int[Array, ""]]:
        """The run, and its iterations."""
        if self.is_plain:
            solution = solve(game, **self.options)
            return solution, solution.iterations.sum()
        return run_policy(game, equilibrium(self.model, **self.options), None, self.world, self.key)

    def passive(self, game: Game) -> Path:
        return run_policy(game, passive(), None, self.world, None if self.is_plain else self.key)[0]

    def anticipating(self, game: Game, equilibrium_run: Path | None = None) -> tuple[Path, Int[Array, ""]]:
        """The run, and its evaluations of the cost. In a world the leaders plan once, and keep to it."""
        strategy = self.options.get("strategy", "auto")
        model = game
        if not self.is_plain:
            key = key_for(seed_of(self.key), KeyUse.MEMORY)
            for belief in (None if self.world is None else self.world.model, self.model):
                model = believed(model, belief, key)
        if equilibrium_run is None:
            plan = anticipate(model, strategy=strategy)
        else:
            start = equilibrium_run if self.is_plain else solve(model, **self.options)
            plan = improve_on(model, start, plan_stopping(game.x0.dtype), strategy)
        if self.is_plain:
            return plan, plan.iterations
        run = self.under(game, plan.controls)
        return dataclasses.replace(run, converged=run.converged & plan.converged), plan.iterations

    def under(self, game: Game, leaders: Any, equilibrium_run: Path | None = None) -> Path:
        """`leaders` is a policy, the moves, or the name of a baseline."""
        if not isinstance(leaders, str):
            return run_policy(game, leaders, None, self.world, self.key)[0]
        return self.passive(game) if leaders == "passive" else self.anticipating(game, equilibrium_run)[0]
