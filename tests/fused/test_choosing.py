"""When the kernel runs, and what happens where it cannot."""

import json
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import stackjax as sj
from stackjax.cli import check, main
from stackjax.runtime import memory, native
from stackjax.runtime.strategy import choose_strategy
from stackjax.solvers.fused.operands import call_kernel
from stackjax.solvers.options import choose_config
from tests.fused.forms import COUNT, batch_of, raw_calls
from tests.games import full_game, known_game, plain_game, random_weights
from tests.studies.test_processes import finish

pytestmark = [pytest.mark.kernel, pytest.mark.cpu, pytest.mark.every_jax]
PLACE_OF_OPENNESS = -9  # among the pull-back's operands


def chosen(game, **options):
    return choose_strategy(choose_config(game, **options).strategy).name


def test_it_is_the_default_on_a_cpu():
    assert chosen(plain_game()) == "fused"
    assert "stackjax_search_on_cpu" in jax.jit(sj.solve).lower(plain_game()).as_text()


UNSUPPORTED = {
    "Q is a matrix": lambda: (plain_game(Q=np.eye(7)), {}),
    "terminal cost in blocks": lambda: (full_game(), {}),
    "at most 16 leaders": lambda: (plain_game(W=random_weights(np.random.default_rng(0), leaders=17)), {}),
    "only the default method": lambda: (plain_game(), {"method": "alternating"}),
}


@pytest.mark.parametrize("reason", UNSUPPORTED)
def test_other_games_go_to_jax_and_are_refused_by_name(reason):
    game, options = UNSUPPORTED[reason]()
    assert chosen(game, **options) == "jax"
    with pytest.raises(ValueError, match=f'"fused" cannot run, because .*{reason}'):
        sj.solve(game, strategy="fused", **options)


@pytest.mark.parametrize("strategy", ["cpu", "accelerator", "gpu"])
def test_an_unknown_strategy_is_refused(strategy):
    with pytest.raises(ValueError, match="strategy must be one of 'auto', 'fused', 'jax'"):
        sj.solve(known_game(), strategy=strategy)


def test_the_environment_switches_it_off(monkeypatch):
    monkeypatch.setenv("STACKJAX_KERNEL", "off")
    assert chosen(plain_game()) == "jax"
    with pytest.raises(ValueError, match="STACKJAX_KERNEL is off"):
        sj.solve(plain_game(), strategy="fused")
    monkeypatch.setenv("STACKJAX_KERNEL", "no")
    with pytest.raises(ValueError, match="STACKJAX_KERNEL"):
        sj.solve(plain_game())


