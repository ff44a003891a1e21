"""Who listens to whom."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, Shaped

from stackjax.migrations.pickles import public
from stackjax.model.edges import (
    check_weights,
    checked_indices,
    is_square_frame,
    sparse_edges,
    sparse_steps,
    without_common_index,
)
from stackjax.model.validation import check_sizes
from stackjax.numerics.arrays import leading
from stackjax.numerics.blocks import Block, Layout, build_block, capacity, choose_layout
from stackjax.numerics.inputs import Numbers, as_real, float_type, is_traced, on_device, one_of, whole_number
from stackjax.runtime.exporting import exportable


@public
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Who listens to whom, as a weighted edge list over N followers and m leaders.

    Build one with `from_matrix` or `from_edges`. The followers are numbered 0 to N-1, and the leaders N to
    N+m-1. Follower `listeners[e]` listens to agent `speakers[e]` with the weight `weights[e]`. If the network
    varies with time, `weights` has a row for each of its `n_steps`.

    The weights stay as you gave them. Each follower's are normalised only when the game is played, so
    derivatives are in your own units.

    The three arrays are padded, so that networks of about one size share a compiled program. A place in them
    is called a slot. An unused slot has the listener N, and `by_edge` removes those.

    Examples:
        >>> sj.Network.from_matrix([[0, 1, 1], [1, 0, 0]])
        Network(n_regular=2, n_leaders=1, storage='dense')
    """

    listeners: Int[Array, " slots"]
    speakers: Int[Array, " slots"]
    weights: Float[Array, " slots"] | Float[Array, "horizon slots"]
    n_regular: int = dataclasses.field(metadata={"static": True})
    n_leaders: int = dataclasses.field(metadata={"static": True})
    _layouts: tuple[Layout, Layout] = dataclasses.field(metadata={"static": True})
    signed: bool = dataclasses.field(default=False, metadata={"static": True})
    n_steps: int | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def from_matrix(cls, W: Any, *, signed: bool = False, storage: str = "auto") -> "Network":
        """Build a network from a matrix W, in which W[i, j] is how much follower i listens to agent j.

        Args:
            W: an N x (N+m) matrix, dense or from scipy.sparse. The followers' columns come first, so a square
                matrix has no leaders. For a time-varying network, give an array or a list with a matrix for
                each step. If W is traced, every entry counts as an edge, and so has a derivative.
            signed: whether to allow negative weights, which reverse the speaker's opinion.
            storage: "dense" or "sparse" forces how products with W are computed.

        Returns:
            The network.

        Examples:
            >>> sj.Network.from_matrix([[0, 1, 1], [1, 0, 0]]).n_leaders
            1
        """
        if isinstance(W, list | tuple) and any(map(scipy.sparse.issparse, W)):
            W = sparse_steps(W)
        W = W if scipy.sparse.issparse(W) else as_real("W", W.to_numpy() if is_square_frame(W) else W)
        if W.ndim not in (2, 3) or not 0 < W.shape[-2] <= W.shape[-1] or 0 in W.shape:
            raise ValueError(
                f"W has shape {W.shape}; it must be N x (N+m), with a row for each of N >= 1 followers "
                "and a last column for each of m leaders, or one such matrix for each step"
            )
        n_regular, n_agents = W.shape[-2:]
        check_sizes(agents=n_agents, leaders=n_agents - n_regular)
        if scipy.sparse.issparse(W):
            listeners, speakers, weights = sparse_edges(W)
        elif is_traced(W):
            listeners, speakers = np.indices(W.shape[-2:]).reshape(2, -1)
            weights = W.reshape(*W.shape[:-2], -1)
        else:
            W = np.asarray(W)
            listeners, speakers = np.nonzero(W if W.ndim == 2 else W.any(0))
            weights = W[..., listeners, speakers]
        sizes = (n_regular, n_agents - n_regular)
        return cls.from_edges(listeners, speakers, weights, *sizes, signed=signed, storage=storage)

    @classmethod
    def from_edges(
        cls,
        listeners: Numbers,
        speakers: Numbers,
        weights: Numbers,
        n_regular: int,
        n_leaders: int,
        *,
        signed: bool = False,
        storage: str = "auto",
    ) -> "Network":
        """Build a network from a list of edges. The weights of repeated edges add up.

        Args:
            listeners: for each edge, the index of the follower who listens.
            speakers: for each edge, the index of the agent who is heard.
            weights: a weight for each edge. For a time-varying network, a row of those for each step. They
                may be traced.
            n_regular: the number of followers.
            n_leaders: the number of leaders.
            signed: whether to allow negative weights, which reverse the speaker's opinion.
            storage: "dense" or "sparse" forces how products with W are computed.

        Returns:
            The network.

        Examples:
            >>> sj.Network.from_edges([0, 0, 1], [1, 2, 0], [1.0, 3.0, 1.0], 2, 1).to_scipy().toarray()[0]
            array([0.  , 0.25, 0.75])
        """
        one_of("storage", storage, ("auto", "dense", "sparse"))
        n_regular = whole_number("n_regular", n_regular)
        n_leaders = whole_number("n_leaders", n_leaders, 0)
        n_agents = n_regular + n_leaders
        check_sizes(agents=n_agents, leaders=n_leaders, edges=np.size(listeners))
        listeners, speakers, weights = without_common_index(listeners, speakers, weights)
        weights = as_real("weights", weights)
        shape = weights.shape[1:] if weights.ndim == 2 and len(weights) else weights.shape
        listeners = checked_indices("listeners", listeners, n_regular, shape)
        speakers = checked_indices("speakers", speakers, n_agents, shape)
        dtype = float_type(weights)
        check_weights(listeners, speakers, weights, dtype, signed)

        to_leader = speakers >= n_regular
        layouts = (
            choose_layout(np.bincount(listeners[~to_leader], minlength=n_regular), n_regular, storage),
            choose_layout(np.bincount(listeners[to_leader], minlength=n_regular), n_leaders, storage),
        )
        order = np.argsort(listeners * n_agents + speakers, kind="stable")
        slots = capacity(max(len(order), 1))
        return cls(
            listeners=on_device(_padded(listeners[order], slots, n_regular), np.int32),
            speakers=on_device(_padded(speakers[order], slots, 0), np.int32),
            weights=on_device(_padded(weights[..., order], slots, 0), dtype),
            n_regular=n_regular,
            n_leaders=n_leaders,
            _layouts=layouts,
            signed=bool(signed),
            n_steps=len(weights) if weights.ndim == 2 else None,
        )

    @property
    def storage(self) -> str:
        """Whether the edges among followers are multiplied as a "dense" or a "sparse" matrix."""
        return "dense" if self._layouts[0].dense else "sparse"

    def by_edge(self, values: Numbers) -> Shaped[np.ndarray, "*leading edges"]:
        """Remove the padding from an array in the order of `weights`, such as a gradient in the weights.

        Args:
            values: an entry for each slot, along the last axis.

        Returns:
            An entry for each real edge. `by_edge(listeners)` and `by_edge(speakers)` give the edges' ends.

        Examples:
            >>> game.network.by_edge(game.network.listeners).tolist()
            [0, 0, 1, 1, 2, 2, 2]
        """
        if self.listeners.dtype != np.int32 or self.listeners.ndim != 1 or is_traced(self.listeners):
            raise ValueError(
                "by_edge needs one game's own network, and not a gradient's, a batch's or a traced one"
            )
        if (values := as_real("values", values)).shape[-1:] != self.listeners.shape:
            raise ValueError(f"values has shape {values.shape}; match network.weights, {self.weights.shape}")
        return values[..., np.asarray(self.listeners) < self.n_regular]

    def with_weights(self, weights: Numbers) -> "Network":
        """Copy the network with other weights on the same edges.

        Args:
            weights: one for each real edge, in the order of `by_edge`, or one for each slot. A row of either
                for each step makes a time-varying network. They may be traced.

        Returns:
            The new network.

        Examples:
            >>> print(game.network.with_weights(2 * game.network.weights).weights.max())
            2.0
        """
        weights = in_slots(self, as_real("weights", weights))
        if weights.shape[-1:] != self.listeners.shape or weights.ndim > 2 or not weights.size:
            raise ValueError(
                f"weights has shape {weights.shape}; match network.weights, {self.weights.shape}"
            )
        if not is_traced((self.listeners, weights)):
            used = np.asarray(self.listeners) < self.n_regular
            listeners, speakers, given = (
                np.asarray(a)[..., used] for a in (self.listeners, self.speakers, weights)
            )
            check_weights(listeners, speakers, given, self.weights.dtype, self.signed)
        n_steps = len(weights) if weights.ndim == 2 else None
        return dataclasses.replace(self, weights=on_device(weights, self.weights.dtype), n_steps=n_steps)

    def at(self, step: int) -> "Network":
        """The fixed network that a time-varying one has at one step.

        Args:
            step: the step, counted from 0. A fixed network is the same at every step.

        Returns:
            A fixed network.

        Examples:
            >>> sj.Network.from_matrix([[[0, 1]], [[1, 1]]]).at(1).to_scipy().toarray()
            array([[0.5, 0.5]])
        """
        if self.n_steps is None:
            return self
        if not isinstance(step, int | np.integer) or not -self.n_steps <= step < self.n_steps:
            raise ValueError(
                f"this network changes, so give a step from 0 to {self.n_steps - 1}; got {step!r}"
            )
        return dataclasses.replace(self, weights=self.weights[step], n_steps=None)

    def average(
        self, values: Numbers, step: Int[ArrayLike, ""] | int | None = None
    ) -> Float[Array, "followers ..."]:
        """Each follower's weighted mean over the agents whom it hears: one round of message passing.

        The weights are normalised as in the game. A negative tie reverses the sign of the value. A follower
        who listens to nobody gets its own value. This works under `jit`, `vmap` and `grad`.

        Args:
            values: (N + m, ...), with the followers first and then the leaders.
            step: for a time-varying network, which step's ties to use. In a policy, pass `seen.step`.

        Returns:
            The means, (N, ...).

        Examples:
            >>> print(game.network.average(np.r_[game.x0, game.v0]).round(3))
            [-0.25   0.3    0.167]
        """
        size = self.n_regular
        agents = size + self.n_leaders
        if (values := as_real("values", values)).shape[:1] != (agents,):
            raise ValueError(
                f"values has shape {values.shape}; it needs a row for each of the {agents:,} agents, "
                "with the followers first and then the leaders"
            )
        network = self
        if self.n_steps is not None and is_traced(step):
            network = dataclasses.replace(self, weights=jnp.asarray(self.weights)[step], n_steps=None)
        elif self.n_steps is not None:
            network = self.at(np.asarray(step).item())
        return _average(network, jnp.asarray(values, self.weights.dtype))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The N x (N+m) matrix W with its rows normalised.

        Returns:
            A SciPy sparse array.

        Examples:
            >>> game.network.to_scipy().toarray()[0]
            array([0. , 0.5, 0. , 0.5, 0. ])
        """
        if self.n_steps is not None:
            raise ValueError("this network changes; take one step's with network.at(step).to_scipy()")
        listeners, speakers, values = map(np.asarray, (self.listeners, self.speakers, shares(self)[0]))
        used = listeners < self.n_regular
        shape = (self.n_regular, self.n_regular + self.n_leaders)
        return scipy.sparse.csr_array((values[used], (listeners[used], speakers[used])), shape=shape)

    def __repr__(self) -> str:
        return f"Network(n_regular={self.n_regular}, n_leaders={self.n_leaders}, storage={self.storage!r})"


exportable(Network, lambda static: (*static[:2], tuple(Layout(*each) for each in static[2]), *static[3:]))


def _padded(values: Any, slots: int, fill: int) -> Any:
    if values.shape[-1] == slots:
        return values
    spare = [(0, 0)] * (values.ndim - 1) + [(0, slots - values.shape[-1])]
    return (jnp.pad if is_traced(values) else np.pad)(values, spare, constant_values=fill)


def in_slots(network: Network, values: Any) -> Any:
    """The inverse of `by_edge`, with 0 in the spare slots. Values of any other length stay as they are."""
    if is_traced(network.listeners) or values.shape[-1:] in ((), network.listeners.shape):
        return values
    if values.shape[-1] != (used := np.asarray(network.listeners) < network.n_regular).sum():
        return values
    padded = _padded(values, values.shape[-1] + 1, 0)
    return padded[..., np.where(used, np.cumsum(used) - 1, -1)]


def strengths(network: Network) -> Float[Array, "*steps slots"]:
    """The weights, with foes counted as friends. Unlike `abs`, it has a slope at a weight of 0."""
    return (
        jnp.where(network.weights < 0, -network.weights, network.weights)
        if network.signed
        else network.weights
    )


def degrees(network: Network) -> Float[Array, " followers_plus_1"]:
    """Each follower's total strength; and last, that of the spare slots."""
    return jax.ops.segment_sum(strengths(network), network.listeners, network.n_regular + 1)


