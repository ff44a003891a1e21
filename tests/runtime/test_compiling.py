"""Compiling once. These count compilations, and time nothing."""

import gc
import io
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import stackjax as sj
from stackjax.runtime import compiling, progress
from tests.compilations import compilations, memory_maps
from tests.games import plain_game

pytestmark = pytest.mark.every_jax
SOLVERS = {"play", "_each_item", "solve_with_steps", "_pull_back", "_solve_all", "_pull_back_all"}
SOLVERS |= {"_solve_steady", "_try_teams"}
CALLS = {
    "solve": lambda game, k: sj.solve(game, tol=1e-10 * k).leader_cost,
    "solve_batch": lambda game, k: sj.solve_batch(sj.vary(game, R=[k, 2.0])).leader_cost[0],
    "sensitivity": lambda game, k: sj.sensitivity(game, lambda s: s.opinions[k].sum() ** k).value,
    "tune": lambda game, k: (
        sj.tune(
            game,
            lambda s, data: (s.controls[k] - data).sum() ** 2,
            "R",
            3,
            bounds={"R": (0.1 / k, 9)},
            data=0.1 * k,
        ).loss
    ),
    "intervene": lambda game, k: (
        sj.intervene(
            game, lambda g: sj.steady_state(g, 0.3 * k).opinions[k], "x0", k, bounds=(-k, k), steps=3
        ).value
    ),
    "intervene in the game": lambda game, k: sj.intervene(game, "polarization", "x0", k, steps=2).value,
    "recruit": lambda game, k: sj.recruit(game, 1, lambda s: s.opinions[k].var()).losses[0],
}


@pytest.mark.parametrize("name", CALLS)
def test_a_second_call_with_new_values_and_a_new_loss_compiles_no_solver(name):
    def solvers_compiled(game, k):
        with compilations() as names:
            value = CALLS[name](game, k)
        return value, {each.removeprefix("jit(").removesuffix(")") for each in names} & SOLVERS

    # No other test has this horizon.
    first, by_the_first = solvers_compiled(plain_game(0, horizon=11 + list(CALLS).index(name)), 1)
    second, by_the_second = solvers_compiled(plain_game(1, horizon=11 + list(CALLS).index(name), R=0.7), 2)
    assert by_the_first
    assert not by_the_second
    assert first != second


def test_a_new_study_of_the_same_kind_compiles_no_solver(tmp_path):
    sj.Study(plain_game(0), 2, seed=0, parameters={"Q": 2}).run(tmp_path / "a", width=2)
    with compilations() as names:
        results = sj.Study(plain_game(1), 2, seed=1, parameters={"Q": 1.0}).run(tmp_path / "b", width=2)
    assert not names
    assert results["leader_cost"][0] == pytest.approx(float(sj.solve(plain_game(1)).leader_cost))


def test_a_loss_that_closes_over_changed_values_gives_the_new_answer():
    game = plain_game()
    held = {"scale": 1.0, "weights": np.ones(7)}

    def loss(solution):
        return held["scale"] * (held["weights"] * solution.opinions[-1]).sum()

    first = sj.sensitivity(game, loss)
    held["weights"] = np.full(7, 3.0)
    second = sj.sensitivity(game, loss)
    held["scale"] = 1 + 1e-9
    third = sj.sensitivity(game, loss)
    assert second.value == pytest.approx(3 * first.value)
    assert third.value / second.value - 1 == pytest.approx(1e-9, rel=1e-4)


def test_losses_that_differ_in_any_detail_are_told_apart():
    game = plain_game()
    final = np.asarray(sj.solve(game).opinions[-1])
    for power, index, inner, weights in [
        (2, 0, 1.0, 1),
        (3, 0, 1.0, 1),
        (3, 1, 1.0, 1),
        (3, 1, 1.5, 1),
        (3, 1, 1.5, 2),
    ]:
        held = np.full(7, float(weights))
        scaled = jax.jit(lambda x, inner=inner, held=held: inner * held * x)
        found = sj.sensitivity(game, lambda s, f=scaled, i=index, p=power: f(s.opinions[-1])[i] ** p)
        assert found.value == pytest.approx((inner * weights * final[index]) ** power)


@pytest.mark.slow
def test_a_long_loop_keeps_nothing():
    def alive(calls):
        for seed in range(calls):
            sj.sensitivity(plain_game(seed), "leader_cost")
        gc.collect()
        return np.array([len(jax.live_arrays()), memory_maps(), len(gc.get_objects())])

    warm = alive(5)
    assert (alive(40) - warm <= [0, 40, 400]).all()


