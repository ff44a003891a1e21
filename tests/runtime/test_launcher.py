"""Sizing a batch, and narrowing it when memory runs out."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from stackjax.cli import main
from stackjax.runtime import launcher, memory
from stackjax.runtime.chunks import map_items
from stackjax.runtime.launcher import Launcher, LaunchPlan
from stackjax.runtime.strategy import JAX_CUDA
from stackjax.solvers.options import choose_config
from stackjax.solvers.widths import launcher_for, tiles_for
from tests.games import known_game

pytestmark = pytest.mark.every_jax
OUT_OF_MEMORY = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 GiB")
ON_A_LATER_CALL = ValueError(str(OUT_OF_MEMORY))


def sort_one(size, _):
    return jnp.sort(jnp.sin(size * jnp.arange(1e4)))[7]


@pytest.mark.cpu
def test_chunks_narrow_until_the_compiled_plan_fits(monkeypatch):
    sort_all = jax.jit(lambda sizes, plan: map_items(sort_one, sizes, (), plan))

    def fitted(gib):
        monkeypatch.setattr(memory, "device_memory", lambda: gib * 2**30)
        launching = Launcher(LaunchPlan(1, 512))
        assert np.ptp(launching.run(lambda plan: launching.call(sort_all, np.ones(512), plan))) == 0
        return launching.plan

    assert (
        2**20
        < sort_all.lower(np.ones(512), fitted(2**-7)).compile().memory_analysis().temp_size_in_bytes
        <= 2**22
    )
    with pytest.raises(MemoryError, match=r"not even one game fits.*GiB"):
        fitted(2**-20)


@pytest.mark.cpu
def test_an_accelerator_gets_wide_chunks_that_fit_its_memory(monkeypatch):
    game = sj.paper_game()
    widths = []
    assert launcher_for(game, choose_config(game, strategy="jax"), 2**20).plan.chunk_size == 256
    for gib in (0.25, 1, math.inf):
        monkeypatch.setattr(memory, "device_memory", lambda gib=gib: gib * 2**30)
        widths.append(launcher_for(game, choose_config(game, strategy=JAX_CUDA), 2**20).plan.chunk_size)
    assert widths[0] > 100
    assert widths[1:] == [pytest.approx(4 * widths[0], rel=0.05), 2**18]
    tiles = tiles_for(JAX_CUDA, game, widths[-1])
    assert tiles.stragglers < tiles.first < widths[-1], "a straggler would hold the whole chunk"


JOBS = {
    "solve_batch": lambda games: sj.solve_batch(games).leader_cost,
    "anticipate": lambda games: sj.anticipate(games).passive_cost,
    "tune": lambda games: sj.tune(games, "leader_cost", "epsilon", 1).loss,
    "recruit": lambda _: sj.recruit(known_game(), 1).initial_loss,
}


@pytest.mark.parametrize("name", JOBS)
def test_every_job_narrows_and_retries_when_memory_runs_out(name, monkeypatch):
    games = sj.vary(known_game(), R=[0.5] * 3)
    run = Launcher.run

    def cramped(self, work):
        def fails_if_wide(plan):
            if plan.chunk_size > 1:
                raise OUT_OF_MEMORY
            return work(plan)

        return run(self, fails_if_wide)

    monkeypatch.setattr(launcher.Launcher, "run", cramped)
    with pytest.warns(UserWarning, match="out of memory; trying 1 games at a time"):
        found = JOBS[name](games)
    expected = sj.simulate(known_game()).leader_cost if name == "anticipate" else 0.719326356
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(("chunk_size", "strategy"), [(1, "auto"), (3, "auto"), (2, "jax")])
def test_a_batch_of_several_chunks_is_joined_in_order(chunk_size, strategy):
    prices = np.geomspace(0.1, 10, 71)  # which JAX takes in three calls
    found = sj.solve_batch(sj.vary(known_game(), R=prices), chunk_size=chunk_size, strategy=strategy)
    expected = [sj.solve(known_game().replace(R=R)).opinions for R in prices]
    np.testing.assert_allclose(found.opinions, expected, atol=1e-9)


def test_only_xlas_errors_count_as_exhausted_memory():
    def work(plan):
        raise ValueError("the file 'out of memory.csv' has no header")

    with pytest.raises(ValueError, match="no header"):
        Launcher(LaunchPlan(1, 4)).run(work)


@pytest.mark.parametrize("error", [MemoryError(), OUT_OF_MEMORY, ON_A_LATER_CALL], ids=type)
def test_rounds_go_on_from_where_memory_ran_out(error):
    def work(items, plan):
        if items[0] == 4 and plan.chunk_size == 4:
            raise error
        return 2 * items

    with pytest.warns(UserWarning, match="trying 2"):
        rounds = list(Launcher(LaunchPlan(1, 4)).in_rounds(work, np.arange(9)))
    assert [each.tolist() for each in rounds] == [[0, 2, 4, 6], [8, 10], [12, 14], [16]]


@pytest.mark.filterwarnings("ignore:out of memory")
@pytest.mark.parametrize("error", [MemoryError(), OUT_OF_MEMORY, ON_A_LATER_CALL], ids=type)
@pytest.mark.parametrize("command", ["solve", "tune"])
def test_the_command_line_says_in_a_sentence_that_a_game_does_not_fit(command, error, monkeypatch, capsys):
    def fail(*_):
        raise error

    monkeypatch.setattr(jax, "block_until_ready", fail)
    assert main([command]) == 2
    said = capsys.readouterr().err.splitlines()[-1]
    assert "96 followers, 2 leaders and 20 steps does not fit" in said
    assert "GiB" in said
    assert "--float32" in said


@pytest.mark.cpu
def test_a_program_with_the_users_batched_factorisation_leaves_a_thread_spare(monkeypatch):
    program = jax.jit(lambda matrices: jnp.linalg.eigvalsh(matrices))
    monkeypatch.setattr(jax, "local_device_count", lambda: 4)
    for matrices, devices in ((np.eye(3), 4), (np.ones((5, 3, 3)), 3)):
        launching = Launcher(LaunchPlan(4, 8), sizes_itself=False)
        launching.run(lambda _, own=launching, m=matrices: own.call(program, m))
        assert launching.plan.devices == devices
