"""Leaders with aims of their own. The known answers were worked out apart from stackjax, with SciPy."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import stackjax as sj
from benchmarks.workloads import hard_game
from stackjax.runtime.strategy import JAX_CUDA
from tests.commands import GAME
from tests.games import (
    ROUTES,
    bounded_game,
    full_game,
    known_game,
    log_uniform,
    pick,
    plain_game,
    rich_game,
    sparse_game,
)
from tests.oracle import assert_nash

RIVALS = known_game("individual").replace(aims=[-0.8, 0.8])


def test_the_known_answers():
    together = sj.solve(RIVALS.replace(aims=0.6))
    np.testing.assert_allclose(
        [*together.controls[0], together.leader_cost], [0.84805932, 0.14454968, 1.92370401], atol=1e-8
    )
    apart = sj.solve(RIVALS)
    np.testing.assert_allclose(
        [*apart.controls[0], apart.leader_cost], [-0.83431216, 0.22583632, 4.82622908], atol=1e-8
    )
    np.testing.assert_allclose(sj.leader_costs(RIVALS, apart), [5.83836986, 3.41511123], atol=1e-8)
    held = sj.solve(bounded := RIVALS.replace(leader_bounds=(-1.2, 1.2)))
    np.testing.assert_allclose(held.controls[:, 1], [0.2, 0.2, 0.18844147, 0], atol=1e-8)
    np.testing.assert_allclose(sj.leader_costs(bounded, held), [5.69024526, 3.18328865], atol=1e-8)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda seed: rich_game(seed, lookahead=3), {}),
        (lambda seed: bounded_game(seed, terminal=0.5), {"strategy": JAX_CUDA}),
        (lambda seed: sparse_game(seed), ROUTES["matrix_free"]),
        (lambda seed: plain_game(seed, Q=full_game(seed).Q, terminal=0.7, R=2.0), ROUTES["paper"]),
    ],
    ids=["foes and a lookahead", "bounds on an accelerator", "matrix-free", "the paper's route"],
)
@pytest.mark.slow
def test_random_games_beside_leaders_who_take_turns(make, options):
    for seed in range(5):
        game = make(seed)
        game = game.replace(aims=np.random.default_rng(seed).uniform(-1.5, 1.5, game.n_leaders))
        assert_nash(game, sj.solve(game, **options))


def test_one_aim_is_the_same_aim_for_each_and_the_target_changes_nothing():
    game = plain_game(terminal=0.5)
    for aim, expected in ((0.7, sj.solve(game.replace(aims=[0.7, 0.7]))), (game.target, sj.solve(game))):
        for options in ({}, ROUTES["paper"]):
            found = sj.solve(game.replace(aims=aim), **options)
            np.testing.assert_allclose(found.cost_to_go, expected.cost_to_go, rtol=1e-8)
            np.testing.assert_allclose(found.controls, expected.controls, atol=1e-8)


@pytest.mark.parametrize("aims", [0.6, [-0.7, 0.9]], ids=["one aim", "rivals"])
@pytest.mark.slow
def test_gradients_on_lanes_match_differences(aims):
    game = bounded_game(terminal=0.4, leader_bounds=(-1.5, 1.4), R=0.3)
    values = {"aims": np.array(aims), "Q": np.array(1.0), "epsilon": np.array(0.3), "x0": np.asarray(game.x0)}

    def total(values):
        runs = sj.solve_batch(sj.vary(game.replace(**values), R=log_uniform(0, 0.1, 1)), 1e-13)
        return (runs.leader_cost + runs.cost_to_go.sum(1) + runs.controls[:, 0, 0]).sum(), runs

    gradient = jax.jit(jax.grad(total, has_aux=True))
    slopes, runs = gradient(values)
    assert_nash(game.replace(**values, R=log_uniform(0, 0.1, 1)[3]), pick(runs, 3))
    for name, value in values.items():
        way = 1e-6 * np.random.default_rng(0).normal(size=value.shape)
        up, down = (gradient(values | {name: np.asarray(value + sign * way)})[1] for sign in (1, -1))
        change = sum(
            (sign * (r.leader_cost + r.cost_to_go.sum(1) + r.controls[:, 0, 0])).sum()
            for sign, r in ((1, up), (-1, down))
        )
        assert np.sum(slopes[name] * way) == pytest.approx(float(change) / 2, rel=1e-5), name


@pytest.mark.slow
def test_verify_gives_each_leaders_own_gain():
    solution = sj.solve(RIVALS)
    assert sj.verify(RIVALS, solution).leaders.shape == (4, 2)
    assert sj.verify(RIVALS, solution).leaders.max() < 1e-12
    game = RIVALS.replace(horizon=1, terminal=1.0)
    run = sj.simulate(game, [0.3, -0.2])
    for j, gain in enumerate(sj.verify(game, run).leaders[0]):
        steps = np.array([-1.0, 0, 1])
        costs = [
            sj.leader_costs(game, sj.simulate(game, run.controls + step * np.eye(2)[j][None], run.openness))[
                j
            ]
            for step in steps
        ]
        curvature, slope, _ = np.polyfit(steps, costs, 2)
        assert gain == pytest.approx(slope**2 / (4 * curvature))


@pytest.mark.parametrize("far", [1, 1e6])
def test_no_answer_depends_on_the_units(far):
    game = RIVALS.replace(aims=far * np.array([-0.8, 0.5]))
    moved = {name: 1e-5 * getattr(game, name) + 3e-4 for name in ("x0", "v0", "target", "aims")}
    found = sj.solve(game.replace(**moved, epsilon=1e-11))
    expected = sj.solve(game)
    np.testing.assert_allclose(found.controls / 1e-5, expected.controls, rtol=1e-7, atol=1e-8)
    assert found.converged
    assert found.leader_cost / 1e-10 == pytest.approx(float(expected.leader_cost))


@pytest.mark.slow
def test_aims_reach_policies_equilibria_studies_and_recruits(tmp_path):
    solution = sj.solve(RIVALS)
    np.testing.assert_allclose(
        sj.simulate(RIVALS, sj.policies.equilibrium()).controls, solution.controls, atol=1e-9
    )
    first = sj.simulate(RIVALS, sj.policies.proportional(1)).controls[0]
    np.testing.assert_allclose(first, RIVALS.aims - RIVALS.x0.mean())
    assert np.nanmin(np.abs(sj.equilibria(RIVALS).controls[0] - solution.controls[:1]).max(1)) < 1e-8
    rows = sj.Study([RIVALS], 2, parameters={"aims": sj.Grid([[0, 0], [-0.8, 0.8]])}).run(tmp_path)
    assert rows["leader_costs[0]"][1] == pytest.approx(5.83836986)
    assert rows["aims"][1] == "-0.8, 0.8"
    found = sj.recruit(plain_game(aims=0.6, terminal=0.5), 1)
    assert found.losses[0] == pytest.approx(float(sj.solve(found.game).leader_cost))


def test_what_cannot_go_with_aims_is_refused_by_name():
    for call, message in (
        (lambda: RIVALS.replace(R=np.eye(2)), "full matrix R"),
        (lambda: RIVALS.replace(aims=0.5, terminal=(1.0, 0.0, 0.0)), "S12 and S22"),
        (lambda: RIVALS.replace(aims=[1, 2, 3]), "aims has shape"),
        (lambda: RIVALS.replace(aims=np.nan), "aims must be finite"),
        (lambda: sj.anticipate(RIVALS), "who anticipate need one cost"),
        (lambda: sj.recruit(RIVALS, 1), "camp=0 .aim -0.8. or camp=1"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_the_command_line_gives_each_camps_cost_and_gain(stackjax, tmp_path):
    summary, _ = stackjax(f"solve {GAME} --objective individual --aims R=0.8,=L=-0.8 --out out --json")
    np.testing.assert_allclose([camp["cost"] for camp in summary["camps"]], [5.83836986, 3.41511123])
    still = RIVALS.replace(leader_bounds=([-1, -np.inf], [-1, np.inf]))
    assert summary["camps"][0]["cost_standing_still"] == pytest.approx(
        float(sj.leader_costs(still, sj.solve(still))[0])
    )
    assert (tmp_path / "out/camps.png").exists()
    assert sj.load_run("out").settings["aims"] == [-0.8, 0.8]
    assert "steering" not in stackjax(f"solve {GAME} --objective individual --aims -0.8,0.8")[0]
    assert "they are =L, R" in stackjax(f"solve {GAME} --aims NA=1", 2)[1]
    assert "--compare passive" in stackjax(f"solve {GAME} --aims -0.8,0.8 --compare", 2)[1]


def test_a_report_ranks_rivals_by_their_own_costs_and_a_figure_of_the_shared_one_says_so(stackjax, tmp_path):
    out, _ = stackjax(f"study {GAME} --aims -0.8,0.8 --games 1 --compare passive --out s --figures none")
    assert out.count("policies ranked by") == 2
    assert "ranked by leader_cost" not in out
    with pytest.raises(ValueError, match="none of them minimises"):
        sj.plots.ranking(sj.load_study(tmp_path / "s"))
    figure = sj.plots.ranking(sj.load_study(tmp_path / "s"), "leader_cost", ax=Figure().subplots())
    assert "no rival minimises" in figure.get_title()


@pytest.mark.parametrize("seed", [1309, 12333], ids=["straight down", "past a fold"])
@pytest.mark.cpu
@pytest.mark.slow
def test_a_root_where_several_cliffs_meet_is_found(seed):
    game = hard_game(seed, 4, "individual", False).replace(aims=np.linspace(-0.8, 0.8, 4))
    solution = sj.solve(game, tol=1e-9)
    assert solution.converged
    assert solution.iterations.max() > 200
    assert sj.verify(game, solution).leaders.max() < 1e-6
