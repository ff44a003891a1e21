"""Offering `intervene` ties that a network lacks, as ties of weight 0."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from stackjax._caller import option, worded
from stackjax.model.network import Network, in_slots
from stackjax.numerics.inputs import as_real

_MOST_PAIRS = 5_000_000  # that "all" may stand for


@dataclasses.dataclass(frozen=True, eq=False)
class Offer:
    """A network with a slot for each new tie."""

    network: Network
    pair: Int[np.ndarray, " edges"]  # which of the pairs each real edge is, or -1
    is_added: np.ndarray  # false for an edge that was stored already, if only with a weight of 0
    count: int  # of the pairs as given

    @classmethod
    def of(cls, network: Network, new_ties: Any, symmetric: bool) -> "Offer":
        pairs = _checked_pairs(network, new_ties, symmetric)
        agents = network.n_regular + network.n_leaders
        arcs = np.r_[pairs, pairs[:, ::-1]] if symmetric else pairs
        has_listener = arcs[:, 0] < network.n_regular
        offered, first = np.unique(arcs[has_listener] @ [agents, 1], return_index=True)
        pair = np.flatnonzero(has_listener)[first] % len(pairs)
        if (tied := np.isin(offered, _ties(network))).any():
            raise ValueError(
                f"a new tie needs a pair that has none, but {len(set(pair[tied])):,} of the pairs have one"
                + worded(f"; the first is {tuple(pairs[pair[tied].min()].tolist())}", "")
            )
        stored, weights = _codes(network), network.by_edge(network.weights)
        codes = np.r_[stored, np.setdiff1d(offered, stored)]
        order = np.argsort(codes, kind="stable")  # as a network keeps them
        weights = np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, len(codes) - len(stored))])
        places = np.searchsorted(offered, codes[order]).clip(max=len(offered) - 1)
        return cls(
            network=_with_edges(network, codes[order], weights[..., order]),
            pair=np.where(offered[places] == codes[order], pair[places], -1),
            is_added=order >= len(stored),
            count=len(pairs),
        )

    def limits(self, bounds: Any, mask: Any) -> tuple[Any, np.ndarray]:
        """`bounds` and `mask` for each edge, from those for each pair."""

        def for_each_edge(name: str, value: Any) -> Any:
            if value is None or not (value := np.asarray(as_real(name, value))).ndim:
                return value
            if value.shape != (self.count,):
                raise ValueError(
                    f"{name} has shape {value.shape}; give one for each of {self.count} new ties"
                )
            return value[self.pair]

        if isinstance(bounds := (0, 1) if bounds is None else bounds, tuple | list):
            bounds = [for_each_edge("bounds", end) for end in bounds]
        return bounds, (self.pair >= 0) & (True if mask is None else for_each_edge("mask", mask) != 0)

    def taken(self, after: Float[np.ndarray, "*steps slots"]) -> tuple[Network, np.ndarray]:
        """The network and its new weights, without the ties that were not taken."""
        before, after = map(self.network.by_edge, (self.network.weights, after))
        kept = ~self.is_added | np.atleast_2d(after).any(0)
        network = _with_edges(self.network, _codes(self.network)[kept], before[..., kept])
        return network, in_slots(network, after[..., kept])


def absent_pairs(network: Network, symmetric: bool) -> Int[np.ndarray, "pairs 2"]:
    """Each follower with each other agent to whom it does not listen."""
    size = network.n_regular
    agents = size + network.n_leaders
    if size * agents > _MOST_PAIRS:
        raise ValueError(
            f"{size:,} followers have too many pairs to offer them all; list some in {option('new_ties')}"
        )
    pairs = np.column_stack(np.divmod(np.setdiff1d(np.arange(size * agents), _ties(network)), agents))
    return pairs[pairs[:, 0] < pairs[:, 1] if symmetric else pairs[:, 0] != pairs[:, 1]]


def _checked_pairs(network: Network, new_ties: Any, symmetric: bool) -> Int[np.ndarray, "pairs 2"]:
    name = worded("new_ties", "--new-ties")
    if isinstance(new_ties, str) and new_ties == "all":
        new_ties = absent_pairs(network, symmetric)
    pairs = np.asarray(list(new_ties) if isinstance(new_ties, Iterator | set | frozenset) else new_ties)
    agents = network.n_regular + network.n_leaders
    if not pairs.size:
        raise ValueError(f"{name} offers no pair")
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f'{name} has shape {pairs.shape}; give "all", or a row (listener, speaker) for each')
    if pairs.dtype.kind not in "iu" or pairs.min() < 0 or pairs.max() >= agents:
        raise ValueError(
            f"{name} must hold whole numbers from 0 to {agents - 1}, which are the agents' places in case.ids"
        )
    listeners = pairs.min(1) if symmetric else pairs[:, 0]
    for bad, why in (
        (pairs[:, 0] == pairs[:, 1], "names one agent twice"),
        (listeners >= network.n_regular, "begins with a leader, who listens to nobody"),
    ):
        if bad.any():
            pair = worded(f"the pair {tuple(pairs[bad.argmax()].tolist())}", "a pair")
            raise ValueError(f"{pair} of {name} {why}")
    return pairs.astype(np.int64)


def _codes(network: Network) -> Int[np.ndarray, " edges"]:
    """One number for each real edge's two ends."""
    listeners, speakers = (np.asarray(ends, np.int64) for ends in (network.listeners, network.speakers))
    return (listeners * (network.n_regular + network.n_leaders) + speakers)[listeners < network.n_regular]


def _ties(network: Network) -> Int[np.ndarray, " ties"]:
    return _codes(network)[np.atleast_2d(network.by_edge(network.weights)).any(0)]


def _with_edges(network: Network, codes: Int[np.ndarray, " edges"], weights: np.ndarray) -> Network:
    sizes = (network.n_regular, network.n_leaders)
    return Network.from_edges(*np.divmod(codes, sum(sizes)), weights, *sizes, signed=network.signed)