def test_a_stale_or_refused_library_leads_to_jax(monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("the handler's version is too old")

    monkeypatch.setattr(native, "_load", native._load.__wrapped__)
    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    assert "version is too old" in native.why_unavailable()
    monkeypatch.setattr(native, "kernel_digest", lambda: "another")
    assert "source has changed" in native.why_unavailable()
    assert chosen(plain_game()) == "jax"


@pytest.mark.parametrize("strategy", ["auto", "fused"])
def test_a_users_export_holds_pure_jax(strategy):
    cost = jax.value_and_grad(lambda R: sj.solve(known_game().replace(R=R), strategy=strategy).leader_cost)
    assert "stackjax_search" not in jax.export.export(jax.jit(cost))(0.5).mlir_module()


PROGRAMS = {
    "solve": lambda game: sj.solve(game).leader_cost,
    "gradient": jax.grad(lambda game: sj.solve(game).leader_cost, allow_int=True),
    "policy": lambda game: sj.simulate(game, sj.policies.equilibrium()).leader_cost,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_with_the_kernel_holds_no_other_search(name):
    text = jax.jit(PROGRAMS[name]).lower(plain_game()).as_text(debug_info=True)
    assert "stackjax_search_on_cpu" in text
    assert "joint_search" not in text


@pytest.mark.parametrize(
    ("size", "density", "expected"), [(38, 0.3, "fused"), (300, 0.3, "fused"), (300, 1, "jax")]
)
def test_only_a_large_and_full_network_goes_to_jax(size, density, expected):
    W = np.random.default_rng(0).random((size, size + 2)) < density
    assert chosen(sj.Game(sj.Network.from_matrix(W), np.zeros(size), [-1, 1])) == expected


def test_a_pull_back_whose_linear_solve_fails_gives_nan_for_that_game_alone():
    operands, results = raw_calls(batch_of("the paper's game", shared_network=True))["pull_back"]
    openness = operands[PLACE_OF_OPENNESS]
    openness[7] = np.nan
    shapes = [jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for each in results]
    for found, clean in zip(
        call_kernel("pull_back", "cpu", 2, operands, shapes, COUNT), results, strict=True
    ):
        assert np.isnan(found[7]).all()
        np.testing.assert_array_equal(np.delete(found, 7, 0), np.delete(clean, 7, 0))


@pytest.mark.slow
def test_a_gradient_whose_plans_would_not_fit_keeps_one_chunks_at_a_time(monkeypatch):
    game = plain_game(horizon=200)
    prices = np.geomspace(0.1, 10, 64)

    def compiled(chunk_size):
        def total(R):
            return sj.solve_batch(sj.vary(game, R=R), chunk_size=chunk_size).leader_cost.sum()

        return jax.jit(jax.grad(total)).lower(prices).compile()

    expected = compiled(64)(prices)
    all_plans = 64 * 200 * 200 * 2 * 8
    monkeypatch.setattr(memory, "device_memory", lambda: all_plans / 2)
    narrowed = compiled(None)
    assert narrowed.memory_analysis().temp_size_in_bytes < all_plans / 4
    np.testing.assert_allclose(narrowed(prices), expected, rtol=1e-12)


@pytest.mark.parametrize("strategy", ["fused", "jax"])
def test_whole_plans_are_kept_only_for_a_derivative(strategy):
    games = sj.vary(plain_game(horizon=1000), R=np.geomspace(0.1, 10, 32))
    solve = jax.jit(lambda games: sj.solve_batch(games, strategy=strategy).leader_cost)
    all_plans = 32 * 1000 * 1000 * 2 * 8
    assert solve.lower(games).compile().memory_analysis().temp_size_in_bytes < all_plans / 10


def test_a_study_records_its_strategy_and_resumes_without_the_kernel(tmp_path, monkeypatch):
    def run(folder, games):
        study = sj.Study(plain_game(), games, parameters={"R": sj.LogUniform(0.1, 1)})
        results = study.run(tmp_path / folder, width=4)
        return results.manifest["settings"]["strategy"], results["leader_cost"]

    strategy, whole = run("whole", 8)
    assert strategy == run("begun with it", 4)[0] == "fused"
    monkeypatch.setenv("STACKJAX_KERNEL", "off")
    strategy, resumed = run("begun with it", 8)
    assert strategy == "fused"
    np.testing.assert_allclose(resumed, whole, rtol=1e-9)
    run("begun without it", 4)
    monkeypatch.delenv("STACKJAX_KERNEL")
    assert run("begun without it", 8)[0] == "jax"


LONG_CALL = """
import signal, numpy as np, stackjax as sj
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
game = sj.paper_game().replace(horizon=300, lookahead=300, target=0.5)
games = sj.vary(game, R=np.linspace(0.001, 0.01, 64))
sj.solve_batch(games, tol=1e30)
print("compiled", flush=True)
sj.solve_batch(games, tol=1e-30, max_iter=10**9)
"""


@pytest.mark.slow
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_long_call(sent):
    """Left alone, the call would take hours."""
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", LONG_CALL], stdout=pipe, stderr=pipe, text=True) as child:
        try:
            assert child.stdout.readline() == "compiled\n"
            time.sleep(1)
            child.send_signal(sent)
            assert child.wait(60) == -sent
        finally:
            child.kill()


GOING_ON = """
import signal, sys, numpy as np, stackjax as sj
signal.signal(signal.SIGINT, signal.default_int_handler)
strategy, count, horizon = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
game = sj.paper_game().replace(horizon=horizon, lookahead=horizon, target=0.5)
games = sj.vary(game, R=np.linspace(0.001, 0.01, count))
sj.solve_batch(games, tol=1e30, strategy=strategy, chunk_size=2)
print("compiled", flush=True)
try:
    sj.solve_batch(games, tol=1e-30, max_iter=int(sys.argv[4]), strategy=strategy, chunk_size=2)
except KeyboardInterrupt:
    print(sj.solve_batch(games, tol=1e30, strategy=strategy, chunk_size=2).converged.all())
"""


@pytest.mark.slow
@pytest.mark.parametrize("job", ["fused 40 100 1000000000", "jax 4000 4 2000"])
def test_after_ctrl_c_the_next_call_runs(job):
    """Left alone, the call would take hours: in one call of the kernel's, or in many rounds of JAX's."""
    with subprocess.Popen(
        [sys.executable, "-c", GOING_ON, *job.split()], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "compiled\n"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "True\n"
        finally:
            child.kill()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_a_failed_allocation_is_an_error():
    script = """
import json, resource, psutil, numpy as np, stackjax as sj
own = np.arange(50_000)
network = sj.Network.from_edges(own, np.full_like(own, len(own)), np.ones(len(own)), len(own), 1)
game = sj.Game(network, np.linspace(0, 1, len(own)), [0.0], horizon=1, lookahead=2000)
sj.solve(game, tol=1e30)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**27, -1))
try:
    sj.solve(game, tol=1e30)
except (RuntimeError, ValueError) as error:
    print(json.dumps(str(error)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300, check=True
    )
    assert "RESOURCE_EXHAUSTED: the fused kernel is out of memory" in json.loads(done.stdout)


def test_check_begins_with_the_kernel_and_says_what_it_uses(capsys):
    assert main(["check", "--games", "12", "--minutes", "1e-9"]) == 0
    out = capsys.readouterr().out
    assert f"the fused kernel uses {native.instruction_set()} instructions" in out
    assert "ok     gradient     float32  fused" in out


@pytest.mark.slow
def test_on_a_gpu_check_tries_it_in_a_process_whose_failure_is_only_a_row(monkeypatch):
    timer = check._Timer(12, "jax")
    rows = check._kernel_in_own_process(timer, time.monotonic() + 600)
    assert [(row["strategy"], row["right"]) for row in rows] == [("fused", True)] * 4
    monkeypatch.setenv("STACKJAX_KERNEL", "off")
    (row,) = check._kernel_in_own_process(timer, time.monotonic() + 600)
    assert "WRONG  the fused kernel failed: ValueError" in check._line(row)


ON_A_MESH = """
import jax, numpy as np, stackjax as sj
from jax.sharding import Mesh, PartitionSpec as P
from tests.games import known_game

def total(prices):
    return jax.vmap(lambda R: sj.solve(known_game().replace(R=R), strategy="fused").leader_cost)(prices)

mesh = Mesh(jax.devices(), ("games",))
sharded = jax.shard_map(total, mesh=mesh, in_specs=P("games"), out_specs=P("games"))
costs, slopes = jax.jit(lambda R: (sharded(R), jax.grad(lambda R: sharded(R).sum())(R)))(np.full(8, 0.5))
np.testing.assert_allclose(costs, 0.719326356, atol=1e-5)
np.testing.assert_allclose(slopes, 0.0014374, atol=1e-5)
batch = sj.solve_batch(sj.vary(known_game(), R=np.full(9, 0.5)), strategy="fused")
np.testing.assert_allclose(batch.leader_cost, 0.719326356, atol=1e-5)
"""


@pytest.mark.slow
def test_it_and_its_gradient_work_across_devices():
    finish("-c", ON_A_MESH, devices=2)
