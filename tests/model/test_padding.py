"""A padded game gives the answer that it gives alone."""

import jax
import numpy as np
import pytest

import stackjax as sj
from benchmarks.workloads import random_game
from stackjax.model.padding import cut, pad, shared_shape
from tests.compilations import compilations
from tests.games import N, bounded_game, full_game, known_game, plain_game, rich_game, sparse_game
from tests.oracle import assert_equilibrium

FORMS = {
    "scalars, with a far target": lambda: plain_game(target=3.0, leader_bounds=(-1, 2)),
    "diagonals and a hub": sparse_game,
    "matrices": full_game,
    "bounds and a lookahead": lambda: bounded_game(lookahead=2, objective="individual", bracket=True),
    "foes and changing ties": rich_game,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_in_every_form_the_answer_and_the_gradient_are_the_same(form):
    def alone(game):
        solution = sj.solve(game)
        return solution.leader_cost + solution.opinions[-1].var() + solution.cost_to_go.sum(), solution

    def padded(game):
        solution = cut(sj.solve(pad(game, shared_shape(game))), game)
        return solution.leader_cost + solution.opinions[-1].var() + solution.cost_to_go.sum(), solution

    game = FORMS[form]()
    expected, found = (jax.jit(jax.grad(f, has_aux=True, allow_int=True))(game) for f in (alone, padded))
    assert shared_shape(game).n_regular > game.n_regular
    for ours, theirs in zip(*(jax.tree.leaves(each) for each in (found, expected)), strict=True):
        if ours.dtype != jax.dtypes.float0 and ours is not found[1].iterations:
            np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


def test_a_list_comes_back_in_its_own_order():
    games = [
        random_game(0, 30, horizon=3),
        known_game(),
        random_game(1, 27, horizon=3),
        plain_game(),
        known_game(),
    ]
    for game, solution in zip(games, sj.solve_batch(games), strict=True):
        assert_equilibrium(game, solution)
    with pytest.warns(sj.ConvergenceWarning, match="of 5 games"):
        sj.solve_batch(games, max_iter=1)
    with pytest.raises(ValueError, match="entry 1 of the list"):
        sj.solve_batch([games[0], None])


def test_a_plain_solve_of_a_new_size_compiles_nothing():
    sj.solve(random_game(0, 40, horizon=3))
    with compilations() as names:
        solutions = {
            game: sj.solve(game) for game in (random_game(size, size, horizon=3) for size in (41, 50, 64))
        }
    assert not names
    for game, solution in solutions.items():
        assert_equilibrium(game, solution)


def test_tuning_a_list_shows_the_loss_each_game_at_its_own_size():
    games = [plain_game(), known_game().replace(epsilon=0.3, target=0.05), plain_game(1)]
    sizes = set()
    observed = [sj.solve(game).opinions for game in games]

    def loss(run, opinions):
        sizes.add(run.opinions.shape[1])
        return sj.losses.misfit(run, opinions)

    tuned = sj.tune([game.replace(R=2) for game in games], loss, "R", data=observed)
    assert sizes == {3, N}
    assert [float(game.R) for game in tuned.game] == pytest.approx([0.5] * 3, rel=1e-4)
    first = np.mean(
        [loss(sj.solve(game.replace(R=2)), each) for game, each in zip(games, observed, strict=True)]
    )
    assert tuned.losses[0] == pytest.approx(first)
