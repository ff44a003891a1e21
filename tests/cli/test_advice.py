"""The command line's notes are true, and following its advice does what it says."""

import re
import shutil
from pathlib import Path

import pytest

import stackjax as sj
from tests import ROOT
from tests.commands import GAME

SAMPLES = ROOT / "tests/samples"
LIKERT = "friends.csv --opinions likert.csv --leaders Left,Right --horizon 4"


@pytest.fixture(autouse=True)
def likert(tmp_path):
    for name in ("friends.csv", "likert.csv"):
        shutil.copy(SAMPLES / name, tmp_path)


def test_a_forgotten_target_is_refused_with_the_range_in_the_callers_words(stackjax):
    assert re.search("from 1 to 7.*--target", stackjax(f"solve {LIKERT}", 2)[1])
    with pytest.raises(ValueError, match=r"from 1 to 7.*target="):
        sj.solve(sj.load_game("friends.csv", "likert.csv", ["Left", "Right"], horizon=4).game)
    assert "--r" not in stackjax(f"solve {LIKERT} --target 0 --r 1000")[0]


def test_doing_nothing_has_one_meaning_and_bounds_are_named(stackjax):
    summary, notices = stackjax(f"solve {LIKERT} --target 4 --bounds -1 1 --json")
    case = sj.load_game("friends.csv", "likert.csv", "Left,Right", horizon=4, target=4, leader_bounds=(-1, 1))
    assert summary["passive_cost"] == pytest.approx(float(sj.anticipate(case.game).passive_cost))
    assert "exclude the target 4 and leader Right at 7" in notices
    out, _ = stackjax(f"solve {LIKERT} --target 4 --bounds -1 1")
    assert "within bounds that exclude" in out
    assert "--r" not in out
    assert "--bracket" not in out


@pytest.mark.parametrize("flags", ["--r 100", "--r 20 --objective individual --target 0.3"])
def test_the_gain_that_advice_promises_is_the_gain_that_follows(stackjax, flags):
    advised, gain = re.search(
        r"with (--.*) the equilibrium (gains \S+%)", stackjax(f"solve {GAME} {flags}")[0]
    ).groups()
    assert f"{gain} on doing nothing" in stackjax(f"solve {GAME} {flags} {advised}")[0]


def test_advice_on_the_range_and_the_bracket_holds(stackjax):
    out, notices = stackjax(f"solve {GAME} --r 0.001 --target 0.7")
    bounds = re.search(r"(--bounds \S+ \S+) keeps", notices)[1]
    assert not stackjax(f"solve {GAME} --r 0.001 --target 0.7 {bounds} --json")[0]["left_range"]
    out, _ = stackjax(f"solve {GAME} --r 0.001 --target -0.9 --objective individual")
    assert "--bracket makes them" in out
    assert "held" in stackjax(f"solve {GAME} --r 0.001 --target -0.9 --objective individual --bracket")[0]


@pytest.mark.slow
def test_a_tie_is_not_ranked(stackjax):
    out, _ = stackjax("settle friends.csv --opinions likert.csv")
    assert re.search(r"all \d+ agents tie.*symmetric", out)
    assert "--openness 0.9" in out
    assert "agents tie" not in stackjax("settle friends.csv --opinions likert.csv --openness 0.9")[0]
    assert "the same size as the last row" in stackjax(f"sensitivity {GAME} --horizon 1 --top 4")[0]


def test_a_comparison_shows_the_outcome_that_was_asked_for(stackjax):
    flags = "--games 8 --r 1,2 --outcomes polarization --compare passive --figures svg --width 2"
    out, _ = stackjax(f"study {GAME} {flags} --out study")
    assert "differences in polarization" in out
    assert "polarization" in Path("study/report/comparison_R.svg").read_text()
