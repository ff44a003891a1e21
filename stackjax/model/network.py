"""Who listens to whom."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from stackjax.model.arrays import as_real, float_type, is_traced, on_device, one_of, whole_number
from stackjax.model.blocks import Block, Layout, build_block, capacity, choose_layout
from stackjax.model.limits import check_sizes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A weighted edge list over N followers (0 .. N-1) and m leaders (N .. N+m-1).

    Build one with `from_matrix` or `from_edges`. Follower `listeners[e]` listens to agent `speakers[e]`
    with weight `weights[e]`. Weights stay as given; rows are normalised when the game is played, so
    derivatives are in the user's units. A slot whose listener is N is spare, and is ignored.
    """

    listeners: Array
    speakers: Array
    weights: Array
    n_regular: int = dataclasses.field(metadata={"static": True})
    n_leaders: int = dataclasses.field(metadata={"static": True})
    _layouts: tuple[Layout, Layout] = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_matrix(cls, W: Any, *, storage: str = "auto") -> "Network":
        """From an N x (N+m) matrix, dense or scipy.sparse: W[i, j] is how much i listens to j.

        Followers come first. Every entry of a traced matrix is an edge, so each has a derivative.
        """
        W = W if scipy.sparse.issparse(W) else as_real("W", W)
        if W.ndim != 2 or not 0 < W.shape[0] < W.shape[1]:
            raise ValueError(
                f"W has shape {W.shape}; it must be N x (N+m), with a row for each of N >= 1 followers "
                "and a last column for each of m >= 1 leaders"
            )
        n_regular, n_leaders = W.shape[0], W.shape[1] - W.shape[0]
        check_sizes(agents=W.shape[1], leaders=n_leaders)
        if scipy.sparse.issparse(W):
            entries = scipy.sparse.csr_array(W).tocoo()
            kept = entries.data != 0
            listeners, speakers, weights = entries.row[kept], entries.col[kept], entries.data[kept]
        elif is_traced(W):
            (listeners, speakers), weights = np.indices(W.shape).reshape(2, -1), W.ravel()
        else:
            listeners, speakers = np.nonzero(W := np.asarray(W))
            weights = W[listeners, speakers]
        return cls.from_edges(listeners, speakers, weights, n_regular, n_leaders, storage=storage)

    @classmethod
    def from_edges(
        cls,
        listeners: Any,
        speakers: Any,
        weights: Any,
        n_regular: int,
        n_leaders: int,
        *,
        storage: str = "auto",
    ) -> "Network":
        """From agent indices and weights, which may be traced. Repeated edges add up."""
        one_of("storage", storage, ("auto", "dense", "sparse"))
        n_regular, n_leaders = whole_number("n_regular", n_regular), whole_number("n_leaders", n_leaders)
        n_agents = n_regular + n_leaders
        check_sizes(agents=n_agents, leaders=n_leaders, edges=np.size(listeners))
        weights = as_real("weights", weights)
        listeners = _indices("listeners", listeners, n_regular, weights.shape)
        speakers = _indices("speakers", speakers, n_agents, weights.shape)
        dtype = float_type(weights)
        _check_weights(listeners, speakers, weights, dtype)

        to_leader = speakers >= n_regular
        layouts = (
            choose_layout(np.bincount(listeners[~to_leader], minlength=n_regular), n_regular, storage),
            choose_layout(np.bincount(listeners[to_leader], minlength=n_regular), n_leaders, storage),
        )
        order = np.argsort(listeners * n_agents + speakers, kind="stable")
        spare = (0, capacity(max(len(order), 1)) - len(order))
        pad = jnp.pad if is_traced(weights) else np.pad
        return cls(
            on_device(np.pad(listeners[order], spare, constant_values=n_regular), np.int32),
            on_device(np.pad(speakers[order], spare), np.int32),
            on_device(pad(weights[order], spare), dtype),
            n_regular,
            n_leaders,
            layouts,
        )

    @property
    def storage(self) -> str:
        """Whether the edges among followers are multiplied as a "dense" or a "sparse" matrix."""
        return "dense" if self._layouts[0].dense else "sparse"

    def with_weights(self, weights: Any) -> "Network":
        """The same edges with other weights, in the order of `self.weights`. Works on tracers."""
        weights = as_real("weights", weights)
        if weights.shape != self.weights.shape:
            raise ValueError(
                f"weights has shape {weights.shape}; match network.weights, {self.weights.shape}"
            )
        if not is_traced((self.listeners, weights)):
            used = np.asarray(self.listeners) < self.n_regular
            listeners, speakers, given = (
                np.asarray(a)[used] for a in (self.listeners, self.speakers, weights)
            )
            _check_weights(listeners, speakers, given, self.weights.dtype)
        return dataclasses.replace(self, weights=on_device(weights, self.weights.dtype))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The N x (N+m) matrix W with its rows normalised."""
        listeners, speakers, shares = map(np.asarray, (self.listeners, self.speakers, _shares(self)[0]))
        used = listeners < self.n_regular
        shape = (self.n_regular, self.n_regular + self.n_leaders)
        return scipy.sparse.csr_array((shares[used], (listeners[used], speakers[used])), shape=shape)

    def __repr__(self) -> str:
        return f"Network(n_regular={self.n_regular}, n_leaders={self.n_leaders}, storage={self.storage!r})"


def _indices(name: str, values: Any, count: int, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(values)
    if values.ndim != 1 or values.shape != shape:
        raise ValueError(
            f"{name} has shape {values.shape} and weights {shape}; give one entry an edge in each"
        )
    if values.size and (values.dtype.kind not in "iu" or values.min() < 0 or values.max() >= count):
        raise ValueError(
            f"{name} must be integers from 0 to {count - 1}, got {values.min()} to {values.max()}"
        )
    return values.astype(np.int64)


def _check_weights(listeners: np.ndarray, speakers: np.ndarray, weights: Any, dtype: np.dtype) -> None:
    if is_traced(weights):
        return
    weights, limits = np.asarray(weights), np.finfo(dtype)
    smallest, largest = np.float64(limits.tiny), np.float64(np.sqrt(limits.max))
    for bad, mend in (
        (~np.isfinite(weights), "weights must be finite"),
        (weights < 0, "weights must not be negative"),
        (((weights > 0) & (weights < smallest)) | (weights > largest), f"rescale the weights to fit {dtype}"),
    ):
        if bad.any():
            edge = np.argmax(bad)
            raise ValueError(f"the weight W[{listeners[edge]}, {speakers[edge]}] is {weights[edge]}; {mend}")


def _shares(network: Network) -> tuple[Array, Array]:
    """Each edge's share of its listener's attention, and which followers listen to anyone."""
    totals = jax.ops.segment_sum(network.weights, network.listeners, network.n_regular + 1)
    listens = totals > 0
    scale = jnp.where(listens, 1 / jnp.where(listens, totals, 1), 0)
    return network.weights * scale[network.listeners], listens[:-1]


def listening_blocks(network: Network) -> tuple[Block, Block, Array]:
    """Wr, Ws, and the mask of followers who listen to anyone."""
    shares, listens = _shares(network)
    size, rows, columns = network.n_regular, network.listeners, network.speakers
    return (
        build_block(network._layouts[0], (size, size), rows, columns, shares),
        build_block(network._layouts[1], (size, network.n_leaders), rows, columns - size, shares),
        listens,
    )


def with_common_shape(networks: list[Network]) -> list[Network]:
    """Give networks of one size the same number of edge slots and a layout that holds them all."""
    slots = max(len(network.weights) for network in networks)
    followers, leaders = (
        Layout(dense=True)
        if any(layout.dense for layout in block)
        else Layout(*map(max, zip(*block, strict=True)))
        for block in zip(*(network._layouts for network in networks), strict=True)
    )

    def padded(values: Array, fill: int) -> Any:
        if len(values) == slots:
            return values
        return (jnp.pad if is_traced(values) else np.pad)(
            values, (0, slots - len(values)), constant_values=fill
        )

    return [
        dataclasses.replace(
            network,
            listeners=padded(network.listeners, network.n_regular),
            speakers=padded(network.speakers, 0),
            weights=padded(network.weights, 0),
            _layouts=(followers, leaders),
        )
        for network in networks
    ]
