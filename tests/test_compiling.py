"""Compiling once, and only as hard as the job deserves. These count compilations, and time nothing."""

import gc
import io
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from stackjax.runtime import programs, quick, waiting
from stackjax.runtime.programs import Program
from tests.compilations import compilations
from tests.games import plain_game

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
    "intervene in the game": lambda game, k: (
        sj.intervene(game, ("effort", "polarization")[k - 1], "x0", steps=2).value
    ),
    "recruit": lambda game, k: sj.recruit(game, 1, lambda s: s.opinions[k].var()).losses[0],
}


@pytest.mark.parametrize("name", CALLS)
def test_a_second_call_with_new_values_and_a_new_loss_compiles_no_solver(name):
    first = CALLS[name](plain_game(0), 1)
    with compilations() as names:
        second = CALLS[name](plain_game(1, R=0.7), 2)
    assert set(names) <= {"jit(between_solves)"} and first != second


def test_a_new_study_of_the_same_kind_compiles_no_solver(tmp_path):
    sj.Study(plain_game(0), 2, seed=0).run(tmp_path / "a", width=2)
    with compilations() as names:
        results = sj.Study(plain_game(1), 2, seed=1).run(tmp_path / "b", width=2)
    assert not names and results["leader_cost"][0] == pytest.approx(
        float(sj.solve(plain_game(1)).leader_cost)
    )


def test_a_loss_that_closes_over_changed_values_gives_the_new_answer():
    game, held = plain_game(), {"scale": 1.0, "weights": np.ones(7)}

    def loss(solution):
        return held["scale"] * (held["weights"] * solution.opinions[-1]).sum()

    first = sj.sensitivity(game, loss)
    held["weights"] = np.full(7, 3.0)
    with compilations() as names:
        second = sj.sensitivity(game, loss)
        held["scale"] = 1 + 1e-9
        third = sj.sensitivity(game, loss)
    assert not names and second.value == pytest.approx(3 * first.value)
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


def test_a_long_loop_keeps_nothing():
    def alive(calls):
        for seed in range(calls):
            sj.sensitivity(plain_game(seed), lambda solution: solution.leader_cost)
        gc.collect()
        return np.array([len(jax.live_arrays()), len(programs._kept), len(gc.get_objects())])

    warm = alive(5)
    assert (alive(40) - warm <= [0, 0, 400]).all()


@pytest.fixture
def efforts(monkeypatch):
    monkeypatch.delenv("STACKJAX_COMPILE")
    asked, compile_with = [], programs.compile_with
    monkeypatch.setattr(
        programs,
        "compile_with",
        lambda effort, lowered: asked.append(effort) or compile_with(effort, lowered),
    )
    return asked


def toy(seconds=0.0):
    return Program(lambda x: jnp.sin(x).sum(), lambda _: seconds, storable=False)


def test_effort_fits_the_job_and_can_be_forced(efforts, monkeypatch):
    x = np.ones(3)
    assert toy()(x) == toy(seconds=60)(x) == pytest.approx(3 * np.sin(1))
    with sj.compiling("optimised"):
        toy()(x)
    monkeypatch.setenv("STACKJAX_COMPILE", "quick")
    toy(seconds=60)(x)
    assert efforts == ["quick", "optimised", "optimised", "quick"]
    with pytest.raises(ValueError, match="effort must be one of"), sj.compiling("fast"):
        pass


def test_repeated_calls_pay_for_the_optimised_program(efforts, monkeypatch):
    clock, program = iter(np.arange(0, 100, 0.2)), toy()
    monkeypatch.setattr(programs, "time", type("Clock", (), {"perf_counter": lambda: next(clock)}))
    for _ in range(2):
        program(np.ones(3))
    assert efforts == ["quick"]
    for _ in range(9):
        program(np.ones(3))
    assert efforts == ["quick", "optimised"]


def test_an_option_that_xla_has_dropped_is_left_out_in_silence(monkeypatch, recwarn):
    monkeypatch.setitem(quick.QUICK_OPTIONS, "xla_no_such_option", True)
    assert toy()(np.zeros(3)) == 0 and not recwarn


def test_inside_jit_a_constant_game_is_part_of_the_program():
    assert "stackjax_pooled" in str(jax.make_jaxpr(lambda: sj.solve(GAME).leader_cost)())


GAME = plain_game()


def test_a_long_wait_says_compiling_before_any_bar_and_only_to_a_person(monkeypatch):
    monkeypatch.setattr(waiting, "_PATIENCE", 0.01)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for on_terminal in (True, False):
        monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
        screen.isatty = lambda on_terminal=on_terminal: on_terminal
        with waiting.progress_bar(None, total=2, desc="tuning", mininterval=0) as bar:
            with waiting.announced():
                deadline = time.monotonic() + (60 if on_terminal else 0.1)
                while not screen.getvalue() and time.monotonic() < deadline:
                    time.sleep(0.01)
            bar.update()
        text = screen.getvalue()
        assert 0 < text.index("compiling") < text.index("tuning") if on_terminal else not text


def test_with_a_cache_a_new_process_compiles_nothing_and_quick_agrees_with_optimised(
    tmp_path, users_environment
):
    script = """
import sys, jax, stackjax as sj
jax.config.update("jax_enable_x64", True)
from tests.games import known_game
game, missed = known_game(), []
jax.numpy.ones(3) + 1  # a notebook has compiled something by the time it asks
sj.enable_cache(sys.argv[1])
jax.monitoring.register_event_listener(lambda event, **_: missed.append("cache_misses" in event))
quick = sj.solve(game).leader_cost
with sj.compiling("optimised"):
    assert abs(sj.solve(game).leader_cost - quick) < 1e-13 and abs(quick - 0.719326356) < 1e-9
assert sj.solve(game.replace(objective="individual")).leader_cost < 0.6
print(sum(missed))
"""
    env = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", script, tmp_path]
    first, second = (int(subprocess.check_output(command, env=env, timeout=300)) for _ in range(2))
    assert first >= 3 and second == 0
