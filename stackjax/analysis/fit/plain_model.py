"""The plain Friedkin-Johnsen model of a panel. It is linear, so SciPy plays all groups as one network."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

from stackjax.analysis.fit.panel import Panel
from stackjax.model.game import Game


class Hearing(NamedTuple):
    """One step's ties, as products."""

    peers: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]  # the transpose of that
    leaders: Callable[[np.ndarray], np.ndarray]


def everyone(games: Sequence[Game], steps: int) -> list[Hearing]:
    """Each follower hears every other agent of its group equally, in time linear in their number."""
    counts = [np.array([getattr(game, name) for game in games]) for name in ("n_regular", "n_leaders")]
    following, leading = (np.repeat(np.arange(len(games)), count) for count in counts)
    others = (counts[0] + counts[1] - 1)[following]
    shares = 1 / np.maximum(others, 1)

    def peers(x: np.ndarray) -> np.ndarray:
        return np.where(others > 0, shares * (np.bincount(following, x)[following] - x), x)

    return [Hearing(peers, peers, lambda v: shares * np.bincount(leading, v, len(games))[following])] * steps


def ties_of(games: Sequence[Game], steps: int) -> list[Hearing] | None:
    """None if all hear all. A group whose ties end sooner keeps its last."""
    changing = steps if any(game.network.n_steps for game in games) else 1
    matrices = [_matrices(games, step) for step in range(changing)]
    rng = np.random.default_rng(0)
    x, v = (rng.normal(size=size) for size in matrices[0][1].shape)
    (alike,) = everyone(games, 1)
    if all(np.allclose(Wr @ x + Ws @ v, alike.peers(x) + alike.leaders(v), 0, 1e-6) for Wr, Ws in matrices):
        return None
    return [Hearing(Wr.dot, Wr.T.tocsr().dot, Ws.dot) for Wr, Ws in matrices] * (steps // changing)


def _matrices(games: Sequence[Game], step: int) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    size, edges, followers, leaders = sum(game.n_regular for game in games), [], 0, 0
    for game in games:
        network, own = game.network, game.n_regular
        weights = np.asarray(network.weights, float)
        weights = weights[min(step, len(weights) - 1)] if network.n_steps else weights
        listeners, speakers, weights = map(
            network.by_edge, map(np.asarray, (network.listeners, network.speakers, weights))
        )
        edges.append(
            (
                weights,
                listeners + followers,
                speakers + np.where(speakers < own, followers, size + leaders - own),
            )
        )
        followers, leaders = followers + own, leaders + game.n_leaders
    weights, rows, columns = map(np.concatenate, zip(*edges, strict=True))
    totals = np.bincount(rows, np.abs(weights), size)
    W = scipy.sparse.csr_array(
        (weights / np.where(totals > 0, totals, 1)[rows], (rows, columns)), (size, size + leaders)
    )
    return (W[:, :size] + scipy.sparse.diags_array(1.0 * (totals == 0))).tocsr(), W[:, size:]


@dataclasses.dataclass(frozen=True, eq=False)
class PlainModel:
    """A point is the openness; or with a design, the coefficients of its logit."""

    ties: list[Hearing]
    design: np.ndarray | None = None  # (followers, coefficients)
    accuracy: float = 1e-11  # of the initial opinions that are estimated
    dtype = np.dtype(float)

    def _openness(self, point: np.ndarray) -> np.ndarray:
        return point if self.design is None else scipy.special.expit(self.design @ point)

    def opinions(self, point: np.ndarray, first: np.ndarray, panel: Panel | None) -> np.ndarray:
        """Without a panel the leaders are silent, which leaves what is linear in `first`."""
        y, rows = self._openness(point), [first]
        kept = (1 - y) * first
        for step, hearing in enumerate(self.ties):
            heard = hearing.peers(rows[-1])
            rows.append(y * (heard if panel is None else heard + hearing.leaders(panel.voiced[step])) + kept)
        return np.array(rows)

    def predict(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        y, opinions = self._openness(point), self.opinions(point, first, panel)
        slopes = np.ones((1, 1)) if self.design is None else self.design.T * y * (1 - y)
        changes = [np.zeros((len(point), len(first)))]
        for step, hearing in enumerate(self.ties):
            gap = hearing.peers(opinions[step]) + hearing.leaders(panel.voiced[step]) - first
            changes.append(y * np.array([hearing.peers(change) for change in changes[-1]]) + slopes * gap)
        return opinions, np.array(changes).transpose(0, 2, 1)

    def best_first(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> np.ndarray:
        """A linear least-squares problem, by conjugate gradients on its normal equations."""
        y, unknown = self._openness(point), panel.unknown

        def pull_back(misses: np.ndarray) -> np.ndarray:
            costate, kept = misses[-1], 0
            for hearing, miss in zip(self.ties[::-1], misses[-2::-1], strict=True):
                kept, costate = kept + costate, miss + hearing.back(y * costate)
            return (costate + (1 - y) * kept) * unknown

        def normal(change: np.ndarray) -> np.ndarray:
            return pull_back(self.opinions(point, change * unknown, None) * panel.scored)

        gradient = pull_back(panel.misses(self.opinions(point, first, panel))) / panel.unit
        system = scipy.sparse.linalg.LinearOperator((len(first),) * 2, normal, dtype=float)
        tolerance = self.accuracy * np.sqrt(unknown.sum())
        change, _ = scipy.sparse.linalg.cg(system, gradient, rtol=0, atol=tolerance, maxiter=500)
        return first - panel.unit * change
