"""What a study's results show of rival camps."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from stackjax.model.notes import midpoints
from stackjax.studies.columns import AIM, CAMP_COST, CAMP_SHARE, LEADER_COST, of_leader
from stackjax.studies.store import Columns

Games = slice | np.ndarray  # picks some of the rows


@dataclasses.dataclass(frozen=True, eq=False)
class Rivals:
    settings: Mapping[str, Any]
    columns: Columns

    def _names(self, stem: str) -> list[str]:
        names = (of_leader(stem, leader) for leader in itertools.count())
        return list(itertools.takewhile(self.columns.__contains__, names))

    @property
    def _aims_by_leader(self) -> Float[np.ndarray, "leaders games"]:
        return np.array([self.columns[name] for name in self._names(AIM)])

    def aims(self, games: Games = slice(None)) -> Any:
        """The aims of these games, or None if they differ."""
        if len(each := self._aims_by_leader):
            found = np.unique(each[:, games], axis=1)
            return found[:, 0].astype(str).astype(float) if found.shape[1] == 1 else None
        if AIM not in self.columns:
            fixed = self.settings["fixed"].get(AIM)
            return None if isinstance(fixed, str) else fixed  # too many, and so a digest
        found = np.unique(self.columns[AIM][games])
        return None if len(found) != 1 else np.array(str(found[0]).split(","), float)

    @property
    def exist(self) -> bool:
        """Whether the leaders' aims differ, as far as the study shows."""
        if (aims := self.aims()) is not None:
            return bool(np.ptp(aims))
        has_rows_of_aims = AIM in self.columns and self.columns[AIM].dtype.kind == "U"
        return bool(self._names(LEADER_COST)) or has_rows_of_aims

    @property
    def camps(self) -> list[list[int]]:
        """The rivals that have columns. Those known to share an aim are in one list."""
        count = len(self._names(LEADER_COST))
        aims = self.aims()
        labels = np.asarray(aims) if np.shape(aims) == (count,) else np.arange(count)
        if len(each := self._aims_by_leader):  # NaN stands for a leader that a game lacks
            labels = np.unique(np.nan_to_num(each, nan=np.inf), axis=0, return_inverse=True)[1].ravel()
        return [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels.tolist())]

    def _of_each_camp(self, stem: str) -> list[str]:
        return [name for members in self.camps if (name := of_leader(stem, members[0])) in self.columns]

    @property
    def costs(self) -> list[str]:
        """The columns of what each camp paid; or each leader, in a study that has none for camps."""
        return self._of_each_camp(CAMP_COST) or self._names(LEADER_COST)

    @property
    def shares(self) -> list[str]:
        """The columns of the share of followers that each camp won."""
        return self._of_each_camp(CAMP_SHARE)

    @property
    def sides_are_fixed(self) -> bool:
        """Whether it is certain that no follower can come nearer to another camp; see `notes.FIXED_SIDES`."""
        settings = self.settings
        aims = self.aims()
        targets = np.unique(self.columns["target"])
        is_individual = settings["objective"] == "individual" and "objective" not in settings["sweeps"]
        is_noisy = (settings["world"] or {}).get("noise", 0) != 0
        if not is_individual or settings["fixed_openness"] or is_noisy or aims is None or len(targets) > 1:
            return False
        return bool(np.allclose(midpoints(aims), targets[0], rtol=0, atol=1e-6 * np.ptp(aims)))
