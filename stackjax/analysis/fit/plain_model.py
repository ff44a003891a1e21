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


class Influence(NamedTuple):
    """One step's ties, as products."""

    peers: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]  # the transpose of that
    leaders: Callable[[np.ndarray], np.ndarray]


def everyone(games: Sequence[Game], steps: int) -> list[Influence]:
    """Each follower hears every other agent of its group equally, in time linear in their number."""
    counts = [np.array([getattr(game, name) for game in games]) for name in ("n_regular", "n_leaders")]
    following, leading = (np.repeat(np.arange(len(games)), count) for count in counts)
    others = (counts[0] + counts[1] - 1)[following]
    shares = 1 / np.maximum(others, 1)

    def peers(x: np.ndarray) -> np.ndarray:
        return np.where(others > 0, shares * (np.bincount(following, x)[following] - x), x)

    return [
        Influence(
            peers=peers, back=peers, leaders=lambda v: shares * np.bincount(leading, v, len(games))[following]
        )
    ] * steps


def ties_of(games: Sequence[Game], steps: int) -> list[Influence] | None:
    """Each step's ties, or None if all networks are complete. A group with fewer steps keeps its last."""
    changing = steps if any(game.network.n_steps for game in games) else 1
    matrices = [_matrices(games, step) for step in range(changing)]
    rng = np.random.default_rng(0)
    x, v = (rng.normal(size=size) for size in matrices[0][1].shape)
    (alike,) = everyone(games, 1)
    if all(np.allclose(Wr @ x + Ws @ v, alike.peers(x) + alike.leaders(v), 0, 1e-6) for Wr, Ws in matrices):
        return None
    return [Influence(peers=Wr.dot, back=Wr.T.tocsr().dot, leaders=Ws.dot) for Wr, Ws in matrices] * (
        steps // changing
    )


def _matrices(games: Sequence[Game], step: int) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    size = sum(game.n_regular for game in games)
    edges = []
    followers = 0
    leaders = 0
    for game in games:
        network = game.network
        own = game.n_regular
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
        followers = followers + own
        leaders = leaders + game.n_leaders
    weights, rows, columns = map(np.concatenate, zip(*edges, strict=True))
    totals = np.bincount(rows, np.abs(weights), size)
    W = scipy.sparse.csr_array(
        (weights / np.where(totals > 0, totals, 1)[rows], (rows, columns)), (size, size + leaders)
    )
    return (W[:, :size] + scipy.sparse.diags_array(1.0 * (totals == 0))).tocsr(), W[:, size:]


@dataclasses.dataclass(frozen=True, eq=False)
class PlainModel:
    """A point is the openness; or with a design, the coefficients of its logit."""

    ties: list[Influence]
    design: np.ndarray | None = None  # (followers, coefficients)
    accuracy: float = 1e-11  # of the initial opinions that are estimated
    dtype = np.dtype(float)

    def openness(self, point: np.ndarray) -> np.ndarray:
        return point if self.design is None else scipy.special.expit(self.design @ point)

    def opinions(self, point: np.ndarray, first: np.ndarray, panel: Panel | None) -> np.ndarray:
        """Every wave's opinions. Without a panel the leaders are silent, and they are linear in `first`."""
        y = self.openness(point)
        rows = [first]
        kept = (1 - y) * first
        for step, influence in enumerate(self.ties):
            heard = influence.peers(rows[-1])
            rows.append(
                y * (heard if panel is None else heard + influence.leaders(panel.leader_opinions[step]))
                + kept
            )
        return np.array(rows)

    def predict(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        y = self.openness(point)
        opinions = self.opinions(point, first, panel)
        slopes = np.ones((1, 1)) if self.design is None else self.design.T * y * (1 - y)
        changes = [np.zeros((len(point), len(first)))]
        for step, influence in enumerate(self.ties):
            difference = (
                influence.peers(opinions[step]) + influence.leaders(panel.leader_opinions[step]) - first
            )
            changes.append(
                y * np.array([influence.peers(change) for change in changes[-1]]) + slopes * difference
            )
        return opinions, np.array(changes).transpose(0, 2, 1)

    def estimate_initial_opinions(self, point: np.ndarray, first: np.ndarray, panel: Panel) -> np.ndarray:
        """A linear least-squares problem, by conjugate gradients on its normal equations."""
        y = self.openness(point)
        unknown = panel.unknown

        def pull_back(residuals: np.ndarray) -> np.ndarray:
            costate = residuals[-1]
            kept = 0
            for influence, miss in zip(self.ties[::-1], residuals[-2::-1], strict=True):
                kept = kept + costate
                costate = miss + influence.back(y * costate)
            return (costate + (1 - y) * kept) * unknown

        def normal(change: np.ndarray) -> np.ndarray:
            return pull_back(self.opinions(point, change * unknown, None) * panel.scored)

        gradient = pull_back(panel.residuals(self.opinions(point, first, panel))) / panel.unit
        system = scipy.sparse.linalg.LinearOperator((len(first),) * 2, normal, dtype=float)
        tolerance = self.accuracy * np.sqrt(unknown.sum())
        change, _ = scipy.sparse.linalg.cg(system, gradient, rtol=0, atol=tolerance, maxiter=500)
        return first - panel.unit * change
