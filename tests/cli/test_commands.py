import csv
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import stackjax as sj
from stackjax.cli import main
from stackjax.model.costs import cost_still_to_pay
from tests.commands import GAME


def test_solve_writes_everything_once_under_the_users_ids(stackjax, tmp_path):
    summary, notices = stackjax(f"solve {GAME} --out out --json")
    assert (summary["n_regular"], summary["n_leaders"], summary["converged"]) == (3, 2, True)
    assert summary["leader_cost"] == pytest.approx(0.719326356)
    assert summary["mean_initial"] == pytest.approx(1.1 / 3)
    assert "5 nodes, 8 arcs (directed" in notices
    run = sj.load_run("out")
    final = dict(zip(run.follower_ids, run.solution.opinions[-1], strict=True))
    assert final == pytest.approx({"007": -0.005441468, "NA": 0.266318124, "$\\x$": -0.2}, abs=1e-9)
    tables = {
        name: list(csv.reader((tmp_path / "out" / f"{name}.csv").read_text().splitlines()))
        for name in ("opinions", "leaders")
    }
    assert {row[0]: float(row[-1]) for row in tables["opinions"][1:]} == final
    assert [row[0] for row in tables["leaders"]] == ["id", "'=L", "R"]
    assert len(list((tmp_path / "out").glob("*.png"))) == 4

    assert "--overwrite" in stackjax(f"solve {GAME} --r 2 --out out", 2)[1]
    assert sj.load_run("out").settings["R"] == 0.5
    stackjax(f"solve {GAME} --r 2 --out out --overwrite")
    assert sj.load_run("out").settings["R"] == 2


@pytest.mark.slow
def test_the_summary_compares_three_costs_and_points_to_bounds(stackjax):
    out, _ = stackjax(f"solve {GAME} --r 0.01 --anticipate")
    words = next(line for line in out.splitlines() if line.startswith("leader cost")).split()
    anticipating, equilibrium, passive = (float(word) for word in words if word[0].isdigit())
    assert anticipating < min(equilibrium, passive)
    assert "local optimum" in out
    assert "--bounds -1 1" in stackjax(f"solve {GAME} --r 0.01")[1]
    assert not stackjax(f"solve {GAME} --r 0.01 --bounds -1e0 1 --json")[0]["left_range"]


def test_no_convergence_is_status_3(stackjax):
    summary, notices = stackjax(f"solve {GAME} --max-iter 1 --json", 3)
    assert summary["converged"] is False
    assert "iteration cap" in notices


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve nowhere.csv --opinions random", "no file nowhere.csv"),
        ("solve edges.csv", "needs --opinions"),
        ("solve --leaders 1,2", "needs a GRAPH"),
        (f"solve {GAME} --leaders Q", "unknown leader id 'Q'"),
        ("solve --epsilon 0", "epsilon must be positive"),
        ("solve --q nan", "Q must be finite"),
        ("solve --horizon 99999999", "past the limit"),
        ("solve --out edges.csv", "is a file"),
        ("solve --bounds -1 1 --leader-solver riccati", "cannot honour"),
        ("tune --params x0", "each of params"),
        ("settle --openness 2", "must lie in [0, 1]"),
        ("intervene --budget -1", "budget must"),
        (f"recruit {GAME} --count 3", "at most 2"),
        (f"solve {GAME} --leaders none", "no leaders"),
        (f"solve {GAME} --epsilon mood", "not a number, a column"),
        ("study", "--out"),
        ("study --out s --r log:0:1", "low > 0"),
        ("study --out s --agents 999999999999", "past the limit"),
        ("study --out s --processes 2", "go together"),
        ("study --config edges.csv", "not valid TOML"),
    ],
)
def test_bad_input_is_status_2_with_its_cause(stackjax, command, cause):
    out, notices = stackjax(command, 2)
    assert not out
    assert cause in notices


def test_inspect(stackjax):
    facts, _ = stackjax("inspect edges.csv --leaders sources --json")
    assert (facts["n_nodes"], facts["n_edges"], facts["directed"], facts["leaders"]) == (5, 8, True, ["=L"])
    assert "leaders: '=L', 'NA'" in stackjax("inspect edges.csv --opinions opinions.csv")[0]


