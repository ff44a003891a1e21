"""Whether a study gives the rows that its folder already holds."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stackjax.model.sources import Batch, Listed
from stackjax.numerics.arrays import outside_stackjax
from stackjax.studies.design import StudyPlan
from stackjax.studies.record import solver_dependent_columns
from stackjax.studies.store import Columns, Store

_STRAY_SHARE = 0.05  # of games may reach another of their equilibria on another machine or release
_STRETCH = 32  # stored rows that are solved again together
_FEWEST_STRETCHES = 8  # so that one wrong stretch among them is more than the stray share
_MOST_STRETCHES = 64
_JITTER_MARGIN = 4


def check_stored_rows(
    store: Store,
    held: dict[int, Columns],
    plan: StudyPlan,
    solve: Callable[[bool, Sequence[range], float], Iterator[Columns]],
) -> bool:
    """Which random stream gives the stored rows; an error if neither does.

    Only studies begun in format 1 can have drawn from the other one.
    """
    if not held:
        return True
    configuration = plan.configurations[0]
    recorder = plan.recorder
    settings = store.manifest["settings"]
    stored = sample_of(held, plan.cells)
    faults = list[str]()
    if "labels" in settings:  # a list is at hand, so all of it is checked
        for rows in held.values() if isinstance(configuration.source, Listed | Batch) else [stored]:
            origins = list(zip(map(plan.configuration_of, rows["game"]), rows["draw"].tolist(), strict=True))
            made = {(each, draw): each.made(draw)[1]["fingerprint"] for each, draw in set(origins)}
            if fault := other_game(rows, [made[origin] for origin in origins]):
                raise ValueError(
                    f"nothing was added to {store.folder}, because {fault}. A source must give the same game "
                    "again: a list in the same order, with new games or files sorting last; "
                    "and make from its seed alone"
                )
    runs = np.split(stored["game"], np.flatnonzero(np.diff(stored["game"]) > 1) + 1)
    ignored = solver_dependent_columns(recorder.outcomes, configuration.examples[0])
    ignored |= {
        name for name in stored if "anticipating" in recorder.baselines and name.startswith("anticipating_")
    }
    unpinned = store.manifest["format_version"] == 1 or "first_digest" in store.manifest
    own_outcomes = callable(recorder.outcomes)
    jitter = accuracy_of(settings["tol"]) / 10

    def solve_again(partitionable: bool, jitter: float) -> Columns:
        pieces = list(solve(partitionable, [range(run[0], run[-1] + 1) for run in runs], jitter))
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in stored}

    for partitionable in (True, False) if unpinned and "labels" not in settings else (True,):
        rebuilt = solve_again(partitionable, 0)
        differs = differing_rows(stored, rebuilt, ignored, settings["tol"], own_outcomes)
        if differs:
            jittered = [solve_again(partitionable, size) for size in (jitter, -jitter)]
            differs = {
                name: rows
                for name, rows in differs.items()
                if not is_round_off(name, rows, stored, rebuilt, jittered)
            }
        fault = disagreement(stored, rebuilt, differs, own_outcomes)
        if fault is None:
            return partitionable
        faults.append(fault)
    raise ValueError(
        f"nothing was added to {store.folder}, because this source, outcomes and policies give other rows: "
        f"{faults[0]}. If nothing has changed, the stored rows are wrong; run the study in a new folder"
    )


def other_game(stored: Mapping[str, np.ndarray], found: Any) -> str | None:
    """Which of these rows, if any, was of another game than the one with this fingerprint."""
    for row in np.flatnonzero(stored["fingerprint"] != np.asarray(found))[:1]:
        labels = "".join(f" ({name} {stored[name][row]})" for name in ("name", "seed") if name in stored)
        return f"draw {stored['draw'][row]}{labels} is not the game that it was"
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


def differing_rows(
    stored: Columns, rebuilt: Columns, ignored: Collection[str], tol: float, own_outcomes: bool
) -> dict[str, np.ndarray]:
    """For each column that has any, the rows that differ by more than a solve's error."""
    both = stored["converged"] & rebuilt["converged"]
    # Better solvers converge more often, so only a loss counts.
    differs = {"converged": stored["converged"] & ~rebuilt["converged"]}
    # One of the usual outcomes, such as the effort in a symmetric game, can be round-off throughout.
    cost = 0 if own_outcomes else stored["leader_cost"][both].max(initial=0)
    for name in stored.keys() - {"converged", *ignored}:
        if stored[name].dtype.kind == "U":
            continue
        old = stored[name].astype(float)
        size = np.abs(old[both][np.isfinite(old[both])]).max(initial=min(cost, np.sqrt(cost)))
        differs[name] = both & (_distances(old, rebuilt[name]) > accuracy_of(tol) * size)
    return {name: rows for name, rows in differs.items() if rows.any()}


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The greatest distance within each row. NaN is at 0 from NaN, and infinitely far from a number."""
    first = first.astype(float)
    second = second.astype(float)
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    with np.errstate(invalid="ignore"):
        distances = np.where(same, 0, np.abs(first - second))
    return np.where(np.isnan(distances), np.inf, distances).reshape(len(first), -1).max(1, initial=0)


def is_round_off(
    name: str, rows: np.ndarray, stored: Columns, rebuilt: Columns, jittered: Sequence[Columns]
) -> bool:
    """Whether a jitter of the games changes this column about as much, and in about as many rows.

    Nothing else can tell round-off in an outcome of the user's, whose units are unknown.
    """
    solved = np.all([each["converged"] for each in (rebuilt, *jittered)], 0)
    noise = np.max([_distances(each[name], rebuilt[name]) for each in jittered], 0)[solved]
    found = _distances(stored[name], rebuilt[name])[rows]
    as_large = found.max() <= _JITTER_MARGIN * noise.max(initial=0)
    return bool(as_large and len(found) <= _JITTER_MARGIN * np.count_nonzero(noise))


def disagreement(stored: Columns, rebuilt: Columns, differs: Columns, own_outcomes: bool) -> str | None:
    """The worst of these differences in words; or None, with a warning, if they are few enough to go on."""
    if not differs:
        return None
    strays = np.any(list(differs.values()), 0).sum()
    checked = len(stored["game"])
    name = max(sorted(differs), key=lambda name: differs[name].sum())
    row = np.argmax(differs[name])
    fault = f"{name} of game {stored['game'][row]} was {stored[name][row]}, and is now {rebuilt[name][row]}"
    one_flip = strays == 1 and all(stored[each].dtype.kind in "biu" for each in differs)
    one_flip &= differs.keys().isdisjoint({"converged", "game", "draw"}) and checked > 1
    # If every search went just as before, no other equilibrium explains a row of the user's.
    same_solves = own_outcomes and np.array_equal(stored["iterations"], rebuilt["iterations"])
    if not one_flip and (same_solves or strays > _STRAY_SHARE * checked):
        return fault
    warnings.warn(
        f"{strays} of {checked} stored games gave another row when solved again: {fault}. A game can have "
        "several equilibria, and round-off can flip a threshold, so the study goes on; if the source or "
        "outcomes changed, use a new folder",
        stacklevel=outside_stackjax(),
    )
    return None
