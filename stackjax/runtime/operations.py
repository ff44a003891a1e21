"""What the batching primitive runs on a batch: a method, or a derivative of any order of one."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.numerics.arrays import leading
from stackjax.numerics.lanes import in_tiles, map_batch, size_of_batch, spread, sum_in_tiles
from stackjax.runtime.host import kernel_threads
from stackjax.runtime.strategy import Strategy

_MOST_COPIED_BYTES = 2**20  # in the cotangents of shared inputs that wait to be summed


class Method(NamedTuple):
    """How to compute something for a batch. Its functions take (options, strategy, *batches)."""

    compute: Callable[..., Any]
    differentiable: Callable[..., Any] | None = None  # the same results for one tile, with derivatives
    width: Callable[..., int] | None = None  # of that tile, from the batches' shapes
    effort: Callable[..., Array | None] | None = None  # of each item's derivative
    # As `differentiable`, but for a whole batch, with the fused kernel's first reverse derivative and no
    # other. Before the batches it takes a tuple of them as they were given, with their shared rows.
    reversible: Callable[..., Any] | None = None
    # A function of (options, *arguments), for one item, that stands in for this method under any derivative.
    # So what only a derivative needs is never computed or kept without one.
    when_differentiated: Callable[..., Any] | None = None
    converged: Callable[[Any], Array] | None = None  # of each item, from the results; if not, no derivative


class _Flags(NamedTuple):
    """For each item of a tile."""

    failed: Array  # its derivatives of every order are NaN,
    dropped: Array  # unless the caller has masked it out, which makes them 0

    @property
    def spoilt(self) -> Array:
        return self.failed & ~self.dropped


Shapes = tuple[tuple[tuple[int, ...], np.dtype], ...]


@dataclasses.dataclass(frozen=True)
class Call:
    """A method, as a function of flat operands."""

    method: Method
    options: Any
    structure: Any
    outputs: Shapes  # of one item
    strategy: str | Strategy
    summed: ClassVar[tuple[int, ...]] = ()  # see `Derivative`

    def _apply(self, function: Any, strategy: Strategy, leaves: Sequence[Any]) -> Any:
        return function(self.options, strategy, *jax.tree.unflatten(self.structure, leaves))

    def run(self, strategy: Strategy, leaves: Sequence[Array]) -> list[Array]:
        return spread(
            jax.tree.leaves(self._apply(self.method.compute, strategy, leaves)), size_of_batch(leaves)
        )

    def run_stand_in(self, leaves: Sequence[Array]) -> list[Array]:
        assert self.method.when_differentiated is not None
        one_item = partial(self.method.when_differentiated, self.options)
        results = map_batch(one_item, *jax.tree.unflatten(self.structure, leaves))
        return spread(jax.tree.leaves(results), size_of_batch(leaves))

    def tile(self, strategy: Strategy, leaves: Sequence[Array]) -> tuple[list[Array], _Flags]:
        return self._flagged(self._apply(self.method.differentiable, strategy, leaves), size_of_batch(leaves))

    def _flagged(self, outputs: Any, size: int) -> tuple[list[Array], _Flags]:
        none = jnp.zeros(size, bool)
        failed = none if self.method.converged is None else ~spread(self.method.converged(outputs), size)
        return spread(jax.tree.leaves(outputs), size), _Flags(failed=failed, dropped=none)

    def fused_tile(
        self, given: Sequence[Array], strategy: Strategy, leaves: Sequence[Array]
    ) -> tuple[list[Array], _Flags]:
        """`tile`, by the method's `reversible`."""
        assert self.method.reversible is not None
        size = size_of_batch(leaves)
        batches = jax.tree.unflatten(self.structure, leaves)
        outputs = self.method.reversible(
            self.options, strategy, jax.tree.unflatten(self.structure, given), *batches
        )
        return self._flagged(outputs, size)

    def tiling(self, strategy: Strategy, leaves: Sequence[Array]) -> list[Any]:
        own = leaves[: self.structure.num_leaves]
        return [f and self._apply(f, strategy, own) for f in (self.method.width, self.method.effort)]


