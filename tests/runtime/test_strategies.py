"""What a GPU will run, beside what a CPU does: both strategies, in both precisions, on this machine."""

import dataclasses
import functools
import json
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stackjax as sj
from stackjax.cli import check, main
from stackjax.model.problem import prepare
from stackjax.runtime.strategy import ACCELERATOR
from stackjax.solvers import options
from stackjax.solvers.search.dynamics import FixedLengthDynamics, LinearDynamics
from tests.games import COUNT, N, bounded_game, known_game, log_uniform, pick, plain_game, random_weights
from tests.oracle import assert_equilibrium

STRATEGIES = ["cpu", "accelerator"]
R = log_uniform(0, 0.001, 1)
EPSILON = log_uniform(1, 0.001, 1)


@pytest.fixture(params=[64, 32], ids=["float64", "float32"])
def accuracy(request):
    with jax.enable_x64(request.param == 64):
        yield 1e-7 if request.param == 64 else 2e-3


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("make", [plain_game, bounded_game])
def test_hard_sweeps_have_the_oracles_equilibria_and_gradients(make, strategy, accuracy):
    game = make(objective="individual" if make is bounded_game else "collective")

    epsilon = jnp.array(EPSILON)  # JAX remembers a NumPy constant's precision from its first use

    def total(R):
        solutions = sj.solve_batch(sj.vary(game, R=R, epsilon=epsilon), strategy=strategy)
        return solutions.leader_cost.sum(), solutions

    evaluate = jax.jit(jax.grad(total, has_aux=True))
    gradients, solutions = jax.device_get(evaluate(R))
    assert solutions.leader_cost.dtype == game.x0.dtype
    assert solutions.iterations.max() >= 5
    for i in range(COUNT):
        assert_equilibrium(game.replace(R=R[i], epsilon=EPSILON[i]), pick(solutions, i), accuracy)
    step = accuracy**0.5 / 10
    up, down = (np.asarray(evaluate(R * (1 + h))[1].leader_cost) for h in (step, -step))
    np.testing.assert_allclose(R * gradients, (up - down) / (2 * step), atol=10 * accuracy)
    if game.leader_bounds:
        assert (solutions.leader_opinions[..., 0] == game.leader_bounds[0][0]).any()


@pytest.mark.cpu
@pytest.mark.slow
def test_the_strategy_that_was_asked_for_is_the_one_that_runs():
    """An accelerator takes exact replies, which is what naming a leader's solver does on any device."""
    game = known_game()
    by_replies, joint = (
        sj.solve(game, leader=leader).iterations.tolist() for leader in ("condensed", "auto")
    )
    assert sj.solve(game, strategy="cpu").iterations.tolist() == joint != by_replies
    assert sj.solve(game, strategy="accelerator").iterations.tolist() == by_replies

    def count(solution):
        return solution.iterations.sum().astype(float) + 0 * solution.leader_cost

    for strategy, expected in (("cpu", joint), ("accelerator", by_replies)):
        assert sj.sensitivity(game, count, strategy=strategy).value == sum(expected)
        assert sj.tune(game, count, "R", 1, strategy=strategy).loss == sum(expected)


def test_an_unknown_strategy_is_refused():
    game = known_game()
    with pytest.raises(ValueError, match="strategy must be one of"):
        sj.solve(game, strategy="gpu")


