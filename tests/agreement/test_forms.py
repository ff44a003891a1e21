"""The kernel, JAX and SciPy on every form of game: in values, and in two orders of derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from stackjax.analysis.loss_gradient import float_fields, without_integers
from stackjax.cli.check import KNOWN
from stackjax.model.batching import join, split
from stackjax.runtime import native, operations
from stackjax.runtime.strategy import JAX_CUDA
from tests.fused.forms import COUNT, FORMS, ON_THE_TARGET, batch_of
from tests.games import known_game, pick, plain_game
from tests.oracle import assert_equilibrium, assert_nash

pytestmark = [pytest.mark.kernel, pytest.mark.cpu]
SMOOTH = slice(ON_THE_TARGET + 1, None)  # the games that lie on no kink
# Each of these takes JAX half a minute to compile, so forms that add nothing are left out.
WITH_EVERY_FEATURE = [form for form in FORMS if not FORMS[form][3] <= {"terminal"}]
WITH_EVERY_LOOP = [
    "one leader within bounds, looking ahead",
    "one follower, for long enough to rest",
    "one QP of rivals within bounds",
]
OUTPUTS = (
    "opinions",
    "openness",
    "controls",
    "leader_opinions",
    "follower_cost",
    "leader_cost",
    "cost_to_go",
)


def random_cotangents(games):
    shapes = jax.eval_shape(functools.partial(sj.solve_batch, strategy="fused"), games)
    rng = np.random.default_rng(0)
    return {name: rng.normal(size=getattr(shapes, name).shape).astype(games.x0.dtype) for name in OUTPUTS}


def _solve_and_pull_back(games, cotangents, strategy):
    def weighted(games):
        solutions = sj.solve_batch(games, strategy=strategy)
        return sum(jnp.sum(getattr(solutions, name) * each) for name, each in cotangents.items()), solutions

    gradients, solutions = jax.grad(weighted, has_aux=True, allow_int=True)(games)
    return solutions, without_integers(gradients)


SOLVE_AND_PULL_BACK = jax.jit(_solve_and_pull_back, static_argnames="strategy")


def results(games, strategy):
    """Random cotangents for every output give a gradient in every input."""
    return jax.device_get(SOLVE_AND_PULL_BACK(games, random_cotangents(games), strategy=strategy))


@functools.cache
def by_jax(form):
    return results(batch_of(form), "jax")


def assert_close(found, expected, tolerance, games=slice(None)):
    """Each leaf of each game, to a share of its size. Every leaf has a row for each game, or is an index."""
    for (path, own), other in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        own, other = (np.reshape(each, (COUNT, -1))[games] for each in (own, other))
        errors = np.abs(own - other).max(1) / (1 + np.abs(other).max(1))
        assert np.all(errors <= tolerance), (jax.tree_util.keystr(path), errors)


def by_game(terms):
    return terms.reshape(COUNT, -1).sum(1)


def varied_part(gradients):
    """What the batch shares has one gradient for all its games."""
    return split(gradients)[0]


def along_a_random_direction(games):
    """The games as a function of a step. What is 0 or 1, like a missing tie or a full openness, stays."""
    rng = np.random.default_rng(1)
    own, common = jax.device_get(split(games))
    directions = jax.tree.map(lambda leaf: np.where(leaf == 1, 0, leaf) * rng.normal(size=leaf.shape), own)
    structure = jax.tree.structure(games)

    def moved(step):
        changed = join(
            jax.tree.map(
                lambda leaf, change: leaf + step * change if leaf.dtype.kind == "f" else leaf, own, directions
            ),
            common,
        )
        return structure.unflatten(jax.tree.leaves(changed))

    return moved


@pytest.mark.parametrize("form", FORMS)
def test_the_kernels_equilibria_are_scipys(form):
    games = batch_of(form)
    solutions, _ = results(games, "fused")
    own, common = jax.device_get(split(games))
    for index in range(ON_THE_TARGET, ON_THE_TARGET + 3):
        (assert_equilibrium if games.aims is None else assert_nash)(
            join(pick(own, index), common), pick(solutions, index)
        )


@pytest.mark.slow
@pytest.mark.parametrize("form", WITH_EVERY_LOOP)
def test_loops_of_fixed_length_change_nothing(form):
    solutions, gradients = results(batch_of(form), JAX_CUDA)
    expected, expected_gradients = by_jax(form)
    assert_close(solutions.controls, expected.controls, 1e-9)
    assert_close(solutions.cost_to_go, expected.cost_to_go, 1e-9)
    assert_close(varied_part(gradients), varied_part(expected_gradients), 1e-7)
    assert np.mean(solutions.iterations == expected.iterations) > 0.9


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
@pytest.mark.every_jax
def test_solutions_and_gradients_in_float64(form):
    solutions, gradients = results(batch_of(form), "fused")
    expected, expected_gradients = by_jax(form)
    assert solutions.converged.all()
    assert expected.converged.all()
    assert_close(
        float_fields(solutions) | {"residual": None}, float_fields(expected) | {"residual": None}, 1e-8
    )
    assert_close(varied_part(gradients), varied_part(expected_gradients), 1e-6)
    # The same search, and not only the same answer.
    assert np.mean(solutions.iterations == expected.iterations) > 0.8


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_solutions_and_gradients_in_float32(form):
    expected, expected_gradients = by_jax(form)
    with jax.enable_x64(False):
        solutions, gradients = results(batch_of(form), "fused")
    assert solutions.controls.dtype == np.float32
    assert solutions.converged.all()
    assert_close(*({name: getattr(each, name) for name in OUTPUTS} for each in (solutions, expected)), 2e-4)
    assert_close(varied_part(gradients), varied_part(expected_gradients), 5e-3)


@pytest.mark.parametrize("form", FORMS)
def test_gradients_match_central_differences(form):
    """Along one random direction in every input at once, in the games that lie on no kink."""
    games = batch_of(form)
    cotangents = random_cotangents(games)
    gradients = varied_part(results(games, "fused")[1])
    moved = along_a_random_direction(games)

    def values(step):
        solutions, _ = results(moved(step), "fused")
        return sum(by_game(getattr(solutions, name) * each) for name, each in cotangents.items())

    ends = (jax.tree.leaves(varied_part(moved(step))) for step in (1, 0))
    directions = [end - start for end, start in zip(*ends, strict=True) if end.dtype.kind == "f"]
    pairs = zip(jax.tree.leaves(gradients), directions, strict=True)
    slopes = sum(by_game(gradient * direction) for gradient, direction in pairs)
    differences = (values(1e-6) - values(-1e-6)) / 2e-6
    np.testing.assert_allclose(slopes[SMOOTH], differences[SMOOTH], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("instructions", native.INSTRUCTION_SETS[:-1])
def test_every_instruction_set_gives_the_answers(instructions, monkeypatch):
    games = batch_of("rivals with foes and bounds", shared_network=True)
    solutions, gradients = results(games, "fused")
    monkeypatch.setenv("STACKJAX_KERNEL", instructions)
    if native.instruction_set() != instructions:
        pytest.skip(f"this machine lacks {instructions}")
    narrower, own_gradients = results(games, "fused")
    assert_close(narrower.controls, solutions.controls, 1e-9)
    assert_close(varied_part(own_gradients), varied_part(gradients), 1e-7)


def test_the_known_answers():
    for objective in ("collective", "individual"):
        run = sj.solve(known_game(objective), strategy="fused")
        assert [*run.controls[0], run.cost_to_go[0], run.leader_cost] == pytest.approx(
            KNOWN[objective], abs=1e-8
        )
    derivatives = sj.sensitivity(known_game(), strategy="fused").derivatives
    assert list(derivatives.values()) == pytest.approx(KNOWN["gradient"], abs=1e-7)
    plain = known_game().replace(openness=0.6)
    assert sj.sensitivity(plain, strategy="fused").derivatives["openness"] == pytest.approx(
        -0.798156, abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", WITH_EVERY_FEATURE)
def test_second_derivatives_match_differences_of_the_kernels_gradients(form):
    """Forward over reverse, along one random direction in every input that a game has of its own."""
    games = batch_of(form)
    cotangents = random_cotangents(games)
    moved = along_a_random_direction(games)

    def gradients(step):
        return varied_part(SOLVE_AND_PULL_BACK(moved(step), cotangents, strategy="fused")[1])

    _, found = jax.jvp(gradients, (0.0,), (1.0,))
    differences = jax.tree.map(lambda up, down: (up - down) / 2e-6, gradients(1e-6), gradients(-1e-6))
    assert_close(found, differences, 2e-3, SMOOTH)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["fused", JAX_CUDA], ids=["fused", "fixed loops"])
def test_reverse_over_reverse_matches_differences(strategy):
    game = plain_game()

    @jax.jit
    @jax.grad
    def gradient(values):
        return sj.solve(game.replace(R=values[0], epsilon=values[1]), strategy=strategy).leader_cost

    point = np.array([0.5, 0.3])
    step = np.array([1e-5, 0])
    differences = (gradient(point + step) - gradient(point - step)) / 2e-5
    np.testing.assert_allclose(jax.grad(lambda values: gradient(values)[0])(point), differences, rtol=1e-5)


@pytest.mark.parametrize("form", ["the paper's game", "rivals with foes and bounds"])
def test_many_seeds_at_once_give_what_each_gives_alone(form):
    games = batch_of(form, shared_network=True)
    seeds = jax.tree.map(lambda each: np.stack([each, 0 * each, each[::-1]]), random_cotangents(games))

    def together(games, seeds):
        return jax.vmap(lambda seed: _solve_and_pull_back(games, seed, "fused")[1])(seeds)

    found = jax.tree.leaves(jax.jit(together)(games, seeds))
    for index in range(3):
        _, alone = SOLVE_AND_PULL_BACK(games, pick(seeds, index), strategy="fused")
        for own, other in zip(found, jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(own[index], other, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_a_studys_gradients_by_the_pull_back_are_forward_modes(tmp_path):
    def frame(strategy):
        parameters = {"R": sj.Grid([0.3, 1, 3]), "target": 0.4}
        study = sj.Study(plain_game(), 3, parameters=parameters, gradients=["R", "target"], strategy=strategy)
        return study.run(tmp_path / strategy, width=3).to_frame().filter(like="_d_")

    found, expected = frame("fused"), frame("jax")
    assert list(found) == list(expected)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_masked_invalid_game_adds_nothing_to_a_shared_gradient():
    game = plain_game()

    def total(Q, prices):
        solutions = jax.vmap(lambda R: sj.solve(game.replace(Q=Q, R=R), strategy="fused"))(prices)
        return jnp.where(solutions.converged, solutions.leader_cost, 0).sum()

    with_invalid = jax.grad(total)(1.0, np.array([0.5, -1, 0.5, np.nan]))
    assert with_invalid == pytest.approx(float(jax.grad(total)(1.0, np.full(4, 0.5))) / 2, rel=1e-12)


def test_a_shared_networks_gradient_is_summed_in_pieces_without_its_masked_games(monkeypatch):
    monkeypatch.setattr(operations, "_MOST_COPIED_BYTES", 1)
    monkeypatch.setattr(operations, "kernel_threads", lambda: 1)
    game = plain_game()

    def cost(weights, R):
        own = game.replace(network=game.network.with_weights(weights), R=R)
        solution = sj.solve(own, strategy="fused")
        return jnp.where(solution.converged, solution.leader_cost, 0)

    weights = game.network.weights
    prices = np.tile([0.5, np.nan, 2.0], 25)  # two whole tiles, and part of a third
    summed = jax.grad(lambda weights: jax.vmap(cost, (None, 0))(weights, prices).sum())(weights)
    expected = 25 * (jax.grad(cost)(weights, 0.5) + jax.grad(cost)(weights, 2.0))
    np.testing.assert_allclose(summed, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "form", ["the paper's game", "one leader within bounds, looking ahead", "ties that change"]
)
@pytest.mark.slow
def test_the_papers_leaders_as_a_policy(form):
    """Under noise, which moves the follower who has no ties."""
    own, common = split(batch_of(form, shared_network=True))

    def controls(own, strategy):
        policy = sj.policies.equilibrium(strategy=strategy)

        def play(own):
            game = join(own, common)
            return sj.simulate(game, policy, world=sj.World(noise=0.1), key=jax.random.key(0)).controls

        return jax.vmap(play)(own)

    found, expected = (jax.jit(controls, static_argnums=1)(own, name) for name in ("fused", "jax"))
    assert_close(found, expected, 1e-8)
