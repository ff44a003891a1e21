"""Reading a study's results from its folder."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stackjax.studies.results import StudyResults
from stackjax.studies.store import Columns, Store

if TYPE_CHECKING:  # running a study needs no pandas, which is slow to import
    pass


def load_study(folder: str | os.PathLike[str], *, partial: bool = False) -> StudyResults:
    """Load the results that a study has stored.

    Args:
        folder: the folder that the study was run in.
        partial: whether to load an unfinished study, or the new games of one that is still growing. Without
            this, a missing or damaged chunk is an error.

    Returns:
        A `StudyResults`, with a row for each game.

    Examples:
        >>> study = sj.Study(game, 4, parameters={"R": sj.Grid([0.5, 1, 2, 4])})
        >>> results = study.run("sweep", width=4)
        >>> sj.load_study("sweep")["R"].tolist()
        [0.5, 1.0, 2.0, 4.0]
    """
    store = Store.open(Path(folder))
    growing = store.with_unfinished_growth()
    if partial:
        store = growing
    elif growing.games > store.games:
        warnings.warn(
            f"these are the study's {store.games:,} games. It began to grow past them and has not finished: "
            "run the larger study again, or load with partial=True to get its new games too",
            stacklevel=2,
        )
    return StudyResults(store.manifest, gather(store, {}, partial).copy)


def gather(store: Store, held: dict[int, Columns], partial: bool = False) -> Columns:
    """Every row, reading only the chunks that are not `held` already."""
    chunks = [held.pop(chunk, None) or store.read(chunk) for chunk in range(store.n_chunks)]
    lacking = [
        i for i, chunk in enumerate(chunks) if not chunk or len(chunk["game"]) < len(store.games_in(i))
    ]
    found = [chunk for chunk in chunks if chunk]
    if not found or (lacking and not partial):
        raise ValueError(
            f"{len(lacking)} of the {len(chunks)} chunks in {store.folder} are missing or damaged "
            f"(the first is {store.path(lacking[0]).name}); "
            "run the study again to finish it, or load with partial=True"
        )
    return {name: np.concatenate([chunk.pop(name) for chunk in found]) for name in store.manifest["columns"]}