@pytest.mark.slow
def test_settle_intervene_and_recruit_speak_in_the_users_ids(stackjax, tmp_path):
    game = sj.load_game("edges.csv", "opinions.csv", "none").game
    settled, _ = stackjax("settle edges.csv --opinions opinions.csv --openness 0.5 --out a --json")
    expected = sj.measures.polarization(sj.steady_state(game, 0.5).opinions)
    assert settled["polarization"]["settled"] == pytest.approx(float(expected))
    assert sum(row["power"] for row in settled["most_powerful"]) == pytest.approx(1)

    flags = "--openness 0.5 --change opinions --only NA --loss mean_final --maximise --budget 0.25"
    changed, _ = stackjax(f"intervene edges.csv --opinions opinions.csv {flags} --out b --json")
    assert changed["changes"] == [{"id": "NA", "before": 0.5, "after": pytest.approx(0.75)}]
    assert changed["loss"] > changed["initial_loss"] == pytest.approx(settled["mean"]["settled"])

    chosen, _ = stackjax(f"recruit {GAME} --out c --json")
    assert chosen["recruits"] == ["$\\x$"]  # and not the outlier 007
    assert chosen["by_degree"] == ["NA"]
    assert chosen["initial_loss"] == pytest.approx(0.719326356)
    assert "'=L" in (tmp_path / "a/agents.csv").read_text()
    assert all((tmp_path / folder / "network.png").exists() for folder in "abc")


def test_sensitivity(stackjax, tmp_path):
    summary, _ = stackjax(f"sensitivity {GAME} --out out --json")
    assert summary["derivatives"] == pytest.approx(
        {"Q": 0.7186077, "R": 0.0014374, "epsilon": -0.0260243}, abs=1e-7
    )
    assert len(summary["agents"]) == 5
    assert len(summary["edges"]) == 7
    assert len(list((tmp_path / "out").glob("*.png"))) == 3
    assert "'=L" in (tmp_path / "out/edges.csv").read_text()


@pytest.mark.slow
def test_tune_fits_a_stored_run(stackjax, tmp_path):
    stackjax(f"solve {GAME} --out seen")
    summary, _ = stackjax(f"tune {GAME} --r 1 --epsilon 1 --limit r 0.01 10 --observed seen --out out --json")
    assert summary["params"] == pytest.approx({"Q": 1, "R": 0.5, "epsilon": 0.1}, rel=1e-3)
    assert (tmp_path / "out/tuning.png").exists()


@pytest.mark.slow
def test_a_study_from_toml_is_the_same_study_as_from_flags(stackjax, tmp_path):
    settings = (
        'graph = "edges.csv"\nopinions = "opinions.csv"\nleaders = ["=L", "R"]\nhorizon = 4\nQ = [1, 2]\n'
    )
    (tmp_path / "study.toml").write_text(settings + 'R = 0.5\nepsilon = [0.1, 1]\ngames = 99\nout = "s"\n')
    summary, _ = stackjax("study study.toml --games 4 --csv games.csv --json")
    assert (summary["games"], summary["unconverged"]) == (4, 0)
    assert sj.load_study("s")["leader_cost"][0] == pytest.approx(0.719326356)
    assert (tmp_path / "s/report/heat_map_Q_epsilon.png").exists()
    assert len(np.genfromtxt("games.csv", delimiter=",", skip_header=1)) == 4
    assert "4 games, of which 0" in stackjax(f"study {GAME} --q 1,2 --epsilon 0.1,1 --games 4 --out s")[0]
    assert "other settings" in stackjax("study study.toml --seed 1", 2)[1]


def texts_in(path):
    return " ".join(" ".join(ElementTree.parse(path).getroot().itertext()).split())


def test_a_mistyped_flag_gets_the_nearest_and_the_papers_spelling_works(stackjax, capsys):
    for typed, meant in (("--epsilom", "--epsilon"), ("--hor", "--horizon"), ("--Target=1", "--target")):
        with pytest.raises(SystemExit):
            main(["solve", typed, "3"])
        assert f"did you mean {meant}?" in capsys.readouterr().err
    command = f"solve {GAME.replace('--q', '--Q').replace('--r', '--R')} --lookahead 3 --strategy jax --json"
    assert stackjax(command)[0]["leader_cost"] == pytest.approx(0.72053092)


def test_figures_come_in_the_format_asked_for_with_text_as_text(stackjax, tmp_path):
    for kind in ("pdf", "none"):
        stackjax(f"solve {GAME} --out {kind} --figures {kind}")
    assert b"/FontFile2" in (tmp_path / "pdf/opinions.pdf").read_bytes()
    assert {path.suffix for path in (tmp_path / "none").iterdir()} == {".csv", ".json", ".npz"}
    stackjax(f"sensitivity {GAME} --outcome effort --out svg --figures svg")
    assert "for leaders' effort" in texts_in(tmp_path / "svg/agents.svg")
    assert "$\\x$" in texts_in(tmp_path / "svg/agents.svg")


@pytest.mark.equal_bits
def test_an_anticipating_plan_is_not_given_the_equilibriums_figures(stackjax, tmp_path):
    summary, _ = stackjax(f"solve {GAME} --anticipate --out out --figures svg --json")
    plan = sj.load_run("out").solution
    assert (summary["iterations"], summary["residual"]) == (plan.iterations, None)
    assert "still to be paid" in texts_in(tmp_path / "out/cost_to_go.svg")
    still = cost_still_to_pay(sj.load_game("edges.csv", "opinions.csv", "=L,R", Q=1, R=0.5).game, plan)
    assert still[[0, -1]] == pytest.approx([float(plan.leader_cost), (plan.opinions[-2] ** 2).sum() / 2])


