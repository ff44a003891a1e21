"""The bottom room, each method against SciPy or a dense answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from stackjax.numerics import active_set, anderson, arrays, blocks, krylov, lanes, lbfgs, linear
from stackjax.numerics.budget_projection import Budget, onto_both
from stackjax.numerics.transposed_table import transposed_table
from tests.games import positive_definite


def test_anderson_solves_each_lanes_linear_map_where_plain_iteration_crawls():
    rng = np.random.default_rng(0)
    A = np.stack([np.diag([0.99, -0.98, 0.5]), np.diag([0.9, 0.97, -0.9])], -1)
    b = rng.normal(size=(3, 2))
    mix = jax.jit(anderson.extrapolate)
    point = jnp.zeros((3, 2))
    mixer = anderson.initial_state(point)
    for count in range(14):
        point, mixer = mix(mixer, point, np.einsum("ijl,jl->il", A, point) + b - point, jnp.int32(count))
    for lane in range(2):
        np.testing.assert_allclose(
            point[:, lane], np.linalg.solve(np.eye(3) - A[..., lane], b[:, lane]), rtol=1e-6
        )


def test_conjugate_gradients_and_iteration_match_a_dense_solve_or_give_nan():
    rng = np.random.default_rng(0)
    H = positive_definite(rng, 40)
    rhs = rng.normal(size=(40, 3))
    A = np.eye(40) + rng.normal(size=(40, 40)) / 20
    found = linear.conjugate_gradients(lambda v: H @ v, jnp.asarray(rhs), lambda v: v, jnp.asarray(1e-12))
    np.testing.assert_allclose(found, np.linalg.solve(H, rhs), atol=1e-10)
    np.testing.assert_allclose(
        linear.solve_square(lambda v: A @ v, jnp.asarray(rhs[:, 0])), np.linalg.solve(A, rhs[:, 0]), atol=1e-9
    )
    np.testing.assert_allclose(linear.invert_definite(jnp.asarray(H[:4, :4])), np.linalg.inv(H[:4, :4]))
    assert np.isnan(
        linear.conjugate_gradients(lambda v: 0 * v, jnp.asarray(rhs), lambda v: v, jnp.asarray(1e-12))
    ).all()


@pytest.mark.parametrize("chain", [False, True], ids=["random", "a chain, on which BiCGSTAB breaks down"])
def test_the_large_solver_matches_a_dense_solve(chain):
    rng = np.random.default_rng(0)
    A = np.eye(60) - (np.eye(60, k=-1) if chain else rng.random((60, 60)) / 31)
    rhs = np.eye(60)[0] if chain else rng.normal(size=60)

    def solve(most):
        return krylov.solve_unsymmetric(
            lambda v: A @ v, lambda v: A.T @ v, jnp.asarray(rhs), lambda _, r: jnp.abs(r).max() / 1e-12, most
        )

    done, cut_short = map(jax.jit(solve), np.array([1000, 2], np.int32))
    np.testing.assert_allclose(done.solution, np.linalg.solve(A, rhs), atol=1e-9)
    assert done.excess <= 1 < cut_short.excess


def test_lbfgs_reaches_scipys_minimum_in_a_box_and_follows_a_crease():
    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    box = (jnp.full(4, -2.0), jnp.array([0.7, 2, 2, 2]))
    found = lbfgs.minimise_lbfgs(rosenbrock, jnp.zeros(4), box, 1e-14, 1000)
    best = scipy.optimize.minimize(rosenbrock, np.zeros(4), bounds=np.transpose(box), tol=1e-15)
    assert found.settled
    assert found.value == pytest.approx(best.fun, rel=1e-9)
    kinked = lbfgs.minimise_lbfgs(
        lambda x: 9 * jnp.abs(x[0] - x[1] ** 2) + (x[1] - 0.5) ** 2 + 1, jnp.full(4, -1.0), box, 1e-14, 1000
    )
    np.testing.assert_allclose(kinked.point[:2], [0.25, 0.5], atol=1e-5)


def test_pivoting_matches_bounded_least_squares():
    minimise = jax.jit(active_set.minimise)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        F = rng.normal(size=(12, 8))
        target = 3 * rng.normal(size=12)
        low = rng.uniform(-1, 0, 8)
        z, found = minimise(
            active_set.DenseQuadratic(F.T @ F, -F.T @ target), (low, low + 1), np.zeros(8), 0.0
        )
        np.testing.assert_allclose(
            z, scipy.optimize.lsq_linear(F, target, (low, low + 1), "bvls").x, atol=1e-9
        )
        assert found


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("groups", [0, 3])
def test_the_budgets_projection_is_slsqps(norm, groups):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        low = -rng.random(9)
        high = rng.random(9)
        target = rng.normal(size=9) * 10.0 ** (seed % 3 - 1)
        sums = np.eye(3).repeat(3, 1)[:groups]
        found = Budget(low, high, 0.8, norm, scipy.sparse.csr_array(sums) if groups else None).project(target)
        rules = [
            {"type": "ineq", "fun": lambda z: 0.8**norm - np.sum(z**norm)}
        ]  # z is the parts above and below 0
        rules += [{"type": "eq", "fun": lambda z, sums=sums: sums @ (z[:9] - z[9:])}] * bool(groups)
        best = scipy.optimize.minimize(
            lambda z, target=target: np.sum((z[:9] - z[9:] - target) ** 2) / np.sum(target**2),
            np.zeros(18),
            bounds=[(0, end) for end in np.r_[high, -low]],
            constraints=rules,
            tol=1e-15,
        )
        np.testing.assert_allclose(found, best.x[:9] - best.x[9:], atol=2e-5)
        assert np.linalg.norm(found, norm) <= 0.8 + 1e-15
        assert np.abs(sums @ found).max(initial=0) < 1e-11


def test_tiles_of_like_effort_return_each_items_own_result():
    items = jnp.arange(7.0)
    effort = jnp.array([5, 0, 6, 1, 4, 2, 3])
    found = lanes.in_tiles(lambda tile: (tile, jnp.full_like(tile, tile.sum())), items, 3, effort)
    assert found[0].tolist() == items.tolist()
    assert found[1].tolist() == [10, 9, 6, 9, 10, 9, 10]


def test_dykstras_method_finds_the_nearest_point_of_two_sets():
    target = np.array([2.0, -0.3, 0.1])
    box = (np.full(3, -0.2), np.full(3, 0.5))
    both = onto_both(lambda z: z / max(1, np.linalg.norm(z) / 0.52), lambda z: np.clip(z, *box), 1e-13)
    np.testing.assert_allclose(both(target), Budget(*box, 0.52, 2).project(target), atol=1e-9)
    assert onto_both(lambda z: z * 0 + 9, lambda z: np.clip(z, *box), 1e-13)(target) is None


@pytest.mark.parametrize("matrix_lanes, vector_lanes", [((), ()), ((1,), (1,)), ((1,), (3,))])
def test_a_large_dense_product_and_its_gradients_match_numpy(matrix_lanes, vector_lanes):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(90, 110))
    x = rng.normal(size=(110, *vector_lanes))
    cotangent = rng.normal(size=(90, *vector_lanes))

    product, pull_back = jax.vjp(jax.jit(arrays.product), matrix.reshape(90, 110, *matrix_lanes), x)
    in_matrix, in_x = pull_back(cotangent)

    assert product.shape == cotangent.shape
    np.testing.assert_allclose(product, matrix @ x, atol=1e-12)
    np.testing.assert_allclose(in_x, matrix.T @ cotangent, atol=1e-12)
    outer = cotangent.reshape(90, -1) @ x.reshape(110, -1).T
    np.testing.assert_allclose(in_matrix.reshape(90, 110), outer, atol=1e-12)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_products_and_their_transposes_match_scipy_with_hubs_both_ways(storage):
    rng = np.random.default_rng(0)
    W = scipy.sparse.random_array((50, 50), density=0.06, rng=rng).toarray()
    W[7] = rng.random(50)
    W[:, 9] = rng.random(50)
    W[3] = 0
    rows, columns = np.nonzero(W)
    x = rng.normal(size=(50, 5))
    layout = blocks.choose_layout(np.bincount(rows, minlength=50), 50, storage)

    @jax.jit
    def products(x):
        block = lanes.one_lane(
            blocks.build_block(
                layout, W.shape, *map(jnp.int32, (rows, columns)), jnp.asarray(W[rows, columns])
            )
        )
        back = [block.transposed()(x, x)]
        if storage == "sparse":
            back.append(transposed_table(block).pass_back(x, x, jnp.ones_like(x)))
        return block.times(x), back

    forwards, backwards = products(x)
    np.testing.assert_allclose(forwards, W @ x, atol=1e-12)
    for each in backwards:
        np.testing.assert_allclose(each, x + W.T @ x, atol=1e-12)
    assert storage == "dense" or layout.spill


@pytest.mark.parametrize("width", [1, 4, 16])
def test_the_queue_serves_those_who_wait_by_priority_and_nobody_else(width):
    def work(items, shared):  # each item learns the highest of its tile
        return items * shared, jnp.broadcast_to(items.max(), items.shape)

    serve = jax.jit(
        lambda items, priority: lanes.process_queue(
            work, (items, jnp.full(1, 2.0)), (-items, -items), priority, width
        )
    )
    items = np.random.default_rng(0).permutation(np.arange(1.0, 12))
    for least in (0, 4, 11):
        doubled, highest = serve(items, np.where(items > least, items, 0))
        np.testing.assert_array_equal(doubled, np.where(items > least, 2 * items, -items))
        np.testing.assert_array_equal(
            highest, np.where(items > least, 11 - (11 - items) // width * width, -items)
        )
