"""Filling a study's folder with whatever it lacks."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stackjax.runtime.progress import progress_bar
from stackjax.studies.store import Columns, Store

Solver = Callable[[Sequence[range]], Iterator[Columns]]


def read_share(store: Store, chunks: range) -> dict[int, Columns]:
    """What is stored of these chunks."""
    held = {chunk: columns for chunk in chunks if (columns := store.read(chunk)) is not None}
    for chunk in chunks:
        if chunk not in held and store.path(chunk).exists():
            warnings.warn(f"{store.path(chunk)} is damaged, and is being solved again", stacklevel=2)
    return held


def fill(store: Store, chunks: range, held: dict[int, Columns], solve: Solver, progress: bool | None) -> None:
    """Complete these chunks, in the folder and in `held`. A study that has grown has a short one."""
    lacking = {
        chunk: span
        for chunk in chunks
        if (span := store.games_in(chunk)[len(held[chunk]["game"]) if chunk in held else 0 :])
    }
    total = sum(len(store.games_in(chunk)) for chunk in chunks)
    with progress_bar(
        progress, total=total, initial=total - sum(map(len, lacking.values())), unit="game"
    ) as bar:
        for chunk, solved in zip(lacking, solve(list(lacking.values())) if lacking else (), strict=True):
            bar.update(len(solved["game"]))
            if chunk in held:
                solved = {
                    name: np.concatenate([held[chunk][name], column]) for name, column in solved.items()
                }
            store.write(chunk, solved)
            held[chunk] = solved
