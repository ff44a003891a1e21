"""`score`: a policy on the named tasks, beside passive leaders and the paper's."""

import dataclasses
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from stackjax._caller import outside_stackjax
from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.compare import compare
from stackjax.analysis.outcomes import named_outcome
from stackjax.migrations.pickles import public
from stackjax.model.random_games import key_from
from stackjax.numerics.inputs import whole_number
from stackjax.runtime.progress import progress_bar
from stackjax.simulation.policies import as_policy, equilibrium, passive, per_leader
from stackjax.simulation.task import Task
from stackjax.simulation.tasks import newest_tasks
from stackjax.simulation.tasks import tasks as named_tasks
from stackjax.studies.study import Study


@public
class Score(NamedTuple):
    """A policy's score on one task. One failed run makes a mean NaN."""

    cost: float = np.nan
    relative_cost: float = np.nan  # over that of passive leaders
    difference: float = np.nan  # the mean of the policy's cost less that of the paper's leaders, run by run
    ci_low: float = np.nan  # the difference's 95% interval; NaN if it is the same in every run
    ci_high: float = np.nan
    equilibrium_cost: float = np.nan
    passive_cost: float = np.nan
    failed: int = 0  # the policy's runs
    error: str = ""  # what the policy raised

    @classmethod
    def of(cls, costs: Mapping[str, np.ndarray], policy: str) -> "Score":
        found = compare({name: costs[name] for name in (policy, "equilibrium", "passive")}, policy)
        difference, low, high = found.changes[f"{policy} - equilibrium"]
        return cls(
            cost=found.means[policy],
            relative_cost=found.means[policy] / found.means["passive"],
            difference=difference,
            ci_low=low,
            ci_high=high,
            equilibrium_cost=found.means["equilibrium"],
            passive_cost=found.means["passive"],
            failed=found.failed[policy],
        )


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """The result of `score`."""

    by_task: dict[str, Score]
    runs: int  # on each task

    def to_frame(self) -> pd.DataFrame:
        """A data frame with a row for each task.

        `cost` is the policy's mean cost. `passive_cost` and `equilibrium_cost` are those of passive leaders
        and of the paper's leaders. `relative_cost` is `cost` divided by `passive_cost`.

        `difference` is the mean paired difference from the paper's leaders, with a 95% interval from `ci_low`
        to `ci_high`. `failed` counts the runs in which the policy failed, and it then has no cost. `error` is
        any exception that it raised.
        """
        return pd.DataFrame(list(self.by_task.values()), pd.Index(list(self.by_task), name="task"))

    def failures(self) -> list[str]:
        return [
            f"{name}: {each.error or f'{each.failed:,} of {self.runs:,} runs failed, so it has no score'}"
            for name, each in self.by_task.items()
            if each.failed
        ]

    def __repr__(self) -> str:
        frame = self.to_frame()
        intervals = zip(frame.ci_low, frame.ci_high, strict=True)
        table = frame[["cost", "relative_cost", "difference"]].assign(
            interval=[f"[{low:.4g}, {high:.4g}]" if np.isfinite(low) else "-" for low, high in intervals]
        )
        table.columns = ["cost", "cost/passive", "cost-paper", "95% interval"]
        text = table.rename_axis(None).to_string(float_format="{:.4g}".format, na_rep="-")
        title = f"Mean costs in {self.runs:,} runs of each task; lower is better"
        key = "cost-paper is the paired difference from the paper's leaders, and the interval is of that"
        return "\n".join([title, text, key, *self.failures()])


def score(
    policy: Any, tasks: str | Sequence[str] | None = None, runs: int = 256, *, progress: bool | None = None
) -> Scores:
    """Score a policy on the named tasks, against passive leaders and the paper's leaders.

    All three meet the same games and random numbers. In a task with a rival, each of them moves only the
    task's `leaders`, and pays that camp's cost. If the policy fails on a task, that task's row and a warning
    say so, and the other tasks go on.

    Args:
        policy: a policy, as for `simulate`; wrap one of NumPy in `policies.from_numpy`. The tasks differ in
            their numbers of followers and leaders.
        tasks: names from `tasks`. By default the newest version of each is played.
        runs: the number of runs on each task. A smaller number plays the first games of a larger one.
        progress: whether to show a progress bar. By default one is shown on a terminal or in a notebook.

    Returns:
        A `Scores`. Print it, or call `to_frame()`.

    Examples:
        >>> scores = sj.score(sj.policies.proportional(1.0), "karate-v1", runs=8)
        >>> print(scores.to_frame().relative_cost.iloc[0] < 1)
        True
    """
    policy = as_policy(policy)
    runs = whole_number("runs", runs)
    names = newest_tasks() if tasks is None else [tasks] if isinstance(tasks, str) else list(tasks)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"tasks takes one or more of these names: {', '.join(named_tasks)}")
    try:
        chosen = {name: named_tasks[name] for name in names}
    except KeyError as error:
        raise ValueError(error.args[0]) from None

    by_task = {}
    with progress_bar(progress, total=len(chosen), desc="scoring", unit="task") as bar:
        for name, task in chosen.items():
            try:
                by_task[name] = Score.of(costs_on(task, {"policy": policy}, runs), "policy")
            except Exception as error:  # the user's code may raise anything
                by_task[name] = Score(failed=runs, error=_in_one_line(error))
            bar.update()
    scores = Scores(by_task=by_task, runs=runs)
    for failure in scores.failures():
        warnings.warn(f"the policy failed on {failure}", ConvergenceWarning, stacklevel=outside_stackjax())
    return scores


def _in_one_line(error: Exception) -> str:
    lines = str(error).strip().splitlines() or [""]
    if "Traceback (most recent call last)" in lines[0]:  # from a NumPy policy, by way of XLA
        return f"{next(line for line in lines[1:] + lines if not line.startswith(' ')):.300}"
    advice = [note for note in getattr(error, "__notes__", ()) if "sj.policies" in note]
    return ". ".join([f"{type(error).__name__}: {lines[0]:.300}", *advice])


def costs_on(task: Task, policies: Mapping[str, Any], runs: int) -> dict[str, np.ndarray]:
    """Each run's cost under these policies, "passive" and "equilibrium"; NaN where it failed."""
    loss = named_outcome("a task's loss", task.loss)
    # The study's own run has the paper's leaders on every side, and a rival may play otherwise.
    own_side = {} if task.leaders is None else {"paper": equilibrium()}
    compared = {
        name: _for_all_leaders(task, policy)
        for name, policy in {**policies, **own_side, "idle": passive()}.items()
    }
    study = Study(
        task.source,
        runs,
        task.seed,
        outcomes=lambda run, game: {"cost": loss(game, run)},
        compare=compared,
        world=task.world,
    )
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a score counts its failures
        results = study.run(folder, progress=False)
    costs = results.by_policy("cost")
    costs["passive"] = costs.pop("idle")
    costs["equilibrium"] = costs.pop("paper", costs["equilibrium"])
    return costs


def _for_all_leaders(task: Task, policy: Any) -> Any:
    if task.leaders is None:
        return policy
    count = jax.eval_shape(lambda: task.source(key_from(0))).n_leaders
    return per_leader([policy if j in task.leaders else task.against for j in range(count)])
