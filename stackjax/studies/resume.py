"""Whether a study gives the rows that its folder already holds."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stackjax.studies import fingerprints
from stackjax.studies.design import Whole
from stackjax.studies.record import about_the_search
from stackjax.model.sources import Listed
from stackjax.studies.store import Columns, Store


def stream_of(
    store: Store,
    held: dict[int, Columns],
    whole: Whole,
    solve: Callable[[bool, Sequence[range]], Iterator[Columns]],
) -> bool:
    """Which random stream gives the stored rows; an error if neither does.

    Only studies begun in format 1 can have drawn from the other one.
    """
    if not held:
        return True
    part, recorder, settings = whole.parts[0], whole.recorder, store.manifest["settings"]
    stored, faults = fingerprints.sample_of(held), list[str]()
    if "labels" in settings:  # a list is at hand, so all of it is checked
        for rows in held.values() if isinstance(part.source, Listed) else [stored]:
            made = {draw: part.made(draw)[1]["fingerprint"] for draw in set(rows["draw"].tolist())}
            if fault := fingerprints.other_game(rows, [made[draw] for draw in rows["draw"]]):
                raise ValueError(
                    f"nothing was added to {store.folder}, because {fault}. A source must give the same game "
                    "again: a list in the same order, with new games or files sorting last; "
                    "and make from its seed alone"
                )
    runs = np.split(stored["game"], np.flatnonzero(np.diff(stored["game"]) > 1) + 1)
    ignored = about_the_search(recorder.outcomes, part.examples[0])
    ignored |= {
        name for name in stored if "anticipating" in recorder.baselines and name.startswith("anticipating_")
    }
    unpinned = store.manifest["format_version"] == 1 or "first_digest" in store.manifest
    for partitionable in (True, False) if unpinned and "labels" not in settings else (True,):
        pieces = list(solve(partitionable, [range(run[0], run[-1] + 1) for run in runs]))
        rebuilt = {name: np.concatenate([piece[name] for piece in pieces]) for name in stored}
        fault = fingerprints.disagreement(
            stored, rebuilt, ignored, settings["tol"], callable(recorder.outcomes)
        )
        if fault is None:
            return partitionable
        faults.append(fault)
    raise ValueError(
        f"nothing was added to {store.folder}, because this source, outcomes and policies give other rows: "
        f"{faults[0]}. If nothing has changed, the stored rows are wrong; run the study in a new folder"
    )
