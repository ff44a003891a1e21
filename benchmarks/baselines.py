"""The scores of some standard policies on the named tasks."""

from typing import Any

import jax
import numpy as np

import stackjax as sj
from benchmarks import adaptive, graph_network, kalman
from benchmarks.measure import Row, ratio, require, seconds
from stackjax.simulation.tasks import newest_tasks

_RUNS = 256
_WORTH_WINNING = ("wrong-model-v2", "rival-v2", "polarization-v1")  # in which no simple policy may lead
_COLUMNS = {
    "blind": "Blind plan",
    "proportional": "Tuned proportional",
    "equilibrium": "The paper's leaders",
    "filtered": "The same, with a Kalman filter",
    "network": "Trained graph network",
}


class BlindPlan:
    """It solves its model once, and never looks."""

    def initial_memory(self, game: sj.Game, key: Any) -> jax.Array:
        return sj.solve(game).controls

    def __call__(self, seen: Any, plan: jax.Array) -> tuple[jax.Array, jax.Array]:
        return plan[seen.step], plan


def scores_on(name: str, quick: bool) -> list[Row]:
    from stackjax.studies.score import Score, costs_on

    task = sj.tasks[name]
    example = jax.eval_shape(task.source, jax.random.key(0))
    effort = {"steps": 2} if quick else {"games": 2, "steps": 300} if example.n_regular > 1000 else {}
    policies = {
        "blind": BlindPlan(),
        "network": graph_network.trained_on(task, graph_network.untrained(), **effort),
    }
    if not quick:
        start = sj.policies.proportional(np.zeros(example.n_leaders))
        policies["proportional"] = graph_network.trained_on(task, start, **effort)
    if name.startswith("wrong-model"):
        policies["filtered"] = adaptive.policy
    if task.world is not None and task.world.has_poll_noise:
        policies["filtered"] = kalman.FilteredLeaders(float(task.world.poll_noise), int(task.world.delay))
    costs = costs_on(task, policies, 4 if quick else _RUNS)
    require(all(np.isfinite(each).all() for each in costs.values()), f"a policy failed on {name}")
    best = min(costs, key=lambda policy: costs[policy].mean())
    for simple in ("blind", "proportional") if name in _WORTH_WINNING else ():
        lead = Score.of(costs | {"scored": costs[best], "equilibrium": costs[simple]}, "scored")
        require(lead.ci_high < 0, f"no baseline beats the {simple} policy on {name}")
    rows = [ratio(f"`{name}`", costs["passive"].mean(), unit="") | {"column": "Passive cost", "digits": 4}]
    for policy, column in _COLUMNS.items():
        if policy in costs:
            score = Score.of(costs | {"scored": costs[policy]}, "scored")
            mark = "*" if score.ci_high < 0 else ""
            rows.append(ratio(f"`{name}`", score.relative_cost, unit=mark) | {"column": column, "digits": 3})
    return rows


def baselines(quick: bool) -> list[Row]:
    return [row for name in (["polls-v1"] if quick else newest_tasks()) for row in scores_on(name, quick)]


def _scoring_time(quick: bool) -> float:
    options = {"tasks": "karate-v1", "runs": 4} if quick else {}
    return seconds(
        lambda: require(not sj.score(sj.policies.proportional(1.0), **options).failures(), "it failed")
    )


def scoring(quick: bool) -> list[Row]:
    name = "scoring a proportional policy on all tasks, on two cores, with compiling"
    return [ratio(name, _scoring_time(quick), at_most=120, unit="s")]
