"""What `stackjax solve` says of leaders who disagree. A camp is the leaders who share an aim."""

import itertools
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from stackjax.analysis.camps import camps_of
from stackjax.files.games.cases import Case
from stackjax.model.results import Path
from stackjax.simulation.baselines import Baselines


def camp_summaries(baselines: Baselines, case: Case, run: Path) -> list[dict[str, Any]]:
    """Each camp's results, with its leaders named by their ids."""
    summaries = []
    for camp in camps_of(baselines, case.game, run):
        figures = camp._asdict()
        leaders = list(itertools.compress(case.leader_ids, figures.pop("members")))
        summaries.append({"aim": camp.aim, "leaders": leaders} | figures)
    return summaries


def camp_lines(camps: list[dict[str, Any]], followers: int, fixed_sides: str | None) -> Iterator[str]:
    for camp in camps:
        names = ", ".join(camp["leaders"][:3]) + (
            f" and {len(camp['leaders']) - 3} more" if len(camp["leaders"]) > 3 else ""
        )
        yield f"camp           aims at {camp['aim']:g}: {names}"
        gain = camp["cost_standing_still"] - camp["cost"]
        verb = "gain" if gain >= 0 else "lose"
        against = f"; it {verb}s {abs(gain):.4g} by moving, against standing still while the others play"
        yield f"               pays {camp['cost']:.6g}" + (against if np.isfinite(gain) else "")
        first = camp["nearest_at_first"]
        last = camp["nearest_at_the_end"]
        if not fixed_sides:
            yield f"               followers nearest to its aim: {first:,} at first, and {last:,} at the end"
    if fixed_sides:
        yield textwrap.fill(fixed_sides, 110, initial_indent="sides          ", subsequent_indent=" " * 15)
        return
    first, last = (
        followers - sum(camp[f"nearest_at_{when}"] for camp in camps) for when in ("first", "the_end")
    )
    if camps and (first or last):
        yield f"undecided      equally near to two aims: {first:,} followers at first, {last:,} at the end"