@pytest.mark.parametrize("density", [0.2, 1], ids=["by leaps", "row by row"])
def test_an_accelerators_responses_are_a_cpus(density, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    network = sj.Network.from_matrix(
        random_weights(np.random.default_rng(0), density=density), storage="sparse"
    )
    problem = prepare(plain_game().replace(network=network))
    y = jnp.linspace(0, 1, N)
    counted, plain = (
        kind(problem, y, jnp.int32(5)).impulse_responses(problem.x0, 5)
        for kind in (FixedLengthDynamics, LinearDynamics)
    )
    np.testing.assert_allclose(counted, plain, atol=1e-14)


@pytest.mark.parametrize("length", [3, 7, 30])
@pytest.mark.cpu
def test_no_kernel_chains_many_rows(length):
    """A kernel's size is exponential in its chain, and twelve rows exhaust the compiler's memory."""
    problem = prepare(sj.paper_game())
    respond = jax.jit(
        lambda y, problem: FixedLengthDynamics(problem, y, jnp.int32(length)).impulse_responses(
            problem.x0, length
        )
    )
    program = respond.lower(problem.x0, problem).compile().as_text()
    kernels = re.findall(r"^%fused.*?^}", program, re.MULTILINE | re.DOTALL)
    assert max(map(longest_chain_of_gathers, kernels)) in (1, 2, 3)


def longest_chain_of_gathers(kernel):
    chains = {}
    for line in kernel.splitlines()[1:-1]:
        result, *operands = re.findall(r"%[\w.-]+", line)
        chains[result] = max([0, *(chains.get(name, 0) for name in operands)]) + (" gather(" in line)
    return max(chains.values())


@pytest.mark.slow
def test_an_accelerators_joint_search_for_long_plans(monkeypatch):
    monkeypatch.setattr(options, "_MOST_CONDENSED_MOVES", 1)
    game = plain_game(horizon=8, terminal=0.5)

    def total(epsilon):
        solutions = sj.solve_batch(sj.vary(game.replace(epsilon=epsilon), R=R), 1e-13, strategy="accelerator")
        return solutions.leader_cost.sum(), solutions

    evaluate = jax.jit(jax.value_and_grad(total, has_aux=True))
    ((_, solutions), slope), up, down = (evaluate(0.01 + h) for h in (0, 1e-7, -1e-7))
    for i, r in enumerate(R):
        assert_equilibrium(game.replace(R=r, epsilon=0.01), pick(solutions, i))
    assert slope == pytest.approx(float(up[0][0] - down[0][0]) / 2e-7, rel=1e-5)


@pytest.mark.equal_bits
def test_a_study_records_its_strategy_and_resumes_with_it(tmp_path):
    study = sj.Study(known_game(), 12, parameters={"R": sj.LogUniform(0.1, 1)}, strategy="accelerator")
    first = study.run(tmp_path, chunk_size=6)
    assert first.manifest["settings"]["strategy"] == "accelerator"
    assert first["iterations"][0] == sj.solve(study.game(0), leader="condensed").iterations.sum()
    (tmp_path / "chunk-000001.npz").unlink()
    assert dataclasses.replace(study, strategy="auto").run(tmp_path).to_frame().equals(first.to_frame())
    with pytest.raises(ValueError, match="strategy was accelerator, and is now cpu"):
        dataclasses.replace(study, strategy="cpu").run(tmp_path)


def once_for_each_precision(function):
    kept = functools.cache(lambda _, *given: function(*given))
    return lambda *given: kept(jax.config.jax_enable_x64, *given)


@pytest.mark.slow
def test_check_has_the_known_answers_everywhere_and_exits_3_on_a_wrong_one(capsys, monkeypatch):
    monkeypatch.setattr(check, "_EFFORT", "quick")  # `make test-optimised` has these answers optimised
    # The timed batches are the known game's, so that both kinds of work share each strategy's program.
    monkeypatch.setattr(check, "_batch", lambda work, count: sj.vary(known_game(), R=np.ones(count)))
    for name in ("_answers", "_fresh_answers"):  # the second check judges the first one's figures
        monkeypatch.setattr(check, name, once_for_each_precision(getattr(check, name)))
    assert main(["check", "--games", "12", "--minutes", "inf", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert len({(row["answer"], row["precision"], row["strategy"]) for row in report["answers"]}) == 14
    assert report["faster"] in STRATEGIES
    assert len(report["timings"]) == 2
    assert all(row["cpu"] > 0 and row["accelerator"] > 0 for row in report["timings"])
    monkeypatch.setitem(check.KNOWN, "gradient", (0.72, 0.0014374, -0.0260243))
    monkeypatch.setattr(check, "_has_float64", lambda: False)
    assert main(["check", "--games", "12", "--minutes", "inf"]) == 3
    out, said = capsys.readouterr()
    assert "WRONG  gradient" in out
    assert "the fused kernel is not used, because the environment variable STACKJAX_KERNEL is off" in out
    assert out.count("float64") == out.count("skipped float64") == 1
    assert "minutes" in said.splitlines()[0]


def test_on_a_slow_accelerator_check_prints_its_own_strategy_first_and_ends_in_time(capsys, monkeypatch):
    clock = [0.0]
    printed_before = []

    def takes_50_seconds(*what):
        clock[0] += 50
        printed_before.append(capsys.readouterr().out)
        return [check._verdict("collective", *what[-2:], 0.0)]

    monkeypatch.setattr(check, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(check, "choose_strategy", lambda _: ACCELERATOR)
    monkeypatch.setattr(check, "_known_answers", takes_50_seconds)
    monkeypatch.setattr(check._Timer, "rows", lambda _, work, strategy: takes_50_seconds("float32", strategy))
    assert main(["check"]) == 0
    assert clock[0] == 150
    assert "float32  accelerator" in printed_before[1]
    printed = capsys.readouterr().out
    assert re.search("no time was left for: .* with the cpu strategy", printed)
    assert "of those that were tried" in printed
