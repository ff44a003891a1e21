"""What `stackjax solve` plays: one game under several kinds of leader, in the flags' world."""

import dataclasses
from argparse import Namespace
from typing import Any

import jax

from stackjax.cli.inputs import given
from stackjax.cli.world_flags import WORLD_FLAGS
from stackjax.model.random_games import key_from
from stackjax.model.game import Game
from stackjax.model.results import Path, warn_if_failed
from stackjax.model.world import World
from stackjax.simulation.anticipate import anticipate
from stackjax.solvers.solve import solve
from stackjax.simulation import policies
from stackjax.simulation.random_keys import Use, key_for, seed_of
from stackjax.simulation.simulate import play_out, simulate


@dataclasses.dataclass(frozen=True)
class Playing:
    """Each run meets the same shocks, and comes with its iterations."""

    args: Namespace
    options: dict[str, Any]

    @property
    def is_plain(self) -> bool:
        return not given(self.args, WORLD_FLAGS)

    @property
    def _where(self) -> dict[str, Any]:
        return {"world": World(**given(self.args, WORLD_FLAGS[:-1])), "key": key_from(self.args.seed)}

    @property
    def _model(self) -> Any:
        return None if self.args.model_error is None else policies.scattered(self.args.model_error)

    def equilibrium(self, game: Game) -> tuple[Path, int]:
        if self.is_plain:
            solution = jax.device_get(solve(game, **self.options))
            return solution, int(solution.iterations.sum())
        leaders = policies.equilibrium(self._model, **self.options)
        run, iterations = jax.device_get(play_out(game, leaders, None, **self._where))
        warn_if_failed(run, "solve")
        return run, int(iterations)

    def anticipating(self, game: Game) -> tuple[Path, int]:
        model = policies.believed(game, self._model, key_for(seed_of(self._where["key"]), Use.MEMORY))
        plan = jax.device_get(anticipate(model, **given(self.args, ["strategy"])))
        if self.is_plain:
            return plan, int(plan.iterations)
        run = self.under(game, plan.controls)
        return dataclasses.replace(run, converged=run.converged & plan.converged), int(plan.iterations)

    def passive(self, game: Game) -> Path:
        return jax.device_get(simulate(game, policies.passive(), **({} if self.is_plain else self._where)))

    def under(self, game: Game, leaders: Any) -> Path:
        if isinstance(leaders, str):
            return self.passive(game) if leaders == "passive" else self.anticipating(game)[0]
        return jax.device_get(simulate(game, leaders, **self._where))
