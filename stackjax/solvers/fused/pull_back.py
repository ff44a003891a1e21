"""The first reverse derivative of equilibria, from the fused kernel. `derivatives.py` gives all others."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Float

from stackjax.model.game import Game, planned_moves
from stackjax.model.problem import prepare
from stackjax.numerics.lanes import Batched, map_batch, size_of_batch, spread
from stackjax.solvers.fused.operands import Parameters, as_rows, call_kernel, game_operands
from stackjax.solvers.fused.search import parameters_of
from stackjax.solvers.search.one_qp import openness_and_costs
from stackjax.solvers.search.step_loop import StepSolutions


class _Path(NamedTuple):
    """The results that have derivatives."""

    x: Float[Array, "horizon followers"]
    y: Float[Array, "horizon followers"]
    u: Float[Array, "horizon leaders"]
    cost_to_go: Float[Array, " horizon"]


def reversible_steps(
    platform: str,
    given: Batched[Game],
    games: Batched[Game],
    found: Batched[StepSolutions],
    tol: Float[Array, "#batch"],
) -> Batched[StepSolutions]:
    """`found` again, as a function of `games`.

    Those have a row for each game in whatever is differentiated. The kernel reads the same values from
    `given`, in which games still share their network, and so can go on lanes.
    """
    size = size_of_batch((games, found))
    dtype = found.x.dtype
    is_one_qp = found.plan is None
    path = _Path(x=found.x, y=found.y, u=found.u, cost_to_go=found.cost_to_go)
    values, valid = map_batch(parameters_of, given)
    operands = [
        *game_operands(given, values, valid, planned_moves(given)[None], tol, is_one_qp=is_one_qp),
        *as_rows([*path, found.plan], dtype),
        *as_rows([found.iterations.sum(1)], np.int32),
    ]
    parameters, _ = map_batch(parameters_of, games)
    path = _attach(platform, parameters, spread(path, size), operands)
    if is_one_qp:
        y, cost_to_go = map_batch(openness_and_costs, map_batch(prepare, games), path.x, path.u)
        path = path._replace(y=y, cost_to_go=cost_to_go)
    return found._replace(**path._asdict())


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _attach(
    platform: str, parameters: Batched[Parameters], path: Batched[_Path], operands: list[Array]
) -> Batched[_Path]:
    return path


def _forwards(platform: str, parameters: Any, path: Any, operands: Any) -> tuple[Batched[_Path], Any]:
    wanted = Parameters._make(each.value if each and each.perturbed else None for each in parameters)
    return custom_vjp_primal_tree_values(path), (wanted, custom_vjp_primal_tree_values(operands))


def _backwards(platform: str, kept: tuple[Batched[Parameters], list[Array]], changes: Any) -> tuple[Any, ...]:
    wanted, operands = kept
    size, _, leaders = changes.u.shape
    dtype = changes.u.dtype
    shapes = [(0,) if each is None else each.shape[1:] for each in wanted]

    @jax.custom_batching.custom_vmap
    def pull_back(operands: list[Array], seeds: list[Array | None]) -> list[Array]:
        """Each game's seeds, and so its cotangents, have a leading axis."""
        count = jax.tree.leaves(seeds)[0].shape[1]
        results = [jax.ShapeDtypeStruct((count, *shape), dtype) for shape in shapes]
        given = operands + as_rows(seeds, dtype)
        return call_kernel("pull_back", platform, leaders, given, results, size)

    @pull_back.def_vmap
    def merge_seeds(count: int, is_mapped: Any, operands: list[Array], seeds: list[Array | None]) -> Any:
        """Many seeds, as under `jacrev`, share one call. The primitive maps over nothing else here."""
        assert not any(is_mapped[0])

        def merged(seed: Array, own: bool) -> Array:
            seed = seed if own else jnp.broadcast_to(seed, (count, *seed.shape))
            return lax.collapse(seed.swapaxes(0, 1), 1, 3)

        found = pull_back(operands, jax.tree.map(merged, seeds, is_mapped[1]))
        apart = [each.reshape(size, count, each.shape[1] // count, *each.shape[2:]) for each in found]
        return [each.swapaxes(0, 1) for each in apart], [True] * len(found)

    found = pull_back(
        operands, [None if isinstance(each, SymbolicZero) else each[:, None] for each in changes]
    )
    cotangents = (None if each is None else own[:, 0] for each, own in zip(wanted, found, strict=True))
    return Parameters._make(cotangents), None, None


_attach.defvjp(_forwards, _backwards, symbolic_zeros=True)