@dataclasses.dataclass(frozen=True)
class Derivative:
    """The linear map between changes in some of an operation's inputs and in some of its outputs.

    It takes the operation's own operands, then the changes. Those may have further axes of `directions`.
    """

    operation: "Call | Derivative"
    inputs: Shapes  # the operation's
    moving: tuple[int, ...]
    watched: tuple[int, ...]
    reverse: bool = False
    directions: tuple[int, ...] = ()
    # The places of the outputs that have one row, which is their sum over the batch. They are the cotangents
    # of inputs that all items share.
    summed: tuple[int, ...] = ()

    @property
    def for_each_item(self) -> "Derivative":
        return dataclasses.replace(self, summed=())

    @property
    def outputs(self) -> Shapes:
        shapes, chosen = (
            (self.inputs, self.moving) if self.reverse else (self.operation.outputs, self.watched)
        )
        return tuple((self.directions + shapes[i][0], shapes[i][1]) for i in chosen)

    @property
    def strategy(self) -> str | Strategy:
        return self.operation.strategy

    def tiling(self, strategy: Strategy, leaves: Sequence[Array]) -> list[Any]:
        return self.operation.tiling(strategy, leaves)

    def run(self, strategy: Strategy, leaves: Sequence[Array]) -> list[Array]:
        if self.summed:
            return self._run_and_sum(strategy, leaves)
        call = self.operation
        is_first_reverse = self.reverse and isinstance(call, Call) and call.method.reversible is not None
        if not (is_first_reverse and strategy.is_fused):
            return in_tiles(
                lambda tile: self.tile(strategy.in_jax, tile)[0],
                leaves,
                *self.tiling(strategy.in_jax, leaves),
            )
        assert isinstance(call, Call)
        return self._of(partial(call.fused_tile, leaves[: len(self.inputs)]), strategy, leaves)[0]

    def _run_and_sum(self, strategy: Strategy, leaves: Sequence[Array]) -> list[Array]:
        """Take the batch in pieces, so that the memory for a shared input's cotangent does not grow with it.

        Within a piece each item has its own cotangent, so that a masked item's NaN stays out of the sum.
        """
        size = size_of_batch(leaves)
        width, effort = self.tiling(strategy.in_jax, leaves)
        zeros = {
            place: jnp.zeros((1, *shape), dtype)
            for place, (shape, dtype) in enumerate(self.outputs)
            if place in self.summed
        }
        tile_bytes = width * sum(each.size * each.dtype.itemsize for each in zeros.values())
        fewest_tiles = kernel_threads() if strategy.is_fused else 1
        most_tiles = max(fewest_tiles, _MOST_COPIED_BYTES // max(tile_bytes, 1))
        pieces = math.ceil(size / (width * most_tiles))
        # A piece would lose the knowledge that some of its items share a row, such as a network.
        has_groups = any(1 < len(leaf) < size for leaf in leaves)
        piece = size if pieces == 1 or has_groups else width * math.ceil(size / (width * pieces))

        def run_piece(items: Sequence[Array]) -> tuple[dict[int, Array], dict[int, Array]]:
            results = dict(enumerate(self.for_each_item.run(strategy, items)))
            terms = {place: results.pop(place) for place in self.summed}
            return results, terms

        results, totals = sum_in_tiles(run_piece, leaves, piece, effort, zeros)
        return [(results | totals)[place] for place in range(len(self.outputs))]

    def tile(self, strategy: Strategy, leaves: Sequence[Array]) -> tuple[list[Array], _Flags]:
        return self._of(self.operation.tile, strategy, leaves)

    def _of(
        self, tile: Callable[..., tuple[list[Array], _Flags]], strategy: Strategy, leaves: Sequence[Array]
    ) -> tuple[list[Array], _Flags]:
        size = size_of_batch(leaves)
        operands = leaves[: len(self.inputs)]

        def evaluate(moving: list[Array]) -> tuple[list[Array], _Flags]:
            moved = dict(zip(self.moving, moving, strict=True))
            outputs, flags = tile(strategy, [moved.get(i, leaf) for i, leaf in enumerate(operands)])
            return spread([outputs[i] for i in self.watched], size), flags

        moving, changes = spread(([operands[i] for i in self.moving], list(leaves[len(operands) :])), size)
        apply: Callable[..., Any]
        if self.reverse:
            outputs, pull_back, flags = jax.vjp(evaluate, moving, has_aux=True)
            apply = partial(_pull_back_in_isolation, pull_back, _any(map(jnp.isnan, outputs)), flags)
        else:

            def apply(changes: list[Array]) -> tuple[list[Array], _Flags]:
                return jax.jvp(evaluate, (moving,), (changes,), has_aux=True)[1:]

        for _ in self.directions:
            apply = jax.vmap(apply, 1, 1)
        results, flags = apply(changes)
        results = [jnp.where(leading(flags.spoilt, each.ndim), jnp.nan, each) for each in results]
        return results, _Flags(*(each.reshape(size, -1).all(1) for each in flags))


def _any(flags: Any) -> Array:
    return jnp.stack([flag.reshape(len(flag), -1).any(1) for flag in flags]).any(0)


def _pull_back_in_isolation(
    pull_back: Callable[..., Any], has_nan: Array, flags: _Flags, changes: list[Array]
) -> tuple[list[Array], _Flags]:
    """An item that the caller masks out gets 0, where 0 times its NaN would spoil any sum over the items."""
    (results,) = pull_back(changes)
    # A masked function of a failed item's NaN hands back NaN, not 0.
    wanted = _any((change != 0) & ~(jnp.isnan(change) & leading(has_nan, change.ndim)) for change in changes)
    is_unsound = flags.failed | has_nan | _any(~jnp.isfinite(result) for result in results)
    dropped = flags.dropped | (~wanted & is_unsound)
    results = [jnp.where(leading(dropped, result.ndim), 0, result) for result in results]
    return results, flags._replace(dropped=dropped)
