"""The named tasks as Gymnasium environments: `gymnasium.make("stackjax.rl:stackjax/polls-v1")`.

It needs the extra `rl`. Importing this module registers them.
"""

from typing import Any

import gymnasium
import jax
import numpy as np
from jaxtyping import Float

from stackjax.model.random_games import key_from
from stackjax.simulation.run_state import Seen
from stackjax.simulation.task import Task, TaskState
from stackjax.simulation.tasks import tasks

__all__ = ["TaskEnv", "observation"]

_LARGEST = 1e6  # observation; Gymnasium asks for a finite box, and no opinion within reach comes near


def observation(seen: Seen) -> Float[np.ndarray, " size"]:
    """What the leaders see, as one float32 vector of 1 + m + (3 + m) N entries. In order:

    - the share of the steps that have been played;
    - what each leader last voiced, (m,);
    - the followers' opinions as seen, (N,), and their freshness 1 / (1 + age), (N,);
    - their initial opinions in the leaders' model, (N,);
    - for each leader in turn, its share of each follower's attention in that model, (m N,).
    """
    game = seen.game
    size = game.n_regular
    network = game.network
    listeners, speakers, weights = map(np.asarray, (network.listeners, network.speakers, network.weights))
    totals = np.bincount(listeners, np.abs(weights), size)[:size]
    audiences = [
        np.bincount(listeners, weights * (speakers == size + leader), size)[:size]
        / np.where(totals, totals, 1)
        for leader in range(game.n_leaders)
    ]
    step, voiced, opinions, age, x0 = map(
        np.asarray, (seen.step, seen.leader_opinions, seen.opinions, seen.age, game.x0)
    )
    parts = [np.atleast_1d(step / game.horizon), voiced, opinions, 1 / (1 + age), x0, *audiences]
    return np.concatenate(parts).clip(-_LARGEST, _LARGEST).astype(np.float32)


class TaskEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """A task, with a new game in each episode. The reward is minus the cost.

    An action is the move of the task's own leaders. One outside the action space is played as it is, as in
    `score`. The attribute `seen` has all that a policy would see, of which `observation` is a summary.
    """

    seen: Seen

    def __init__(self, task: str | Task) -> None:
        self.task = tasks[task] if isinstance(task, str) else task
        game = jax.eval_shape(lambda: self.task.source(key_from(0)))
        size = 1 + game.n_leaders + (3 + game.n_leaders) * game.n_regular
        own = len(self.task.leaders or game.v0)
        reach = self.task.largest_move
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, (size,), np.float32)
        self.action_space = gymnasium.spaces.Box(-reach, reach, (own,), np.float32)
        self._state: TaskState | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._key = self.np_random.integers(2**32, size=2, dtype=np.uint32)
        self._state, self.seen = self.task.reset(self._key)  # type: ignore[arg-type]
        return observation(self.seen), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before the first step")
        if not np.isfinite(action).all():
            raise ValueError(f"the action must be finite, got {action}")
        self._state, self.seen, cost, done = self.task.step(self._state, action, self._key)  # type: ignore[arg-type]
        # The observation holds the time, so the horizon ends an episode, and does not cut it short.
        return observation(self.seen), -float(cost), bool(done), False, {}


for _name in tasks:
    gymnasium.register(f"stackjax/{_name}", "stackjax.rl:TaskEnv", kwargs={"task": _name})