def degree_openness(network: Network) -> Float[ArrayLike, "*batch followers"]:
    """d / (1 + d) for each follower's weighted degree d. On the host, unless the network is traced."""
    size = network.n_regular

    def of_one(listeners: Any, weights: Any) -> Any:
        if is_traced(network):
            return degrees(dataclasses.replace(network, listeners=listeners, weights=weights))[:size]
        return np.bincount(listeners, np.abs(weights), size)[:size]

    edges = (network.listeners, network.weights)
    xp: Any = jnp if is_traced(network) else np
    totals = xp.vectorize(of_one, signature="(slots),(slots)->(followers)")(
        *(edges if is_traced(network) else jax.device_get(edges))
    )
    return totals / (1 + totals)


def shares(
    network: Network, least_total: float = 0
) -> tuple[Float[Array, " slots"], Bool[Array, " followers"]]:
    """Each edge's share of its listener's attention, and which followers listen to anyone.

    `least_total` is added to the total of a follower who listens to nobody, so that its shares have a slope.
    """
    totals = degrees(network)
    listens = totals > 0
    counts = listens | ((least_total > 0) & (np.arange(len(totals)) < network.n_regular))
    scale = jnp.where(counts, 1 / jnp.where(listens, totals, totals + (least_total or 1)), 0)
    return network.weights * scale[network.listeners], listens[:-1]


