"""Whether a study gives the rows that its folder already holds."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stackjax.model.sources import Batch, Listed
from stackjax.studies.columns import PARAMETER_COLUMNS
from stackjax.studies.design import StudyPlan
from stackjax.studies.record import solver_dependent_columns
from stackjax.studies.store import Columns

_STRETCH = 32  # stored rows that are solved again together
_FEWEST_STRETCHES = 8
_MOST_STRETCHES = 64
_JITTER_MARGIN = 4


def first_difference(
    settings: Mapping[str, Any],
    held: dict[int, Columns],
    plan: StudyPlan,
    solve: Callable[[Sequence[range], float], Iterator[Columns]],
) -> str | None:
    """Solve a sample of the stored rows again. If one differs by more than round-off, say how."""
    if not held:
        return None
    stored = sample_of(held, plan.cells)
    if settings["labels"]:  # a list is at hand, so all of it is checked
        is_listed = isinstance(plan.configurations[0].source, Listed | Batch)
        for chunk in held.values() if is_listed else [stored]:
            if fault := _other_game(chunk, plan):
                return fault
    runs = np.split(stored["game"], np.flatnonzero(np.diff(stored["game"]) > 1) + 1)

    def solve_again(jitter: float) -> Columns:
        pieces = list(solve([range(run[0], run[-1] + 1) for run in runs], jitter))
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in stored}

    accuracy = accuracy_of(settings["tol"])
    rebuilt = solve_again(0)
    differs = _differing_rows(stored, rebuilt, plan, settings, accuracy)
    if not differs:
        return None
    jittered = [solve_again(size) for size in (accuracy / 10, -accuracy / 10)]
    for name, rows in differs.items():
        if not _is_all_round_off(name, stored, rebuilt, jittered):
            row = np.argmax(rows)
            return (
                f"{name} of game {stored['game'][row]} was {stored[name][row]}, and is now "
                f"{rebuilt[name][row]}; it differs in {rows.sum():,} of the {len(rows):,} rows checked"
            )
    return None


def _other_game(stored: Columns, plan: StudyPlan) -> str | None:
    """Which of these rows, if any, was of another game than the source gives now."""
    origins = list(zip(map(plan.configuration_of, stored["game"]), stored["draw"].tolist(), strict=True))
    made = {(each, draw): each.made(draw)[1]["fingerprint"] for each, draw in set(origins)}
    for row in np.flatnonzero(stored["fingerprint"] != np.array([made[origin] for origin in origins]))[:1]:
        labels = "".join(f" ({name} {stored[name][row]})" for name in ("name", "seed") if name in stored)
        return (
            f"draw {stored['draw'][row]}{labels} is not the game that it was. A source must give the same "
            "game again: a list in the same order, with new games or files sorting last; "
            "and make from its seed alone"
        )
    return None


def sample_of(chunks: Mapping[int, Mapping[str, np.ndarray]], cells: int) -> dict[str, np.ndarray]:
    """Choose stored rows to solve again, across the grid's cells and across the chunks."""
    ordered = [chunks[number] for number in sorted(chunks)]
    games = np.concatenate([chunk["game"] for chunk in ordered])
    chosen = np.zeros(len(games), bool)
    for stretch in _stretches(games, cells):
        chosen[stretch] = True
    masks = np.split(chosen, np.cumsum([len(chunk["game"]) for chunk in ordered])[:-1])
    sampled = [(chunk, mask) for chunk, mask in zip(ordered, masks, strict=True) if mask.any()]
    return {name: np.concatenate([chunk[name][mask] for chunk, mask in sampled]) for name in ordered[0]}


def _stretches(games: np.ndarray, cells: int) -> Iterator[np.ndarray]:
    """Places in `games`. The cells are cut into blocks of a stretch's length, which take turns."""
    if len(games) <= _STRETCH * _FEWEST_STRETCHES:
        yield np.arange(len(games))
        return
    block_of_game = games % cells * -(-cells // _STRETCH) // cells
    blocks = np.unique(block_of_game)
    count = int(np.clip(len(blocks), _FEWEST_STRETCHES, _MOST_STRETCHES))
    if len(blocks) > count:
        blocks = blocks[np.linspace(0, len(blocks) - 1, count).round().astype(int)]
    for block, progress in zip(np.resize(blocks, count), np.linspace(0, 1, count), strict=True):
        places = np.flatnonzero(block_of_game == block)
        start = round(progress * max(0, len(places) - _STRETCH))
        yield places[start : start + _STRETCH]


def accuracy_of(tol: float) -> float:
    """How far two solves of one game may differ, as a share of an outcome's size."""
    return max(1e-7, min(1000 * tol, max(1e-3, 10 * tol)))


def _differing_rows(
    stored: Columns, rebuilt: Columns, plan: StudyPlan, settings: Mapping[str, Any], accuracy: float
) -> dict[str, np.ndarray]:
    """For each column that has any, the rows that differ by more than a solve's error. Inputs come first."""
    ignored = solver_dependent_columns(plan.recorder.outcomes, plan.configurations[0].examples[0])
    inputs = [name for name in stored if name in (*PARAMETER_COLUMNS, *settings["sweeps"])]
    # Better solvers converge more often, so only a loss counts.
    differs = {"converged": stored["converged"] & ~rebuilt["converged"]}
    for name in dict.fromkeys([*inputs, *stored]):
        if name in (*ignored, "converged") or stored[name].dtype.kind == "U":
            continue
        policy = _policy_of(name, settings["compare"])
        if policy == "anticipating":  # its optimum is local, and round-off can lead to another
            continue
        old = stored[name].astype(float).reshape(len(stored[name]), -1)
        if name in inputs:  # which may span decades, and hold whether or not the game was solved
            counted, size = np.ones(len(old), bool), np.abs(old).max(1)
        else:
            counted = np.isfinite(old).any(1) if policy else stored["converged"] & rebuilt["converged"]
            size = np.abs(old[counted][np.isfinite(old[counted])]).max(initial=0)
        differs[name] = counted & (_distances(old, rebuilt[name].reshape(old.shape)) > accuracy * size)
    return {name: rows for name, rows in differs.items() if rows.any()}


def _policy_of(column: str, policies: Collection[str]) -> str | None:
    return max((name for name in policies if column.startswith(f"{name}_")), key=len, default=None)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The greatest distance within each row. NaN is at 0 from NaN, and infinitely far from a number."""
    first = first.astype(float)
    second = second.astype(float)
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    with np.errstate(invalid="ignore"):
        distances = np.where(same, 0, np.abs(first - second))
    return np.where(np.isnan(distances), np.inf, distances).reshape(len(first), -1).max(1, initial=0)


def _is_all_round_off(name: str, stored: Columns, rebuilt: Columns, jittered: Sequence[Columns]) -> bool:
    """Whether a column, then and now, is no larger than what a tiny jitter of the opinions does to it.

    Nothing else can tell in an outcome of the user's, whose units are unknown. The jitter must do so both
    ways, since an outcome that stands on a threshold jumps in one.
    """
    if stored[name].dtype.kind != "f":
        return False
    solved = np.all([each["converged"] for each in (stored, rebuilt, *jittered)], 0)
    noise = min(_distances(each[name], rebuilt[name])[solved].max(initial=0) for each in jittered)
    then, now = stored[name][solved], rebuilt[name][solved]
    size = np.nanmax(np.abs([then, now]), initial=0)
    return bool((np.isnan(then) == np.isnan(now)).all() and size <= _JITTER_MARGIN * noise < np.inf)