def ring(size=1200):
    """Large enough that the newest JAX keeps an array of this size out of a program's text."""
    own = np.arange(size)
    ends = np.r_[own, own], np.r_[(own + 1) % size, size + own % 2]
    network = sj.Network.from_edges(*ends, np.ones(2 * size), size, 2)
    return sj.Game(network, np.linspace(-1, 1, size), [-1, 1], horizon=2)


@pytest.mark.slow
def test_losses_that_differ_only_in_a_large_array_are_told_apart():
    game = ring()
    final = np.asarray(sj.solve(game).opinions[-1])
    for weights in np.random.default_rng(0).random((2, len(final))):

        def loss(run, weights=weights):
            return weights @ run.opinions[-1]

        assert sj.sensitivity(game, loss).value == pytest.approx(weights @ final)
        assert sj.tune(game, loss, "R", 1).loss == pytest.approx(weights @ final)
        assert sj.intervene(game, lambda g: loss(sj.solve(g)), "v0", steps=1).value == pytest.approx(
            weights @ final
        )


def test_studies_that_differ_only_in_a_large_fixed_array_are_told_apart(tmp_path):
    game = ring()
    for name, x0 in (("a", game.x0), ("b", np.linspace(0, 0.3, game.n_regular))):
        rows = sj.Study(game, 1, parameters={"x0": x0}).run(tmp_path / name, width=1)
        assert rows["leader_cost"][0] == pytest.approx(float(sj.solve(game.replace(x0=x0)).leader_cost))


@pytest.mark.filterwarnings("ignore:the source ignores")
def test_each_run_of_a_study_sees_what_its_functions_close_over_then(tmp_path):
    held = {"scale": 1.0, "R": 0.5}
    study = sj.Study(lambda key: plain_game(R=held["R"]), 1, outcomes=lambda s: held["scale"] * s.leader_cost)
    study.run(tmp_path / "a", width=1)
    held.update(scale=3.0, R=2.0)
    expected = 3 * float(sj.solve(plain_game(R=2.0)).leader_cost)
    assert study.game(0).R == 2
    assert study.run(tmp_path / "b", width=1)["outcome"][0] == pytest.approx(expected)


@pytest.mark.cpu
@pytest.mark.skipif(not memory_maps(), reason="this system does not count memory maps")
@pytest.mark.slow
def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    monkeypatch.setattr(compiling, "_QUICKEST_COMPILE", 0)
    jax.clear_caches()
    counts = []
    for horizon in range(2, 9):
        assert sj.solve(plain_game(horizon=horizon)).converged
        counts.append(memory_maps())
        if horizon == 4:
            monkeypatch.setattr(compiling, "_MOST_MAPS", counts[-1])
    assert counts[0] < counts[2]
    assert max(counts[3:]) <= counts[2] + (counts[2] - counts[0]) / 2


def test_inside_jit_a_constant_game_is_part_of_the_program():
    assert "stackjax_batched_call" in str(jax.make_jaxpr(lambda: sj.solve(GAME).leader_cost)())


GAME = plain_game()


def test_a_long_wait_says_compiling_before_any_bar_and_only_to_a_person(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for on_terminal in (True, False):
        monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
        screen.isatty = lambda on_terminal=on_terminal: on_terminal
        with progress.progress_bar(None, total=2, desc="tuning", mininterval=0) as bar:
            with progress.announced():
                deadline = time.monotonic() + (60 if on_terminal else 0.1)
                while not screen.getvalue() and time.monotonic() < deadline:
                    time.sleep(0.01)
            bar.update()
        text = screen.getvalue()
        assert 0 < text.index("compiling") < text.index("tuning") if on_terminal else not text


@pytest.mark.cpu
@pytest.mark.slow
def test_with_a_cache_a_new_process_compiles_nothing(tmp_path, users_environment):
    script = """
import sys, jax, stackjax as sj
jax.config.update("jax_enable_x64", True)
from tests.games import known_game
game, missed = known_game(), []
jax.numpy.ones(3) + 1  # a notebook has compiled something by the time it asks
sj.enable_cache(sys.argv[1])
jax.monitoring.register_event_listener(lambda event, **_: missed.append("cache_misses" in event))
assert abs(sj.solve(game).leader_cost - 0.719326356) < 1e-9
assert sj.solve(game.replace(objective="individual")).leader_cost < 0.6
print(sum(missed))
"""
    env = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", script, tmp_path]
    first, second = (int(subprocess.check_output(command, env=env, timeout=300)) for _ in range(2))
    assert first >= 2
    assert second == 0
