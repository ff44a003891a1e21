"""`stackjax check`."""

import functools
import json
import re
import types

import jax
import numpy as np
import pytest

import stackjax as sj
from stackjax.cli import check, main
from stackjax.runtime.strategy import JAX_CUDA
from tests.games import known_game


def once_for_each_precision(function):
    kept = functools.cache(lambda _, *given: function(*given))
    return lambda *given: kept(jax.config.jax_enable_x64, *given)


@pytest.mark.slow
@pytest.mark.kernel
@pytest.mark.cpu
def test_check_has_the_known_answers_everywhere_and_exits_3_on_a_wrong_one(capsys, monkeypatch):
    # The timed batches are the known game's, so that both kinds of work share each strategy's program.
    monkeypatch.setattr(check, "_batch", lambda work, count: sj.vary(known_game(), R=np.ones(count)))
    for name in ("_answers", "_fresh_answers"):  # the second check judges the first one's figures
        monkeypatch.setattr(check, name, once_for_each_precision(getattr(check, name)))
    assert main(["check", "--games", "12", "--minutes", "inf", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert len({(row["answer"], row["precision"], row["strategy"]) for row in report["answers"]}) == 14
    assert report["faster"] in ("fused", "jax")
    assert len(report["timings"]) == 2
    assert all(row["fused"] > 0 and row["jax"] > 0 for row in report["timings"])
    monkeypatch.setenv("STACKJAX_KERNEL", "off")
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
    monkeypatch.setattr(check, "choose_strategy", lambda _: JAX_CUDA)
    monkeypatch.setattr(check, "_known_answers", takes_50_seconds)
    monkeypatch.setattr(check._Timer, "rows", lambda _, work, strategy: takes_50_seconds("float32", strategy))
    assert main(["check"]) == 0
    assert clock[0] == 150
    assert "float32  jax" in printed_before[1]
    printed = capsys.readouterr().out
    assert re.search("no time was left for: .* with the jax strategy", printed)
    assert "of those that were tried" in printed
