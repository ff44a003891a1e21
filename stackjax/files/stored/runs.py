"""One run of a game on disk: a versioned .npz file. See docs/stored.md."""

import dataclasses
import json
import os
import pathlib
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stackjax.files.stored.archives import atomic, check_version, read_arrays
from stackjax.migrations.pickles import public
from stackjax.model.printing import printout
from stackjax.model.results import Path, Plan, Solution
from stackjax.numerics.pytrees import fields_of

FORMAT_VERSION = 1
_KINDS: dict[str, type[Path]] = {"path": Path, "solution": Solution, "plan": Plan}


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """The result of `load_run`: the `solution`, the agents' ids, and the `settings` saved with it."""

    solution: Path  # a Solution, Plan or Path as it was saved, of NumPy arrays in their stored precision
    follower_ids: list[str]
    leader_ids: list[str]
    settings: dict[str, Any]

    def __repr__(self) -> str:
        return printout(
            f"Run of a {self.solution!r}",
            follower_ids=self.follower_ids,
            leader_ids=self.leader_ids,
            settings=self.settings or None,
        )


def save_run(
    path: str | os.PathLike[str],
    solution: Path,
    follower_ids: Sequence[str] | None = None,
    leader_ids: Sequence[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Store the result of `solve`, `solve_batch`, `simulate` or `anticipate`.

    Args:
        path: the .npz file to write.
        solution: the result.
        follower_ids, leader_ids: the agents' names; by default they are numbered.
        settings: anything else to keep. It must be serialisable as JSON.
        overwrite: whether to replace a file that is there.

    Returns:
        Nothing.

    Examples:
        >>> sj.save_run("run.npz", sj.solve(game), ["a", "b", "c"], ["L", "R"])
        >>> sj.load_run("run.npz").leader_ids
        ['L', 'R']
    """
    size = solution.openness.shape[-1]
    m = solution.controls.shape[-1]
    followers = list(map(str, range(size) if follower_ids is None else follower_ids))
    leaders = list(map(str, range(size, size + m) if leader_ids is None else leader_ids))
    if (len(followers), len(leaders)) != (size, m):
        raise ValueError(
            f"got {len(followers)} follower ids and {len(leaders)} leader ids; the run has {size} and {m}"
        )
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "kind": next(name for name, kind in reversed(_KINDS.items()) if isinstance(solution, kind)),
        "follower_ids": followers,
        "leader_ids": leaders,
        "settings": json.dumps(dict(settings or {})),
    }
    with atomic(pathlib.Path(path), overwrite) as file:
        np.savez(file, **arrays, **fields_of(solution))


def is_run(path: pathlib.Path) -> bool:
    """Whether this is a folder or file of `save_run`'s kind, and not a user's table or array."""
    if path.is_dir():
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return "format_version.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return path.name == "run.npz"  # so that a damaged one is named as such


def load_run(path: str | os.PathLike[str]) -> Run:
    """Load a run that `save_run` or `stackjax solve --out` stored.

    Args:
        path: the .npz file, or the folder that the command wrote.

    Returns:
        The run as `solution`, with its `follower_ids`, `leader_ids` and `settings`.

    Examples:
        >>> sj.save_run("run.npz", sj.solve(game), ["a", "b", "c"], ["L", "R"])
        >>> sj.load_run("run.npz").leader_ids
        ['L', 'R']
    """
    path = pathlib.Path(path)
    path = path / "run.npz" if path.is_dir() else path
    arrays = read_arrays(path)
    try:
        check_version(path, arrays["format_version"].item(), FORMAT_VERSION)
        kind = _KINDS[arrays["kind"].item()]
        solution = kind(**{field.name: arrays[field.name] for field in dataclasses.fields(kind)})  # type: ignore[arg-type]
        return Run(
            solution=solution,
            follower_ids=arrays["follower_ids"].tolist(),
            leader_ids=arrays["leader_ids"].tolist(),
            settings=json.loads(arrays["settings"].item()),
        )
    except KeyError as error:
        raise ValueError(f"{path} is not a stackjax run: it has no {error}") from None
