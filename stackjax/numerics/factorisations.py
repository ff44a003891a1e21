"""Dense factorisations that stay unbatched on a CPU.

A batched LAPACK call hands its matrices to XLA's other threads, and waits for them. When each core is a
device, every thread may be waiting in that way, for ever. So on a CPU the matrices take turns.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from stackjax.numerics.arrays import matmul


def in_turn_on_cpu(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function(matrix, *others)`, as a loop on a CPU if `vmap` maps the matrix. Not differentiable."""
    guarded = jax.custom_batching.custom_vmap(lambda *arrays: function(*arrays))

    @guarded.def_vmap
    def _(size: int, mapped: list[bool], *arrays: Float[Array, "..."]) -> tuple[PyTree, PyTree]:
        together = jax.vmap(function, [0 if each else None for each in mapped])

        def in_turn(*arrays: Float[Array, "..."]) -> PyTree:
            def one(own: list[Float[Array, "..."] | None]) -> PyTree:
                return guarded(*(a if b is None else b for a, b in zip(arrays, own, strict=True)))

            return lax.map(one, [a if each else None for a, each in zip(arrays, mapped, strict=True)])

        if mapped[0]:
            results = lax.platform_dependent(*arrays, cpu=in_turn, default=together)
        else:  # more right-hand sides for one matrix
            results = in_turn_on_cpu(together)(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *arrays: guarded(*lax.stop_gradient(arrays))


cholesky = in_turn_on_cpu(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
solve_cholesky = in_turn_on_cpu(lambda factor, rhs: jax.scipy.linalg.cho_solve((factor, True), rhs))
determinant = in_turn_on_cpu(jnp.linalg.det)
eigenvalues = in_turn_on_cpu(jnp.linalg.eigvalsh)
_solve = in_turn_on_cpu(jnp.linalg.solve)


def solve(
    matrix: Float[Array, "size size"], rhs: Float[Array, " size *columns"]
) -> Float[Array, " size *columns"]:
    """Solve a square linear system, with derivatives of every order."""
    product = functools.partial(matmul, matrix)
    return lax.custom_linear_solve(
        product, rhs, lambda _, b: _solve(matrix, b), lambda _, b: _solve(matrix.T, b)
    )


def solve_positive(
    matrix: Float[Array, "size size"], rhs: Float[Array, " size *columns"]
) -> Float[Array, " size *columns"]:
    """Solve a symmetric system by Cholesky's method. The result is NaN unless it is positive definite."""
    product = functools.partial(matmul, matrix)
    factor = cholesky(matrix)
    return lax.custom_linear_solve(product, rhs, lambda _, b: solve_cholesky(factor, b), symmetric=True)