@pytest.mark.slow
def test_several_equilibria_are_listed_drawn_and_counted_in_a_study(stackjax, tmp_path):
    (tmp_path / "e.csv").write_text("source,target,weight\na,b,2\na,L,1\nb,a,1\nb,L,2\nc,b,1\nc,L,2\n")
    (tmp_path / "o.csv").write_text("a,-0.4\nb,0.8\nc,0.3\nL,1\n")
    game = (
        "e.csv --opinions o.csv --edges listens --leaders L --horizon 3 --q 1 --epsilon 0.01 "
        "--objective individual"
    )
    out, _ = stackjax(f"solve {game} --r 0.01 --equilibria --out out --figures svg")
    assert "step 0: 3 found, with cost-to-go 0.507301, 0.558774, 0.569263 (played)" in out
    assert "1 leader," in out
    rows = (tmp_path / "out/equilibria.csv").read_text().splitlines()[:4]
    assert [row.split(",")[-1] for row in rows] == ["played", "False", "False", "True"]
    assert "Step 0: 3 equilibria found" in texts_in(tmp_path / "out/gap.svg")
    out, _ = stackjax(f"study {game} --r 0.01,100 --games 2 --width 2 --equilibria --out s --figures none")
    assert "at least 50% of the games have a step with several" in out
    assert sj.load_study("s")["equilibria"][1] == 1
    assert "ci_low" not in out


@pytest.mark.slow
def test_a_study_reports_by_cell_draws_trajectories_and_points_to_bounds(stackjax, tmp_path):
    flags = (
        "--agents 8 --horizon 3 --target 0.5 --r 0.001,1e6 --games 8 --width 4 --trajectories "
        "--compare passive"
    )
    summary, notices = stackjax(f"study {flags} --out s --figures svg --json")
    results = sj.load_study("s")
    assert [cell["R"] for cell in summary["cells"]] == [0.001, 1e6]
    assert summary["cells"][0]["outcomes"]["effort"]["mean"] == pytest.approx(results["effort"][::2].mean())
    assert f"in {100 * results['left_range'].mean():.3g}% of the games a leader left" in notices
    assert "--bounds -1 1" in notices
    assert "R = 0.001" in texts_in(tmp_path / "s/report/trajectories_R.svg")


@pytest.mark.slow
def test_tune_fits_waves_names_limits_and_tests_a_family_on_fresh_games(stackjax, tmp_path):
    case = sj.load_game("edges.csv", "opinions.csv", "none", horizon=3)
    waves = np.asarray(sj.simulate(case.game, openness=0.3).opinions)
    pd.DataFrame(waves.T, case.ids).add_prefix("wave").rename_axis("id").to_csv("waves.csv")
    summary, notices = stackjax("fit waves.csv --ties edges.csv --hold-out 1 --out a --figures svg --json")
    assert "use stackjax fit" in stackjax("tune edges.csv --observed waves.csv", 2)[1]
    assert summary["params"]["openness"] == pytest.approx(0.3)
    assert summary["held_out"]["model"] < 1e-8
    assert "the first wave of waves.csv" in notices
    assert "Observed against fitted" in texts_in(tmp_path / "a/fit.svg")

    out, notices = stackjax(f"tune {GAME} --loss effort --params R")
    assert "at a limit: R" in out
    assert "own limit" in notices

    flags = (
        "--games 12 --network blocks --agents 8 --degree 2 --horizon 3 --target 0.5 --params R "
        "--limit R 0.1 1"
    )
    fresh = stackjax(f"tune {flags} --steps 8 --json")[0]["fresh"]
    assert fresh["games"] == 12
    assert fresh["ci_low"] < fresh["after"] - fresh["before"] < fresh["ci_high"]
    assert fresh["after"] < fresh["before"]


@pytest.mark.slow
def test_intervene_takes_the_other_budgets_and_draws_the_outcome_before(stackjax, tmp_path):
    command = "intervene edges.csv --opinions opinions.csv --openness 0.5 --budget 0.3 --json"
    kept = stackjax(f"{command} --norm 2 --keep-degrees")[0]
    assert sum(row["after"] - row["before"] for row in kept["changes"]) == pytest.approx(0, abs=1e-9)
    assert np.linalg.norm([row["after"] - row["before"] for row in kept["changes"]]) == pytest.approx(0.3)
    opened = stackjax(f"{command} --change openness --out out --figures svg")[0]
    assert opened["changes"][0]["before"] == 0.5
    assert opened["loss"] < opened["initial_loss"]
    assert "outcome before the change" in texts_in(tmp_path / "out/network.svg")
    assert "polarization" in texts_in(tmp_path / "out/search.svg")
