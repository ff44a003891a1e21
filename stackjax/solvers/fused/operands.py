"""The kernel's operands and results. `kernel/call.h` describes them, in the same order."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from stackjax.model.game import Game
from stackjax.model.network import Network, shares
from stackjax.model.problem import Problem
from stackjax.numerics.arrays import pairwise_sum
from stackjax.numerics.lanes import Batched
from stackjax.runtime.native import target
from stackjax.solvers.fused.nvrtc import card_architecture, compile_for_gpu, compiled_leaders


class Parameters(NamedTuple):
    """All that a game can be differentiated in. None marks what it lacks."""

    shares: Float[Array, " slots"]
    x0: Float[Array, " followers"]
    initial_sum: Float[Array, ""]
    anchor: Float[Array, " followers"]
    v0: Float[Array, " leaders"]
    Q: Float[Array, "#followers"]
    S: Float[Array, "#followers"]
    R: Float[Array, "#leaders"]
    epsilon: Float[Array, "#followers"]
    M: Float[Array, "#followers"] | None
    low: Float[Array, " leaders"] | None
    high: Float[Array, " leaders"] | None
    aim: Float[Array, " 1"] | None
    rivalry: Float[Array, " leaders"] | None
    openness: Float[Array, " followers"] | None
    polarization: Float[Array, " 1"] | None
    counted: Float[Array, " followers"] | None
    disagreement: Float[Array, " 1"] | None
    weights: Float[Array, " slots"] | None

    @classmethod
    def of(cls, network: Network, problem: Problem, least_degree: float) -> "Parameters":
        low, high = problem.bounds or (None, None)
        polarization, counted, disagreement = problem.spread or (None, None, None)
        return cls(
            shares=shares(network, least_degree)[0],
            x0=problem.x0,
            initial_sum=pairwise_sum(problem.x0),
            anchor=problem.anchor,
            v0=problem.v0,
            Q=problem.Q,
            S=problem.S11,
            R=problem.R,
            epsilon=problem.epsilon,
            M=problem.M,
            low=low,
            high=high,
            aim=problem.aim,
            rivalry=problem.rivalry,
            openness=problem.openness,
            polarization=polarization,
            counted=counted,
            disagreement=disagreement,
            weights=None if disagreement is None else network.weights,
        )


# The places among `game_operands` of what a GPU's kernel is compiled without, unless a game has it.
_EXTRAS = (6, *(8 + Parameters._fields.index(name) for name in ("polarization", "disagreement")))


def game_operands(
    games: Batched[Game],
    parameters: Batched[Parameters],
    valid: Bool[Array, " _"] | Int[Array, " _"],
    steps: Int[ArrayLike, "_ horizon"] | Int[ArrayLike, " _"],
    tol: Float[ArrayLike, " _"],
    self_loops: bool = False,
    is_one_qp: bool = False,
) -> list[Array]:
    """`Games` in call.h."""
    network = games.network
    flags = np.array([[games.lookahead is not None], [self_loops]])
    integers = as_rows(
        [network.listeners, network.speakers, steps, valid, *flags, np.ones(1) if is_one_qp else None],
        np.int32,
    )
    return integers + as_rows([tol, *parameters], parameters.x0.dtype)


def as_rows(arrays: Sequence[Any], dtype: Any) -> list[Array]:
    """Each batch as a matrix with its own rows. What is absent has length 0."""
    present = [np.zeros((1, 0), dtype) if each is None else each for each in arrays]
    return [jnp.asarray(each, dtype).reshape(len(each), math.prod(each.shape[1:])) for each in present]


def call_kernel(
    entry: str, platform: str, leaders: int, operands: Sequence[Array], results: PyTree, size: int
) -> PyTree:
    """Call the kernel on a batch of `size` games, each of which has `results` of these shapes."""
    shapes, structure = jax.tree.flatten(results)
    rows = [jax.ShapeDtypeStruct((size, math.prod(each.shape)), each.dtype) for each in shapes]
    attributes: dict[str, Any] = {}
    if platform == "cuda":
        extras = any(operands[place].size for place in _EXTRAS)
        image = compile_for_gpu(
            entry, shapes[0].dtype, compiled_leaders(leaders), card_architecture(), extras
        )
        attributes = {"image": image, "name": entry}
    found = jax.ffi.ffi_call(target(entry, platform), rows)(*operands, **attributes)
    return jax.tree.unflatten(
        structure, [each.reshape(size, *shape.shape) for each, shape in zip(found, shapes, strict=True)]
    )
