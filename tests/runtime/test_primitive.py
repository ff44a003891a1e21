"""The batching primitive, on a toy function, against plain JAX under every nesting of transforms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stackjax.numerics.lanes import map_batch, size_of_batch
from stackjax.runtime import operations
from stackjax.runtime.operations import Method
from stackjax.runtime.primitive import batched_call, isolated
from stackjax.runtime.strategy import JAX_CUDA

pytestmark = pytest.mark.every_jax


def toy(x, shared):
    return jnp.sin(x * shared) * x.sum()


def in_tiles_of_two(x, shared):
    def compute(_, __, *pools):
        return map_batch(toy, *pools)

    return batched_call(Method(compute, compute, lambda *_: 2), None, x, x, shared)


TRANSFORMS = {
    "vmap": lambda f: lambda x, s: jax.vmap(f, (1, None))(jnp.stack([x, x / 2, -x], 1), s).sum(0),
    "vmap of both": lambda f: lambda x, s: jax.vmap(f)(jnp.stack([x, 2 * x]), jnp.stack([s, s + 1]))[1],
    "jvp": lambda f: lambda x, s: jax.jvp(f, (x, s), (jnp.cos(x), s))[1],
    "vjp": lambda f: lambda x, s: jnp.add(*jax.vjp(f, x, s)[1](jnp.cos(x))),
}
NESTINGS = [
    *itertools.product(TRANSFORMS, repeat=2),
    *itertools.product(("vmap", "jvp", "vjp"), repeat=3),
]


@pytest.mark.parametrize("nesting", NESTINGS, ids=" of ".join)
def test_every_nesting_agrees_with_plain_jax(nesting):
    functions = [toy, in_tiles_of_two]
    for name in reversed(nesting):
        functions = list(map(TRANSFORMS[name], functions))
    expected, found = jax.jit(lambda *given: [f(*given) for f in functions])(
        np.array([0.3, -0.7]), np.float64(1.3)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_jacobians_an_empty_batch_and_a_plain_call():
    x = jnp.array([0.3, -0.7])
    shared = jnp.array(1.3)
    np.testing.assert_allclose(jax.hessian(in_tiles_of_two)(x, shared), jax.hessian(toy)(x, shared))
    np.testing.assert_allclose(in_tiles_of_two(x, shared), toy(x, shared))
    assert jax.vmap(in_tiles_of_two, (0, None))(jnp.zeros((0, 2)), shared).shape == (0, 2)


def test_nested_maps_make_one_pool_that_stores_what_is_shared_once():
    seen = []

    def compute(_, strategy, x, row, shared):
        seen.append((size_of_batch(x), len(row), len(shared), strategy.name))
        return x

    def call(x, row):
        return batched_call(Method(compute), None, x, x, row, jnp.ones(7), strategy=JAX_CUDA)

    jax.vmap(jax.vmap(call, (0, None)))(jnp.ones((3, 5)), jnp.ones(3))
    assert seen == [(15, 3, 1, "jax")]


def test_a_masked_item_adds_nothing_to_a_shared_gradient_and_an_unmasked_one_shows():
    def total(shared, mask):
        roots = jax.vmap(lambda x: isolated(_root, x, shared))(jnp.array([4.0, -1.0]))
        return jnp.where(mask, roots, 0).sum()

    assert jax.grad(total)(1.0, np.array([True, False])) == 1
    assert np.isnan(jax.grad(total)(1.0, np.array([True, True])))


def _gradient_of_total(function, xs):
    def total(shared, xs):
        return jnp.sum(jax.vmap(function, (0, None))(xs, shared) ** 2)

    return lambda shared: jax.grad(total, (0, 1))(shared, xs * shared.sum())


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.jacfwd,
        jax.jacrev,
        lambda f: lambda shared: jax.vmap(f)(jnp.stack([shared, 2 * shared])),
    ],
    ids=["alone", "forward", "reverse", "vmap"],
)
def test_a_shared_gradient_that_is_summed_in_uneven_pieces_agrees_with_plain_jax(transform, monkeypatch):
    monkeypatch.setattr(operations, "_MOST_COPIED_BYTES", 1)
    xs = np.random.default_rng(0).normal(size=(7, 2))
    expected, found = (
        jax.jit(transform(_gradient_of_total(function, xs)))(np.array([1.3, 0.4]))
        for function in (toy, in_tiles_of_two)
    )
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-12)


def test_a_shared_gradient_is_not_copied_for_each_item():
    def compute(_, __, *batches):
        return map_batch(lambda x, shared: jnp.sin(x * shared).sum(), *batches)

    def total(shared, xs):
        method = Method(compute, compute, lambda *_: 2)
        return jax.vmap(lambda x: batched_call(method, None, x, x, shared))(xs).sum()

    shared = np.ones(50_000)
    xs = np.ones(1000)
    scratch = jax.jit(jax.grad(total)).lower(shared, xs).compile().memory_analysis().temp_size_in_bytes
    assert scratch < len(xs) * shared.nbytes / 20


def _root(x, shared):
    return jnp.sqrt(x * shared)