@jax.jit
def _average(network: Network, values: Float[Array, "agents ..."]) -> Float[Array, "followers ..."]:
    attention, listens = shares(network)
    terms = leading(attention, values.ndim) * values[network.speakers]
    means = jax.ops.segment_sum(terms, network.listeners, network.n_regular)
    return jnp.where(leading(listens, values.ndim), means, values[: network.n_regular])


def as_blocks(network: Network, values: Float[Array, " slots"]) -> tuple[Block, Block]:
    """A value for each edge as two matrices: among followers, and from followers to leaders."""
    size = network.n_regular
    rows = network.listeners
    columns = network.speakers
    return (
        build_block(network._layouts[0], (size, size), rows, columns, values),
        build_block(network._layouts[1], (size, network.n_leaders), rows, columns - size, values),
    )


def with_common_shape(networks: list[Network]) -> list[Network]:
    """Give networks of one size the same number of edge slots and a layout that holds them all."""
    slots = max(len(network.listeners) for network in networks)
    followers, leaders = (
        Layout(dense=True)
        if any(layout.dense for layout in block)
        else Layout(*map(max, zip(*block, strict=True)))
        for block in zip(*(network._layouts for network in networks), strict=True)
    )

    return [
        dataclasses.replace(
            network,
            listeners=_padded(network.listeners, slots, network.n_regular),
            speakers=_padded(network.speakers, slots, 0),
            weights=_padded(network.weights, slots, 0),
            _layouts=(followers, leaders),
        )
        for network in networks
    ]
